"""The table of plans: what a device would need to reach the precision, for each task and method.

Its variables are the fields of `cv4q.plan`'s result, and NaN where `note` says why there is no plan.
"""

import math
from collections.abc import Iterable

import numpy as np
import xarray as xr

from cv4q.study.settings import Costs
from cv4q.study.tables.sweeps import values_in_words, varied_columns
from cv4q.study.tables.tasks import as_tasks, by_experiment, is_applied, is_extrapolated, join_tasks
from cv4q.study.tables.text import Page, TableSection, TextTable, rows_of, short
from cv4q.study.tasks import KEYS

COUNTS = ("instances", "shots", "calibration", "checks")  # plan.csv writes these as integers
COLUMNS = (
    *KEYS,
    *("method", "seconds", "uncertainty", "instances", "shots", "calibration", "noise_shift"),
    *("source", "ruling_terms", "note", "checks", "precision"),
)


def gather_plans(files: Iterable[xr.Dataset]) -> xr.Dataset:
    """Join the files of the forecast jobs."""
    return join_tasks(map(as_tasks, files))


def cheapest(plans: xr.Dataset) -> xr.Dataset:
    """Select each task's cheapest method, or its first if none has a plan.

    Checks or a bias may put the precision out of reach, and then the finest plan comes first.
    """
    keys = plans.seconds.values, plans.precision.values, ~is_applied(plans).values
    ranks = np.lexsort(keys, axis=1)  # NaN comes last
    return plans.isel({"method": xr.DataArray(ranks[:, 0], dims="task")})


def plan_page(all_plans: xr.Dataset, costs: Costs) -> Page:
    """Return each task's cheapest plan for people. The notes are numbered, since many tasks share one."""
    plans = cheapest(all_plans)
    notes = dict.fromkeys(note for note in plans.note.values if note)
    marks = {note: f"({number})" for number, note in enumerate(notes, 1)}
    points = []
    for experiment in by_experiment(all_plans).values():
        points += values_in_words(experiment, varied_columns(experiment))

    columns = {key: list(map(str, plans[key].values)) for key in KEYS}
    if any(points):
        columns["point"] = [short(point, 60) for point in points]
    columns["method"] = list(map(str, plans["method"].values))
    columns["seconds"] = list(
        map(_seconds, plans.seconds.values, plans.source.values, plans.uncertainty.values)
    )
    for row in np.flatnonzero(plans.precision > costs.precision):
        columns["seconds"][row] += f", for ±{plans.precision.values[row]:g}"
    columns["instances"] = [_number(instances, ",.0f") for instances in plans.instances.values]
    columns["shots"] = [_number(shots, ",.0f") for shots in plans.shots.values]
    if (plans.checks > 0).any():
        columns["checks"] = [_number(checks, ",.0f") for checks in plans.checks.values]
    if not is_extrapolated(all_plans).all():
        columns["noise shift"] = [_number(shift, ".2g") for shift in plans.noise_shift.values]
    if "extrapolation_stderr" in plans:
        columns["lasting error"] = [_number(error, ".2g") for error in plans.extrapolation_stderr.values]
    columns["notes"] = [marks.get(note, "") for note in plans.note.values]

    heading = (
        f"Device time to reach ±{costs.precision:g}, at {costs.shot_seconds * 1e6:g} µs per shot and "
        f"{costs.instance_cost:g} shots per further instance"
    )
    return [
        TextTable(heading, list(columns), [TableSection("", rows_of(columns))], has_numbers=False),
        "Each task's cheapest method is shown; plan.csv has all, and the terms that rule the cost.",
        *(f"{mark} {note}" for note, mark in marks.items()),
    ]


def _seconds(seconds: float, source: str, uncertainty: float) -> str:
    """Return a plan's time with its relative uncertainty. A plan from the light cones alone is a bound."""
    text = _number(seconds, ".3g")
    if source == "cones":
        return f"at most {text}"
    return f"{text} ± {uncertainty:.0%}" if source else text


def _number(value: float, number_format: str) -> str:
    if math.isnan(value):
        return "–"
    return format(value, number_format if value < 1e9 else ".2g")
