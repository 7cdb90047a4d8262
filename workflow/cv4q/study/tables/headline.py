"""Which of a study's estimates come first, and under what names."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from cv4q.statistics.sample_diagnostics import CONE_METHODS
from cv4q.study.methods import PREFERRED
from cv4q.study.points import swept_column
from cv4q.study.tables.keys import KEYS
from cv4q.study.tables.sweeps import in_words, is_swept, point_columns, steps_text, varied_columns, x_name
from cv4q.study.tables.tasks import methods_of, series_tasks

SIGNIFICANT = 3  # standard errors of a departure
_MOST_MAPS = 3

Item = TypeVar("Item")


class Deepest(NamedTuple):
    """One observable's terms at its greatest depth."""

    title: str
    method: str
    terms: xr.Dataset


class Checked(NamedTuple):
    """What one observable's checks found at its greatest depth with any."""

    title: str
    departures: xr.Dataset
    terms: xr.Dataset  # empty without a cone method


def leading(estimates: xr.Dataset) -> list[str]:
    """The method whose values are quoted, and `lightcone` beside the surrogate."""
    methods = methods_of(estimates)
    ranked = [method for method in PREFERRED if method in methods]
    return [method for method in ranked if method in (ranked[0], "lightcone")]


def meaningful(estimates: xr.Dataset, variable: str) -> xr.DataArray:
    """[task, method], but NaN for a method that bears a whole γ too large to mean anything."""
    return estimates[variable].where(estimates.basic_stderr.notnull() | estimates.method.isin(CONE_METHODS))


def noise_shift(estimates: xr.Dataset) -> xr.DataArray:
    """[task]. Only the surrogate can tell it, but it moves every method's value alike."""
    return estimates.noise_shift.max("method", skipna=True)


def of_checks(estimates: xr.Dataset, variable: str) -> xr.DataArray:
    """[task], for the method whose values are quoted. It is NaN without checks."""
    return meaningful(estimates, variable).sel({"method": leading(estimates)[0]}).where(estimates.checks > 0)


def is_significant(departures: xr.Dataset) -> xr.DataArray:
    return abs(departures.change) > SIGNIFICANT * departures.stderr


def deepest_terms(experiment: xr.Dataset, terms: xr.Dataset) -> list[Deepest]:
    """Of an experiment's few observables, or of the first of many. `terms` may have other experiments."""
    method = leading(experiment)[0]
    terms = terms.isel(term=terms.method == method)
    return [Deepest(title, method, _of_task(terms, task)) for title, task in _deepest(experiment, terms)]


def deepest_checked(experiment: xr.Dataset, terms: xr.Dataset, departures: xr.Dataset) -> list[Checked]:
    """Likewise."""
    terms = terms.isel(term=terms.method == leading(experiment)[0])
    return [
        Checked(title, _of_task(departures, task), _of_task(terms, task))
        for title, task in _deepest(experiment.isel(task=experiment.checks > 0), departures)
    ]


def _deepest(experiment: xr.Dataset, rows: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """The title and the deepest task of each observable for which there are rows; of many, only the first.

    Of a sweep's points it takes the one with the largest error bar, among the longest chains.
    """
    if not rows.n_trot.size:
        return []
    errors = experiment.stderr.sel({"method": leading(experiment)[0]}).fillna(0).values
    keys = list(zip(experiment.basis.values.tolist(), experiment.observable.values.tolist(), strict=True))
    qubits = experiment.get(swept_column("qubits"), experiment.n_trot).fillna(0).values
    ascending = np.lexsort((errors, qubits, experiment.n_trot.values))
    chosen = dict.fromkeys(keys, 0) | {keys[n]: n for n in ascending}
    found, points = [], in_words(experiment, varied_columns(experiment))
    for key, number in chosen.items():
        task = experiment[list(KEYS)].isel(task=number)
        if _of_task(rows, task).n_trot.size:
            place = steps_text(task.n_trot.item()) + f", {short(points[number], 30)}" * bool(points[number])
            found.append((f"{series_title(*key)}, {place}", task))
        if len(found) > _MOST_MAPS:
            return found[:1]
    return found


def _of_task(rows: xr.Dataset, task: xr.Dataset) -> xr.Dataset:
    (axis,) = rows.dims
    keys = [*KEYS, *point_columns(rows)[:1]]
    return rows.isel({axis: np.all([rows[key].values == task[key].item() for key in keys], axis=0)})


def some_series(experiment: xr.Dataset, most: int) -> tuple[list[tuple[str, xr.Dataset]], str]:
    """The titles and tasks of an experiment's series, evenly thinned out, and what a heading says to that."""
    series = [(series_title(*key[:2]), tasks) for key, tasks in series_tasks(experiment).items()]
    shown = [(title, experiment.isel(task=tasks)) for title, tasks in evenly(series, most)]
    noun = "curves" if is_swept(experiment) else "observables"
    return shown, f" ({most} of {len(series)} {noun})" * (most < len(series))


def evenly(items: Sequence[Item], most: int) -> list[Item]:
    """All of a few; of many, the first, the last and some between."""
    return [items[n] for n in np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def against(experiment: xr.Dataset) -> str:
    """For a heading."""
    return f"against {short(x_name(experiment), 20) if is_swept(experiment) else 'depth'}"


def experiment_name(experiment: xr.Dataset) -> str:
    return experiment.experiment[0].item()


def series_name(basis: str, observable: str) -> str:
    """A basis with a letter for each of many qubits is cut short."""
    return f"{observable}, {short(basis, 16)}"


def series_title(basis: str, observable: str) -> str:
    """Its name, as far as it fits above a panel."""
    return short(series_name(basis, observable), 30)


def short(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}…"
