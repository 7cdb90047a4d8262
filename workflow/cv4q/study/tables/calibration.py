"""The calibration: a table that compares what each method claims with its true scatter over replicates.

A replicate is a repetition of the whole study with other random numbers. A method's DAF is the basic
estimator's variance over its own.
"""

import math
from collections.abc import Iterable
from itertools import groupby

import numpy as np
import xarray as xr

from cv4q.statistics import metrics
from cv4q.study.tables.summary import gains_table, method_sections, why_no_daf
from cv4q.study.tables.tasks import is_extrapolated, join_tasks, method_label, methods_of, uses_surrogate
from cv4q.study.tables.text import Page, TextTable, rows_of
from cv4q.study.tasks import KEYS

COLUMNS = (
    *KEYS,
    "method",
    *("replicates", "bias_z", "claimed_daf", "true_daf", "coverage", "bias", "surrogate_terms"),
    *("claimed_stderr", "true_stderr"),
)
_Z_95 = 1.959963984540054  # half the width of a 95% interval, in standard errors
_ON_EXTRAPOLATION = (
    "An extrapolation has a bias, much the same in every replicate, which its error bar includes. "
    "So its bias_z may be large, and its true error holds the bias too wherever the exact value is known."
)


def gather_calibration(files: Iterable[xr.Dataset], replicates: int) -> xr.Dataset:
    """Judge the first `replicates` in the files of the replicate jobs, which must come by experiment."""
    tables = []
    for _, chunks in groupby(files, lambda chunk: chunk.attrs["experiment"]):
        repeated = xr.concat(
            chunks, "replicate", data_vars="minimal", coords="minimal", compat="override", join="exact"
        )
        tables.append(_judge(repeated.head(replicate=replicates)).assign_attrs(repeated.attrs))
    return join_tasks(tables)


def _judge(repeated: xr.Dataset) -> xr.Dataset:
    """Reduce one experiment's replicates to a table of tasks. The surrogate adds the axis `budget`."""
    replicates, exact = repeated.sizes["replicate"], repeated.exact
    claims = repeated[["value", "variance", "basic_variance", "ceiling_variance"]]
    mean = claims.mean("replicate", skipna=False)
    scatter = repeated.value.var("replicate", ddof=1, skipna=False)
    basic_scatter = repeated.basic_value.var("replicate", ddof=1, skipna=False)
    residuals = xr.apply_ufunc(metrics.studentized, repeated.value, repeated.variance, exact, 0)
    table = xr.Dataset(
        {
            "replicates": xr.full_like(exact, replicates, int),
            "bias": mean.value - exact,
            "bias_z": xr.apply_ufunc(metrics.studentized, mean.value, scatter / replicates, exact, 0),
            # This is a ratio of mean variances, like the true DAF. The mean of the ratios would exceed both.
            "claimed_daf": xr.apply_ufunc(metrics.daf, mean.basic_variance, mean.variance),
            "true_daf": xr.apply_ufunc(metrics.daf, basic_scatter, scatter),
            "ceiling_daf": xr.apply_ufunc(metrics.daf, mean.basic_variance, mean.ceiling_variance),
            "coverage": (abs(residuals) <= _Z_95).mean("replicate").where(exact.notnull()),
            "claimed_stderr": np.sqrt(mean.variance),
            "true_stderr": np.sqrt(scatter),
            "surrogate_terms": xr.zeros_like(scatter, int),
        }
    )
    if "extrapolation_terms" in repeated:
        return table.assign(
            true_stderr=np.sqrt(scatter + table.bias.fillna(0) ** 2),  # the claim includes the bias
            surrogate_terms=repeated.extrapolation_terms.broadcast_like(scatter),
        )
    if "budget" not in repeated.dims:
        return table
    budget_scatter = repeated.budget_value.var("replicate", ddof=1, skipna=False)
    return table.assign(
        surrogate_terms=repeated.budget_terms.isel(budget=-1).where(uses_surrogate(repeated), 0),
        budget_terms=repeated.budget_terms,
        budget_cost=repeated.budget_cost,
        budget_true_daf=xr.apply_ufunc(metrics.daf, basic_scatter, budget_scatter),
        budget_true_stderr=np.sqrt(budget_scatter),
    )


def calibration_page(calibration: xr.Dataset, replicates: int) -> Page:
    """Return the methods' true gains for people, and how far each method can be trusted."""
    gains = gains_table(calibration, {})
    gains = gains._replace(heading=f"{gains.heading}, from {replicates} replicates")
    page = [gains if gains.sections else why_no_daf(calibration), _trust_table(calibration)]
    if is_extrapolated(calibration).any():
        page.append(_ON_EXTRAPOLATION)
    return page


def _trust_table(calibration: xr.Dataset) -> TextTable:
    """Tabulate each method's coverage and bias. Each figure is over the tasks for which it is finite."""
    bias_z = calibration.bias_z.where(np.isfinite(calibration.bias_z))
    error_ratio = calibration.true_stderr / calibration.claimed_stderr
    error_ratio = error_ratio.where(np.isfinite(error_ratio))
    is_worse_than_basic = (calibration.true_daf < 0.8).where(calibration.true_daf.notnull())

    def cells(numbers: xr.DataArray, number_format: str) -> list[str]:
        return ["–" if math.isnan(number) else format(number, number_format) for number in numbers.values]

    methods = methods_of(calibration)
    columns = {
        "method": [method_label(calibration, method) for method in methods],
        "mean coverage": cells(calibration.coverage.mean("task"), ".3f"),
        "mean bias_z": cells(bias_z.mean("task"), "+.2f"),
        "rms bias_z": cells((bias_z**2).mean("task") ** 0.5, ".2f"),
        "largest abs(bias_z)": cells(abs(bias_z).max("task"), ".1f"),
        "tasks with true DAF < 0.8": cells(is_worse_than_basic.mean("task"), ".1%"),
        "median true error over claimed": cells(error_ratio.median("task"), ".2f"),
    }
    rows = dict(zip(methods, rows_of(columns), strict=True))
    return TextTable("How far each method can be trusted", list(columns), method_sections(rows))
