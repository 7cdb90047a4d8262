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
from cv4q.study.methods import PREFERRED

CsvRow = dict[str, str]
RowsByMethod = dict[str, CsvRow]  # by method

_KEYS = ("experiment", "n_trot", "basis", "observable")
_PAGES = {"calibrate": "calibration_summary.md", "plan": "plan.md", "export": "missing.md"}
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
    figures = _tables(tasks) if len(tasks) <= _MOST_TASKS else _page(results / "summary.md")
    return "\n\n".join(filter(None, [figures, _warnings(tasks), f"Report: {report}"]))


def _tables(tasks: Sequence[RowsByMethod]) -> str:
    tables = {name: _values(list(own)) for name, own in groupby(tasks, lambda task: _any(task)["experiment"])}
    text = "\n\n".join(f"{name}\n" * (len(tables) > 1) + table for name, table in tables.items())
    legend = "\nThe noise shift is how far an error in the noise rates would move the value."
    return f"{text}\n± is one standard error." + legend * any(_shift(task) for task in tasks)


def _values(tasks: Sequence[RowsByMethod]) -> str:
    """The preferred method and the next, which is `lightcone` beside the surrogate if that was run."""
    methods = [method for method in PREFERRED if any(method in task for task in tasks)][:2]
    rows = [_any(task) for task in tasks]
    columns = {key: [row[key] for row in rows] for key in _KEYS[1:]}
    if len(set(columns["basis"])) == 1:
        del columns["basis"]
    for method in methods:
        columns[method] = [_estimate(task.get(method, {})) for task in tasks]
    columns["noise shift"] = list(map(_shift, tasks))
    columns["exact"] = [f"{x:z.4f}" if math.isfinite(x := _number(row, "exact")) else "" for row in rows]
    # Unlike tabulate's, these columns are no wider than their words, and so fit a terminal.
    padded = [_padded(name, cells) for name, cells in columns.items() if any(cells)]
    gap = "  " if sum(len(column[0]) + 2 for column in padded) <= _WIDTH + 2 else " "
    return "\n".join(gap.join(row).rstrip() for row in zip(*padded, strict=True))


def _padded(name: str, cells: Sequence[str]) -> list[str]:
    width, pad = max(map(len, [name, *cells])), str.ljust if name in _KEYS else str.rjust
    return [pad(cell, width) for cell in (name, "-" * width, *cells)]


def _shift(task: RowsByMethod) -> str:
    shift = _number(task.get("surrogate", {}), "noise_shift")
    return f"{shift:.2g}" if shift >= 0 else ""


def _warnings(tasks: Sequence[RowsByMethod]) -> str:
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


def _any(task: RowsByMethod) -> CsvRow:
    return next(iter(task.values()))


def _number(row: CsvRow, column: str) -> float:
    return float(row.get(column) or "nan")


def _estimate(row: CsvRow) -> str:
    value, error, bound = (_number(row, name) for name in ("value", "stderr", "bias_bound"))
    return (
        ""
        if math.isnan(value)
        else str(Estimate("", value, error**2, math.nan, math.nan, 0, bias_bound=bound))
    )
