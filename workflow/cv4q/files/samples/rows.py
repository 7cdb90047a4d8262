"""Finds the rows of a samples table that belong to one instance, and averages them.

An instance is one independent draw from a QPD. It has several rows if the table has a row per shot, or a row
per observable (a long table). Those rows share their draw, that is their weight or terms. Counted singly,
they would make the error bar too small.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.files.samples.columns import Role, SortedColumns
from cv4q.files.tables.cells import label_key, quote
from cv4q.files.tables.table import Table
from cv4q.notices import notify

# An index numbers the instances if independent rows would repeat their draws with less than this chance.
_MAX_CHANCE_OF_REPEATS = 1e-3
_MIN_BLOCKS = 12  # independent signs give this many blocks with a common divisor once in 40,000 tables
_STRONG_EVIDENCE = math.log(1e5)  # −ln of the chance that independent draws show a pattern
_MIN_INSTANCES_TO_SHOW_A_SWEEP = 8
_ASK_FOR_INSTANCES = (
    "Read as independent draws, such rows make the error bar too small. Add a column 'instance' in which the "
    "rows of one draw, and no others, have the same number."
)


@dataclass(frozen=True)
class Groups:
    """Groups of rows, numbered in the order in which they first appear."""

    number: Integers  # [row], its group
    first_row: Integers  # [group]

    @classmethod
    def by_value(cls, values: Iterable[object]) -> "Groups":
        numbers: dict[object, int] = {}
        number = np.array([numbers.setdefault(value, len(numbers)) for value in values])
        return cls(number, np.unique(number, return_index=True)[1])

    @classmethod
    def single_rows(cls, rows: int) -> "Groups":
        return cls(np.arange(rows), np.arange(rows))

    def __len__(self) -> int:
        return len(self.first_row)

    def rows_unlike_their_first(self, values: np.ndarray) -> Integers:
        return np.flatnonzero(values != values[self.first_row][self.number])


def average_by_instance(
    columns: SortedColumns, results: Floats, draws: np.ndarray
) -> tuple[Floats, Integers]:
    """Return x[instance, observable], and the first row of each instance.

    Args:
        results: [row, column of results]
        draws: The weight or the terms of each row, [row] or [row, site].
    """
    table = columns.table
    instances = _find_instances(columns, results, draws)
    # Rows with the same slot are averaged. In a long table, each observable of an instance has its own slot.
    if columns.names_column is None:
        slots = instances.number
    else:
        slots = _slots_of_long_table(columns, table.columns[columns.names_column], instances)
    if slots.max() + 1 == len(table):
        _refuse_merged_draws(columns)
        return results[np.argsort(slots)].reshape(len(instances), -1), instances.first_row

    _refuse_sweeps(columns, slots)
    notify(
        f"{table.path}: averaging the {len(table):,} rows into {len(instances):,} instances.",
        "rows-and-instances",
    )
    shots = _shots_per_row(columns, slots)
    sums = np.column_stack([np.bincount(slots, shots * column) for column in results.T])
    total_shots = np.bincount(slots, shots)
    if not (np.isfinite(sums).all() and np.isfinite(total_shots).all()):
        raise ValueError(f"{table.path}: an instance's results or shots are too large to add up.")
    return (sums / total_shots[:, None]).reshape(len(instances), -1), instances.first_row


def _find_instances(columns: SortedColumns, results: Floats, draws: np.ndarray) -> Groups:
    """Group the rows by the first column that numbers the instances, or else by their order."""
    table, is_long = columns.table, columns.names_column is not None
    has_shot_numbers = any(
        1 < len(set(table.columns[column])) < len(table) for column in columns.with_role(Role.SHOT_NUMBER)
    )
    numberings = [
        (quote(table.header[column]), table.columns[column], role)
        for role in (Role.INSTANCE, Role.ROW_NUMBER)
        for column in columns.with_role(role)
    ]
    if table.row_names:
        numberings.append(("without a name", list(table.row_names), Role.ROW_NUMBER))
    for title, cells, role in numberings:
        if role is Role.INSTANCE and "" in cells:
            raise ValueError(f"{table.row_place(cells.index(''))}, column {title}: the cell is empty.")
        distinct = set(cells)
        if 1 < len(distinct) < len(cells):
            keys = {cell: label_key(cell) if cell[:1].isdigit() else cell for cell in distinct}
            groups = Groups.by_value(keys[cell] for cell in cells)
            if _are_instances(
                table,
                title,
                groups,
                _number_draws(draws),
                is_named_instance=role is Role.INSTANCE,
                expects_repeats=has_shot_numbers or is_long,
            ):
                return groups
        elif role is Role.INSTANCE and not is_long and len(distinct) > 1:
            return Groups.single_rows(len(table))

    if has_shot_numbers:
        raise ValueError(
            f"{table.path} has a row per shot, but does not say which rows belong to one instance. Number "
            "the instances in a column 'instance'."
        )
    if columns.names_column is None:
        groups = Groups.single_rows(len(table))
    else:
        groups = _instances_by_order(table, table.columns[columns.names_column], _number_draws(draws))
    _refuse_unnumbered_shots(table, _number_draws(draws[groups.first_row]), results)
    return groups


def _number_draws(draws: np.ndarray) -> Integers:
    """Give each row a number that it shares with the rows of the same weight or terms."""
    values = draws.tolist() if draws.ndim == 1 else [terms.tobytes() for terms in draws]
    return Groups.by_value(values).number


def _chance_of_equal_draws(draw_numbers: Integers) -> float:
    """Return the chance that two independent rows have the same weight or terms."""
    return float(((np.bincount(draw_numbers) / len(draw_numbers)) ** 2).sum())


def _are_instances(
    table: Table,
    title: str,
    groups: Groups,
    draw_numbers: Integers,
    *,
    is_named_instance: bool,
    expects_repeats: bool,
) -> bool:
    """Return whether the groups of a column's equal cells are instances. Joined tables have such too.

    Args:
        title: The column's name, for messages.
        is_named_instance: Whether that name says that the column numbers the instances.
        expects_repeats: Whether other columns show that each instance has several rows.
    """
    conflicts = groups.rows_unlike_their_first(draw_numbers)
    repeats = len(table) - len(groups)
    chance = _chance_of_equal_draws(draw_numbers)
    blocks = 1 + np.count_nonzero(np.diff(groups.number))
    is_orderly = blocks == len(groups) or np.ptp(np.bincount(groups.number)) == 0
    is_beyond_chance = is_orderly and chance**repeats < _MAX_CHANCE_OF_REPEATS
    if not len(conflicts) and (is_named_instance or expects_repeats or is_beyond_chance):
        return True

    looks_independent = len(conflicts) > repeats * (1 - chance) / 2
    if is_named_instance and (expects_repeats or blocks < len(table) or not looks_independent):
        first_row = groups.first_row[groups.number[conflicts[0]]]
        raise ValueError(
            f"{table.row_place(conflicts[0])}: the column {title} gives this row the instance of "
            f"{table.unit} {table.lines[first_row]}, but their weights or terms differ. Give each draw a "
            "number of its own."
        )
    # A column that only tells the distinct draws apart, such as the number of a circuit, groups nothing.
    only_labels_draws = not len(conflicts) and len(groups) == draw_numbers.max() + 1
    is_explained = is_named_instance or expects_repeats or only_labels_draws
    if not is_explained and _is_far_below(len(conflicts), _expected_conflicts(groups, draw_numbers)):
        raise ValueError(
            f"{table.path}: rows with the same entry in the column {title} have the same weight or terms "
            f"far more often than independent draws. {_ASK_FOR_INSTANCES}"
        )
    if is_named_instance or not (looks_independent or expects_repeats):
        notify(
            f"{table.path}: the column {title} has repeats, but each row is read as a draw of its own. If an "
            "instance has several rows, the error bar is too small: give them, and no other row, one number "
            "in a column 'instance'.",
            "rows-and-instances",
        )
    return False


def _expected_conflicts(groups: Groups, draw_numbers: Integers) -> float:
    """Return how many independent rows would, on average, have another draw than their group's first row."""
    frequencies = np.bincount(draw_numbers) / len(draw_numbers)
    return float((1 - frequencies[draw_numbers[groups.first_row]]) @ (np.bincount(groups.number) - 1))


