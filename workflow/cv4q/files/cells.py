"""What the text of one table cell means."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal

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


def last_place(cells: Iterable[str]) -> float:
    """The finest decimal place that any of these numbers shows.

    >>> last_place(["1.5", "-0,125", "2e-2"])
    0.001
    """
    numbers = (Decimal(with_ascii_minus(cell).replace(",", ".")) for cell in set(cells))
    return float(f"1e{min(number.as_tuple().exponent for number in numbers)}")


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
