"""Which rows of a samples table belong to one instance, as in the long format or with a row per shot.

Rows of one instance share their draw, so they are not independent: counted singly, they would make the error
bar too small.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.files.samples.roles import Role
from cv4q.files.tables.cells import label_key, quoted
from cv4q.files.tables.table import Table
from cv4q.notices import notify

_CHANCE = 1e-3  # of equal draws in independent rows, below which a mere index is taken to number instances
_MIN_BLOCKS = 12  # independent signs give this many blocks with a common divisor once in 40,000 tables
_STRONG_EVIDENCE = math.log(1e5)  # −ln of the chance that independent draws show it
_MIN_FOR_A_SWEEP = 8
_NUMBER_THEM = (
    "Read as independent draws, such rows make the error bar too small. Add a column 'instance' in which the "
    "rows of one draw, and no others, have the same number."
)


@dataclass(frozen=True)
class Groups:
    """Equal things, numbered in the order in which they first appear."""

    number: Integers  # [row]
    first: Integers  # [group], its first row

    @classmethod
    def of(cls, things: Iterable[object]) -> "Groups":
        seen: dict[object, int] = {}
        number = np.array([seen.setdefault(thing, len(seen)) for thing in things])
        return cls(number, np.unique(number, return_index=True)[1])

    def __len__(self) -> int:
        return len(self.first)

    def differing(self, values: np.ndarray) -> Integers:
        """The rows whose value is not that of their group's first row."""
        return np.flatnonzero(values != values[self.first][self.number])


def find_instances(
    table: Table, roles: dict[int, Role], draws: np.ndarray, names: Groups | None, results: Floats
) -> Groups:
    """Group the rows by instance.

    Args:
        draws: The weight or the terms of each row, [row] or [row, site].
        names: In the long format, the rows by observable.
        results: [row, column]
    """
    has_shots = any(
        role is Role.SHOT and 1 < len(set(table.cells(column))) < len(table) for column, role in roles.items()
    )
    numberings = [(c, r) for r in (Role.INSTANCE, Role.NUMBERING) for c in roles if roles[c] is r]
    candidates = [(quoted(table.header[c]), table.cells(c), role is Role.INSTANCE) for c, role in numberings]
    if table.row_names:
        candidates.append(("without a name", table.row_names.split("\n"), False))
    for title, cells, is_certain in candidates:
        if is_certain and "" in cells:
            raise ValueError(f"{table.row_place(cells.index(''))}, column {title}: the cell is empty.")
        if 1 < len(set(cells)) < len(cells):
            keys = {cell: label_key(cell) if cell[:1].isdigit() else cell for cell in set(cells)}
            groups = Groups.of(map(keys.__getitem__, cells))
            is_expected = has_shots or names is not None
            if _are_instances(table, title, groups, _numbered(draws), is_certain, is_expected):
                return groups
        elif is_certain and names is None and len(set(cells)) > 1:
            return _single_rows(len(table))
    if has_shots:
        raise ValueError(
            f"{table.path} has a row per shot, but does not say which rows belong to one instance. Number "
            "the instances in a column 'instance'."
        )
    groups = _single_rows(len(table)) if names is None else _by_order(table, names, _numbered(draws))
    _refuse_unnumbered_shots(table, _numbered(draws[groups.first]), results)
    return groups


def _single_rows(rows: int) -> Groups:
    return Groups(np.arange(rows), np.arange(rows))


def _numbered(draws: np.ndarray) -> Integers:
    return Groups.of(draws.tolist() if draws.ndim == 1 else map(np.ndarray.tobytes, draws)).number


def _are_instances(
    table: Table, title: str, groups: Groups, draws: Integers, is_certain: bool, is_expected: bool
) -> bool:
    """Whether a column's repeats mark one instance's rows. They may also come from joining two tables."""
    wrong, repeats = groups.differing(draws), len(draws) - len(groups)
    chance = ((np.bincount(draws) / len(draws)) ** 2).sum()  # that two independent rows have the same draw
    blocks = 1 + np.count_nonzero(np.diff(groups.number))
    is_orderly = blocks == len(groups) or np.ptp(np.bincount(groups.number)) == 0
    if not len(wrong) and (is_certain or is_expected or (is_orderly and chance**repeats < _CHANCE)):
        return True
    looks_independent = len(wrong) > repeats * (1 - chance) / 2
    if is_certain and (is_expected or blocks < len(draws) or not looks_independent):
        first = groups.first[groups.number[wrong[0]]]
        raise ValueError(
            f"{table.row_place(wrong[0])}: the column {title} gives this row the instance of {table.unit} "
            f"{table.lines[first]}, but their weights or terms differ. Give each draw a number of its own."
        )
    # A column that only tells the distinct draws apart, such as the number of a circuit, groups nothing.
    is_name_of_draw = not len(wrong) and len(groups) == draws.max() + 1
    if not (is_certain or is_expected or is_name_of_draw) and _agree_beyond_chance(groups, draws):
        raise ValueError(
            f"{table.path}: rows with the same entry in the column {title} have the same weight or terms "
            f"far more often than independent draws. {_NUMBER_THEM}"
        )
    if is_certain or not (looks_independent or is_expected):
        notify(
            f"{table.path}: the column {title} has repeats, but each row is read as a draw of its own. If an "
            "instance has several rows, the error bar is too small: give them, and no other row, one number "
            "in a column 'instance'.",
            "rows-and-instances",
        )
    return False


