"""A user's table, and its reader for CSV and its relatives, as spreadsheets, pandas, R and people write them.

It is built on the csv module. pandas cannot say which line a cell came from, and it fills short rows and
renames repeated columns without a word.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.files.tables.cells import (
    complex_parts,
    is_missing,
    is_number,
    label_key,
    one_line,
    quoted,
    with_ascii_minus,
)
from cv4q.files.tables.header import HeaderKey, Layout, find_layout, is_comment, lacking, split_cells
from cv4q.opening import FilePath

MAX_CELLS = 2**25  # for the formats in which a cell can take less room than in CSV

_NO_IMAGINARY_PART = 1e-9  # relative to the column's largest number, or to 1
_CELLS_PER_BLOCK = 1 << 16
_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+")
_INDEX = re.compile(r"index|idx|level_0|id|instance|sample|row|run", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average)\W*", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Table:
    """Cells as text. Rows and columns count from 0; messages give the file's own lines and names."""

    path: FilePath
    header: list[str]
    lines: Integers  # [row]
    # One string per column, a cell per line, needs a thirtieth of the memory of a string per cell.
    texts: list[str]
    unit: str = "line"  # what `lines` counts
    row_names: str = ""  # the nameless index, if there was one

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: str) -> int | None:
        """The column with this name, in any letter case."""
        key = label_key(name)
        found = [column for column, title in enumerate(self.header) if label_key(title) == key]
        if len(found) > 1:
            first, second = (quoted(self.header[column]) for column in found[:2])
            raise ValueError(f"{self.path}: both {first} and {second} could be the column {name!r}.")
        return found[0] if found else None

    def column(self, name: str) -> int:
        column = self.find(name)
        if column is None:
            raise ValueError(f"{self.path} has no column {name!r}.")
        return column

    def row_place(self, row: int) -> str:
        return f"{self.path}, {self.unit} {self.lines[row]}"

    def place(self, row: int, column: int) -> str:
        return f"{self.row_place(row)}, column {quoted(self.header[column])}"

    def with_rows(self, rows: Sequence[int]) -> "Table":
        def kept(text: str) -> str:
            return "\n".join(map(text.split("\n").__getitem__, rows))

        texts, row_names = list(map(kept, self.texts)), self.row_names and kept(self.row_names)
        return replace(self, lines=self.lines[list(rows)], texts=texts, row_names=row_names)

    def cells(self, column: int) -> list[str]:
        return self.texts[column].split("\n")

    def labels(self, column: int) -> list[str]:
        """The cells of a column in which none may be empty."""
        cells = self.cells(column)
        if "" in cells:
            raise ValueError(f"{self.place(cells.index(''), column)}: the cell is empty.")
        return cells

    def is_text(self, column: int) -> bool:
        """Whether this column holds remarks: some words, and no number."""
        if is_number(self.texts[column][:100].partition("\n")[0]):
            return False
        cells = set(self.cells(column))
        return not any(map(is_number, cells)) and not all(map(is_missing, cells))

    def numbers(self, columns: Sequence[int]) -> Floats:
        """Finite numbers, [row, column]. These columns must agree on their decimal mark."""
        values = np.empty((len(self), len(columns)))
        for position, column in enumerate(columns):
            values[:, position] = self._numbers(column)
        if any("," in self.texts[column] for column in columns):
            self._check_decimal_commas(columns)
        return values

    def _numbers(self, column: int) -> Floats:
        text = with_ascii_minus(self.texts[column]).replace(",", ".")
        try:
            values = np.fromiter(map(float, text.split("\n")), float, len(self))
            if np.isfinite(values).all() and "_" not in text:  # float() reads 1_0 as 10
                return values
        except ValueError:
            pass
        values, imaginary = np.empty((2, len(self)))
        for row, cell in enumerate(text.split("\n")):
            values[row], imaginary[row] = map(float, complex_parts(cell)) if is_number(cell) else (np.nan, 0)
            if not np.isfinite(values[row]):
                raise self._no_number(row, column)
        for wrong in np.flatnonzero(imaginary > _NO_IMAGINARY_PART * max(1, np.abs(values).max()))[:1]:
            raise ValueError(
                f"{self.place(wrong, column)}: {quoted(self.cells(column)[wrong])} has an imaginary part. "
                "Give the real and the imaginary parts a column each."
            )
        return values

    def _no_number(self, row: int, column: int) -> ValueError:
        cell = self.cells(column)[row]
        problem = f"{quoted(cell)} is not a finite number." if cell else "the cell is empty."
        if re.fullmatch(r"-?\d{1,3}([.,'’\s]\d{3})+([.,]\d*)?", with_ascii_minus(cell)):
            problem += " Write numbers without thousands separators."
        elif any(map(str.isdigit, cell)):
            problem += " Write numbers like -0.25 or 1e-3."
        return ValueError(f"{self.place(row, column)}: {problem}")

    def _check_decimal_commas(self, columns: Sequence[int]) -> None:
        comma, comma_place = next(self._containing(",", columns))
        for point, place in self._containing(".", columns):
            raise ValueError(
                f"{self.place(*comma_place)}: {quoted(comma)} has a comma, but {quoted(point)} on "
                f"{self.unit} {self.lines[place[0]]} has a point. Use one decimal mark, and no thousands "
                "separators."
            )
        if all(_THOUSANDS.fullmatch(with_ascii_minus(cell)) for cell, _ in self._containing(",", columns)):
            raise ValueError(
                f"{self.place(*comma_place)}: the comma in {quoted(comma)} may mark decimals or thousands, "
                f"and no other cell shows which. Write {comma.replace(',', '.')} or {comma.replace(',', '')}."
            )

    def _containing(self, mark: str, columns: Sequence[int]) -> Iterator[tuple[str, tuple[int, int]]]:
        for column in columns:
            if mark in self.texts[column]:
                yield from (
                    (cell, (row, column)) for row, cell in enumerate(self.cells(column)) if mark in cell
                )


