"""Gathers the files of the estimate jobs into tables: the estimates, their terms, the departures and curves.

A departure is how far the checks found one qubit's noise to be from its model. The curves are the
values against the noise gain, the measured ones and the surrogate's. docs/formats.md explains the columns.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from cv4q.quantum.planning.costs import Problem, Variance
from cv4q.statistics import metrics
from cv4q.statistics.methods import EXTRAPOLATE
from cv4q.study.settings import Costs
from cv4q.study.tables.summary import scalable_share
from cv4q.study.tables.sweeps import with_points
from cv4q.study.tables.tasks import AXES, as_tasks, is_applied, join_tasks, uses_surrogate, with_keys
from cv4q.study.tasks import KEYS

COLUMNS = (
    *KEYS,
    "method",
    *("value", "stderr", "daf", "sorp", "exact", "bias", "residual", "instances_needed", "surrogate_terms"),
    *("gamma", "ceiling_daf", "basic_value", "basic_stderr", "noisy", "noisy_stderr"),
    *("noiseless", "noiseless_stderr", "warning", "note", "bias_bound", "noise_shift", "fully_simulated"),
    *("instances", "shots", "runs", "shot_share", "fewest_instances", "best_shots", "seconds"),
    *("checks", "correction", "correction_stderr", "uncorrected", "uncorrected_stderr"),
)
EXTRAPOLATION_COLUMNS = ("classical", "extrapolation_stderr")  # only a study with gains has these
COUNTS = ("instances_needed", "fewest_instances", "best_shots")  # estimates.csv writes these as integers
_TERM_VARIABLES = (
    *("value", "stderr", "gamma", "share"),
    *("correction", "correction_stderr", "uncorrected", "uncorrected_stderr", "signal"),
    *("exact", "noisy", "noisy_stderr"),
)
_DEPARTURE_VARIABLES = ("modelled", "change", "stderr")
TERM_COLUMNS = (*KEYS, "method", "pauli", "coefficient", *_TERM_VARIABLES)
DEPARTURE_COLUMNS = (*KEYS, "qubit", *_DEPARTURE_VARIABLES)
_AMPLIFIED_VARIABLES = ("gain", "true_gain", "value", "stderr")
AMPLIFIED_COLUMNS = (*KEYS, *_AMPLIFIED_VARIABLES)
# The files' names for these variables, and the tables'.
_TERM_RENAMES = {f"term_{name}": name for name in _TERM_VARIABLES}
_DEPARTURE_RENAMES = {f"departure_{name}": name for name in _DEPARTURE_VARIABLES}


def gather_estimates(files: Iterable[xr.Dataset], costs: Costs) -> xr.Dataset:
    """Join the files into a table of tasks, and derive the errors, gains and costs that people read.

    Beside `COLUMNS` it has `diagnostics`, which holds each task's warnings as records. With gains it also has
    `EXTRAPOLATION_COLUMNS`, `is_extrapolated`, and each observable's `constant`.
    """
    table = join_tasks(
        as_tasks(series)
        .drop_dims(["cone_method", "pauli", "qubit", "level", "curve_point"], errors="ignore")
        .assign(surrogate_terms=series.attrs["surrogate_terms"])
        for series in files
    )
    variables = [*COLUMNS, "diagnostics"]
    if "is_extrapolated" in table:
        variables += [*EXTRAPOLATION_COLUMNS, "is_extrapolated", "constant"]
        budgets = table.extrapolation_terms.where(table["method"] == EXTRAPOLATE.name, table.surrogate_terms)
        table["surrogate_terms"] = budgets.where(is_applied(table), 0).astype(int)
    for run in ("basic", "noisy", "noiseless", "uncorrected"):
        table[f"{run}_stderr"] = np.sqrt(table[f"{run}_variance"])
    daf = xr.apply_ufunc(metrics.daf, table.basic_variance, table.variance)
    # A residual is against the noiseless run, or against the exact value where there is no such run.
    reference, reference_variance = table.noiseless.fillna(table.exact), table.noiseless_variance.fillna(0)
    table = table.assign(
        stderr=np.sqrt(table.variance),
        daf=daf,
        sorp=xr.apply_ufunc(metrics.sorp, daf),
        bias=table.value - table.exact,
        residual=xr.apply_ufunc(
            metrics.studentized, table.value, table.variance, reference, reference_variance
        ),
        surrogate_terms=table.surrogate_terms.where(uses_surrogate(table), 0),
        ceiling_daf=xr.apply_ufunc(metrics.daf, table.basic_variance, table.ceiling_variance),
        shot_share=np.minimum(table.shot_noise / table.variance, 1),
    )
    return _with_costs(table, costs)[variables].transpose(*AXES)


def _with_costs(table: xr.Dataset, costs: Costs) -> xr.Dataset:
    """Add the instances, shots and seconds that each estimate needs to reach the precision."""
    variance = _shrinking_variance(table, costs.precision)
    for_precision = np.ceil(table.instances * variance / costs.precision**2)
    instances_needed = np.maximum(for_precision, table.fewest_instances)
    with np.errstate(invalid="ignore"):  # a vectorized function warns of any comparison with NaN
        best_shots, seconds = xr.apply_ufunc(
            _cheapest_run,
            np.sqrt(variance),
            scalable_share(table),
            table.instances,
            table.shots,
            table.runs,
            table.fewest_instances,
            kwargs={"costs": costs},
            vectorize=True,
            output_core_dims=[(), ()],
        )
    # More instances do not narrow what a warning about the checks has added, as for a lost term.
    is_in_reach = (table.is_widened == 0) | (table.stderr <= costs.precision)
    return table.assign(
        instances_needed=instances_needed.where(is_in_reach),
        best_shots=best_shots.where(is_in_reach),
        seconds=seconds.where(is_in_reach),
    )


def _shrinking_variance(table: xr.Dataset, precision: float) -> xr.DataArray:
    """Return the variance that would reach the precision with as many instances, if all of it shrank.

    An extrapolation's own error does not shrink. It leaves less of the precision to the rest, or none: NaN.
    """
    if "extrapolation_stderr" not in table:
        return table.variance
    lasting = table.extrapolation_stderr.fillna(0) ** 2
    share_left = 1 - lasting / precision**2
    return (table.variance - lasting).clip(min=0) / share_left.where(share_left > 0)


def _cheapest_run(
    stderr: float, shot_share: float, instances: int, shots: int, runs: float, fewest: float, costs: Costs
) -> tuple[float, float]:
    """Return the shots per instance that reach the precision at the least cost, and that cost in seconds."""
    if not stderr < 1e90 * costs.precision:  # also if it is NaN
        return math.nan, math.nan
    instance_variance = instances * stderr**2
    problem = Problem(Variance(instance_variance), None, runs, fewest)
    if math.isnan(shot_share):  # other numbers of shots cannot be judged
        choice = problem.cheapest(costs.precision, costs.instance_cost, np.array([shots]))
    else:
        # The share that more shots leave is a difference of two estimates, and no better known than they are.
        lasting_share = 1 - shot_share + shot_share / math.sqrt(instances)
        variance = Variance(instance_variance * lasting_share, instance_variance * shot_share * shots)
        choice = replace(problem, variance=variance).cheapest(costs.precision, costs.instance_cost)
    return float(choice.shots), choice.cost * costs.shot_seconds


def gather_terms(files: Sequence[xr.Dataset]) -> xr.Dataset:
    """Return the table whose one axis, `term`, runs over each task, method with light cones, and Pauli."""
    tables = [_term_rows(series) for series in files if "pauli" in series.dims]
    return with_points(_join_rows(tables, "term", TERM_COLUMNS), "term", files)


def _term_rows(series: xr.Dataset) -> xr.Dataset:
    rows = (
        with_keys(series[["coefficient", *_TERM_RENAMES]])
        .rename(_TERM_RENAMES | {"cone_method": "method"})
        .stack(term=("n_trot", "method", "pauli"), create_index=False)
    )
    if "is_extrapolated" not in series:
        return rows
    rows = rows.dropna("term", subset=["value"])  # a method has none at a depth of the other kind
    uncorrected = (rows.value - rows.correction).where(rows["method"] == EXTRAPOLATE.name, rows.uncorrected)
    return rows.assign(uncorrected=uncorrected)


def gather_amplified(files: Sequence[xr.Dataset]) -> xr.Dataset:
    """Return the measured values. The table's one axis, `row`, runs over each task's gains."""
    return _gather_curves(files, "amplified", "level", _AMPLIFIED_VARIABLES)


def gather_surrogate_curves(files: Sequence[xr.Dataset]) -> xr.Dataset:
    """Return the surrogate's `value` against the `true_gain`, in a table like that of `gather_amplified`."""
    return _gather_curves(files, "curve", "curve_point", ("true_gain", "value"))


