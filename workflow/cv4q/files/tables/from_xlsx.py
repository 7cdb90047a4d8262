"""Reads a table from a sheet of an Excel workbook (.xlsx)."""

import csv
import io
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

import openpyxl

from cv4q.files.tables.cells import Labels, listing, one_line, quoted
from cv4q.files.tables.header import MAX_LINES_ABOVE_HEADER, HeaderKey, find_layout
from cv4q.files.tables.table import Table, parse_table
from cv4q.notices import notify
from cv4q.opening import MAX_BYTES, FilePath, open_zip, reporting_damage

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_UNPACKED_BYTES = 2**26
MAX_CELLS = 2**23  # empty ones too, which take no room in the file


def parse_workbook(
    content: bytes, path: FilePath, names: Sequence[str], advice: str, key: HeaderKey, sheet: str | None
) -> Table:
    """The table on the named sheet, or on the only one whose header holds `names`."""
    archive = open_zip(content, path, MAX_UNPACKED_BYTES)
    with reporting_damage(path):
        # Workbooks declare no XML entities, and those could unfold far past the limit.
        if any(b"<!ENTITY" in archive.read(member).replace(b"\0", b"") for member in archive.infolist()):
            raise ValueError("it declares XML entities")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {str(worksheet.title): worksheet for worksheet in book.worksheets}
    reader = _Reader(path)
    if sheet is None:
        heads = {
            title: reader.text(worksheet, MAX_LINES_ABOVE_HEADER + 1) for title, worksheet in sheets.items()
        }
        title = _only_fitting(path, heads, names, advice, key)
    elif (position := Labels(list(sheets)).find(sheet)) is not None:
        title = list(sheets)[position]
    else:
        raise ValueError(f"{path} has no sheet {quoted(sheet)}, only {listing(list(sheets))}.")
    table = parse_table(reader.text(sheets[title]), _place(path, title), names, advice, key)
    return replace(table, unit="row")


def _place(path: FilePath, title: str) -> str:
    return f"{path}, sheet {quoted(title)}"


def _only_fitting(
    path: FilePath, heads: dict[str, str], names: Sequence[str], advice: str, key: HeaderKey
) -> str:
    filled = [title for title, head in heads.items() if head.strip()]
    if not filled:
        raise ValueError(f"{path} is empty.")
    if len(filled) == 1:
        return filled[0]
    fitting, problems = [], []
    for title in filled:
        try:
            find_layout(_place(path, title), heads[title].split("\n"), names, "", key)
            fitting.append(title)
        except ValueError as error:
            problems.append(str(error).strip())
    if not fitting:
        raise ValueError(f"{path}: no sheet holds the table. {' '.join(problems[:3])} {advice}")
    if len(fitting) > 1:
        raise ValueError(
            f"{path}: the sheets {listing(fitting)} could each be the table. Keep one of them or, for "
            "samples, choose with --sheet."
        )
    others = [title for title in filled if title not in fitting]
    notify(f"{path}: reading the sheet {quoted(fitting[0])}, not {listing(others)}.", "unused-input")
    return fitting[0]


class _Reader:
    """Turns sheets into tab-separated text with a line per row, within one limit for the whole workbook."""

    def __init__(self, path: FilePath) -> None:
        self._path = path
        self._cells = 0

    def text(self, sheet: "ReadOnlyWorksheet", rows: int | None = None) -> str:
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        width = 0
        with warnings.catch_warnings(action="ignore"):
            for row in islice(self._rows(sheet), rows):
                cells = ["" if value is None else one_line(str(value)) for value in row]
                width = max(width, len(cells))
                self._cells += max(width if cells else 0, 1)
                if self._cells > MAX_CELLS or text.tell() + sum(map(len, cells)) > MAX_BYTES:
                    raise ValueError(
                        f"{self._path} is past the limit of {MAX_CELLS:,} cells, empty ones included, or "
                        f"{MAX_BYTES // 2**20} MiB of text. Save the sheet as CSV."
                    )
                writer.writerow(cells + [""] * (width - len(cells)) if any(cells) else [])
        return text.getvalue()

    def _rows(self, sheet: "ReadOnlyWorksheet") -> Iterator[tuple[object, ...]]:
        with reporting_damage(self._path):
            sheet.reset_dimensions()  # some programs declare too few rows
            yield from sheet.iter_rows(values_only=True)
