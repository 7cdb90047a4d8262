"""The tables of estimates, their terms and the device's departures, from the files of the estimate jobs."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from cv4q.quantum.planning.costs import Problem, Variance
from cv4q.statistics import metrics
from cv4q.study.settings import Costs
from cv4q.study.tables.keys import KEYS
from cv4q.study.tables.summary import scalable_share
from cv4q.study.tables.sweeps import with_points
from cv4q.study.tables.tasks import AXES, as_tasks, joined, with_keys

COLUMNS = (
    *KEYS,
    "method",
    *("value", "stderr", "daf", "sorp", "exact", "bias", "residual", "instances_needed", "surrogate_terms"),
    *("gamma", "ceiling_daf", "basic_value", "basic_stderr", "noisy", "noisy_stderr"),
    *("noiseless", "noiseless_stderr", "warning", "note", "bias_bound", "noise_shift", "fully_simulated"),
    *("instances", "shots", "runs", "shot_share", "fewest_instances", "best_shots", "seconds"),
    *("checks", "correction", "correction_stderr", "uncorrected", "uncorrected_stderr"),
)
COUNTS = ("instances_needed", "fewest_instances", "best_shots")
_OF_A_TERM = (
    *("value", "stderr", "gamma", "share"),
    *("correction", "correction_stderr", "uncorrected", "uncorrected_stderr", "signal"),
    *("exact", "noisy", "noisy_stderr"),
)
_OF_A_QUBIT = ("modelled", "change", "stderr")
TERM_COLUMNS = (*KEYS, "method", "pauli", "coefficient", *_OF_A_TERM)
DEPARTURE_COLUMNS = (*KEYS, "qubit", *_OF_A_QUBIT)
_PER_TERM = {f"term_{name}": name for name in _OF_A_TERM}
_PER_QUBIT = {f"departure_{name}": name for name in _OF_A_QUBIT}


def gather_estimates(files: Iterable[xr.Dataset], costs: Costs) -> xr.Dataset:
    """Join the files into a table of tasks, and derive what people read."""
    table = joined(
        as_tasks(series)
        .drop_dims(["cone_method", "pauli", "qubit"], errors="ignore")
        .assign(surrogate_terms=series.attrs["surrogate_terms"])
        for series in files
    )
    daf = xr.apply_ufunc(metrics.daf, table.basic_variance, table.variance)
    reference = table.noiseless.fillna(table.exact), table.noiseless_variance.fillna(0)
    table = table.assign(
        {
            f"{run}_stderr": np.sqrt(table[f"{run}_variance"])
            for run in ("basic", "noisy", "noiseless", "uncorrected")
        }
    ).assign(
        stderr=np.sqrt(table.variance),
        daf=daf,
        sorp=xr.apply_ufunc(metrics.sorp, daf),
        bias=table.value - table.exact,
        residual=xr.apply_ufunc(metrics.studentized, table.value, table.variance, *reference),
        instances_needed=np.maximum(
            np.ceil(table.instances * table.variance / costs.precision**2), table.fewest_instances
        ),
        surrogate_terms=table.surrogate_terms * (table.method == "surrogate"),
        ceiling_daf=xr.apply_ufunc(metrics.daf, table.basic_variance, table.ceiling_variance),
        shot_share=np.minimum(table.shot_noise / table.variance, 1),
    )
    measured = (
        table.stderr,
        scalable_share(table),
        table.instances,
        table.shots,
        table.runs,
        table.fewest_instances,
    )
    with np.errstate(invalid="ignore"):  # a vectorized function warns of any comparison with NaN
        best_shots, seconds = xr.apply_ufunc(
            _cheapest, *measured, kwargs={"costs": costs}, vectorize=True, output_core_dims=[(), ()]
        )
    needs = {"instances_needed": table.instances_needed, "best_shots": best_shots, "seconds": seconds}
    # More instances do not narrow what a doubt about the checks has added, as for a lost term.
    is_in_reach = (table.is_widened == 0) | (table.stderr <= costs.precision)
    table = table.assign({name: numbers.where(is_in_reach) for name, numbers in needs.items()})
    return table[list(COLUMNS)].transpose(*AXES)


def _cheapest(
    stderr: float, shot_share: float, instances: int, shots: int, runs: float, fewest: float, costs: Costs
) -> tuple[float, float]:
    """The shots per instance that reach the precision at the least cost, and that cost in seconds."""
    if not stderr < 1e90 * costs.precision:
        return math.nan, math.nan
    whole = instances * stderr**2
    problem = Problem(Variance(whole), None, runs, fewest)
    if math.isnan(shot_share):  # other numbers of shots cannot be judged
        choice = problem.cheapest(costs.precision, costs.instance_cost, np.array([shots]))
    else:  # the instances' part is a difference of two estimates, and no better known than they are
        lasting = 1 - shot_share + shot_share / math.sqrt(instances)
        parts = Variance(whole * lasting, whole * shot_share * shots)
        choice = replace(problem, variance=parts).cheapest(costs.precision, costs.instance_cost)
    return float(choice.shots), choice.cost * costs.shot_seconds


def gather_terms(files: Sequence[xr.Dataset]) -> xr.Dataset:
    """Its one axis, `term`, runs over each task, cone method and Pauli."""
    tables = [
        with_keys(series[["coefficient", *_PER_TERM]])
        .rename(_PER_TERM | {"cone_method": "method"})
        .stack(term=("n_trot", "method", "pauli"), create_index=False)
        for series in files
        if "pauli" in series.dims
    ]
    return with_points(_rows(tables, "term", TERM_COLUMNS), "term", files)


def gather_departures(files: Sequence[xr.Dataset]) -> xr.Dataset:
    """Its one axis, `departure`, runs over each task with checks and each qubit in use."""
    tables = [
        with_keys(series[list(_PER_QUBIT)])
        .rename(_PER_QUBIT)
        .stack(departure=("n_trot", "qubit"), create_index=False)
        .dropna("departure")
        for series in files
        if "qubit" in series.dims
    ]
    return with_points(_rows(tables, "departure", DEPARTURE_COLUMNS), "departure", files)


def _rows(tables: list[xr.Dataset], axis: str, columns: Iterable[str]) -> xr.Dataset:
    if not tables:
        return xr.Dataset({name: (axis, np.zeros(0, object)) for name in columns})
    return xr.concat(tables, axis, data_vars="all", coords="all", join="exact", combine_attrs="drop")
