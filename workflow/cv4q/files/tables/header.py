"""Finds a table's header and separator, from the column names that the caller expects."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from cv4q.files.tables.cells import is_number, listing, quoted
from cv4q.opening import FilePath

MAX_LINES_ABOVE_HEADER = 100

# Column names with the same key are the same.
HeaderKey = Callable[[str], str]

_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    line: int  # of the header, from 1
    separator: str
    header: list[str]


def split_cells(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def is_comment(line: str, separator: str) -> bool:
    """A row that starts with `#N/A` or a label such as `#1` is data, and must not vanish."""
    line = line.strip()
    if line.startswith("#"):
        return separator not in line or line.lstrip("#").startswith(" ")
    return line.startswith("```")


def find_layout(
    path: FilePath, lines: Sequence[str], names: Sequence[str], advice: str, key: HeaderKey
) -> Layout:
    """The header is the first line that holds all of `names` and has numbers below it."""
    head = lines[: MAX_LINES_ABOVE_HEADER + 1]
    if not any(line.strip() for line in head):
        raise ValueError(f"{path} is empty.")
    wanted = {key(name) for name in names}
    complete: list[Layout] = []
    closest, most = None, (0, 0)
    for layout in _candidates(head):
        found = len(wanted.intersection(map(key, layout.header)))
        if found == len(wanted) and not _is_data(layout.header):
            if _has_numbers_below(layout, head):
                return _checked(path, layout, head)
            complete.append(layout)
        elif (score := (found, sum(map(bool, layout.header)))) > most and not _is_data(layout.header):
            closest, most = layout, score
    if complete:
        return _checked(path, complete[0], head)
    if closest is None or (
        most[0] == 0 and (len(closest.header) == 1 or any(map(is_number, closest.header)))
    ):
        raise ValueError(f"{path} has no header line with the columns {listing(names)}. {advice}")
    raise lacking(f"{path}, line {closest.line}", closest.header, names, advice, key)


def lacking(
    place: FilePath, header: Sequence[str], names: Sequence[str], advice: str, key: HeaderKey
) -> ValueError:
    present = set(map(key, header))
    missing = [name for name in names if key(name) not in present]
    return ValueError(
        f"{place}: the header lacks the column{'s' * (len(missing) > 1)} {listing(missing)}; it has "
        f"{listing(header) or 'none'}. {advice}"
    )


def _candidates(head: Sequence[str]) -> Iterator[Layout]:
    """Every way to read a line as the header, the likeliest first."""
    declared = _DECLARATION.fullmatch(head[0])
    # Spaces come last, since they also separate the words of a title.
    for separators in (declared[1],) if declared else (";,\t|", " "):
        # numpy.savetxt writes its header as a comment.
        for commented in (False, True):
            for number, line in enumerate(head, 1):
                for separator in separators:
                    if is_comment(line, separator) == commented and not (declared and number == 1):
                        cells = _cells(line.strip().lstrip("#") if commented else line, separator)
                        if len(cells) > 1 or separator == separators[-1] == " ":
                            yield Layout(number, separator, cells)


def _cells(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(split_cells([line], separator))]
    except csv.Error:  # a cell of more than 128 KiB: the wrong separator for a wide table
        return []


def _is_data(cells: Sequence[str]) -> bool:
    """Sites and observables may be numbered, but not with fractions, signs or the same number twice."""
    filled = [cell for cell in cells if cell]
    if not filled or not all(map(is_number, filled)):
        return False
    return not all(cell.isdigit() for cell in filled) or len(set(filled)) < len(filled)


def _has_numbers_below(layout: Layout, head: Sequence[str]) -> bool:
    for line in head[layout.line :]:
        if not is_comment(line, layout.separator) and any(cells := _cells(line, layout.separator)):
            return any(map(is_number, cells))
    return False


def _checked(path: FilePath, layout: Layout, head: Sequence[str]) -> Layout:
    """Titles above the header are skipped, but rows of data must not be."""
    for number, line in enumerate(head[: layout.line - 1], 1):
        cells = _cells(line, layout.separator)
        is_full = sum(map(bool, cells)) >= sum(map(bool, layout.header))
        if is_full and 2 * sum(map(is_number, cells)) > len(cells) and not is_comment(line, layout.separator):
            raise ValueError(
                f"{path}, line {number}: {quoted(line)} looks like data, but the header is below it, on line "
                f"{layout.line}. Move the header up, or start this line with '# '."
            )
    return layout
