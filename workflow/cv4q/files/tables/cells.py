"""Interprets the text of one table cell, as a number or as a label, and quotes cells in messages."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np

from cv4q.arrays import Floats

_DASHES = "−–‒‐‑﹣－"
_UNSIGNED = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d{1,4})?"
_REAL = re.compile(rf"[-+]?{_UNSIGNED}", re.IGNORECASE)
# This fits the complex numbers of Python, NumPy, R, MATLAB, Excel and Julia. Python omits a real part of 0.
_COMPLEX = re.compile(
    rf"\(?(?:([-+]?{_UNSIGNED}) ?[-+] ?-?({_UNSIGNED})(?:im|[ij])|-?({_UNSIGNED})j)\)?", re.IGNORECASE
)
_WHOLE = re.compile(r"\+?(\d+)(?:[.,]0*)?")
_NO_VALUE = re.compile(r"|[-+]?(nan|inf|infinity)|n/?a|<na>|null|none|#.*|-+", re.IGNORECASE)


def with_ascii_minus(text: str) -> str:
    if not text.isascii():
        for dash in _DASHES:
            text = text.replace(dash, "-")
    return text


def cell_text(value: object) -> str:
    """Return a value from a workbook, JSON or an array as one line of text that a terminal can print."""
    if value is None:
        return ""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    if text.isprintable():
        return text.strip()
    return " ".join(text.encode(errors="replace").decode().split())


def is_number(cell: str) -> bool:
    """Return whether the cell is a real or complex number, with either decimal mark."""
    real_part, _ = complex_parts(cell)
    return bool(_REAL.fullmatch(real_part))


def complex_parts(cell: str) -> tuple[str, str]:
    """Return the real part, and the size of the imaginary part. Any other text counts as all real.

    >>> complex_parts("(-0.5-1e-17j)"), complex_parts("0j"), complex_parts("2")
    (('-0.5', '1e-17'), ('0', '0'), ('2', '0'))
    """
    text = with_ascii_minus(cell).strip()
    parts = _COMPLEX.fullmatch(text)
    if parts is None:
        return text, "0"
    return parts[1] or "0", parts[2] or parts[3]


def is_missing(cell: str) -> bool:
    """Return whether the cell is what some program writes in place of a number that it does not have."""
    return bool(_NO_VALUE.fullmatch(cell))


def rounding_errors(cells: Iterable[str], values: Floats, least_digits: int) -> Floats:
    """Return how far `values` may be from the numbers that they stand for, given some cells of their column.

    The column may be rounded to decimal places or to significant digits, and trailing zeros may be gone.
    If no cell has `least_digits` significant digits, the numbers are taken to be exact.

    >>> rounding_errors(["1.5", "-0,125"], np.array([1.5, -0.125]), 3)
    array([0.005 , 0.0005])
    """
    real_parts = [complex_parts(cell)[0] for cell in set(cells)]
    numbers = [Decimal(part.replace(",", ".")).as_tuple() for part in real_parts if _REAL.fullmatch(part)]
    digits = max((len(number.digits) for number in numbers), default=0)
    if digits < least_digits:
        return np.zeros_like(values)
    last_place = min(300, *(int(number.exponent) for number in numbers))
    first_place = np.floor(np.log10(np.maximum(np.abs(values), 1e-300)))
    return 10.0 ** np.maximum(first_place + 1 - digits, last_place) / 2


def label_key(label: str) -> str:
    """Return the part of a label that survives a trip through a spreadsheet or a data frame.

    >>> label_key(" Site  A"), label_key("1.0"), label_key("TRUE")
    ('site a', '1', '1')
    """
    key = " ".join(unicodedata.normalize("NFKC", with_ascii_minus(label)).casefold().split())
    if whole := _WHOLE.fullmatch(key):
        return whole[1].lstrip("0") or "0"
    if "e" in key and _REAL.fullmatch(key):  # numpy.savetxt writes even integers with an exponent
        value = float(key.replace(",", "."))
        if value.is_integer():
            return str(int(value))
    return {"false": "0", "true": "1"}.get(key, key)


class Labels:
    """Finds the position of a label as it is written, or else of the only one with the same `label_key`."""

    def __init__(self, labels: Sequence[str]) -> None:
        self._by_label = {label: position for position, label in enumerate(labels)}
        self._by_key: dict[str, int | None] = {}
        for position, label in enumerate(labels):
            key = label_key(label)
            self._by_key[key] = None if key in self._by_key else position

    def find(self, label: str) -> int | None:
        if label in self._by_label:
            return self._by_label[label]
        return self._by_key.get(label_key(label))


def quote(cell: str) -> str:
    return repr(cell if len(cell) <= 60 else f"{cell[:57]}...")


def quote_all(labels: Sequence[str], most: int = 8) -> str:
    """Quote the first labels for a message, and count the rest."""
    shown = ", ".join(quote(label) for label in labels[:most])
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most:,} more"
