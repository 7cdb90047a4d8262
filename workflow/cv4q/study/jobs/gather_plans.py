"""Gathers the plans into a table for programs, and one for people."""

import math
from typing import Any

from cv4q.files.writing import write_csv
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Summarizing
from cv4q.study.tables.estimates import KEYS
from cv4q.study.tables.plans import COUNTS, Plans, plans

_HEADER = (*KEYS, "method", "seconds", "instances", "shots", "noise shift", "notes")


def run(job: Job[Summarizing]) -> None:
    settings, table = job.settings, plans(job.read_each("plans"))
    log.info("Gathered %d tasks × %d methods.", *table.seconds.shape)
    names = list(vars(table))
    rows = [dict(zip(names, row, strict=True)) for row in table.rows(names)]
    cells = ([int(v) if n in COUNTS and v < 1e15 else v for n, v in row.items()] for row in rows)
    write_csv(job.output("plan_csv"), names, cells)
    title = (
        f"Device time to reach ±{settings.precision:g}, at {settings.shot_seconds * 1e6:g} µs per shot and "
        f"{settings.instance_cost:g} shots per further instance"
    )
    job.write_file("plan_md", f"{title}\n\n{_readable(table, rows)}")


def _readable(table: Plans, rows: list[dict[str, Any]]) -> str:
    """Each task's cheapest method. Notes are numbered, since many tasks share one."""
    lines, notes = [_HEADER, ("---",) * len(_HEADER)], dict[str, int]()
    for start in range(0, len(rows), len(table.method)):
        own = rows[start : start + len(table.method)]
        row = min(own, key=lambda row: (math.isnan(row["seconds"]), row["seconds"]))
        note = f"({notes.setdefault(row['note'], len(notes) + 1)})" if row["note"] else ""
        numbers = [_number(row[name], ",.0f") for name in ("instances", "shots")]
        seconds = _number(row["seconds"], ".3g")
        if row["source"]:
            seconds = (
                f"at most {seconds}" if row["source"] == "cones" else f"{seconds} ± {row['uncertainty']:.0%}"
            )
        keys = (str(row[name]) for name in (*KEYS, "method"))
        lines.append((*keys, seconds, *numbers, _number(row["noise_shift"], ".2g"), note))
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    text += "\nEach task's cheapest method is shown; plan.csv has all, and the terms that rule the cost.\n"
    return text + "".join(f"\n({number}) {note}\n" for note, number in notes.items())


def _number(value: float, form: str) -> str:
    return "–" if math.isnan(value) else format(value, form if value < 1e9 else ".2g")
