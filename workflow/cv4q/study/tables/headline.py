"""Which of a study's estimates come first, and under what names."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from cv4q.statistics.diagnostics import CONE_METHODS
from cv4q.study.methods import PREFERRED
from cv4q.study.tables.tasks import methods_of, series_tasks

_MOST_MAPS = 3


class Deepest(NamedTuple):
    """One observable's terms at its greatest depth."""

    title: str
    method: str
    terms: xr.Dataset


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


def deepest_terms(experiment: xr.Dataset, terms: xr.Dataset) -> list[Deepest]:
    """Of an experiment's few observables, or of the first of many. `terms` may have other experiments."""
    method, found = leading(experiment)[0], []
    terms = terms.isel(term=(terms.method == method) & (terms.experiment == experiment_name(experiment)))
    for (basis, observable), tasks in series_tasks(experiment).items() if terms.sizes["term"] else ():
        depth = experiment.n_trot[tasks[-1]].item()
        is_deepest = (terms.basis == basis) & (terms.observable == observable) & (terms.n_trot == depth)
        if is_deepest.any():
            title = f"{series_title(basis, observable)}, after {depth} step{'s' * (depth != 1)}"
            found.append(Deepest(title, method, terms.isel(term=is_deepest)))
        if len(found) > _MOST_MAPS:
            return found[:1]
    return found


def some_series(experiment: xr.Dataset, most: int) -> tuple[list[tuple[str, xr.Dataset]], str]:
    """The titles and tasks of an experiment's series, evenly thinned out, and what a heading says to that."""
    series = [(series_title(*key), tasks) for key, tasks in series_tasks(experiment).items()]
    numbers = np.linspace(0, len(series) - 1, min(most, len(series))).round().astype(int)
    shown = [(title, experiment.isel(task=tasks)) for title, tasks in (series[n] for n in numbers)]
    return shown, f" ({most} of {len(series)} observables)" * (most < len(series))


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
