"""Reads a table from CSV and its relatives, as spreadsheets, pandas, R and people write them.

The names of the required columns show which line is the header, and which character separates the cells.
The csv module then splits each line. pandas would fill short rows and rename repeated columns without a word,
could not say which line a cell came from, and would add its import to every start of a study.
"""

import csv
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

import numpy as np

from cv4q.files.tables.cells import is_number, quote, quote_all
from cv4q.files.tables.table import (
    RequiredColumns,
    Table,
    are_row_numbers,
    keep_named_columns,
    refuse_summary_row,
)
from cv4q.opening import FilePath

MAX_LINES_ABOVE_HEADER = 100

_SEPARATORS = ";,\t| "
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    line: int  # counts from 1
    separator: str
    names: list[str]


def parse_text_table(text: str, path: FilePath, required: RequiredColumns) -> Table:
    """Read a table, and leave out its titles, comments, empty rows and columns, and nameless index."""
    lines = text.split("\n")
    header = find_header(lines, path, required)
    line_numbers = [
        number
        for number in range(header.line + 1, len(lines) + 1)
        if _holds_cells(lines[number - 1], header.separator)
    ]
    if not line_numbers:
        raise ValueError(f"{path} has no rows below its header on line {header.line}.")

    def wrong_length(number: int) -> ValueError:
        row = _split(lines[number - 1], header.separator)
        return ValueError(f"{path}, line {number}: {_describe_wrong_length(len(row), header)}")

    names = list(header.names)
    while not names[-1]:
        names.pop()
    # R's write.table gives the row names no cell in the header.
    first_row = _split(lines[line_numbers[0] - 1], header.separator)
    has_row_names = len(first_row) == len(names) + 1 and bool(first_row[-1].strip())
    if has_row_names:
        names.insert(0, "")

    cells: list[str] = []  # row after row
    width = len(names)
    rows = _split_lines((lines[number - 1] for number in line_numbers), header.separator)
    for number in line_numbers:
        row = next(rows, None)
        if row is None:
            raise ValueError(
                f"{path}, line {number}: a quote is not closed, or a cell is far too long. "
                "A cell cannot span lines."
            )
        if len(row) < width or "".join(row[width:]).strip():
            raise wrong_length(line_numbers[0] if has_row_names else number)
        # Most cells repeat a few labels, and interning stores each of those once.
        cells.extend(map(sys.intern, map(str.strip, row[:width])))

    table = Table(path, names, [cells[column::width] for column in range(width)], np.array(line_numbers))
    refuse_summary_row(table)
    if has_row_names and not are_row_numbers(table.columns[0]):
        raise wrong_length(line_numbers[0])
    return keep_named_columns(table, f"{path}, line {header.line}")


def find_header(lines: Sequence[str], path: FilePath, required: RequiredColumns) -> Header:
    """Return the first line that holds all required names and has numbers below it."""
    head = lines[: MAX_LINES_ABOVE_HEADER + 1]
    if not any(line.strip() for line in head):
        raise ValueError(f"{path} is empty.")
    declaration = _DECLARED_SEPARATOR.fullmatch(head[0])
    candidates = []
    for number, line in enumerate(head, 1):
        for separator in declaration[1] if declaration else _SEPARATORS:
            # numpy.savetxt writes its header as a comment.
            content = line.strip().lstrip("#") if _is_comment(line, separator) else line
            names = [cell.strip() for cell in _split(content, separator)]
            if any(names) and not _is_data(names):
                candidates.append(Header(number, separator, names))

    required_keys = set(map(required.key, required.names))

    def rank(header: Header) -> tuple[int, bool, bool, bool]:
        matches = len(required_keys.intersection(map(required.key, set(header.names))))
        could_be_title = len(header.names) == 1 or header.separator == " "
        is_comment = _is_comment(head[header.line - 1], header.separator)
        return matches, _has_numbers_below(header, head), not could_be_title, not is_comment

    best = max(candidates, key=rank, default=None)
    if best is None or (rank(best)[0] == 0 and (len(best.names) == 1 or any(map(is_number, best.names)))):
        raise ValueError(
            f"{path} has no header line with the columns {quote_all(required.names)}. {required.advice}"
        )
    required.check(best.names, f"{path}, line {best.line}")
    _refuse_data_above(best, head, path)
    return best


def _split_lines(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """Yield each line's cells, and stop at a line with an open quote or a cell of more than 128 KiB."""
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    # An open quote swallows the next line. The extra line shows that for the last one too.
    reader = csv.reader(chain(lines, [""]), delimiter=separator, skipinitialspace=True)
    with suppress(csv.Error):
        for number, row in enumerate(reader, 1):
            if reader.line_num != number:
                return
            yield row


def _split(line: str, separator: str) -> list[str]:
    """Return one line's cells, or none if it cannot be split."""
    return next(_split_lines([line], separator), [])


def _is_comment(line: str, separator: str) -> bool:
    """Return whether a line is a comment. A row that starts with `#N/A` or `#1` is data, and must stay."""
    line = line.strip()
    if line.startswith("#"):
        return separator not in line or line.lstrip("#").startswith(" ")
    return line.startswith("```")


def _holds_cells(line: str, separator: str) -> bool:
    is_empty = not line.lstrip(f'{separator} \t\xa0"')
    return not is_empty and not _is_comment(line, separator)


def _is_data(cells: Sequence[str]) -> bool:
    """Return whether cells are numbers that cannot number columns: with fractions, signs or repeats."""
    filled = [cell for cell in cells if cell]
    if not all(map(is_number, filled)):
        return False
    return not all(cell.isdigit() for cell in filled) or len(set(filled)) < len(filled)


def _has_numbers_below(header: Header, head: Sequence[str]) -> bool:
    for line in head[header.line :]:
        if _holds_cells(line, header.separator):
            return any(map(is_number, set(_split(line, header.separator))))
    return False


def _refuse_data_above(header: Header, head: Sequence[str], path: FilePath) -> None:
    """Refuse a row of data above the header, where it would be skipped like a title."""
    for number, line in enumerate(head[: header.line - 1], 1):
        cells = _split(line, header.separator)
        is_full = sum(bool(cell.strip()) for cell in cells) >= sum(map(bool, header.names))
        is_mostly_numbers = 2 * sum(map(is_number, cells)) > len(cells)
        if is_full and is_mostly_numbers and not _is_comment(line, header.separator):
            raise ValueError(
                f"{path}, line {number}: {quote(line)} looks like data, but the header is below it, on line "
                f"{header.line}. Move the header up, or start this line with '# '."
            )


def _describe_wrong_length(length: int, header: Header) -> str:
    noun = "cell" if length == 1 else "cells"
    message = f"the row has {length} {noun}, but the header on line {header.line} has {len(header.names)}."
    if length > len(header.names) and header.separator == ",":
        message += " If numbers have decimal commas, separate the cells with semicolons."
    elif length < len(header.names) and header.names[length]:
        message += f" Column {quote(header.names[length])} has no value."
    return message
