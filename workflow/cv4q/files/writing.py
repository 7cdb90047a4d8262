"""Writes files whole or not at all, and never over a batch. All that cv4q writes for its user passes here.

A batch's file is spared since it may hold shots that were paid for. CSV files read back exactly, and
spreadsheets do not execute their cells.
"""

import csv
import glob
import io
import math
import mmap
import numbers
import os
import re
import uuid
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

# A batch is known by its bytes, so that one is spared even if it is damaged or in a newer format. The pattern
# matches a kind that ends with "batch", and two of a PEC batch's names, each after its length in HDF5.
_BATCH = re.compile(rb"cv4q_kind\0.{0,32}batch|\x10calibration_flip|\x09site_byte", re.DOTALL)
_HEAD_BYTES = 2**14


def check_no_batch(path: str | os.PathLike[str]) -> None:
    """Refuse the path of a batch. Even one without results may have jobs that wait in a queue."""
    if not Path(path).is_file() or not Path(path).stat().st_size:
        return
    if _is_batch(Path(path)):
        raise ValueError(
            f"{path} was not overwritten, since it is a batch and may hold measured shots. Move it away, or "
            "write to another name."
        )


def _is_batch(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        if _BATCH.search(head):
            return True
        is_text = b"\0" not in head
        names_another_kind = b"cv4q_kind" in head
        if is_text or names_another_kind:
            return False
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            return bool(_BATCH.search(content))


def write_atomically(
    path: str | os.PathLike[str], content: bytes | memoryview | str, *, over_batch: bool = False
) -> None:
    """Write a file so that after a crash or a full disk it holds its old content or the new, never a part.

    Text is written as UTF-8. Only a batch's own save, which has taken up all that the file holds, may set
    `over_batch`.
    """
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        for leftover in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):  # of killed processes
            leftover.unlink(missing_ok=True)
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if not over_batch:
            check_no_batch(path)
        partial.replace(target)
        if over_batch:
            _sync_folder(target.parent)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """Flush a folder's entries, lest a power cut bring an old file back. Not every system allows this."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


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
    if isinstance(value, float):
        return "" if math.isnan(value) else float.__repr__(value)
    if isinstance(value, str):
        return _text_cell(value)
    if value is None:
        return ""
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        return _cell(float(value))
    return _text_cell(str(value))


@lru_cache(1024)
def _text_cell(text: str) -> str:
    # The csv module quotes only the line end that it writes itself.
    text = str(text).replace("\r\n", "\n").replace("\r", "\n")
    looks_like_formula = text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if looks_like_formula else text
