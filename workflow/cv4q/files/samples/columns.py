"""Sorts a samples table's columns into weights, observables and the rest, and says what it leaves out."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from cv4q.arrays import Floats
from cv4q.files.samples.recorded import chosen, cross_check
from cv4q.files.samples.roles import (
    Role,
    may_name_observables,
    names_observables,
    names_results,
    role,
    words,
)
from cv4q.files.tables.cells import label_key, listing, quoted, rounding_errors, with_ascii_minus
from cv4q.files.tables.table import Table, is_index
from cv4q.notices import notify

_SAME_GAMMA = 0.05  # relative; wide enough for a γ with two digits
_ROUNDED_GAMMA = 1e-6  # relative; between rows of one experiment


@dataclass(frozen=True)
class WeightColumns:
    """Each of the three columns may be missing."""

    table: Table
    weight: int | None
    sign: int | None
    gamma: int | None

    def weights(self, numbers: dict[int, Floats], gamma: float | None) -> Floats:
        """Each row's weight, from the parsed columns and a γ that was given apart."""
        path = self.table.path
        if gamma is not None and (self.weight is not None or self.gamma is not None):
            raise ValueError(f"{path} has its own weights or γ. Leave out --gamma, which is for signs alone.")
        if self.weight is not None:
            self._compare(numbers[self.weight], numbers, "its weight")
            self._refuse_several_gammas(numbers)
            return numbers[self.weight]
        if self.sign is None:
            raise ValueError(f"{path} has no column of weights or signs beside the observables.")
        signs = self._signs(self.sign, needed=True)
        if gamma is not None:
            return signs * gamma
        if self.gamma is None:
            raise ValueError(
                f"{path} has signs but no γ, and a weight is their product. Add a column 'gamma', or pass "
                "--gamma."
            )
        sizes = numbers[self.gamma]
        for row in np.flatnonzero(sizes <= 0)[:1]:
            raise ValueError(f"{self.table.place(row, self.gamma)}: γ must be above 0.")
        self._refuse_several_gammas(numbers)
        return signs * sizes

    def check(self, computed: Floats, numbers: dict[int, Floats], qpd_error: float) -> float:
        """Hold what the table records against the weights that its terms give.

        Returns the relative gap that the rounding of the QPD has left between them.
        """
        gap = 0.0
        if (column := self.weight) is not None:
            rounding = rounding_errors(self.table.cells(column)[:1000], numbers[column], least_digits=2)
            gap = cross_check(
                numbers[column], computed, rounding, qpd_error, lambda row: self.table.place(row, column)
            )
        self._compare(computed, numbers, "the weight of its terms")
        # Under a p of the user's own, the column may hold the size of each weight.
        if self.gamma is not None and not np.allclose(numbers[self.gamma], np.abs(computed), _SAME_GAMMA, 0):
            self._refuse_several_gammas(numbers)
        return gap

    def _refuse_several_gammas(self, numbers: dict[int, Floats]) -> None:
        if self.gamma is None:
            return
        gammas = numbers[self.gamma]
        differing = np.flatnonzero(np.abs(gammas - gammas[0]) > _ROUNDED_GAMMA * np.abs(gammas).max())
        if len(differing):
            raise ValueError(
                f"{self.table.place(differing[0], self.gamma)}: γ is {gammas[differing[0]]:.7g} here and "
                f"{gammas[0]:.7g} in the first row, but one experiment has one γ. Estimate each experiment "
                "from a file of its own. If all rows do estimate the same value, give their signed weights "
                "in a column 'weight', and remove this column."
            )

    def _compare(self, weights: Floats, numbers: dict[int, Floats], source: str) -> None:
        if self.sign is not None:
            for row in np.flatnonzero(self._signs(self.sign, needed=False) * weights < 0)[:1]:
                advice = ""
                if (weights > 0).all():
                    advice = " If 'weight' holds only the size, name it 'gamma' or multiply it by the sign."
                raise ValueError(
                    f"{self.table.place(row, self.sign)}: the row has this sign, but {source} is "
                    f"{weights[row]:.9g}.{advice}"
                )
        if self.gamma is None:
            return
        sizes, gammas = np.abs(weights), numbers[self.gamma]
        for row in np.flatnonzero(np.abs(sizes - gammas) > _SAME_GAMMA * sizes)[:1]:
            finding = f"{self.table.place(row, self.gamma)}: γ is {gammas[row]:.9g}, but {source} is "
            finding += f"{weights[row]:.9g}."
            if (sizes == 1).all():
                raise ValueError(f"{finding} If 'weight' holds only the sign, name it 'sign'.")
            # A number below 1 is no QPD's γ, but may be an angle of that name, as in QAOA.
            may_be_the_norm = self.sign is not None or gammas.min() >= 1
            if may_be_the_norm and np.ptp(sizes) <= _SAME_GAMMA * sizes.max():
                raise ValueError(f"{finding} Correct one of them, or remove this column.")
            notify(f"{finding} This column is not used.", "unused-input")

    def _signs(self, column: int, needed: bool) -> Floats:
        """+1 and −1. Other marks are refused if the signs are needed, and else give zeros."""
        cells = self.table.labels(column)
        signs = {cell: _sign(cell) for cell in dict.fromkeys(cells)}
        for cell in (cell for cell, sign in signs.items() if not sign):
            finding = f"{self.table.place(cells.index(cell), column)}: {quoted(cell)} is not +1 or -1."
            if needed:
                raise ValueError(f"{finding} Tools differ in which sign 0, 1, True and False stand for.")
            notify(f"{finding} This column is not used.", "unused-input")
            return np.zeros(len(cells))
        return np.fromiter(map(signs.__getitem__, cells), float, len(cells))


