"""Says in words at which depths and swept values some tasks lie."""

import numpy as np
import xarray as xr

from cv4q.study.points import SWEPT, value_texts
from cv4q.study.tables import sweeps

_MOST_PARAMETERS = 4
_MOST_VALUES = 12  # of a sweep, in a sentence


def place(estimates: xr.Dataset, rows: np.ndarray) -> str:
    depths, varied = (
        np.unique(estimates.n_trot.values[rows]),
        sweeps.varied_columns(estimates)[:_MOST_PARAMETERS],
    )
    swept = (f"{c.removeprefix(SWEPT)} = {listed_values(estimates[c].values, rows)}" for c in varied)
    return " and ".join([f"n_trot = {', '.join(map(str, depths))}", *swept])


def listed_values(values: np.ndarray, rows: np.ndarray | slice = slice(None)) -> str:
    """The distinct ones in these rows, or of many their range."""
    by_value = dict(zip(values[rows], np.array(value_texts(values))[rows], strict=True))
    texts = [by_value[value] for value in sorted(by_value)]
    if len(texts) > _MOST_VALUES:
        return f"{texts[0]} to {texts[-1]} ({len(texts):,} values)"
    return ", ".join(texts)
