"""Names the points of a sweep, and writes their values as text.

A sweep runs an experiment at several values of its circuit's parameters, and a point is one combination of
those values. Each point runs as an experiment of its own. Its name decides its folders, its batches on a
device and its random streams. So the name must never change for the same values, or measured shots would be
paid for again.
"""

import re
import unicodedata
from collections.abc import Mapping

import numpy as np

from cv4q.study.settings import digest

DIGITS = 12  # the significant digits to which a swept value counts
SWEPT = "sweep_"  # starts a parameter's column, since `gamma` and `value` are columns already
_MARK = "@"  # no experiment's name has one; Snakemake's cluster jobs would trip over "," and "="
_PLAIN_NAME = re.compile(r"\w+", re.ASCII)
_LONGEST_NAME = 140  # bytes


def value_text(value: float) -> str:
    return f"{value:.{DIGITS}g}"


def value_texts(values: np.ndarray) -> list[str]:
    """Return the values with four digits, or with as many as tell them apart. NaN gives an empty text.

    >>> value_texts(np.array([0.78539816, 12000, np.nan])), value_texts(np.array([1.00001, 1.00002]))
    (['0.7854', '12000', ''], ['1.00001', '1.00002'])
    """
    distinct = np.unique(values[~np.isnan(values)]).tolist()
    for digits in range(4, DIGITS + 1):
        texts = {value: value_text(float(f"{value:.{digits}g}")) for value in distinct}
        if len(set(texts.values())) == len(distinct):
            break
    return [texts.get(value, "") for value in values.tolist()]


def point_name(experiment: str, values: Mapping[str, float]) -> str:
    """Return a point's name, which has the values of all the circuit's parameters.

    A digest stands in for them where they would not make a safe file name.

    >>> point_name("kick", {"theta": 0.5, "phi": -2.0})
    'kick@phi_-2@theta_0.5'
    >>> point_name("kick", {"../θ[0]": 0.5})
    'kick@d81c299cc9acaa3f'
    """
    texts = {name: value_text(values[name]) for name in sorted(values)}
    suffix = "".join(f"{_MARK}{name}_{text}" for name, text in texts.items())
    is_plain = all(_PLAIN_NAME.fullmatch(name) for name in texts)
    if not is_plain or len((experiment + suffix).encode()) > _LONGEST_NAME:
        suffix = _MARK + digest(texts)[:16]
    return experiment + suffix


def experiment_of(point: str) -> str:
    """Return the config's name for a point's experiment. Without a sweep the two names are the same."""
    return point.partition(_MARK)[0]


def swept_column(parameter: str) -> str:
    """Return a parameter's column in the tables: a name that NetCDF takes, and no spreadsheet acts on.

    >>> swept_column("θ[0]"), swept_column("a/b c")
    ('sweep_θ[0]', 'sweep_a_b_c')
    """
    return SWEPT + re.sub(r"[^\w\[\].-]", "_", unicodedata.normalize("NFC", parameter))[:48]
