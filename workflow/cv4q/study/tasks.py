"""The table of all tasks: arrays [task] and [task, method], under the names that `estimates.nc` has."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cv4q.files.netcdf import Variables
from cv4q.statistics import metrics
from cv4q.study.settings import Settings

Table = dict[str, np.ndarray]
KEYS = ("experiment", "n_trot", "basis", "observable")
_FEWEST_INSTANCES = 4


def task_table(series: Iterable[tuple[dict[str, Any], Settings]], precision: float) -> Table:
    """Join the files of the estimate jobs, and derive what people read."""
    parts = []
    for data, settings in series:
        labels = {
            "experiment": settings["experiment"],
            "basis": settings["basis"],
            "observable": settings["observable"]["name"],
        }
        labels["surrogate_terms"] = settings.get("surrogate_terms", 0)
        methods = data.pop("method")
        parts.append(data | {name: np.repeat(label, len(data["n_trot"])) for name, label in labels.items()})
    raw = in_task_order({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})

    value, variance = raw["value"], raw["variance"]
    column = {name: values[:, None] for name, values in raw.items() if values.ndim == 1}
    daf = metrics.daf(column["basic_variance"], variance)
    return {
        **{key: raw[key] for key in KEYS},
        "method": methods,
        "value": value,
        "stderr": np.sqrt(variance),
        "daf": daf,
        "sorp": metrics.sorp(daf),
        "exact": raw["exact"],
        "bias": value - column["exact"],
        "residual": metrics.studentized(value, variance, column["noiseless"], column["noiseless_variance"]),
        "instances_needed": np.maximum(
            np.ceil(column["instances"] * variance / precision**2), _FEWEST_INSTANCES
        ),
        "surrogate_terms": column["surrogate_terms"] * (methods == "surrogate"),
        "gamma": raw["gamma"],
        "ceiling_daf": metrics.daf(raw["basic_variance"], raw["ceiling_variance"]),
        "basic_value": raw["basic_value"],
        "basic_stderr": np.sqrt(raw["basic_variance"]),
        "noisy": raw["noisy"],
        "noisy_stderr": np.sqrt(raw["noisy_variance"]),
        "noiseless": raw["noiseless"],
        "noiseless_stderr": np.sqrt(raw["noiseless_variance"]),
        "warning": raw["warning"],
    }


def in_task_order(table: Table) -> Table:
    """Experiments as they come, each by n_trot, and otherwise as they come."""
    numbers = {name: number for number, name in enumerate(dict.fromkeys(table["experiment"]))}
    order = np.lexsort((table["n_trot"], np.array([numbers[name] for name in table["experiment"]])))
    return {name: values[order] for name, values in table.items()}


def series_rows(table: Table) -> dict[tuple[str, str], np.ndarray]:
    """For one experiment, the tasks of each (basis, observable), by n_trot."""
    keys = list(zip(table["basis"].tolist(), table["observable"].tolist(), strict=True))
    return {
        key: np.flatnonzero((table["basis"] == key[0]) & (table["observable"] == key[1]))
        for key in dict.fromkeys(keys)
    }


def as_variables(table: Table) -> Variables:
    return {
        name: ("method" if name == "method" else "task method" if values.ndim == 2 else "task", values)
        for name, values in table.items()
    }


def as_rows(table: Mapping[str, np.ndarray], names: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    """A row for each task and method."""
    shape = len(table["experiment"]), len(table["method"])
    grids = (table[name] if name == "method" else table[name].reshape(shape[0], -1) for name in names)
    return zip(*(np.broadcast_to(grid, shape).ravel().tolist() for grid in grids), strict=True)
