"""What the text of one table cell means."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np

from cv4q.arrays import Floats

_DASHES = "−–‒‐‑﹣－"
_SIZE = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d{1,4})?"
_NUMBER = re.compile(rf"[-+]?{_SIZE}", re.IGNORECASE)
# As Python, NumPy, R, MATLAB, Excel and Julia write them. Python leaves out a real part of 0.
_COMPLEX = re.compile(rf"\(?(?:([-+]?{_SIZE}) ?[-+] ?-?({_SIZE})(?:im|[ij])|-?({_SIZE})j)\)?", re.IGNORECASE)
_WHOLE = re.compile(r"\+?(\d+)(?:[.,]0*)?")
_NO_VALUE = re.compile(r"|[-+]?(nan|inf|infinity)|n/?a|<na>|null|none|#.*|-+", re.IGNORECASE)


def with_ascii_minus(text: str) -> str:
    if not text.isascii():
        for dash in _DASHES:
            text = text.replace(dash, "-")
    return text


def one_line(text: str) -> str:
    """Text from a format that allows anything in a cell, as a table can hold and a terminal can print it."""
    return text.strip() if text.isprintable() else " ".join(text.encode(errors="replace").decode().split())


def is_number(cell: str) -> bool:
    """Whether this is a real or complex number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(complex_parts(cell)[0]))


def complex_parts(cell: str) -> tuple[str, str]:
    """The real part, and the size of the imaginary part. Anything but a complex number is all real.

    >>> complex_parts("(-0.5-1e-17j)"), complex_parts("0j"), complex_parts("2")
    (('-0.5', '1e-17'), ('0', '0'), ('2', '0'))
    """
    text = with_ascii_minus(cell).strip()
    parts = _COMPLEX.fullmatch(text)
    return (parts[1] or "0", parts[2] or parts[3]) if parts else (text, "0")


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
    parts = (complex_parts(cell)[0] for cell in set(cells))
    numbers = [Decimal(part.replace(",", ".")).as_tuple() for part in parts if _NUMBER.fullmatch(part)]
    digits = max((len(number.digits) for number in numbers), default=0)
    if digits < least_digits:
        return np.zeros_like(values)
    last_place = min(300, *(int(number.exponent) for number in numbers))
    first_place = np.floor(np.log10(np.maximum(np.abs(values), 1e-300)))
    return 10.0 ** np.maximum(first_place + 1 - digits, last_place) / 2


def label_key(label: str) -> str:
    """What is left of a label after a trip through a spreadsheet or a data frame.

    >>> label_key(" Site  A"), label_key("1.0"), label_key("TRUE")
    ('site a', '1', '1')
    """
    key = " ".join(unicodedata.normalize("NFKC", with_ascii_minus(label)).casefold().split())
    if whole := _WHOLE.fullmatch(key):
        return whole[1].lstrip("0") or "0"
    if "e" in key and _NUMBER.fullmatch(key) and (value := float(key.replace(",", "."))).is_integer():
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
