"""Sorts the columns of a samples table into results and the rest, and warns of those that it leaves out.

A table is wide if each observable has a column. It is long if one column names each row's observable, and
another holds its result. Any other column has a `Role`, which mostly follows from its name.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import groupby

from cv4q.files.samples.recorded import find_observables
from cv4q.files.tables.cells import label_key, quote, quote_all
from cv4q.files.tables.table import Table
from cv4q.notices import notify


class Role(StrEnum):
    """What a column holds, if not results or drawn terms. The values appear in messages."""

    WEIGHT = "weights"
    SIGN = "signs"
    GAMMA = "γ"
    INSTANCE = "instance numbers"
    ROW_NUMBER = "row numbers"
    SHOT_NUMBER = "shot numbers"
    SHOTS = "numbers of shots"
    COUNT = "counts"
    TIME = "times"
    ERROR = "error bars"
    SETTING = "settings"
    RUN_RECORD = "records of the run"
    TEXT = "text"


# All of these patterns apply to a name as `_as_words` spells it.
_ID = r"( ?(id|idx|index|no|nr|num|number))?"
_QUALIFIER = r"((total|overall|pec|qpd|pauli|instance|sample|circuit) )?"
_UNIT = re.compile(r"( in)? ([mnuμ]?s|secs?|min|h|utc|unix)$")
_ROLES_BY_WHOLE_NAME = {
    Role.WEIGHT: r"weights?",
    Role.SIGN: _QUALIFIER + r"(signs?|sgn)( total)?",
    Role.GAMMA: _QUALIFIER + r"(gammas?|γ|(one|1|l1) ?norm)( (total|tot|factor))?|((pec|qpd) )?norm",
    Role.INSTANCE: rf"(instances?|inst|randomi[sz]ations?){_ID}",
    Role.SHOT_NUMBER: rf"(shot|rep|repetition){_ID}",
    Role.SHOTS: r"((n|no|nr|num|number|total)( of)? ?)?shots( per \w+| used| taken)?|shots? counts?|n ?shot",
    Role.COUNT: r"counts?|multiplicity|frequency|occurrences|repeats",
    Role.ROW_NUMBER: rf"(circuit|circ|draw|trial|twirl){_ID}|(sample|row|run) (id|idx|index|no|nr|number)",
    Role.TIME: r"t|t (start|end)|(created|started|finished|submitted|completed)( at| on)?",
    Role.ERROR: r"se|sd|sigma|σ|±|\+ ?/? ?-|ci( ?\d+)?( \w+)?|lower|upper|[xy]err",
    Role.SETTING: r"((n|num|trotter) ?)?(steps?|depth|qubits|layers)|n ?trot|noise (scale|factor)",
    Role.RUN_RECORD: rf"(job|batch|session){_ID}|bit ?strings?|bits|usage"
    r"|(n|num|number of) ?(samples|instances|circuits|insertions|randomi[sz]ations)",
}
_ROLES_BY_FIRST_OR_LAST_WORD = {
    Role.ERROR: r"(std|st|standard)?(errs?|errors?|dev|deviation)|error ?bars?|stds?|sem|var|variance|unc"
    r"|uncertainty",
    Role.TIME: r"(run|wall|cpu|date)?times?|timestamps?|date|duration|elapsed|seconds",
    Role.RUN_RECORD: r"seeds?|shots|signs?|overhead",
}
# These affixes mark an error bar only around another column's name: `dZ0` is one, and `dimer` is not.
_ERROR_OF_ANOTHER_COLUMN = re.compile(
    r"(?:d|δ|delta|sigma|σ|se|sd|±) ?(.+)|(.+?) ?(?:err|std)"
    r"|(.+) (?:sigma|σ|se|sd|±|ci.*|lo|hi|low|high|lower|upper)"
)
_OBSERVABLE_NAMES = re.compile(r"(observables?|obs|operator|op|variable|quantity)( (name|label|id|index))?")
_OBSERVABLE_NAMES_OR_REMARKS = re.compile(r"(pauli|term|name|label|key|metric)( (string|label))?")
_RESULTS = re.compile(r"(x|val|value|result|outcome|mean|ev|exp ?val|expectation( value)?)s?")
_MAX_NAME_LENGTH = 200


@dataclass(frozen=True)
class SortedColumns:
    table: Table  # a long table keeps only the rows of `observables`
    results: list[int]
    roles: dict[int, Role]  # by column
    names_column: int | None  # the column that names each row's observable, if the table is long
    observables: list[str]

    def with_role(self, role: Role) -> list[int]:
        return [column for column in self.roles if self.roles[column] is role]


def _as_words(name: str) -> str:
    """Spell a name as lower-case words.

    >>> _as_words("numShots"), _as_words("Z0_err"), _as_words("Time (s)")
    ('num shots', 'z0 err', 'time s')
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name[:_MAX_NAME_LENGTH]))
    return " ".join(re.findall(r"[^\W_]+|±|\+/?-", spaced.casefold()))


