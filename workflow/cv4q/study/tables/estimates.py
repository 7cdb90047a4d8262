"""The tables of tasks: arrays [task] and [task, method], under the names that their files have."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.files.netcdf import Variables
from cv4q.quantum.planning.costs import Problem, Variance
from cv4q.statistics import metrics
from cv4q.study.settings import Costs

KEYS = ("experiment", "n_trot", "basis", "observable")
SeriesResults = tuple[
    dict[str, Any], dict[str, Any]
]  # the variables and the settings of an estimate job's file


class _Labelled:
    surrogate_terms: Integers  # each table gives it a place among its own columns

    def label(self, method: str, tasks: Integers | slice = slice(None)) -> str:
        """A surrogate's gain means nothing without its budget."""
        budgets = " / ".join(f"{n:,}" for n in dict.fromkeys(self.surrogate_terms[tasks].max(axis=1)))
        return f"surrogate ({budgets} terms)" if method == "surrogate" else method


@dataclass(frozen=True)
class TaskTable(_Labelled):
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
class Estimates(TaskTable):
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
    note: np.ndarray
    bias_bound: Floats
    noise_shift: Floats
    fully_simulated: Floats
    instances: Integers
    shots: Integers
    runs: Floats
    shot_share: Floats
    fewest_instances: Floats
    best_shots: Floats
    seconds: Floats

    def cheapest(self, precision: float, instance_cost: float) -> tuple[Floats, Floats]:
        """The shots per instance that reach a precision at the least cost, and that cost in shots."""
        shots, costs = np.full((2, *self.value.shape), np.nan)
        for task, method in np.argwhere(self.stderr < 1e90 * precision).tolist():
            n, taken, share = self.instances[task], self.shots[task], self.shot_share[task, method]
            whole, fewest = n * self.stderr[task, method] ** 2, self.fewest_instances[task, method]
            problem = Problem(Variance(whole), None, self.runs[task], fewest)
            if np.isnan(share):  # other numbers of shots cannot be judged
                choice = problem.cheapest(precision, instance_cost, np.array([taken]))
            else:  # the instances' part is a difference of two estimates, and no better known than they are
                parts = Variance(whole * (1 - share + share / np.sqrt(n)), whole * share * taken)
                choice = replace(problem, variance=parts).cheapest(precision, instance_cost)
            shots[task, method], costs[task, method] = choice.shots, choice.cost
        return shots, costs

    def series(self) -> dict[tuple[str, str], Integers]:
        """For one experiment, the tasks of each (basis, observable), by n_trot."""
        keys = dict.fromkeys(zip(self.basis.tolist(), self.observable.tolist(), strict=True))
        return {(b, o): np.flatnonzero((self.basis == b) & (self.observable == o)) for b, o in keys}


@dataclass(frozen=True)
class Calibration(TaskTable):
    replicates: Integers
    bias_z: Floats
    claimed_daf: Floats
    true_daf: Floats
    coverage: Floats
    bias: Floats
    surrogate_terms: Integers
    claimed_stderr: Floats
    true_stderr: Floats
    ceiling_daf: Floats
    # [task, budget], with the surrogate only
    budget_terms: Integers | None = None
    budget_cost: Integers | None = None
    budget_true_daf: Floats | None = None
    budget_true_stderr: Floats | None = None


@dataclass(frozen=True)
class TermTable:
    """A row for each task, cone method and term."""

    experiment: np.ndarray
    n_trot: Integers
    basis: np.ndarray
    observable: np.ndarray
    method: np.ndarray
    pauli: np.ndarray
    coefficient: Floats
    value: Floats
    stderr: Floats
    gamma: Floats
    share: Floats


def joined(parts: Sequence[TaskTable]) -> dict[str, Any]:
    """The columns of one table. Experiments stay as they come, each by n_trot, and otherwise as they come."""
    names = [f.name for f in fields(parts[0]) if f.name != "method" and getattr(parts[0], f.name) is not None]
    whole = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    numbers = {name: number for number, name in enumerate(dict.fromkeys(whole["experiment"]))}
    order = np.lexsort((whole["n_trot"], np.array([numbers[name] for name in whole["experiment"]])))
    return {"method": parts[0].method} | {name: values[order] for name, values in whole.items()}


def estimates(series: Iterable[SeriesResults], costs: Costs) -> Estimates:
    """Join the files of the estimate jobs, and derive what people read."""
    table = Estimates(**joined([_derived(data, made, costs.precision) for data, made in series]))
    shots, cost = table.cheapest(costs.precision, costs.instance_cost)
    return replace(table, best_shots=shots, seconds=cost * costs.shot_seconds)


def terms(series: Iterable[SeriesResults]) -> TermTable:
    """Join those files' terms."""
    columns: dict[str, list[np.ndarray]] = {field.name: [] for field in fields(TermTable)}
    for data, made in (own for own in series if "pauli" in own[0]):
        grids = made | {name.removeprefix("term_"): data[name] for name in data if name.startswith("term_")}
        grids |= {"n_trot": data["n_trot"][:, None, None], "method": data["cone_method"][:, None]}
        grids |= {name: data[name] for name in ("pauli", "coefficient")}
        for name, column in columns.items():
            column.append(np.broadcast_to(grids[name], grids["value"].shape).ravel())
    return TermTable(**{name: np.concatenate(column or [np.zeros(0)]) for name, column in columns.items()})


def _derived(data: dict[str, Any], made: dict[str, Any], precision: float) -> Estimates:
    value, variance, count = data["value"], data["variance"], len(data["n_trot"])
    daf = metrics.daf(data["basic_variance"][:, None], variance)
    has_run = ~np.isnan(data["noiseless"])[:, None]
    reference = np.where(has_run, data["noiseless"][:, None], data["exact"][:, None])
    with np.errstate(invalid="ignore", divide="ignore"):
        shot_share = np.minimum(data["shot_noise"] / variance, 1)
    kept = ("n_trot", "method", "value", "exact", "gamma", "basic_value", "noisy", "noiseless", "warning")
    passed = ("note", "bias_bound", "noise_shift", "fully_simulated", "instances", "shots", "runs")
    return Estimates(
        **{name: data[name] for name in (*kept, *passed, "fewest_instances")},
        **{name: np.repeat(made[name], count) for name in ("experiment", "basis", "observable")},
        **{f"{run}_stderr": np.sqrt(data[f"{run}_variance"]) for run in ("basic", "noisy", "noiseless")},
        stderr=np.sqrt(variance),
        daf=daf,
        sorp=metrics.sorp(daf),
        bias=value - data["exact"][:, None],
        residual=metrics.studentized(
            value, variance, reference, np.nan_to_num(data["noiseless_variance"])[:, None]
        ),
        instances_needed=np.maximum(
            np.ceil(data["instances"][:, None] * variance / precision**2), data["fewest_instances"]
        ),
        surrogate_terms=np.full((count, 1), made["surrogate_terms"]) * (data["method"] == "surrogate"),
        ceiling_daf=metrics.daf(data["basic_variance"], data["ceiling_variance"]),
        shot_share=shot_share,
        best_shots=np.full_like(value, np.nan),
        seconds=np.full_like(value, np.nan),
    )