def _sign(cell: str) -> int:
    text = with_ascii_minus(cell).replace(",", ".")
    try:
        value = complex(text + "1" * (text in "+-"))
    except ValueError:
        return 0
    return int(value.real) if value in (1, -1) else 0


@dataclass(frozen=True)
class Columns:
    table: Table  # in the long format, only the rows of the observables
    results: list[int]
    roles: dict[int, Role]  # of the columns that hold no results, terms or observables' names
    names: int | None  # in the long format, the column of observables' names
    observables: list[str]

    def weight_columns(self) -> WeightColumns:
        return WeightColumns(self.table, *map(self._only, (Role.WEIGHT, Role.SIGN, Role.GAMMA)))

    def _only(self, wanted: Role) -> int | None:
        found = [column for column, kind in self.roles.items() if kind is wanted]
        if len(found) > 1:
            first, second = (quoted(self.table.header[column]) for column in found[:2])
            raise ValueError(f"{self.table.path}: both {first} and {second} could hold the {wanted}.")
        return found[0] if found else None


def sort_columns(table: Table, sites: Collection[int], wanted: Sequence[str] | None) -> Columns:
    """`wanted` names the observables. By default they are the numbers that no name marks otherwise."""
    others = [column for column in range(len(table.header)) if column not in sites]
    known = set(map(words, table.header))
    roles = {column: found for column in others if (found := _role(table, column, known))}
    results = [column for column in others if column not in roles]
    if not results:  # x holds the results after all, even if they look like row numbers
        results = [
            column
            for column in others
            if label_key(table.header[column]) == "x" and not table.is_text(column)
        ]
        roles = {column: kind for column, kind in roles.items() if column not in results}
    if (names := _column_of_names(table, roles, results)) is not None:
        return _long(table, roles, results, names, wanted)
    if wanted is not None:
        options = [column for column in others if roles.get(column) is not Role.WEIGHT]
        picked = [options[n] for n in chosen([table.header[c] for c in options], wanted, table.path)]
        roles = {column: kind for column, kind in roles.items() if column not in picked}
        results = picked
    if not results:
        raise ValueError(
            f"{table.path} has no observable: it needs a column of numbers with each instance's result."
            + _advice({table.header[column]: kind for column, kind in roles.items()})
        )
    if wanted is None:
        _report(table, roles)
    _check_settings(table, roles)
    return Columns(table, results, roles, None, [table.header[column] for column in results])


def _role(table: Table, column: int, known: Collection[str]) -> Role | None:
    name = table.header[column]
    if found := role(name, known):
        return Role.TEXT if found is Role.GAMMA and table.is_text(column) else found
    if table.is_text(column):
        return Role.NUMBERING if label_key(name) in ("id", "sample", "index") else Role.TEXT
    return Role.NUMBERING if is_index(table, column) else None


