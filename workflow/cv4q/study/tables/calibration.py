"""The table that compares what each method claims with how it really scatters over the replicates."""

from collections.abc import Iterable
from itertools import groupby

import numpy as np
import xarray as xr

from cv4q.statistics import metrics
from cv4q.study.tables.keys import KEYS
from cv4q.study.tables.tasks import joined

COLUMNS = (
    *KEYS,
    "method",
    *("replicates", "bias_z", "claimed_daf", "true_daf", "coverage", "bias", "surrogate_terms"),
    *("claimed_stderr", "true_stderr"),
)
_Z_95 = 1.959963984540054


def gather_calibration(files: Iterable[xr.Dataset], replicates: int) -> xr.Dataset:
    """From the first `replicates` in the files of the replicate jobs, which come by experiment."""
    experiments = (
        xr.concat(chunks, "replicate", data_vars="minimal", coords="minimal", compat="override", join="exact")
        for _, chunks in groupby(files, lambda chunk: chunk.attrs["experiment"])
    )
    return joined(_judged(r.head(replicate=replicates)).assign_attrs(r.attrs) for r in experiments)


def _judged(repeated: xr.Dataset) -> xr.Dataset:
    """One experiment's tasks. Only with the surrogate do they have the axis `budget`."""
    replicates, exact = repeated.sizes["replicate"], repeated.exact
    mean = repeated[["value", "variance", "basic_variance", "ceiling_variance"]].mean(
        "replicate", skipna=False
    )
    scatter = repeated.value.var("replicate", ddof=1, skipna=False)
    basic_scatter = repeated.basic_value.var("replicate", ddof=1, skipna=False)
    residuals = xr.apply_ufunc(metrics.studentized, repeated.value, repeated.variance, exact, 0)
    table = xr.Dataset(
        {
            "replicates": xr.full_like(exact, replicates, int),
            "bias": mean.value - exact,
            "bias_z": xr.apply_ufunc(metrics.studentized, mean.value, scatter / replicates, exact, 0),
            # A ratio of mean variances, like the true DAF. The mean of the ratios would exceed either.
            "claimed_daf": xr.apply_ufunc(metrics.daf, mean.basic_variance, mean.variance),
            "true_daf": xr.apply_ufunc(metrics.daf, basic_scatter, scatter),
            "ceiling_daf": xr.apply_ufunc(metrics.daf, mean.basic_variance, mean.ceiling_variance),
            "coverage": (abs(residuals) <= _Z_95).mean("replicate").where(exact.notnull()),
            "claimed_stderr": np.sqrt(mean.variance),
            "true_stderr": np.sqrt(scatter),
            "surrogate_terms": xr.zeros_like(scatter, int),
        }
    )
    if "budget" not in repeated.dims:
        return table
    budget_scatter = repeated.budget_value.var("replicate", ddof=1, skipna=False)
    return table.assign(
        surrogate_terms=repeated.budget_terms.isel(budget=-1) * (repeated.method == "surrogate"),
        budget_terms=repeated.budget_terms,
        budget_cost=repeated.budget_cost,
        budget_true_daf=xr.apply_ufunc(metrics.daf, basic_scatter, budget_scatter),
        budget_true_stderr=np.sqrt(budget_scatter),
    )