def _is_far_below(count: int, expected: float) -> bool:
    """Return whether a count is under half its mean, and too low for chance by Chernoff's bound."""
    return count < expected / 2 and (expected - count) ** 2 / (2 * expected) > _STRONG_EVIDENCE


def _instances_by_order(table: Table, observable_names: list[str], draw_numbers: Integers) -> Groups:
    """Take the nth rows of all observables as one instance, in a long table without instance numbers."""
    observables = Groups.by_value(observable_names)
    counts = np.bincount(observables.number)
    if np.ptp(counts) == 0:
        rows = np.argsort(observables.number, kind="stable").reshape(len(observables), -1)
        if (draw_numbers[rows] == draw_numbers[rows[0]]).all():
            number = np.empty(len(table), int)
            number[rows] = np.arange(counts[0])
            return Groups(number, rows[0])
    raise ValueError(
        f"{table.path} has a row per observable, but does not say which rows belong to one instance. Number "
        "the instances in a column 'instance', or choose one observable with --observables."
    )


def _refuse_unnumbered_shots(table: Table, draw_numbers: Integers, results: Floats) -> None:
    """Refuse rows whose draws repeat in blocks, as when each is one shot and no column names its instance."""
    rows = len(draw_numbers)
    block_ends = np.append(np.flatnonzero(np.diff(draw_numbers)) + 1, rows)
    blocks = len(block_ends)
    common_size = int(np.gcd.reduce(block_ends))
    is_unlikely = blocks >= _MIN_BLOCKS or (blocks - 1) * math.log(common_size) > _STRONG_EVIDENCE
    if common_size > 1 and is_unlikely:
        raise ValueError(
            f"{table.path}: the rows come in blocks of {common_size:,} with the same weight or terms, as the "
            f"shots of one instance do. {_ASK_FOR_INSTANCES}"
        )
    # Instances with unequal numbers of shots show in long blocks of single outcomes. So would sorted rows,
    # but those have about one block for each distinct draw.
    distinct_draws = int(draw_numbers.max()) + 1
    is_sorted = blocks < max(_MIN_BLOCKS, 2 * distinct_draws)
    are_outcomes = all(len(np.unique(column)) <= 2 for column in results.T)
    expected_blocks = rows * (1 - _chance_of_equal_draws(draw_numbers))
    # Changes of the draw come in pairs, so only half of them count as independent events.
    if are_outcomes and not is_sorted and _is_far_below(blocks // 2, expected_blocks / 2):
        raise ValueError(
            f"{table.path}: the {rows:,} rows hold single outcomes, and come in only {blocks:,} blocks "
            f"with the same weight or terms, as the shots of instances do. {_ASK_FOR_INSTANCES}"
        )


def _slots_of_long_table(columns: SortedColumns, observable_names: list[str], instances: Groups) -> Integers:
    """Return each row's place in the flattened x[instance, observable], all of which must be filled."""
    positions = {name: position for position, name in enumerate(columns.observables)}
    slots = instances.number * len(positions) + np.array([positions[name] for name in observable_names])
    filled = np.unique(slots)
    if len(filled) < len(instances) * len(positions):
        first_empty_slot = np.count_nonzero(filled == np.arange(len(filled)))
        instance, observable = divmod(first_empty_slot, len(positions))
        raise ValueError(
            f"{columns.table.row_place(instances.first_row[instance])}: this instance has no row for "
            f"{quote(columns.observables[observable])}. If the observables have instances of their own, "
            "estimate one at a time with --observables."
        )
    return slots


def _refuse_merged_draws(columns: SortedColumns) -> None:
    """Refuse unequal counts in a table with one row per instance, where they may count merged draws."""
    table = columns.table
    for column in columns.with_role(Role.COUNT):
        name = quote(table.header[column])
        if len(set(map(label_key, table.columns[column]))) > 1:
            raise ValueError(
                f"{table.path}: the rows differ in {name}. If it counts equal draws that were merged, give "
                "each draw a row, and a result, of its own. If it counts the shots of one draw, name it "
                "'shots'."
            )
        notify(
            f"{table.path}: each row is read as one draw, whatever its {name}. It must not stand for merged "
            "instances.",
            "rows-and-instances",
        )


def _refuse_sweeps(columns: SortedColumns, slots: Integers) -> None:
    """Refuse a column that runs through the same values in every slot, whose rows are then not shots."""
    table, rows_per_slot = columns.table, np.bincount(slots)
    if np.ptp(rows_per_slot) or len(rows_per_slot) < _MIN_INSTANCES_TO_SHOW_A_SWEEP:
        return
    may_vary: set[Role | None] = {Role.SHOT_NUMBER, Role.SHOTS, Role.COUNT, Role.RUN_RECORD}
    if columns.with_role(Role.COUNT):  # a histogram may list every outcome for every instance
        may_vary |= {Role.TEXT, None}
    rows = np.argsort(slots, kind="stable").reshape(len(rows_per_slot), -1)
    for column, cells in enumerate(table.columns):
        if columns.roles.get(column) in may_vary:
            continue
        values = Groups.by_value(cells)
        pattern = values.number[rows]  # [slot, its row]
        # The two outcomes of a shot can fall evenly by chance, but hardly in the same order each time.
        is_outcome = all(label_key(cells[row]).lstrip("-") in ("0", "1") for row in values.first_row[:3])
        if not is_outcome:
            pattern = np.sort(pattern, axis=1)
        if len(values) > 1 and (pattern == pattern[0]).all():
            raise ValueError(
                f"{table.path}: every instance has rows for the same {len(values):,} values of "
                f"{quote(table.header[column])}, so they are not its shots and cannot be averaged. Name the "
                "column 'observable' to estimate each value apart, or 'shot' if it only numbers the shots."
            )


def _shots_per_row(columns: SortedColumns, slots: Integers) -> Floats:
    """Return what each row counts for in its slot's mean: its count of an outcome, or else its shots."""
    table = columns.table
    for column in columns.with_role(Role.COUNT) + columns.with_role(Role.SHOTS):
        shots = table.numbers([column])[:, 0]
        if _counts_up_in_each_slot(shots, slots):  # the column numbers the shots, whatever it is called
            continue
        is_impossible = (shots < 0) | (np.bincount(slots, shots)[slots] <= 0)
        if is_impossible.any():
            row = int(is_impossible.argmax())
            raise ValueError(f"{table.place(row, column)}: this cannot be a number of shots.")
        notify(
            f"{table.path}: within an instance, each row counts by its {quote(table.header[column])}.",
            "rows-and-instances",
        )
        return shots
    return np.ones(len(table))


def _counts_up_in_each_slot(values: Floats, slots: Integers) -> bool:
    order = np.lexsort((values, slots))
    positions_in_slot = np.arange(len(slots)) - np.searchsorted(slots[order], slots[order])
    return any((values[order] == positions_in_slot + start).all() for start in (0, 1))