def role_of_name(name: str, other_names: Collection[str] = ()) -> Role | None:
    """Return the role that a name gives its column, or None if the name may be an observable's.

    `other_names` are those of the columns beside it, as lower-case words.

    >>> [role_of_name(name, {"z0"}) for name in ("n_shots", "dZ0", "sigma_z", "weight_2")]
    [<Role.SHOTS: 'numbers of shots'>, <Role.ERROR: 'error bars'>, None, None]
    """
    words = _as_words(name)
    without_unit = _UNIT.sub("", words)
    for role, pattern in _ROLES_BY_WHOLE_NAME.items():
        if re.fullmatch(pattern, without_unit if role is Role.TIME else words):
            return role
    for role, pattern in _ROLES_BY_FIRST_OR_LAST_WORD.items():
        if re.search(rf"^({pattern})( |$)| ({pattern})$", without_unit):
            return role
    if match := _ERROR_OF_ANOTHER_COLUMN.fullmatch(words):
        stem = match[1] or match[2] or match[3]
        is_pauli_matrix = stem in ("x", "y", "z") and words.startswith(("sigma", "σ"))
        if stem in other_names and not is_pauli_matrix:
            return Role.ERROR
    return None


def is_name_of_observables(name: str) -> bool:
    """Return whether long tables use this name for the column that names each row's observable."""
    return bool(_OBSERVABLE_NAMES.fullmatch(_as_words(name)))


def is_name_of_results(name: str) -> bool:
    """Return whether this is a usual name for the results of any observable, such as `value`."""
    return bool(_RESULTS.fullmatch(_as_words(name)))


def sort_columns(table: Table, sites: Collection[int], wanted: Sequence[str] | None) -> SortedColumns:
    """Sort all columns but `sites`. The observables are the `wanted` ones, or else all without a role."""
    columns = [column for column in range(len(table.header)) if column not in sites]
    all_names = set(map(_as_words, table.header))
    roles = {column: role for column in columns if (role := _role_of_column(table, column, all_names))}
    results = [column for column in columns if column not in roles]
    if not results:  # a column x holds the results after all, even if they look like row numbers
        named_x = [column for column in columns if label_key(table.header[column]) == "x"]
        results = [column for column in named_x if not table.is_text(column)]
        roles = {column: role for column, role in roles.items() if column not in results}

    names_column = _find_names_column(table, roles, results)
    if names_column is not None:
        return _sort_long_table(table, roles, results, names_column, wanted)

    if wanted is not None:
        options = [column for column in columns if roles.get(column) is not Role.WEIGHT]
        positions = find_observables([table.header[column] for column in options], wanted, table.path)
        results = [options[position] for position in positions]
        roles = {column: role for column, role in roles.items() if column not in results}
    if not results:
        message = f"{table.path} has no observable: it needs a column of numbers with each instance's result."
        if roles:
            roles_by_name = {table.header[column]: role for column, role in roles.items()}
            message += f" It has {_describe_roles(roles_by_name)}; --observables overrules a name."
        raise ValueError(message)
    if wanted is None:
        _warn_of_unused_columns(table, roles)
    _refuse_mixed_settings(table, roles)
    return SortedColumns(table, results, roles, None, [table.header[column] for column in results])


def _role_of_column(table: Table, column: int, all_names: Collection[str]) -> Role | None:
    name = table.header[column]
    role = role_of_name(name, all_names)
    if role is Role.GAMMA and table.is_text(column):
        return Role.TEXT
    if role is not None:
        return role
    if table.is_text(column):
        return Role.ROW_NUMBER if label_key(name) in ("id", "sample", "index") else Role.TEXT
    return Role.ROW_NUMBER if table.is_index(column) else None


def _find_names_column(table: Table, roles: dict[int, Role], results: list[int]) -> int | None:
    """Return the column that names each row's observable, or None if the table is wide."""
    matches = [
        column for column in range(len(table.header)) if _names_observables(table, column, roles, results)
    ]
    if len(matches) > 1:
        first, second = (quote(table.header[column]) for column in matches[:2])
        raise ValueError(f"{table.path}: both {first} and {second} could name the observables. Keep one.")
    return matches[0] if matches else None


