"""Gathers the plans into a table for programs, and one for people."""

import math

import numpy as np
import xarray as xr

from cv4q.study.jobs.gathering import read_datasets, write_csv_table
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Summarizing
from cv4q.study.tables.headline import short
from cv4q.study.tables.keys import KEYS
from cv4q.study.tables.plans import COLUMNS, COUNTS, cheapest, gather_plans
from cv4q.study.tables.sweeps import in_words, varied_columns
from cv4q.study.tables.tasks import AXES, by_experiment


def run(job: Job[Summarizing]) -> None:
    settings, plans = job.settings, gather_plans(read_datasets(job, "plans"))
    log.info("Gathered %d tasks × %d methods.", *plans.seconds.shape)
    write_csv_table(job, "plan_csv", plans, AXES, COLUMNS, COUNTS)
    title = (
        f"Device time to reach ±{settings.precision:g}, at {settings.shot_seconds * 1e6:g} µs per shot and "
        f"{settings.instance_cost:g} shots per further instance"
    )
    job.write_file("plan_md", f"{title}\n\n{_readable(cheapest(plans), settings.precision)}")


def _readable(plans: xr.Dataset, precision: float) -> str:
    """Of one plan per task. Notes are numbered, since many tasks share one."""
    notes = {note: f"({n})" for n, note in enumerate(dict.fromkeys(filter(None, plans.note.values)), 1)}
    columns = {key: list(map(str, plans[key].values)) for key in KEYS} | {
        "point": [
            short(text, 60) for e in by_experiment(plans).values() for text in in_words(e, varied_columns(e))
        ],
        "method": list(map(str, plans["method"].values)),
        "seconds": list(map(_seconds, plans.seconds.values, plans.source.values, plans.uncertainty.values)),
        "instances": [_number(instances, ",.0f") for instances in plans.instances.values],
        "shots": [_number(shots, ",.0f") for shots in plans.shots.values],
        "checks": [_number(checks, ",.0f") for checks in plans.checks.values],
        "noise shift": [_number(shift, ".2g") for shift in plans.noise_shift.values],
        "notes": [notes.get(note, "") for note in plans.note.values],
    }
    if not any(columns["point"]):
        del columns["point"]
    if not (plans.checks > 0).any():
        del columns["checks"]
    for row in np.flatnonzero(plans.precision > precision):
        columns["seconds"][row] += f", for ±{plans.precision.values[row]:g}"
    lines = [tuple(columns), ("---",) * len(columns), *zip(*columns.values(), strict=True)]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    text += "\nEach task's cheapest method is shown; plan.csv has all, and the terms that rule the cost.\n"
    return text + "".join(f"\n{mark} {note}\n" for note, mark in notes.items())


def _seconds(seconds: float, source: str, uncertainty: float) -> str:
    text = _number(seconds, ".3g")
    if source == "cones":
        return f"at most {text}"
    return f"{text} ± {uncertainty:.0%}" if source else text


def _number(value: float, form: str) -> str:
    return "–" if math.isnan(value) else format(value, form if value < 1e9 else ".2g")