def _gather_curves(files: Sequence[xr.Dataset], prefix: str, axis: str, names: Sequence[str]) -> xr.Dataset:
    renames = {f"{prefix}_{name}": name for name in names}
    tables = [
        with_keys(series[list(renames)])
        .rename(renames)
        .stack(row=("n_trot", axis), create_index=False)
        .dropna("row", how="all")
        for series in files
        if axis in series.dims
    ]
    return with_points(_join_rows(tables, "row", [*KEYS, *names]), "row", files)


def gather_departures(files: Sequence[xr.Dataset]) -> xr.Dataset:
    """Return the table whose one axis, `departure`, runs over each task with checks and each qubit in use."""
    tables = [
        with_keys(series[list(_DEPARTURE_RENAMES)])
        .rename(_DEPARTURE_RENAMES)
        .stack(departure=("n_trot", "qubit"), create_index=False)
        .dropna("departure")
        for series in files
        if "qubit" in series.dims
    ]
    return with_points(_join_rows(tables, "departure", DEPARTURE_COLUMNS), "departure", files)


def _join_rows(tables: list[xr.Dataset], axis: str, columns: Iterable[str]) -> xr.Dataset:
    """Join tables along their one axis. No table at all gives an empty one with these columns."""
    if not tables:
        return xr.Dataset({name: (axis, np.zeros(0, object)) for name in columns})
    return xr.concat(tables, axis, data_vars="all", coords="all", join="exact", combine_attrs="drop")
