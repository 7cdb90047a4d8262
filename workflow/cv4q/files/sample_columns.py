"""Sorts the columns of a samples table into observables and the rest, and says what it leaves out."""

import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from cv4q.files.cells import label_key, listing, quoted
from cv4q.files.column_roles import Role, may_name_observables, names_observables, names_results, role, words
from cv4q.files.recorded import chosen
from cv4q.files.sample_weights import WeightColumns
from cv4q.files.table import Table, is_index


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
        found = [column for column, own in self.roles.items() if own is wanted]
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
        roles = {column: own for column, own in roles.items() if column not in results}
    if (names := _column_of_names(table, roles, results)) is not None:
        return _long(table, roles, results, names, wanted)
    if wanted is not None:
        options = [column for column in others if roles.get(column) is not Role.WEIGHT]
        picked = [options[n] for n in chosen([table.header[c] for c in options], wanted, table.path)]
        roles = {column: own for column, own in roles.items() if column not in picked}
        results = picked
    if not results:
        raise ValueError(
            f"{table.path} has no observable: it needs a column of numbers with each instance's result."
            + _advice({table.header[column]: own for column, own in roles.items()})
        )
    if wanted is None:
        _report(table, roles)
    _warn_of_settings(table, roles)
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
    roles = {column: own for column, own in roles.items() if column != names}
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
            warnings.warn(f"{table.path}: ignoring the rows of {_described(left_out)}.", stacklevel=1)
    else:
        observables = [labels[position] for position in chosen(labels, wanted, table.path)]
    if unused := [table.header[column] for column in numbers if column not in values]:
        warnings.warn(
            f"{table.path}: ignoring {listing(unused)} in favour of {quoted(table.header[values[0]])}.",
            stacklevel=1,
        )
    _report(table, roles)
    if len(kept := set(observables)) < len(labels):
        table = table.with_rows([row for row, cell in enumerate(cells) if cell in kept])
    _warn_of_settings(table, roles)
    return Columns(table, values, roles, names, observables)


def _described(roles: dict[str, Role]) -> str:
    kinds = dict.fromkeys(roles.values())
    return ", ".join(f"{listing([name for name in roles if roles[name] is kind])} ({kind})" for kind in kinds)


def _advice(roles: dict[str, Role]) -> str:
    return f" It has {_described(roles)}; --observables overrules a name." if roles else ""


def _report(table: Table, roles: dict[int, Role]) -> None:
    used = (Role.WEIGHT, Role.SIGN, Role.GAMMA)
    if left_out := {table.header[column]: own for column, own in roles.items() if own not in used}:
        warnings.warn(
            f"{table.path}: ignoring {_described(left_out)} as observables. To choose those yourself, pass "
            "--observables.",
            stacklevel=1,
        )


def _warn_of_settings(table: Table, roles: dict[int, Role]) -> None:
    for column, own in roles.items():
        if own is Role.SETTING and len(set(table.cells(column))) > 1:
            warnings.warn(
                f"{table.path}: the rows differ in {quoted(table.header[column])}, and the estimate averages "
                "over them. If they are different experiments, estimate each from a file of its own.",
                stacklevel=1,
            )
