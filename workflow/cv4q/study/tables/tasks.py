"""Joins and splits tables of tasks: the estimates, the calibration and the plans.

Such a table is a dataset with the axes `task` and `method`, and `KEYS` as the coordinates of a task.
docs/formats.md explains its variables.

Two traps of xarray: `sel` takes `method=` as its own option, so a method is selected with a dict; and
reductions skip NaN, so those that must not say `skipna=False`.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import xarray as xr

from cv4q.study.tables.keys import KEYS

AXES = ("task", "method")


def with_keys(series: xr.Dataset) -> xr.Dataset:
    """The file of one observable, with the keys that only its settings hold as coordinates."""
    return series.assign_coords({key: series.attrs[key] for key in KEYS if key != "n_trot"})


def as_tasks(series: xr.Dataset) -> xr.Dataset:
    """In the file of one observable, each n_trot is a task."""
    return with_keys(series).swap_dims(n_trot="task")


def joined(tables: Iterable[xr.Dataset]) -> xr.Dataset:
    """Experiments stay as they come, each by n_trot, and otherwise as they come."""
    table = xr.concat(tables, "task", data_vars="all", coords=list(KEYS), join="exact", combine_attrs="drop")
    experiment_numbers, _ = table.experiment.to_index().factorize()
    return table.isel(task=np.lexsort((table.n_trot.values, experiment_numbers))).transpose(*AXES, ...)


def by_experiment(table: xr.Dataset) -> dict[str, xr.Dataset]:
    """In the config's order, where `groupby` alone would sort them."""
    groups = table.groupby("experiment")
    return {name: groups[name] for name in dict.fromkeys(table.experiment.values.tolist())}


def series_tasks(experiment: xr.Dataset) -> dict[tuple[str, str], list[int]]:
    """Each (basis, observable)'s positions along `task`, by n_trot. Of hundreds, only a few get selected."""
    positions = defaultdict[tuple[str, str], list[int]](list)
    keys = zip(experiment.basis.values.tolist(), experiment.observable.values.tolist(), strict=True)
    for position, key in enumerate(keys):
        positions[key].append(position)
    return dict(positions)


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
