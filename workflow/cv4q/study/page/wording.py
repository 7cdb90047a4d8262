"""Numbers, and places in a study, as the report words them. A number that is not known is a dash."""

import math

import numpy as np
import xarray as xr

from cv4q.formatting import rounded_up, value_with_error
from cv4q.study.points import SWEPT, value_texts
from cv4q.study.tables.sweeps import varied_columns

UNKNOWN = "–"
_TIME_UNITS = {"years": 3.156e7, "days": 86400, "h": 3600, "min": 60}  # in seconds
_MOST_PARAMETERS = 4
_MOST_VALUES = 12  # of a sweep, in a sentence


def with_error(value: float, stderr: float) -> str:
    """Return "value ± error", or the value alone if its error is 0 or unknown."""
    if math.isnan(value):
        return UNKNOWN
    if math.isnan(stderr) or stderr <= 1e-12:
        return without_error(value, stderr)
    if stderr >= 1e4:
        return _typeset(f"{value:.1e} ± {stderr:.1e}")
    return _typeset(value_with_error(value, stderr))


def without_error(value: float, stderr: float) -> str:
    """Return a value with as many decimals as one with this error has, but no fewer than three."""
    if math.isnan(value):
        return UNKNOWN
    decimals = max(3, 1 - math.floor(math.log10(stderr))) if 1e-12 < stderr < math.inf else 4
    return _typeset(f"{value:z.{decimals}f}")


def significant(value: float, digits: int = 3) -> str:
    """Return a value with so many significant digits.

    >>> [significant(number) for number in (0.021449, 1836.2, 5.19e20, math.inf, math.nan)]
    ['0.0214', '1,840', '5.19e20', '∞', '–']
    """
    if math.isnan(value):
        return UNKNOWN
    if math.isinf(value):
        return "∞"
    text = f"{value:z.{digits}g}"
    if "e+" in text and abs(value) < 1e7:
        text = f"{float(text):,.0f}"
    return _typeset(text)


def bound(value: float) -> str:
    """Return an upper bound with two digits, never rounded down."""
    return significant(rounded_up(value), 2)


def count(value: float) -> str:
    return f"{value:,.0f}" if value < 1e9 else significant(value, 2)


def duration(seconds: float) -> str:
    """Return a time in the largest unit of which it has at least two.

    >>> [duration(seconds) for seconds in (34.68, 148, 9e4, 1e12)]
    ['35 s', '2.5 min', '25 h', '32,000 years']
    """
    if math.isnan(seconds):
        return UNKNOWN
    for unit, length in _TIME_UNITS.items():
        if seconds >= 2 * length:
            return f"{significant(seconds / length, 2)} {unit}"
    return f"{significant(seconds, 2)} s"


def _typeset(number: str) -> str:
    """Shorten the exponents, and use a true minus sign."""
    return number.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "−")


def place(experiment: xr.Dataset, tasks: np.ndarray) -> str:
    """Say at which depths and swept values some tasks lie, such as "n_trot = 1, 2 and theta = 0.5".

    `tasks` has their positions in the experiment's table, or a mask.
    """
    depths = np.unique(experiment.n_trot.values[tasks])
    phrases = [f"n_trot = {', '.join(map(str, depths))}"]
    for column in varied_columns(experiment)[:_MOST_PARAMETERS]:
        phrases.append(f"{column.removeprefix(SWEPT)} = {swept_values(experiment[column].values, tasks)}")
    return " and ".join(phrases)


def swept_values(values: np.ndarray, tasks: np.ndarray | slice = slice(None)) -> str:
    """List the distinct values that a parameter has in these tasks, or give the range of many."""
    text_by_value = dict(zip(values[tasks], np.array(value_texts(values))[tasks], strict=True))
    texts = [text_by_value[value] for value in sorted(text_by_value)]
    if len(texts) > _MOST_VALUES:
        return f"{texts[0]} to {texts[-1]} ({len(texts):,} values)"
    return ", ".join(texts)
