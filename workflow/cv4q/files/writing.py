"""Writes files whole or not at all, and CSV that reads back exactly and that spreadsheets do not execute."""

import csv
import glob
import io
import math
import numbers
import os
import uuid
from collections.abc import Iterable
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], content: bytes | memoryview | str) -> None:
    """After a crash or a full disk, `path` holds its old content or the new, never a part. Text is UTF-8."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        for leftover in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):  # of killed processes
            leftover.unlink(missing_ok=True)
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)


def write_csv(path: str | os.PathLike[str], header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Write UTF-8, whole or not at all. Floats keep every digit; NaN and None are empty cells.

    Text that a spreadsheet would take for a formula gets a leading apostrophe.
    """
    content = io.StringIO()
    writer = csv.writer(content, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    write_atomically(path, content.getvalue())


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        return "" if math.isnan(value) else repr(float(value))
    # The csv module quotes only the line end that it writes itself.
    text = str(value).replace("\r\n", "\n").replace("\r", "\n")
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
