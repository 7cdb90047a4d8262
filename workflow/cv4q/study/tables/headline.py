"""Chooses which of a study's estimates the figures and the report show first, and names them.

An `experiment` here is the table of one experiment's tasks, as `by_experiment` gives it. A series is one of
its curves: an observable in a basis, against the depth or a swept parameter. Checks are Clifford copies of
the circuit, and a departure is how far they found a qubit's noise to be from its model.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from cv4q.statistics.methods import EXTRAPOLATE, LIGHTCONE
from cv4q.study.points import swept_column
from cv4q.study.tables.sweeps import (
    is_swept,
    point_columns,
    steps_text,
    values_in_words,
    varied_columns,
    x_name,
)
from cv4q.study.tables.tasks import is_extrapolated, methods_by_preference, series_tasks, uses_cones
from cv4q.study.tables.text import short
from cv4q.study.tasks import KEYS

SIGNIFICANT = 3  # standard errors of a departure
_MOST_MAPS = 3

Item = TypeVar("Item")


class TaskTerms(NamedTuple):
    """The estimates of one task's Pauli terms."""

    title: str
    method: str
    terms: xr.Dataset


class TaskDepartures(NamedTuple):
    """What one task's checks found on each qubit, and the task's terms."""

    title: str
    departures: xr.Dataset
    terms: xr.Dataset  # empty without a method that uses light cones


def quoted_methods(table: xr.Dataset) -> list[str]:
    """Return the methods whose values stand for the study's: one for tasks with gains, and one for PEC's."""
    methods = methods_by_preference(table)
    return methods[:2] if methods[0] == EXTRAPOLATE.name else methods[:1]


def select_quoted(estimates: xr.Dataset) -> xr.Dataset:
    """Select each task's quoted method."""
    methods = np.where(is_extrapolated(estimates), EXTRAPOLATE.name, quoted_methods(estimates)[-1])
    return estimates.sel({"method": xr.Variable("task", methods)})


def leading_methods(estimates: xr.Dataset) -> list[str]:
    """Return the quoted methods, and `lightcone` too if that was run, since it simulates nothing."""
    quoted = quoted_methods(estimates)
    return [name for name in methods_by_preference(estimates) if name in (*quoted, LIGHTCONE.name)]


def where_meaningful(estimates: xr.Dataset, variable: str) -> xr.DataArray:
    """Return a variable [task, method], with NaN for a method that bears a γ too large to mean anything."""
    return estimates[variable].where(estimates.basic_stderr.notnull() | uses_cones(estimates))


def where_checked(estimates: xr.Dataset, variable: str) -> xr.DataArray:
    """Return a variable of the quoted method [task], with NaN for the tasks without checks."""
    return where_meaningful(select_quoted(estimates), variable).where(estimates.checks > 0)


def where_extrapolated(estimates: xr.Dataset, variable: str) -> xr.DataArray:
    """Return a variable that only a study with gains has [task], with NaN for the tasks without any."""
    return estimates.get(variable, xr.full_like(estimates.exact, np.nan))


def noise_shift(estimates: xr.Dataset) -> xr.DataArray:
    """Return how far an error in the noise rates would move each value, [task].

    Only the surrogate can tell it, but it moves every method's value alike.
    """
    return estimates.noise_shift.max("method", skipna=True)


def is_significant(departures: xr.Dataset) -> xr.DataArray:
    return abs(departures.change) > SIGNIFICANT * departures.stderr


def deepest_terms(experiment: xr.Dataset, terms: xr.Dataset) -> list[TaskTerms]:
    """Return the terms at the greatest depth, for each of a few observables or for the first of many.

    `terms` may have the rows of other experiments too.
    """
    terms = terms.isel(term=terms["method"].isin(quoted_methods(experiment)))
    titled_rows = [(title, rows_of_task(terms, task)) for title, task in _deepest_tasks(experiment, terms)]
    return [TaskTerms(title, rows["method"][0].item(), rows) for title, rows in titled_rows]


def deepest_departures(
    experiment: xr.Dataset, terms: xr.Dataset, departures: xr.Dataset
) -> list[TaskDepartures]:
    """Return the departures at the greatest depth with checks, for a few observables or the first of many."""
    terms = terms.isel(term=terms["method"].isin(quoted_methods(experiment)))
    return [
        TaskDepartures(title, rows_of_task(departures, task), rows_of_task(terms, task))
        for title, task in _deepest_tasks(experiment.isel(task=experiment.checks > 0), departures)
    ]


def _deepest_tasks(experiment: xr.Dataset, rows: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """Return a title and the deepest task for each observable that has rows; of many, only for the first.

    Among a sweep's points, the deepest is the one with the largest error bar among the longest chains.
    """
    if not (rows.n_trot.size and experiment.n_trot.size):
        return []
    errors = select_quoted(experiment).stderr.fillna(0).values
    qubits = experiment.get(swept_column("qubits"), experiment.n_trot).fillna(0).values
    keys = list(zip(experiment.basis.values.tolist(), experiment.observable.values.tolist(), strict=True))
    deepest = dict.fromkeys(keys, 0)  # by basis and observable, in the config's order
    for position in np.lexsort((errors, qubits, experiment.n_trot.values)):
        deepest[keys[position]] = position

    points = values_in_words(experiment, varied_columns(experiment))
    titled_tasks = []
    for key, position in deepest.items():
        task = experiment[list(KEYS)].isel(task=position)
        if not rows_of_task(rows, task).n_trot.size:
            continue
        title = f"{series_title(*key)}, {steps_text(task.n_trot.item())}"
        if points[position]:
            title += f", {short(points[position], 30)}"
        titled_tasks.append((title, task))
        if len(titled_tasks) > _MOST_MAPS:
            return titled_tasks[:1]
    return titled_tasks


def rows_of_task(rows: xr.Dataset, task: xr.Dataset) -> xr.Dataset:
    """Select one task's part of the table of terms, of departures or of curves."""
    (axis,) = rows.dims
    keys = [*KEYS, *point_columns(rows)[:1]]
    return rows.isel({axis: np.all([rows[key].values == task[key].item() for key in keys], axis=0)})


def some_series(experiment: xr.Dataset, most: int) -> tuple[list[tuple[str, xr.Dataset]], str]:
    """Return the titles and tasks of at most so many series, and a heading's remark on any left out."""
    series = [(series_title(*key[:2]), positions) for key, positions in series_tasks(experiment).items()]
    shown = [(title, experiment.isel(task=positions)) for title, positions in even_choice(series, most)]
    if len(series) <= most:
        return shown, ""
    return shown, f" ({most} of {len(series)} {'curves' if is_swept(experiment) else 'observables'})"


def even_choice(items: Sequence[Item], most: int) -> list[Item]:
    """Return all of a few items; of many, the first, the last and some evenly spaced between."""
    positions = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[position] for position in positions]


def x_quantity(experiment: xr.Dataset) -> str:
    """Return what the experiment's curves run along, as a heading names it."""
    return short(x_name(experiment), 20) if is_swept(experiment) else "depth"


def experiment_name(experiment: xr.Dataset) -> str:
    return experiment.experiment[0].item()


def series_name(basis: str, observable: str) -> str:
    """Return a series' name, in which a basis with a letter for each of many qubits is cut short."""
    return f"{observable}, {short(basis, 16)}"


def series_title(basis: str, observable: str) -> str:
    """Return a series' name, as far as it fits above a panel."""
    return short(series_name(basis, observable), 30)
