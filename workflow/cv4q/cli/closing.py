"""What `cv4q run` ends with: the main figures, the warnings, and where to read on."""

import csv
import math
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

from tabulate import tabulate

from cv4q.statistics.result import Estimate

Row = dict[str, str]
Task = dict[str, Row]  # by method

_KEYS = ("experiment", "n_trot", "basis", "observable")
_PAGES = {"calibrate": "calibration_summary.md", "plan": "plan.md", "export": "missing.md"}
# Fixed beforehand, since the smallest of several error bars is too small.
_PREFERRED = ("surrogate", "lightcone", "auto", "cv2", "cv3", "cv1", "cv4", "centered", "basic", "cv5")
_MOST_TASKS, _MOST_WARNINGS, _MOST_LINES, _WIDTH = 20, 3, 40, 80


def closing_text(target: str, results: Path) -> str:
    """For a target that has just been brought up to date."""
    if target in _PAGES:
        return _page(results / _PAGES[target])
    if target != "all":
        return ""
    missing, report = results / "missing.md", results / "report.html"
    if missing.exists():
        return _page(missing)  # the batches that a study on a device waits for
    with (results / "estimates.csv").open(encoding="utf-8-sig", newline="") as file:
        groups = groupby(csv.DictReader(file), lambda row: [row[key] for key in _KEYS])
        tasks = [{row["method"]: row for row in rows} for _, rows in groups]
    figures = _values(tasks) if len(tasks) <= _MOST_TASKS else _page(results / "summary.md")
    return "\n\n".join(filter(None, [figures, _warnings(tasks), f"Report: {report}"]))


def _values(tasks: Sequence[Task]) -> str:
    """The preferred method and the next, which is `lightcone` beside the surrogate if that was run."""
    methods = [method for method in _PREFERRED if any(method in task for task in tasks)][:2]
    rows = [_any(task) for task in tasks]
    columns = {key: [row[key] for row in rows] for key in _KEYS}
    for key in ("experiment", "basis"):
        if len(set(columns[key])) == 1:
            del columns[key]
    for method in methods:
        columns[method] = [_estimate(task.get(method, {})) for task in tasks]
    shifts = [_number(task.get("surrogate", {}), "noise_shift") for task in tasks]
    columns["noise\nshift"] = [f"{shift:.2g}" if shift >= 0 else "" for shift in shifts]
    columns["exact"] = [f"{x:z.4f}" if math.isfinite(x := _number(row, "exact")) else "" for row in rows]
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    aligned = ["left" if name in _KEYS else "right" for name in columns]
    legend = "\nThe noise shift is how far an error in the noise rates would move the value." * (
        "noise\nshift" in columns
    )
    table = tabulate(columns, "keys", disable_numparse=True, colalign=aligned)
    return f"{table}\n± is one standard error.{legend}"


def _warnings(tasks: Sequence[Task]) -> str:
    """Tasks of one circuit often share a warning."""
    names, warned = defaultdict(list), 0
    for task in tasks:
        messages = dict.fromkeys(row["warning"] for row in task.values() if row["warning"])
        warned += bool(messages)
        for message in messages:
            names[message].append(
                "{experiment}, n_trot {n_trot}, {basis}, {observable}".format_map(_any(task))
            )
    if not names:
        return ""
    lines = [f"{warned:,} of {len(tasks):,} results have a warning; estimates.csv has each in full."]
    for message, own in list(names.items())[:_MOST_WARNINGS]:
        text = f"- {own[0]}{f' and {len(own) - 1:,} more' * (len(own) > 1)}: {message}"
        lines += textwrap.wrap(text, _WIDTH, subsequent_indent="  ", max_lines=4, placeholder=" …")
    return "\n".join(lines)


def _page(path: Path) -> str:
    lines = list(_plain(path.read_text("utf-8")))
    rest = len(lines) - _MOST_LINES
    return "\n".join([*lines[:_MOST_LINES], *[f"… and {rest:,} more lines in {path}"] * (rest > 0)])


def _plain(markdown: str) -> Iterator[str]:
    """Markdown's tables with their columns lined up, and its paragraphs wrapped."""
    for is_table, lines in groupby(markdown.replace("**", "").splitlines(), lambda line: line[:1] == "|"):
        if not is_table:
            yield from (part for line in lines for part in textwrap.wrap(line, _WIDTH) or [""])
            continue
        header, rules, *rows = ([cell.strip() for cell in line.strip()[1:-1].split("|")] for line in lines)
        aligned = ["right" if rule.endswith(":") else "left" for rule in rules]
        yield from tabulate(rows, header, disable_numparse=True, colalign=aligned).splitlines()


def _any(task: Task) -> Row:
    return next(iter(task.values()))


def _number(row: Row, column: str) -> float:
    return float(row.get(column) or "nan")


def _estimate(row: Row) -> str:
    value, error, bound = (_number(row, name) for name in ("value", "stderr", "bias_bound"))
    return (
        ""
        if math.isnan(value)
        else str(Estimate("", value, error**2, math.nan, math.nan, 0, bias_bound=bound))
    )
