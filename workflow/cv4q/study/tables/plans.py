"""The table of plans: the fields of `cv4q.plan`'s result, and NaN where `note` says why there is no plan."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from cv4q.study.tables.keys import KEYS
from cv4q.study.tables.tasks import as_tasks, joined

COUNTS = ("instances", "shots", "calibration", "checks")
COLUMNS = (
    *KEYS,
    "method",
    "seconds",
    "uncertainty",
    *("instances", "shots", "calibration"),
    "noise_shift",
    "source",
    "ruling_terms",
    "note",
    "checks",
    "precision",
)


def gather_plans(files: Iterable[xr.Dataset]) -> xr.Dataset:
    """Join the files of the forecast jobs."""
    return joined(map(as_tasks, files))


def cheapest(plans: xr.Dataset) -> xr.Dataset:
    """Each task's cheapest method, or the first if none has a plan.

    Checks may put the precision out of reach, and then the finest plan comes first.
    """
    ranks = np.lexsort((plans.seconds.values, plans.precision.values), axis=1)  # NaN comes last
    return plans.isel({"method": xr.DataArray(ranks[:, 0], dims="task")})