def _column_of_names(table: Table, roles: dict[int, Role], results: list[int]) -> int | None:
    """The column that makes this the long format, if there is one."""
    found = []
    for column, name in enumerate(table.header):
        is_text = roles.get(column) is Role.TEXT
        if names_observables(name) and is_text:
            if len(results) == 1 or len(set(table.cells(column))) > 1:
                found.append(column)
        elif (names_observables(name) and column in results) or (may_name_observables(name) and is_text):
            # Results or remarks, unless a few labels come equally often, beside one column of results.
            counts = Counter(table.cells(column))
            is_even = len(set(counts.values())) == 1 and 1 < len(counts) < len(table)
            rest = [table.header[other] for other in results if other != column]
            if is_even and len(rest) == 1 and (is_text or names_results(rest[0])):
                found.append(column)
    if len(found) > 1:
        first, second = (quoted(table.header[column]) for column in found[:2])
        raise ValueError(f"{table.path}: both {first} and {second} could name the observables. Keep one.")
    return found[0] if found else None


def _long(
    table: Table, roles: dict[int, Role], results: list[int], names: int, wanted: Sequence[str] | None
) -> Columns:
    roles = {column: kind for column, kind in roles.items() if column != names}
    numbers = [column for column in results if column != names]
    values = numbers if len(numbers) == 1 else [c for c in numbers if names_results(table.header[c])]
    if len(values) != 1:
        candidates = listing([table.header[column] for column in numbers]) or "none"
        raise ValueError(
            f"{table.path}: {quoted(table.header[names])} names each row's observable, so one column must "
            f"hold its result. Name that column 'value'; the candidates are {candidates}."
        )
    cells = table.labels(names)
    labels = list(dict.fromkeys(cells))
    if wanted is None:
        known = set(map(words, labels))
        left_out = {label: found for label in labels if (found := role(label, known))}
        observables = [label for label in labels if label not in left_out]
        if not observables:
            raise ValueError(f"{table.path} has no observable.{_advice(left_out)}")
        if left_out:
            notify(f"{table.path}: ignoring the rows of {_described(left_out)}.", "unused-input")
    else:
        observables = [labels[position] for position in chosen(labels, wanted, table.path)]
    if unused := [table.header[column] for column in numbers if column not in values]:
        notify(
            f"{table.path}: ignoring {listing(unused)} in favour of {quoted(table.header[values[0]])}.",
            "unused-input",
        )
    _report(table, roles)
    if len(kept := set(observables)) < len(labels):
        table = table.with_rows([row for row, cell in enumerate(cells) if cell in kept])
    _check_settings(table, roles)
    return Columns(table, values, roles, names, observables)


def _described(roles: dict[str, Role]) -> str:
    kinds = dict.fromkeys(roles.values())
    return ", ".join(f"{listing([name for name in roles if roles[name] is kind])} ({kind})" for kind in kinds)


def _advice(roles: dict[str, Role]) -> str:
    return f" It has {_described(roles)}; --observables overrules a name." if roles else ""


def _report(table: Table, roles: dict[int, Role]) -> None:
    used = (Role.WEIGHT, Role.SIGN, Role.GAMMA)
    if left_out := {table.header[column]: kind for column, kind in roles.items() if kind not in used}:
        notify(
            f"{table.path}: ignoring {_described(left_out)} as observables. To choose those yourself, pass "
            "--observables.",
            "unused-input",
        )


def _check_settings(table: Table, roles: dict[int, Role]) -> None:
    """Refuse rows that differ in a setting, since their average is the value of no experiment."""
    for column in (column for column, kind in roles.items() if kind is Role.SETTING):
        name = table.header[column]
        values = [label_key(cell) for cell in table.cells(column)]
        counts = Counter(values)
        if len(counts) == 1:
            continue
        # The depth of a sampled circuit grows with its insertions, and then changes from row to row.
        is_planned = len(set(counts.values())) == 1 or len(list(groupby(values))) == len(counts)
        if "depth" in words(name) and not is_planned:
            notify(
                f"{table.path}: the rows differ in {quoted(name)}, which is taken to describe each sampled "
                "circuit. If they are different experiments, estimate each from a file of its own.",
                "mixed-experiments",
            )
            continue
        row = next(row for row, value in enumerate(values) if value != values[0])
        raise ValueError(
            f"{table.place(row, column)}: the rows differ in this setting, so the estimate would average "
            f"over {len(counts):,} experiments. Estimate each from a file of its own. If all rows do "
            "estimate the same value, remove this column."
        )
