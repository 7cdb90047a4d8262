"""Joins and splits tables of tasks: the estimates, the calibration and the plans.

A task is one observable in one basis after `n_trot` steps of an experiment's circuit. A table of tasks is a
dataset with the axes `task` and `method`, and `KEYS` as the coordinates of a task. A study with a sweep has
the coordinates of `sweeps.with_points` too. docs/formats.md explains the variables.

A task with noise gains has the method `extrapolate` alone, and any other has PEC's methods. A table with such
tasks has `is_extrapolated` for each task, and NaN where a method was not applied.

Two traps of xarray: `sel` takes `method=` as its own option, so a method is selected with a dict; and
reductions skip NaN, so those that must not say `skipna=False`.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import xarray as xr

from cv4q.statistics.methods import EXTRAPOLATE
from cv4q.study.tables.sweeps import as_curves, with_points
from cv4q.study.tasks import KEYS, STUDY_METHODS

AXES = ("task", "method")


def with_keys(series: xr.Dataset) -> xr.Dataset:
    """Give one observable's file, as coordinates, the keys that only its settings hold."""
    return series.assign_coords({key: series.attrs[key] for key in KEYS if key != "n_trot"})


def as_tasks(series: xr.Dataset) -> xr.Dataset:
    """Turn one observable's file into a table with a task for each n_trot."""
    return with_keys(series).swap_dims(n_trot="task")


def join_tasks(tables: Iterable[xr.Dataset]) -> xr.Dataset:
    """Join tables of tasks. Their order is kept, except that each point's tasks are sorted by n_trot."""
    tables = list(tables)
    if any(EXTRAPOLATE.name in methods_of(table) for table in tables):
        methods = [name for name in STUDY_METHODS if any(name in methods_of(table) for table in tables)]
        tables = [_with_methods(table, methods) for table in tables]
    table = xr.concat(tables, "task", data_vars="all", coords=list(KEYS), join="exact", combine_attrs="drop")
    experiment_numbers, _ = table.experiment.to_index().factorize()
    table = table.isel(task=np.lexsort((table.n_trot.values, experiment_numbers))).transpose(*AXES, ...)
    return with_points(table, "task", tables)


def _with_methods(table: xr.Dataset, methods: list[str]) -> xr.Dataset:
    """Return a table with `is_extrapolated`, and with empty cells for the methods that it lacks."""
    fills = {name: "" for name, cells in table.items() if cells.dtype.kind in "OU"} | {"surrogate_terms": 0}
    marked = table.assign(is_extrapolated=is_extrapolated(table).astype(np.int8))
    return marked.reindex({"method": methods}, fill_value=fills)


def is_extrapolated(table: xr.Dataset) -> xr.DataArray:
    """Return whether each task has noise gains, [task]."""
    if "is_extrapolated" in table:
        return table.is_extrapolated > 0
    return xr.DataArray(np.full(table.sizes["task"], EXTRAPOLATE.name in methods_of(table)), dims="task")


def is_applied(table: xr.Dataset) -> xr.DataArray:
    """Return whether each method is one of its task's, [task, method]."""
    return is_extrapolated(table) == (table["method"] == EXTRAPOLATE.name)


def with_own_methods(table: xr.Dataset) -> xr.Dataset:
    """Drop the methods that none of these tasks has."""
    if "is_extrapolated" not in table:
        return table
    return table.isel({"method": is_applied(table).any("task").values})


def by_experiment(table: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return each experiment's tasks `as_curves`, in the config's order, where `groupby` would sort them."""
    groups = table.groupby("experiment")
    names = dict.fromkeys(table.experiment.values.tolist())
    return {name: as_curves(with_own_methods(groups[name])) for name in names}


def series_tasks(experiment: xr.Dataset) -> dict[tuple[str, ...], list[int]]:
    """Return the positions of each curve's tasks, sorted by `x`, for an experiment that came `as_curves`.

    A curve's key is its basis and observable, and in a sweep what is held fixed. Positions are cheaper than
    datasets, since a figure selects only a few of hundreds of curves.
    """
    by_observable = defaultdict[tuple[str, str], dict[str, list[int]]](dict)
    keys = zip(experiment.basis.values, experiment.observable.values, experiment.held.values, strict=True)
    for position, (basis, observable, held) in enumerate(keys):
        by_observable[str(basis), str(observable)].setdefault(str(held), []).append(position)
    x = experiment.x.values
    curves: dict[tuple[str, ...], list[int]] = {}
    for observable_key, by_held in by_observable.items():
        for held, positions in by_held.items():
            key = (*observable_key, held) if held else observable_key
            curves[key] = sorted(positions, key=lambda position: x[position])
    return curves


def methods_of(table: xr.Dataset | xr.DataArray) -> list[str]:
    return table["method"].values.tolist()


def methods_by_preference(table: xr.Dataset) -> list[str]:
    """Return a table's methods, starting with the one whose values are quoted.

    The order is fixed beforehand, since the smallest of several error bars is too small.
    """
    return sorted(set(methods_of(with_own_methods(table))), key=lambda name: STUDY_METHODS[name].preference)


def uses_cones(table: xr.Dataset) -> xr.DataArray:
    """Return whether each method weights a term by its own light cone, [method]."""
    return table["method"].isin([name for name, method in STUDY_METHODS.items() if method.uses_cones])


def uses_surrogate(table: xr.Dataset) -> xr.DataArray:
    """Return whether each method has a budget of Pauli terms, [method]."""
    return table["method"].isin([name for name, method in STUDY_METHODS.items() if method.uses_surrogate])


def by_method(numbers: xr.DataArray) -> dict[str, np.ndarray]:
    return dict(zip(methods_of(numbers), numbers.transpose("method", ...).values, strict=True))


def without_empty_methods(numbers: xr.DataArray) -> xr.DataArray:
    return numbers.dropna("method", how="all")


def method_label(table: xr.Dataset, name: str) -> str:
    """Return a method's name for people. A surrogate's has its budget, without which a gain means nothing."""
    # The ceiling is labelled like a method, but is none.
    if name not in STUDY_METHODS or not STUDY_METHODS[name].uses_surrogate:
        return name
    budgets = [terms for terms in dict.fromkeys(table.surrogate_terms.sel({"method": name}).values) if terms]
    return f"{name} ({' / '.join(f'{terms:,}' for terms in budgets)} terms)"
