"""Writes CSV files that programs read back exactly and that spreadsheets do not execute."""

import csv
import io
import math
import numbers
import os
from collections.abc import Iterable
from typing import Any

from cv4q.files.atomic import write_atomically


def write_csv(path: str | os.PathLike[str], header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write UTF-8, whole or not at all. Floats keep every digit; NaN and None are empty cells.

    Text that a spreadsheet would take for a formula gets a leading apostrophe.
    """
    content = io.StringIO()
    writer = csv.writer(content, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    write_atomically(path, content.getvalue())


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        return "" if math.isnan(value) else repr(float(value))
    # The csv module quotes only the line end that it writes itself.
    text = str(value).replace("\r\n", "\n").replace("\r", "\n")
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
