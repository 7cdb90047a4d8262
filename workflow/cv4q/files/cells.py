"""What the text of one table cell means."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np

from cv4q.statistics.validation import Floats

_DASHES = "−–‒‐‑﹣－"
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d{1,4})?", re.IGNORECASE)
_WHOLE = re.compile(r"\+?0*(\d+)(?:[.,]0*)?")
_NO_VALUE = re.compile(r"|[-+]?(nan|inf|infinity)|n/?a|<na>|null|none|#.*|-+", re.IGNORECASE)


def with_ascii_minus(text: str) -> str:
    if not text.isascii():
        for dash in _DASHES:
            text = text.replace(dash, "-")
    return text


def is_number(cell: str) -> bool:
    """Whether this is a number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(with_ascii_minus(cell).strip()))


def is_missing(cell: str) -> bool:
    """Whether this is what some program writes in place of a number that it does not have."""
    return bool(_NO_VALUE.fullmatch(cell))


def rounding_errors(cells: Iterable[str], values: Floats, least_digits: int) -> Floats:
    """How far `values` may be from the numbers they stand for, given some cells of their column.

    The column may be rounded to decimal places or to significant digits, and trailing zeros may be gone.
    If no cell has `least_digits` significant digits, the numbers are taken to be exact.

    >>> rounding_errors(["1.5", "-0,125"], np.array([1.5, -0.125]), 3)
    array([0.005 , 0.0005])
    """
    numbers = [Decimal(with_ascii_minus(cell).replace(",", ".")).as_tuple() for cell in set(cells)]
    digits = max(len(number.digits) for number in numbers)
    if digits < least_digits:
        return np.zeros_like(values)
    last_place = min(int(number.exponent) for number in numbers)
    first_place = np.floor(np.log10(np.maximum(np.abs(values), 1e-300)))
    return 10.0 ** np.maximum(first_place + 1 - digits, last_place) / 2


def label_key(label: str) -> str:
    """What is left of a label after a trip through a spreadsheet or a data frame.

    >>> label_key(" Site  A"), label_key("1.0"), label_key("TRUE")
    ('site a', '1', '1')
    """
    key = " ".join(unicodedata.normalize("NFKC", with_ascii_minus(label)).casefold().split())
    if whole := _WHOLE.fullmatch(key):
        return whole[1]
    if "e" in key and is_number(key) and (value := float(key.replace(",", "."))).is_integer():
        return str(int(value))  # as numpy.savetxt writes integers
    return {"false": "0", "true": "1"}.get(key, key)


class Labels:
    """Finds a label as it is written, or else the only one with the same `label_key`."""

    def __init__(self, labels: Sequence[str]) -> None:
        self._exact = {label: position for position, label in enumerate(labels)}
        self._loose: dict[str, int | None] = {}
        for position, label in enumerate(labels):
            key = label_key(label)
            self._loose[key] = None if key in self._loose else position

    def find(self, label: str) -> int | None:
        return self._exact[label] if label in self._exact else self._loose.get(label_key(label))


def listing(labels: Sequence[str], most: int = 8) -> str:
    """Some labels, for a message."""
    shown = ", ".join(quoted(label) for label in labels[:most])
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most:,} more"


def quoted(cell: str) -> str:
    return repr(cell if len(cell) <= 60 else f"{cell[:57]}...")
