"""What `cv4q run` ends with: the main figures, the warnings, and where to read on."""

import csv
import math
import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tabulate import tabulate

from cv4q.notices import PAGE, meaning, separated
from cv4q.statistics.result import Estimate
from cv4q.study.methods import PREFERRED
from cv4q.study.points import SWEPT, value_texts
from cv4q.study.tables.keys import KEYS

_PAGES = {"calibrate": "calibration_summary.md", "plan": "plan.md", "export": "missing.md"}
_MOST_TASKS, _MOST_WARNINGS, _MOST_LINES, _WIDTH = 20, 3, 40, 80
_MOST_PARAMETERS = 3


class _Task(NamedTuple):
    """Its rows of estimates.csv, as they are shown. What is not known is empty."""

    experiment: str
    n_trot: str
    basis: str
    observable: str
    swept: dict[str, str]  # by parameter
    estimates: dict[str, str]  # by method
    uncorrected: dict[str, str]  # likewise, with checks
    noise_shift: str
    exact: str
    warnings: list[str]


def closing_text(target: str, results: Path) -> str:
    """For a target that has just been brought up to date."""
    if target in _PAGES:
        return _page(results / _PAGES[target])
    if target != "all":
        return ""
    missing, report = results / "missing.md", results / "report.html"
    if missing.exists():
        return _page(missing)  # the batches that a study on a device waits for
    experiments = groupby(_read_tasks(results / "estimates.csv"), lambda task: task.experiment)
    tasks = [task for _, experiment in experiments for task in _with_varied_only(list(experiment))]
    figures = _tables(tasks) if len(tasks) <= _MOST_TASKS else _page(results / "summary.md")
    return "\n\n".join(filter(None, [figures, _warnings(tasks), f"Report: {report}"]))


def _read_tasks(path: Path) -> Iterator[_Task]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        for _, lines in groupby(csv.DictReader(file), lambda row: [row.get(n) for n in (*KEYS, "point")]):
            rows = {row["method"]: row for row in lines}
            first = next(iter(rows.values()))
            exact, checks = (_number(first.get(name)) for name in ("exact", "checks"))
            shift = _number(rows.get("surrogate", {}).get("noise_shift"))
            experiment, n_trot, basis, observable = (first[name] for name in KEYS)
            yield _Task(
                experiment,
                n_trot,
                basis,
                observable,
                swept={
                    n.removeprefix(SWEPT): cell for n, cell in first.items() if n.startswith(SWEPT) and cell
                },
                estimates={
                    method: _estimate(*(_number(row.get(name)) for name in ("value", "stderr", "bias_bound")))
                    for method, row in rows.items()
                },
                uncorrected={
                    method: _estimate(_number(row["uncorrected"]), _number(row["uncorrected_stderr"]), 0)
                    for method, row in rows.items()
                    if checks > 0
                },
                noise_shift=f"{shift:.2g}" if shift >= 0 else "",
                exact=f"{exact:z.4f}" if math.isfinite(exact) else "",
                warnings=list(dict.fromkeys(row["warning"] for row in rows.values() if row["warning"])),
            )


def _with_varied_only(tasks: Sequence[_Task]) -> Iterator[_Task]:
    """Keeps the parameters in which one experiment's tasks differ, of many the first, and rounds them."""
    names = [name for name in tasks[0].swept if len({task.swept[name] for task in tasks}) > 1]
    texts = {n: value_texts(np.array([float(t.swept[n]) for t in tasks])) for n in names[:_MOST_PARAMETERS]}
    for number, task in enumerate(tasks):
        yield task._replace(swept={name: column[number] for name, column in texts.items()})


def _number(cell: str | None) -> float:
    return float(cell or "nan")


def _estimate(value: float, stderr: float, bias_bound: float) -> str:
    if math.isnan(value):
        return ""
    return str(Estimate("", value, stderr**2, math.nan, math.nan, 0, bias_bound=bias_bound))


