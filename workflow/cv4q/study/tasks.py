"""The tables of tasks: arrays [task] and [task, method], under the names that their files have."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from cv4q.files.netcdf import Variables
from cv4q.statistics import metrics
from cv4q.statistics.validation import Floats, Integers
from cv4q.study.settings import Estimation

KEYS = ("experiment", "n_trot", "basis", "observable")


class _Labelled:
    surrogate_terms: Integers  # each table gives it a place among its own columns

    def label(self, method: str, tasks: Integers | slice = slice(None)) -> str:
        """A surrogate's gain means nothing without its budget."""
        budgets = " / ".join(f"{n:,}" for n in dict.fromkeys(self.surrogate_terms[tasks].max(axis=1)))
        return f"surrogate ({budgets} terms)" if method == "surrogate" else method


@dataclass(frozen=True)
class Table(_Labelled):
    """docs/formats.md explains the columns."""

    experiment: np.ndarray
    n_trot: Integers
    basis: np.ndarray
    observable: np.ndarray
    method: np.ndarray  # [method]

    def variables(self) -> Variables:
        def axes(name: str, values: np.ndarray) -> str:
            second = "budget" if name.startswith("budget_") else "method"
            return name if name == "method" else f"task {second}" if values.ndim == 2 else "task"

        return {name: (axes(name, v), v) for name, v in vars(self).items() if v is not None}

    def rows(self, names: Sequence[str]) -> Iterator[tuple[Any, ...]]:
        """A row for each task and method."""
        shape = len(self.experiment), len(self.method)
        grids = (self.method if n == "method" else getattr(self, n).reshape(shape[0], -1) for n in names)
        return zip(*(np.broadcast_to(grid, shape).ravel().tolist() for grid in grids), strict=True)


@dataclass(frozen=True)
class Estimates(Table):
    value: Floats
    stderr: Floats
    daf: Floats
    sorp: Floats
    exact: Floats
    bias: Floats
    residual: Floats
    instances_needed: Floats
    surrogate_terms: Integers
    gamma: Floats
    ceiling_daf: Floats
    basic_value: Floats
    basic_stderr: Floats
    noisy: Floats
    noisy_stderr: Floats
    noiseless: Floats
    noiseless_stderr: Floats
    warning: np.ndarray

    def series(self) -> dict[tuple[str, str], Integers]:
        """For one experiment, the tasks of each (basis, observable), by n_trot."""
        keys = dict.fromkeys(zip(self.basis.tolist(), self.observable.tolist(), strict=True))
        return {(b, o): np.flatnonzero((self.basis == b) & (self.observable == o)) for b, o in keys}


@dataclass(frozen=True)
class Calibration(Table):
    replicates: Integers
    bias_z: Floats
    claimed_daf: Floats
    true_daf: Floats
    coverage: Floats
    bias: Floats
    surrogate_terms: Integers
    ceiling_daf: Floats
    # [task, budget], with the surrogate only
    budget_terms: Integers | None = None
    budget_cost: Integers | None = None
    budget_true_daf: Floats | None = None


def joined(parts: Sequence[Table]) -> dict[str, Any]:
    """The columns of one table. Experiments stay as they come, each by n_trot, and otherwise as they come."""
    names = [f.name for f in fields(parts[0]) if f.name != "method" and getattr(parts[0], f.name) is not None]
    whole = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    numbers = {name: number for number, name in enumerate(dict.fromkeys(whole["experiment"]))}
    order = np.lexsort((whole["n_trot"], np.array([numbers[name] for name in whole["experiment"]])))
    return {"method": parts[0].method} | {name: values[order] for name, values in whole.items()}


def estimates(series: Iterable[tuple[dict[str, Any], dict[str, Any]]], precision: float) -> Estimates:
    """Join the files of the estimate jobs, and derive what people read."""
    return Estimates(**joined([_derived(data, Estimation(**made), precision) for data, made in series]))


def _derived(data: dict[str, Any], made: Estimation, precision: float) -> Estimates:
    value, variance, count = data["value"], data["variance"], len(made.depths)
    daf = metrics.daf(data["basic_variance"][:, None], variance)
    noiseless = data["noiseless"][:, None], data["noiseless_variance"][:, None]
    kept = ("n_trot", "method", "value", "exact", "gamma", "basic_value", "noisy", "noiseless", "warning")
    return Estimates(
        **{name: data[name] for name in kept},
        **{name: np.repeat(getattr(made, name), count) for name in ("experiment", "basis", "observable")},
        **{f"{run}_stderr": np.sqrt(data[f"{run}_variance"]) for run in ("basic", "noisy", "noiseless")},
        stderr=np.sqrt(variance),
        daf=daf,
        sorp=metrics.sorp(daf),
        bias=value - data["exact"][:, None],
        residual=metrics.studentized(value, variance, *noiseless),
        instances_needed=np.maximum(
            np.ceil(made.instances * variance / precision**2), data["fewest_instances"]
        ),
        surrogate_terms=np.full((count, 1), made.surrogate_terms) * (data["method"] == "surrogate"),
        ceiling_daf=metrics.daf(data["basic_variance"], data["ceiling_variance"]),
    )