def check_cell_count(path: FilePath, rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise ValueError(f"{path} has {rows:,} rows of {columns:,} cells; the limit is {MAX_CELLS:,}.")


def table_of_columns(
    path: FilePath,
    columns: Sequence[tuple[str, Iterable[str]]],
    names: Sequence[str],
    advice: str,
    key: HeaderKey,
) -> Table:
    """A table from named columns of cells, none of which spans lines."""
    header = [one_line(name) for name, _ in columns]
    if not set(map(key, header)).issuperset(map(key, names)):
        raise lacking(path, header, names, advice, key)
    texts, lengths = [], []
    for name, (_, column) in zip(header, columns, strict=True):
        texts.append("\n".join(cells := list(column)))
        lengths.append(len(cells))
        if lengths[-1] != lengths[0]:
            raise ValueError(
                f"{path}: the column {quoted(name)} has {lengths[-1]:,} values, but the first has "
                f"{lengths[0]:,}."
            )
    if not any(lengths):
        raise ValueError(f"{path} has no rows of results.")
    table = Table(path, header, np.arange(1, lengths[0] + 1), texts, "row")
    _refuse_summary_row(table)
    return _named_columns(table, str(path))


def parse_table(
    text: str, path: FilePath, names: Sequence[str], advice: str = "", key: HeaderKey = label_key
) -> Table:
    """Read the table whose header holds `names`. If there is none, the message ends with `advice`.

    Titles, comments, empty rows and columns, and the nameless index columns of pandas and R are left out.
    """
    lines = text.split("\n")
    layout = find_layout(path, lines, names, advice, key)
    header = list(layout.header)
    while not header[-1] and len(header) > 1:
        header.pop()

    numbers: list[int] = []
    blocks: list[list[str]] = []
    has_row_names = False
    for block_numbers, rows in _row_blocks(path, lines, layout):
        if not blocks:
            # R's write.table gives the row names no cell in the header.
            has_row_names = len(rows[0]) == len(header) + 1 and bool(rows[0][-1].strip())
            header = [""] * has_row_names + header
        for position, row in enumerate(rows):
            if len(row) != len(header):
                if len(row) < len(header) or "".join(row[len(header) :]).strip():
                    wrong = 0 if has_row_names else position
                    line = numbers[0] if has_row_names and numbers else block_numbers[wrong]
                    raise _wrong_length(path, line, lines, layout)
                del row[len(header) :]
        numbers += block_numbers
        blocks.append(["\n".join(map(str.strip, cells)) for cells in zip(*rows, strict=True)])
    if not blocks:
        raise ValueError(f"{path} has no rows below its header on line {layout.line}.")

    table = Table(path, header, np.array(numbers), ["\n".join(parts) for parts in zip(*blocks, strict=True)])
    _refuse_summary_row(table)
    if has_row_names and not _is_row_number(table, 0):
        raise _wrong_length(path, numbers[0], lines, layout)
    return _named_columns(table, f"{path}, line {layout.line}")


def is_index(table: Table, column: int) -> bool:
    """Whether a named column only numbers the rows: by its name, or as a first column that counts up."""
    if _INDEX.fullmatch(table.header[column]):
        return _is_whole(table.cells(column))  # after a concatenation, an index has repeats
    if re.fullmatch(r"X(\.\d+)?", table.header[column]):  # R's name for an index that it has read back
        return _is_row_number(table, column)
    if column > 0 or len(table) < 4 or not _is_row_number(table, column):
        return False
    numbers = [label_key(cell) for cell in table.cells(column)]
    return any(numbers == [str(start + row) for row in range(len(table))] for start in (0, 1))


def _is_row_number(table: Table, column: int) -> bool:
    """Whether a column holds whole numbers that all differ."""
    cells = table.cells(column)
    return len(set(cells)) == len(cells) and _is_whole(cells)


def _is_whole(cells: Sequence[str]) -> bool:
    return all(cell.isdecimal() or label_key(cell).isdecimal() for cell in cells)


def _row_blocks(
    path: FilePath, lines: Sequence[str], layout: Layout
) -> Iterator[tuple[list[int], list[list[str]]]]:
    """The rows that hold data and their line numbers, in blocks, so that the time per row stays constant."""
    step = max(32, _CELLS_PER_BLOCK // len(layout.header))
    filler = f'{layout.separator} \t\xa0"'
    for start in range(layout.line, len(lines), step):
        numbers = [
            number
            for number, line in enumerate(lines[start : start + step], start + 1)
            if (content := line.lstrip(filler))
            and not (content[0] in "#`" and is_comment(line, layout.separator))
        ]
        block = [lines[number - 1] for number in numbers]
        rows: list[list[str]] = []
        with suppress(csv.Error):
            # An open quote swallows the next line. The extra one shows that for the block's last line too.
            rows.extend(split_cells([*block, "end"], layout.separator))
        if len(rows) != len(block) + 1:
            number = next((n for n in numbers if lines[n - 1].count('"') % 2), numbers[max(len(rows) - 1, 0)])
            raise ValueError(
                f"{path}, line {number}: a quote is not closed, or a cell is far too long. "
                "A cell cannot span lines."
            )
        if numbers:
            yield numbers, rows[:-1]


def _wrong_length(path: FilePath, number: int, lines: Sequence[str], layout: Layout) -> ValueError:
    cells = len(next(split_cells([lines[number - 1]], layout.separator)))
    message = (
        f"{path}, line {number}: the row has {cells} cell{'s' * (cells != 1)}, but the header on line "
        f"{layout.line} has {len(layout.header)}."
    )
    if cells > len(layout.header) and layout.separator == ",":
        message += " If numbers have decimal commas, separate the cells with semicolons."
    elif cells < len(layout.header) and layout.header[cells]:
        message += f" Column {quoted(layout.header[cells])} has no value."
    return ValueError(message)


def _refuse_summary_row(table: Table) -> None:
    for column, text in enumerate(table.texts):
        above, _, last = text.rpartition("\n")
        if above and _SUMMARY.fullmatch(last) and last not in above:
            raise ValueError(
                f"{table.place(len(table) - 1, column)}: {quoted(last)} marks a summary, not data. "
                "Remove that row."
            )


def _named_columns(table: Table, header_place: str) -> Table:
    kept: list[int] = []
    row_names = ""
    for column, (name, text) in enumerate(zip(table.header, table.texts, strict=True)):
        if not _UNNAMED.fullmatch(name):
            kept.append(column)
        elif text.strip():
            is_leading_index = not kept and "." not in text and "," not in text
            if not is_leading_index and not _is_row_number(table, column):
                raise ValueError(f"{header_place}: column {column + 1} has values but no name.")
            row_names = row_names or text
    header = [table.header[column] for column in kept]
    for name, count in Counter(header).items():
        if count > 1:
            raise ValueError(f"{header_place}: {count} columns are named {quoted(name)}.")
    return replace(table, header=header, texts=[table.texts[column] for column in kept], row_names=row_names)
