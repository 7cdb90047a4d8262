"""Numbers as people read them. What is not known is a dash."""

import math
from decimal import ROUND_UP, Context

from cv4q.statistics.result import Estimate

UNKNOWN = "–"
_UNITS = (("years", 3.156e7), ("days", 86400), ("h", 3600), ("min", 60))


def measured(value: float, stderr: float) -> str:
    if math.isnan(value):
        return UNKNOWN
    if math.isnan(stderr) or stderr <= 1e-12:
        return beside(value, stderr)
    if stderr >= 1e4:
        return _signed(f"{value:.1e} ± {stderr:.1e}")
    return _signed(str(Estimate("", value, stderr**2, math.nan, math.nan, 0)))


def beside(value: float, stderr: float) -> str:
    """With as many decimals as a value with that error has, but no fewer than three."""
    decimals = max(3, 1 - math.floor(math.log10(stderr))) if 1e-12 < stderr < math.inf else 4
    return UNKNOWN if math.isnan(value) else _signed(f"{value:z.{decimals}f}")


def figures(value: float, digits: int = 3) -> str:
    """
    >>> [figures(number) for number in (0.021449, 1836.2, 5.19e20, math.inf, math.nan)]
    ['0.0214', '1,840', '5.19e20', '∞', '–']
    """
    if not math.isfinite(value):
        return UNKNOWN if math.isnan(value) else "∞"
    text = f"{value:z.{digits}g}"
    return _signed(f"{float(text):,.0f}" if "e+" in text and abs(value) < 1e7 else text)


def bound(value: float) -> str:
    """Never rounded down."""
    return figures(float(Context(2, ROUND_UP).create_decimal(f"{value:.12g}")), 2)


def count(value: float) -> str:
    return f"{value:,.0f}" if value < 1e9 else figures(value, 2)


def duration(seconds: float) -> str:
    """
    >>> [duration(seconds) for seconds in (34.68, 148, 9e4, 1e12)]
    ['35 s', '2.5 min', '25 h', '32,000 years']
    """
    unit, size = next(((unit, size) for unit, size in _UNITS if seconds >= 2 * size), ("s", 1))
    return UNKNOWN if math.isnan(seconds) else f"{figures(seconds / size, 2)} {unit}"


def _signed(text: str) -> str:
    return text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "−")
