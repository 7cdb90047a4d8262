"""How a sweep's points are named. Each point runs as an experiment of its own, under such a name.

The name decides the point's folders, its batches and its random streams. So it must never change for the
same values, or measured shots would be paid for again.
"""

import re
import unicodedata
from collections.abc import Mapping

import numpy as np

from cv4q.study.settings import digest

DIGITS = 12  # significant ones, of a swept value
SWEPT = "sweep_"  # starts a parameter's column, since `gamma` and `value` are columns already
_MARK = "@"  # no experiment's name has one; Snakemake's cluster jobs would trip over "," and "="
_PLAIN = re.compile(r"\w+", re.ASCII)
_LONGEST_NAME = 140  # bytes


def value_text(value: float) -> str:
    return f"{value:.{DIGITS}g}"


def value_texts(values: np.ndarray) -> list[str]:
    """With four digits, or as many as tell them apart. NaN gives an empty text.

    >>> value_texts(np.array([0.78539816, 12000, np.nan])), value_texts(np.array([1.00001, 1.00002]))
    (['0.7854', '12000', ''], ['1.00001', '1.00002'])
    """
    known = np.unique(values[~np.isnan(values)]).tolist()
    for digits in range(4, DIGITS + 1):
        texts = {value: value_text(float(f"{value:.{digits}g}")) for value in known}
        if len(set(texts.values())) == len(known):
            break
    return [texts.get(value, "") for value in values.tolist()]


def point_name(experiment: str, values: Mapping[str, float]) -> str:
    """From all the circuit's parameters. A digest stands in where they would not make a safe file name.

    >>> point_name("kick", {"theta": 0.5, "phi": -2.0})
    'kick@phi_-2@theta_0.5'
    >>> point_name("kick", {"../θ[0]": 0.5})
    'kick@d81c299cc9acaa3f'
    """
    texts = {name: value_text(values[name]) for name in sorted(values)}
    suffix = "".join(f"{_MARK}{name}_{text}" for name, text in texts.items())
    if len((experiment + suffix).encode()) > _LONGEST_NAME or not all(map(_PLAIN.fullmatch, texts)):
        suffix = _MARK + digest(texts)[:16]
    return experiment + suffix


def experiment_of(point: str) -> str:
    """The name in the config. An experiment without a sweep is its own one point."""
    return point.partition(_MARK)[0]


def swept_column(parameter: str) -> str:
    """A name that NetCDF takes, and that no spreadsheet or page acts on.

    >>> swept_column("θ[0]"), swept_column("a/b c")
    ('sweep_θ[0]', 'sweep_a_b_c')
    """
    return SWEPT + re.sub(r"[^\w\[\].-]", "_", unicodedata.normalize("NFC", parameter))[:48]