def _names_observables(table: Table, column: int, roles: dict[int, Role], results: list[int]) -> bool:
    name, cells = table.header[column], table.columns[column]
    is_text = roles.get(column) is Role.TEXT
    if is_text and is_name_of_observables(name):
        return len(results) == 1 or len(set(cells)) > 1

    # Numbers under `observable` may be results, and text under `pauli` may be remarks. They name observables
    # only if a few labels come equally often, beside a single column of results.
    other_results = [table.header[other] for other in results if other != column]
    if len(other_results) != 1:
        return False
    if is_text:
        has_fitting_name = bool(_OBSERVABLE_NAMES_OR_REMARKS.fullmatch(_as_words(name)))
    else:
        has_fitting_name = (
            column in results and is_name_of_observables(name) and is_name_of_results(other_results[0])
        )
    if not has_fitting_name:
        return False
    counts = Counter(cells)
    return len(set(counts.values())) == 1 and 1 < len(counts) < len(table)


def _sort_long_table(
    table: Table, roles: dict[int, Role], results: list[int], names_column: int, wanted: Sequence[str] | None
) -> SortedColumns:
    roles = {column: role for column, role in roles.items() if column != names_column}
    candidates = {table.header[column]: column for column in results if column != names_column}
    value_names = [name for name in candidates if len(candidates) == 1 or is_name_of_results(name)]
    if len(value_names) != 1:
        raise ValueError(
            f"{table.path}: {quote(table.header[names_column])} names each row's observable, so one column "
            "must hold its result. Name that column 'value'; the candidates are "
            f"{quote_all(list(candidates)) or 'none'}."
        )
    value_name = value_names[0]
    if unused := [name for name in candidates if name != value_name]:
        notify(
            f"{table.path}: ignoring {quote_all(unused)} in favour of {quote(value_name)}.", "unused-input"
        )
    _warn_of_unused_columns(table, roles)

    cells = table.labels(names_column)
    labels = list(dict.fromkeys(cells))
    if wanted is None:
        observables = _labels_without_role(labels, table)
    else:
        observables = [labels[position] for position in find_observables(labels, wanted, table.path)]
    if len(observables) < len(labels):
        kept = set(observables)
        table = table.with_rows([row for row, cell in enumerate(cells) if cell in kept])
    _refuse_mixed_settings(table, roles)
    return SortedColumns(table, [candidates[value_name]], roles, names_column, observables)


def _labels_without_role(labels: list[str], table: Table) -> list[str]:
    """Return a long table's observables, without any shots, error bars and such among its labels."""
    all_names = set(map(_as_words, labels))
    roles = {label: role for label in labels if (role := role_of_name(label, all_names))}
    if len(roles) == len(labels):
        raise ValueError(
            f"{table.path} has no observable. It has {_describe_roles(roles)}; --observables overrules a "
            "name."
        )
    if roles:
        notify(f"{table.path}: ignoring the rows of {_describe_roles(roles)}.", "unused-input")
    return [label for label in labels if label not in roles]


def _describe_roles(roles: dict[str, Role]) -> str:
    names_by_role: dict[Role, list[str]] = {}
    for name, role in roles.items():
        names_by_role.setdefault(role, []).append(name)
    return ", ".join(f"{quote_all(names)} ({role})" for role, names in names_by_role.items())


def _warn_of_unused_columns(table: Table, roles: dict[int, Role]) -> None:
    basis_on_used_qubits = (Role.WEIGHT, Role.SIGN, Role.GAMMA)
    if unused := {
        table.header[column]: role for column, role in roles.items() if role not in basis_on_used_qubits
    }:
        notify(
            f"{table.path}: ignoring {_describe_roles(unused)} as observables. To choose those yourself, "
            "pass --observables.",
            "unused-input",
        )


def _refuse_mixed_settings(table: Table, roles: dict[int, Role]) -> None:
    """Refuse rows that differ in a setting, since their average is the value of no experiment."""
    for column, role in roles.items():
        if role is not Role.SETTING:
            continue
        name = table.header[column]
        values = [label_key(cell) for cell in table.columns[column]]
        counts = Counter(values)
        if len(counts) == 1:
            continue
        # The depth of a sampled circuit grows with its insertions, and so changes irregularly between rows.
        # The values of a sweep come equally often, or in one block each.
        is_sweep = len(set(counts.values())) == 1 or len(list(groupby(values))) == len(counts)
        if "depth" in _as_words(name) and not is_sweep:
            notify(
                f"{table.path}: the rows differ in {quote(name)}, which is taken to describe each sampled "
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
