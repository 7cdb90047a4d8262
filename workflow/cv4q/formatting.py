"""Writes values, error bars and counts in the one form that `Estimate`, the command and the report share."""

import math
from decimal import ROUND_UP, Context


def number_format(stderr: float) -> str | None:
    """Return the format that gives the error two digits, or None if the error is 0, huge or unknown."""
    if not 1e-12 < stderr < 1e6:
        return None
    return f".{max(0, 1 - math.floor(math.log10(stderr)))}f"


def value_with_error(value: float, stderr: float) -> str:
    """Give the error two digits, and the value as many decimals.

    >>> value_with_error(0.51234, 0.01225)
    '0.512 ± 0.012'
    """
    shared_format = number_format(stderr)
    return f"{value:{shared_format or '.12g'}} ± {stderr:{shared_format or '.2g'}}"


def rounded_up(bound: float) -> float:
    """Round a bound up to two digits, since one that was rounded down would no longer be a bound."""
    return float(Context(2, ROUND_UP).create_decimal(f"{bound:.12g}"))


def beside_the_error_bar(bias_bound: float, noise_shift: float, *other_notes: str) -> str:
    """Return the bias bound, the noise shift and other notes in brackets, or nothing if there are none.

    >>> beside_the_error_bar(0.0991, math.nan, "simulated")
    ' (bias bound 0.1, simulated)'
    """
    notes = []
    if bias_bound > 0:
        notes.append(f"bias bound {rounded_up(bias_bound):g}")
    if not math.isnan(noise_shift):
        notes.append(f"noise shift {noise_shift:.2g}")
    notes.extend(other_notes)
    return f" ({', '.join(notes)})" if notes else ""


def rough_seconds(seconds: float) -> str:
    """Return a planned time to three digits.

    >>> rough_seconds(2.345), rough_seconds(12345), rough_seconds(3e20)
    ('2.35 s', '12,300 s', '3e+20 s')
    """
    return f"{float(f'{seconds:.3g}'):,g} s"


def counted(number: int, noun: str) -> str:
    """Return a number with its noun, which takes an s in the plural.

    >>> counted(1, "job"), counted(1200, "job")
    ('1 job', '1,200 jobs')
    """
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
