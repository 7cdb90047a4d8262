"""Reads a table from a text file, JSON or a workbook. The content decides which, not the file's name."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

from cv4q.files.tables.cells import Labels, cell_text, quote, quote_all
from cv4q.files.tables.from_json import parse_json_table
from cv4q.files.tables.from_text import MAX_LINES_ABOVE_HEADER, find_header, parse_text_table
from cv4q.files.tables.table import RequiredColumns, Table
from cv4q.notices import notify
from cv4q.opening import (
    MAX_BYTES,
    FilePath,
    check_unpacked_size,
    decode,
    is_json,
    reporting_damage,
    zip_member_names,
)

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_WORKBOOK_BYTES = 2**26  # unpacked
MAX_SHEET_CELLS = 2**23  # counts empty cells too, which take no room in the file


def is_workbook(content: bytes, path: FilePath) -> bool:
    return "xl/workbook.xml" in zip_member_names(content, path)


def parse_table(content: bytes, path: FilePath, required: RequiredColumns, sheet: str | None = None) -> Table:
    """Read the table in a file's content. A workbook's `sheet` is by default the only one that fits."""
    if is_workbook(content, path):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # it warns of styles and extensions
            return _parse_workbook(content, path, required, sheet)
    text = decode(content, path)
    if is_json(text):
        return parse_json_table(text, path, required)
    return parse_text_table(text, path, required)


def _parse_workbook(content: bytes, path: FilePath, required: RequiredColumns, title: str | None) -> Table:
    import openpyxl

    check_unpacked_size(content, path, MAX_WORKBOOK_BYTES)
    with reporting_damage(path):
        # Real workbooks declare no XML entities, which could unfold far past the limit.
        archive = zipfile.ZipFile(io.BytesIO(content))
        if any(b"<!ENTITY" in archive.read(member).replace(b"\0", b"") for member in archive.infolist()):
            raise ValueError("it declares XML entities")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {str(sheet.title): sheet for sheet in book.worksheets}
    titles = list(sheets)
    if title is None:
        title = _sheet_with_table(sheets, path, required)
    position = Labels(titles).find(title)
    if position is None:
        raise ValueError(f"{path} has no sheet {quote(title)}, only {quote_all(titles)}.")
    title = titles[position]
    table = parse_text_table(_sheet_as_text(sheets[title], path), f"{path}, sheet {quote(title)}", required)
    return replace(table, unit="row")


def _sheet_with_table(
    sheets: "dict[str, ReadOnlyWorksheet]", path: FilePath, required: RequiredColumns
) -> str:
    """Return the title of the only sheet that has the required columns, or that is not empty."""
    heads = {title: _sheet_as_text(sheets[title], path, MAX_LINES_ABOVE_HEADER + 1) for title in sheets}
    filled = [title for title, head in heads.items() if head.strip()]
    if not filled:
        raise ValueError(f"{path} is empty.")
    if len(filled) == 1:
        return filled[0]
    fitting, problems = [], []
    for title in filled:
        try:
            find_header(
                heads[title].split("\n"), f"{path}, sheet {quote(title)}", replace(required, advice="")
            )
            fitting.append(title)
        except ValueError as error:
            problems.append(str(error).strip())
    if not fitting:
        raise ValueError(f"{path}: no sheet holds the table. {' '.join(problems[:3])} {required.advice}")
    if len(fitting) > 1:
        raise ValueError(
            f"{path}: the sheets {quote_all(fitting)} could each be the table. Keep one of them or, for "
            "samples, choose with --sheet."
        )
    others = [title for title in filled if title not in fitting]
    notify(f"{path}: reading the sheet {quote(fitting[0])}, not {quote_all(others)}.", "unused-input")
    return fitting[0]


def _sheet_as_text(sheet: "ReadOnlyWorksheet", path: FilePath, max_rows: int | None = None) -> str:
    """Return a sheet as tab-separated text, with a line for each row."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    width = cell_count = 0
    for row in islice(_sheet_rows(sheet, path), max_rows):
        cells = [cell_text(value) for value in row]
        width = max(width, len(cells))
        cell_count += width if cells else 1
        if cell_count > MAX_SHEET_CELLS or text.tell() + sum(map(len, cells)) > MAX_BYTES:
            raise ValueError(
                f"{path} is past the limit of {MAX_SHEET_CELLS:,} cells, empty ones included, or "
                f"{MAX_BYTES // 2**20} MiB of text. Save the sheet as CSV."
            )
        writer.writerow(cells + [""] * (width - len(cells)) if any(cells) else [])
    return text.getvalue()


def _sheet_rows(sheet: "ReadOnlyWorksheet", path: FilePath) -> Iterator[tuple[object, ...]]:
    with reporting_damage(path):
        sheet.reset_dimensions()  # some programs declare too few rows
        yield from sheet.iter_rows(values_only=True)
