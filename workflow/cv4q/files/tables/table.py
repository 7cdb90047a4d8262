"""A user's table as columns of text, whichever format it came from, and their conversion to numbers."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.files.tables.cells import (
    complex_parts,
    is_missing,
    is_number,
    label_key,
    quote,
    quote_all,
    with_ascii_minus,
)
from cv4q.opening import FilePath

MAX_CELLS = 2**25  # applies to the formats in which a cell can take less room than in CSV

_NEGLIGIBLE_IMAGINARY_PART = 1e-9  # relative to the column's largest number, or to 1
_NO_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+")  # pandas and R fill in the last two
_INDEX_NAME = re.compile(r"index|idx|level_0|id|instance|sample|row|run", re.IGNORECASE)
_SUMMARY_LABEL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average)\W*", re.IGNORECASE)
_AMBIGUOUS_COMMA = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_WITH_THOUSANDS = re.compile(r"-?\d{1,3}([.,'’\s]\d{3})+([.,]\d*)?")


@dataclass(frozen=True)
class RequiredColumns:
    """The columns that a table must have, by which its header is also found."""

    names: Sequence[str]
    advice: str = ""  # ends the message if some are missing
    key: Callable[[str], str] = label_key  # names with the same key count as the same

    def missing_from(self, header: Sequence[str]) -> list[str]:
        present = set(map(self.key, set(header)))
        return [name for name in self.names if self.key(name) not in present]

    def check(self, header: Sequence[str], place: FilePath) -> None:
        if missing := self.missing_from(header):
            noun = "columns" if len(missing) > 1 else "column"
            raise ValueError(
                f"{place}: the header lacks the {noun} {quote_all(missing)}; it has "
                f"{quote_all(header) or 'none'}. {self.advice}"
            )


@dataclass(frozen=True)
class Table:
    """A table's cells as text. Rows and columns count from 0; messages give the file's lines and names."""

    path: FilePath
    header: list[str]
    columns: list[list[str]]  # [column][row]
    lines: Integers  # [row], its number in the file
    unit: str = "line"  # what `lines` counts
    row_names: Sequence[str] = ()  # the cells of the nameless index, if there was one

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: str) -> int | None:
        """Return the column with this name, in any letter case."""
        key = label_key(name)
        matches = [column for column, title in enumerate(self.header) if label_key(title) == key]
        if len(matches) > 1:
            first, second = (quote(self.header[column]) for column in matches[:2])
            raise ValueError(f"{self.path}: both {first} and {second} could be the column {name!r}.")
        return matches[0] if matches else None

    def column(self, name: str) -> int:
        column = self.find(name)
        if column is None:
            raise ValueError(f"{self.path} has no column {name!r}.")
        return column

    def row_place(self, row: int) -> str:
        return f"{self.path}, {self.unit} {self.lines[row]}"

    def place(self, row: int, column: int) -> str:
        return f"{self.row_place(row)}, column {quote(self.header[column])}"

    def with_rows(self, rows: list[int]) -> "Table":
        columns = [[cells[row] for row in rows] for cells in self.columns]
        row_names = [self.row_names[row] for row in rows] if self.row_names else []
        return replace(self, columns=columns, lines=self.lines[rows], row_names=row_names)

    def labels(self, column: int) -> list[str]:
        """Return the cells of a column in which none may be empty."""
        cells = self.columns[column]
        if "" in cells:
            raise ValueError(f"{self.place(cells.index(''), column)}: the cell is empty.")
        return cells

    def is_text(self, column: int) -> bool:
        """Return whether a column holds some words, and no number."""
        cells = self.columns[column]
        if is_number(cells[0]):
            return False
        distinct = set(cells)
        return not any(map(is_number, distinct)) and not all(map(is_missing, distinct))

    def is_index(self, column: int) -> bool:
        """Return whether a column only numbers the rows: by its name, or as a first column that counts up."""
        name, cells = self.header[column], self.columns[column]
        if _INDEX_NAME.fullmatch(name):
            return _are_whole(cells)  # an index has repeats after two tables were joined
        if re.fullmatch(r"X(\.\d+)?", name):  # R gives this name to an index that it has read back
            return are_row_numbers(cells)
        if column > 0 or len(self) < 4 or not are_row_numbers(cells):
            return False
        numbers = [label_key(cell) for cell in cells]
        return any(numbers == [str(start + row) for row in range(len(self))] for start in (0, 1))

    def numbers(self, columns: Sequence[int]) -> Floats:
        """Return finite numbers, [row, column]. These columns must agree on their decimal mark."""
        values = np.empty((len(self), len(columns)))
        for position, column in enumerate(columns):
            values[:, position] = self._column_numbers(column)
        self._check_decimal_marks(columns)
        return values

    def _column_numbers(self, column: int) -> Floats:
        text = with_ascii_minus("\n".join(self.columns[column])).replace(",", ".")
        cells = text.split("\n")
        with suppress(ValueError):  # most columns hold plain real numbers, which convert much faster
            values = np.fromiter(map(float, cells), float, len(self))
            if np.isfinite(values).all() and "_" not in text:  # float() reads 1_0 as 10
                return values
        values, imaginary = np.full((2, len(self)), np.nan)
        for row, cell in enumerate(cells):
            if is_number(cell):
                values[row], imaginary[row] = map(float, complex_parts(cell))
            if not np.isfinite(values[row]):
                raise ValueError(f"{self.place(row, column)}: {_why_no_number(self.columns[column][row])}")
        is_complex = imaginary > _NEGLIGIBLE_IMAGINARY_PART * max(1, np.abs(values).max())
        if is_complex.any():
            row = int(is_complex.argmax())
            raise ValueError(
                f"{self.place(row, column)}: {quote(self.columns[column][row])} has an imaginary part. "
                "Give the real and the imaginary parts a column each."
            )
        return values

    def _check_decimal_marks(self, columns: Sequence[int]) -> None:
        comma_place = self._first_cell_with(",", columns)
        if comma_place is None:
            return
        comma_row, comma_column = comma_place
        comma = self.columns[comma_column][comma_row]
        if point_place := self._first_cell_with(".", columns):
            row, column = point_place
            raise ValueError(
                f"{self.place(*comma_place)}: {quote(comma)} has a comma, but "
                f"{quote(self.columns[column][row])} on {self.unit} {self.lines[row]} has a point. Use one "
                "decimal mark, and no thousands separators."
            )
        with_commas = (cell for column in columns for cell in self.columns[column] if "," in cell)
        if all(_AMBIGUOUS_COMMA.fullmatch(with_ascii_minus(cell)) for cell in with_commas):
            raise ValueError(
                f"{self.place(*comma_place)}: the comma in {quote(comma)} may mark decimals or thousands, "
                f"and no other cell shows which. Write {comma.replace(',', '.')} or {comma.replace(',', '')}."
            )

    def _first_cell_with(self, mark: str, columns: Sequence[int]) -> tuple[int, int] | None:
        for column in columns:
            for row, cell in enumerate(self.columns[column]):
                if mark in cell:
                    return row, column
        return None


def _why_no_number(cell: str) -> str:
    if not cell:
        return "the cell is empty."
    problem = f"{quote(cell)} is not a finite number."
    if _WITH_THOUSANDS.fullmatch(with_ascii_minus(cell)):
        return f"{problem} Write numbers without thousands separators."
    if any(map(str.isdigit, cell)):
        return f"{problem} Write numbers like -0.25 or 1e-3."
    return problem


def are_row_numbers(cells: Sequence[str]) -> bool:
    return len(set(cells)) == len(cells) and _are_whole(cells)


def _are_whole(cells: Sequence[str]) -> bool:
    return all(cell.isdecimal() or label_key(cell).isdecimal() for cell in cells)


def check_cell_count(path: FilePath, rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise ValueError(f"{path} has {rows:,} rows of {columns:,} cells; the limit is {MAX_CELLS:,}.")


def table_of_columns(
    path: FilePath, header: list[str], columns: list[list[str]], required: RequiredColumns
) -> Table:
    """Build a table from a format that has columns but no lines, such as JSON."""
    required.check(header, path)
    if not any(columns):
        raise ValueError(f"{path} has no rows of results.")
    rows = len(columns[0])
    for name, cells in zip(header, columns, strict=True):
        if len(cells) != rows:
            raise ValueError(
                f"{path}: the column {quote(name)} has {len(cells):,} values, but the first has {rows:,}."
            )
    table = Table(path, header, columns, np.arange(1, rows + 1), "row")
    refuse_summary_row(table)
    return keep_named_columns(table, path)


def refuse_summary_row(table: Table) -> None:
    for column, cells in enumerate(table.columns):
        last = cells[-1]
        if len(cells) > 1 and _SUMMARY_LABEL.fullmatch(last) and last not in "\n".join(cells[:-1]):
            raise ValueError(
                f"{table.place(len(table) - 1, column)}: {quote(last)} marks a summary, not data. "
                "Remove that row."
            )


def keep_named_columns(table: Table, header_place: FilePath) -> Table:
    """Drop empty columns and set a nameless index aside. Refuse other nameless columns and repeated names."""
    header: list[str] = []
    columns: list[list[str]] = []
    row_names: list[str] = []
    for number, (name, cells) in enumerate(zip(table.header, table.columns, strict=True), 1):
        if not _NO_NAME.fullmatch(name):
            header.append(name)
            columns.append(cells)
        elif any(cells):
            is_leading_index = not header and not any("." in cell or "," in cell for cell in cells)
            if not is_leading_index and not are_row_numbers(cells):
                raise ValueError(f"{header_place}: column {number} has values but no name.")
            row_names = row_names or cells
    for name, count in Counter(header).items():
        if count > 1:
            raise ValueError(f"{header_place}: {count} columns are named {quote(name)}.")
    return replace(table, header=header, columns=columns, row_names=row_names)
