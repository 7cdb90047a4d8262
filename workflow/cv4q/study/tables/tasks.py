"""Joins and splits tables of tasks: the estimates, the calibration and the plans.

Such a table is a dataset with the axes `task` and `method`, and `KEYS` as the coordinates of a task.
A study with a sweep has those of `sweeps.with_points` too. docs/formats.md explains its variables.

Two traps of xarray: `sel` takes `method=` as its own option, so a method is selected with a dict; and
reductions skip NaN, so those that must not say `skipna=False`.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import xarray as xr

from cv4q.study.tables.keys import KEYS
from cv4q.study.tables.sweeps import as_curves, with_points

AXES = ("task", "method")


def with_keys(series: xr.Dataset) -> xr.Dataset:
    """The file of one observable, with the keys that only its settings hold as coordinates."""
    return series.assign_coords({key: series.attrs[key] for key in KEYS if key != "n_trot"})


def as_tasks(series: xr.Dataset) -> xr.Dataset:
    """In the file of one observable, each n_trot is a task."""
    return with_keys(series).swap_dims(n_trot="task")


def joined(tables: Iterable[xr.Dataset]) -> xr.Dataset:
    """Experiments stay as they come, each by point and n_trot, and otherwise as they come."""
    tables = list(tables)
    table = xr.concat(tables, "task", data_vars="all", coords=list(KEYS), join="exact", combine_attrs="drop")
    experiment_numbers, _ = table.experiment.to_index().factorize()
    table = table.isel(task=np.lexsort((table.n_trot.values, experiment_numbers))).transpose(*AXES, ...)
    return with_points(table, "task", tables)


def by_experiment(table: xr.Dataset) -> dict[str, xr.Dataset]:
    """In the config's order, where `groupby` alone would sort them. Each comes `as_curves`."""
    groups = table.groupby("experiment")
    return {name: as_curves(groups[name]) for name in dict.fromkeys(table.experiment.values.tolist())}


def series_tasks(experiment: xr.Dataset) -> dict[tuple[str, ...], list[int]]:
    """Each curve's positions along `task`, by `x`. Of hundreds, only a few get selected.

    A curve's key is its basis and observable, and in a sweep what is held fixed.
    """
    by_observable = defaultdict[tuple[str, str], dict[str, list[int]]](dict)
    keys = zip(*(experiment[name].values.tolist() for name in ("basis", "observable", "held")), strict=True)
    for position, (basis, observable, held) in enumerate(keys):
        by_observable[basis, observable].setdefault(held, []).append(position)
    x = experiment.x.values
    return {
        (*key, held) if held else key: sorted(positions, key=x.__getitem__)
        for key, curves in by_observable.items()
        for held, positions in curves.items()
    }


def methods_of(table: xr.Dataset | xr.DataArray) -> list[str]:
    return table["method"].values.tolist()


def by_method(numbers: xr.DataArray) -> dict[str, np.ndarray]:
    return dict(zip(methods_of(numbers), numbers.transpose("method", ...).values, strict=True))


def without_empty_methods(numbers: xr.DataArray) -> xr.DataArray:
    return numbers.dropna("method", how="all")


def label(table: xr.Dataset, method: str) -> str:
    """A surrogate's gain means nothing without its budget."""
    if method != "surrogate":
        return method
    budgets = dict.fromkeys(table.surrogate_terms.max("method").values)
    return f"surrogate ({' / '.join(f'{terms:,}' for terms in budgets)} terms)"