def _agree_beyond_chance(groups: Groups, draws: Integers) -> bool:
    """Whether rows repeat the draw of their group's first row far more often than independent rows would."""
    frequencies = np.bincount(draws) / len(draws)
    expected = (1 - frequencies[draws[groups.first]]) @ (np.bincount(groups.number) - 1)
    return _is_far_below(len(groups.differing(draws)), float(expected))


def _is_far_below(count: int, expected: float) -> bool:
    """Whether a count of chance events is under half its mean, and too low for chance by Chernoff's bound."""
    return count < expected / 2 and (expected - count) ** 2 / (2 * expected) > _STRONG_EVIDENCE


def _by_order(table: Table, names: Groups, draws: Integers) -> Groups:
    """Without instance numbers, the nth rows of all observables are one instance."""
    counts = np.bincount(names.number)
    if np.ptp(counts) == 0:
        rows = np.argsort(names.number, kind="stable").reshape(len(names), -1)
        if (draws[rows] == draws[rows[0]]).all():
            number = np.empty(len(table), int)
            number[rows] = np.arange(counts[0])
            return Groups(number, rows[0])
    raise ValueError(
        f"{table.path} has a row per observable, but does not say which rows belong to one instance. Number "
        "the instances in a column 'instance', or choose one observable with --observables."
    )


def _refuse_unnumbered_shots(table: Table, draws: Integers, results: Floats) -> None:
    """Refuse rows whose draws repeat in blocks, as when each is one shot and no column names its instance."""
    ends = np.r_[np.flatnonzero(np.diff(draws)) + 1, len(draws)]
    blocks, distinct = len(ends), int(draws.max()) + 1
    size = int(np.gcd.reduce(ends))
    is_unlikely = blocks >= _MIN_BLOCKS or (blocks - 1) * math.log(size) > _STRONG_EVIDENCE
    if size > 1 and is_unlikely:
        raise ValueError(
            f"{table.path}: the rows come in blocks of {size:,} with the same weight or terms, as the shots "
            f"of one instance do. {_NUMBER_THEM}"
        )
    # Instances with unequal numbers of shots show in long blocks of single outcomes. So would sorted rows,
    # but those have about one block for each distinct draw.
    is_sorted = blocks < max(_MIN_BLOCKS, 2 * distinct)
    are_outcomes = all(len(np.unique(column)) <= 2 for column in results.T)
    chance = ((np.bincount(draws) / len(draws)) ** 2).sum()  # that two independent rows have the same draw
    # Changes of the draw come in pairs, so only half of them count as independent events.
    if are_outcomes and not is_sorted and _is_far_below(blocks // 2, len(draws) * (1 - chance) / 2):
        raise ValueError(
            f"{table.path}: the {len(draws):,} rows hold single outcomes, and come in only {blocks:,} blocks "
            f"with the same weight or terms, as the shots of instances do. {_NUMBER_THEM}"
        )


def refuse_sweeps(table: Table, cells: Integers, columns: Sequence[int]) -> None:
    """Rows with the same entry of `cells` get averaged, so no column may run through settings in them."""
    counts = np.bincount(cells)
    if np.ptp(counts) or len(counts) < _MIN_FOR_A_SWEEP:
        return
    rows = np.argsort(cells, kind="stable").reshape(len(counts), -1)
    for column in columns:
        by_value = Groups.of(table.cells(column))
        values = np.sort(by_value.number[rows], axis=1)
        # Two outcomes of a shot can fall evenly by chance, but hardly in the same order each time.
        is_outcome = {label_key(table.cells(column)[row]).lstrip("-") for row in by_value.first[:3]} <= {
            "0",
            "1",
        }
        pattern = by_value.number[rows] if is_outcome else values
        if len(by_value) > 1 and (pattern == pattern[0]).all():
            raise ValueError(
                f"{table.path}: every instance has rows for the same {len(by_value):,} values of "
                f"{quoted(table.header[column])}, so they are not its shots and cannot be averaged. Name the "
                "column 'observable' to estimate each value apart, or 'shot' if it only numbers the shots."
            )


def shots_per_row(table: Table, roles: dict[int, Role], cells: Integers) -> Floats:
    """What each row counts for in its instance's mean: its count of an outcome, or else its shots."""
    for role in (Role.COUNT, Role.SHOTS):
        for column in (column for column in roles if roles[column] is role):
            shots = table.numbers([column])[:, 0]
            if _counts_up(shots, cells):
                continue
            for row in np.flatnonzero((shots < 0) | (np.bincount(cells, shots)[cells] <= 0))[:1]:
                raise ValueError(f"{table.place(row, column)}: this cannot be a number of shots.")
            notify(
                f"{table.path}: within an instance, each row counts by its {quoted(table.header[column])}.",
                "rows-and-instances",
            )
            return shots
    return np.ones(len(table))


def _counts_up(values: Floats, cells: Integers) -> bool:
    """Whether the values number each cell's rows, whatever their column is called."""
    order = np.lexsort((values, cells))
    positions = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    return any((values[order] == positions + start).all() for start in (0, 1))