def _tables(tasks: Sequence[_Task]) -> str:
    experiments = groupby(tasks, lambda task: task.experiment)
    tables = {name: _values(list(experiment)) for name, experiment in experiments}
    text = "\n\n".join(f"{name}\n" * (len(tables) > 1) + table for name, table in tables.items())
    legend = "\nThe noise shift is how far an error in the noise rates would move the value."
    return f"{text}\n± is one standard error.{_trust(tasks)}" + legend * any(t.noise_shift for t in tasks)


def _trust(tasks: Sequence[_Task]) -> str:
    if not any(task.uncorrected for task in tasks):
        return " There are no checks, so it trusts the noise model."
    if all(task.uncorrected for task in tasks):
        return " The values are corrected by checks."
    return (
        " It trusts the noise model, except where there is an\nuncorrected value: there, checks correct it."
    )


def _values(tasks: Sequence[_Task]) -> str:
    """The preferred method and the next, which is `lightcone` beside the surrogate if that was run.

    With checks, the uncorrected value takes the second's place.
    """
    ranked = [method for method in PREFERRED if any(method in task.estimates for task in tasks)]
    methods = ranked[: 1 if any(task.uncorrected for task in tasks) else 2]
    columns = {
        "n_trot": [task.n_trot for task in tasks],
        "basis": [task.basis for task in tasks],
        "observable": [task.observable for task in tasks],
        **{method: [task.estimates.get(method, "") for task in tasks] for method in methods},
        "uncorrected": [task.uncorrected.get(methods[0], "") for task in tasks],
        "noise shift": [task.noise_shift for task in tasks],
        "exact": [task.exact for task in tasks],
    }
    if len(set(columns["basis"])) == 1:
        del columns["basis"]
    # Unlike tabulate's, these columns are no wider than their words, and so fit a terminal.
    padded = [_padded(name, [task.swept[name] for task in tasks], str.ljust) for name in tasks[0].swept]
    padded += [
        _padded(n, cells, str.ljust if n in KEYS else str.rjust) for n, cells in columns.items() if any(cells)
    ]
    gap = "  " if sum(len(column[0]) + 2 for column in padded) <= _WIDTH + 2 else " "
    return "\n".join(gap.join(row).rstrip() for row in zip(*padded, strict=True))


def _padded(name: str, cells: Sequence[str], pad: Callable[[str, int], str]) -> list[str]:
    width = max(map(len, [name, *cells]))
    return [pad(cell, width) for cell in (name, "-" * width, *cells)]


def _warnings(tasks: Sequence[_Task]) -> str:
    """List the first few distinct findings, each in the words of its first task, and count the others."""
    texts: dict[tuple[str, str], str] = {}  # by meaning
    task_names = defaultdict[tuple[str, str], dict[str, None]](dict)  # likewise
    for task in tasks:
        point = [f"{name} {text}" for name, text in task.swept.items()]
        name = ", ".join([task.experiment, *point, f"n_trot {task.n_trot}", task.basis, task.observable])
        for text, topic in (pair for joined in task.warnings for pair in separated(joined)):
            key = meaning(text, topic)
            texts.setdefault(key, text)
            task_names[key][name] = None
    if not texts:
        return ""
    # Every topic has its turn before any has a second, so that many lost qubits hide no other trouble.
    by_topic = defaultdict[str, list[tuple[str, str]]](list)
    for key in texts:
        by_topic[key[0]].append(key)
    in_turns = [key for turn in zip_longest(*by_topic.values()) for key in turn if key]

    warned = sum(bool(task.warnings) for task in tasks)
    lines = [f"{warned:,} of {len(tasks):,} results have a warning; estimates.csv has each in full."]
    for key in in_turns[:_MOST_WARNINGS]:
        first, *others = task_names[key]
        where = f"{first} and {len(others):,} more" if others else first
        text = f"- {where}: {texts[key]}"
        lines += textwrap.wrap(text, _WIDTH, subsequent_indent="  ", max_lines=4, placeholder=" …")
    if left_out := in_turns[_MOST_WARNINGS:]:
        lines.append(f"- … and {len(left_out):,} more, which the report lists.")
    return "\n".join([*lines, f"{PAGE} gives the cause and the remedy of each."])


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
