"""Reads the table of `cv4q estimate`: each instance's terms or weight, and its results."""

from collections.abc import Collection, Sequence

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.files.samples.columns import Columns, sort_columns
from cv4q.files.samples.qpd import LabelledQPD
from cv4q.files.samples.recorded import Choices, IndexedSamples, WeightedSamples
from cv4q.files.samples.roles import Role, names_observables, role, weight_key
from cv4q.files.samples.rows import Groups, find_instances, refuse_sweeps, shots_per_row
from cv4q.files.tables.cells import Labels, label_key, listing, quoted
from cv4q.files.tables.header import HeaderKey
from cv4q.files.tables.table import Table
from cv4q.notices import notify
from cv4q.opening import FilePath
from cv4q.public import inner
from cv4q.statistics.qpd import QPD


def needed_columns(source: LabelledQPD | None) -> tuple[list[str], str, HeaderKey]:
    """What a table's reader looks for in the header: the names, advice if they are missing, and their key."""
    if source:
        return list(source.terms), f"It needs a column for each site of {source.path}.", label_key
    advice = "'sign' with 'gamma' would do too. If it has a column per site instead, give the QPD with --qpd."
    return ["weight"], advice, weight_key


def table_samples(
    table: Table, source: LabelledQPD | None, choices: Choices
) -> IndexedSamples | WeightedSamples:
    if source is None:
        return _weighted_samples(sort_columns(table, (), choices.observables), choices.gamma)
    sites = _site_columns(table, source)
    _check_for_lost_sites(table, set(sites), source, choices.observables or ())
    columns = sort_columns(table, set(sites), choices.observables)
    qpd = inner(source.qpd)
    k = np.empty((len(columns.table), len(sites)), np.min_scalar_type(-int(qpd.lengths.max()) - 1))
    for site, (column, terms) in enumerate(zip(sites, source.terms.values(), strict=True)):
        p = qpd.p[qpd.starts[site] : qpd.starts[site] + len(terms)]
        k[:, site] = _indices(columns.table, column, terms, p, source.path)
    return indexed_samples(columns, source.qpd, k, source.weight_error, source.rescaling)


def indexed_samples(
    columns: Columns, qpd: QPD, k: np.ndarray, qpd_error: float, rescaling: float = 0.0
) -> IndexedSamples:
    """Return the instances of a table whose rows drew the terms k, [row, site].

    `qpd_error` and `rescaling` are the `weight_error` and the `rescaling` of a `LabelledQPD`.
    """
    numbers = _numbers(columns)
    recorded = columns.weight_columns()
    weight_gap = rescaling
    if (recorded.weight, recorded.sign, recorded.gamma) != (None, None, None):
        gap = recorded.check(qpd.weights(k), numbers, qpd_error)
        if recorded.weight is not None:  # the weights themselves show what the rescaling has done
            weight_gap = gap
    x, rows = _by_instance(columns, numbers, k)
    return IndexedSamples(columns.observables, x, qpd, k[rows], weight_gap)


def _weighted_samples(columns: Columns, gamma: float | None) -> WeightedSamples:
    numbers = _numbers(columns)
    weights = columns.weight_columns().weights(numbers, gamma)
    _refuse_totals(columns.table, np.column_stack([weights, *(numbers[c] for c in columns.results)]))
    x, rows = _by_instance(columns, numbers, weights)
    return WeightedSamples(columns.observables, x, weights[rows])


def _numbers(columns: Columns) -> dict[int, Floats]:
    """The results, weights and γ, read together since they must agree on their decimal mark."""
    read = [c for c, kind in columns.roles.items() if kind in (Role.WEIGHT, Role.GAMMA)] + columns.results
    return dict(zip(read, columns.table.numbers(read).T, strict=True))


def _by_instance(columns: Columns, numbers: dict[int, Floats], draws: np.ndarray) -> tuple[Floats, Integers]:
    """x[instance, observable], and a row of each instance."""
    table, roles = columns.table, columns.roles
    values = np.column_stack([numbers[column] for column in columns.results])
    labels = None if columns.names is None else table.cells(columns.names)
    instances = find_instances(table, roles, draws, None if labels is None else Groups.of(labels), values)
    cells = instances.number if labels is None else _long_cells(columns, labels, instances)
    size = cells.max() + 1
    if size == len(table):
        _check_counts(table, roles)
        return values[np.argsort(cells)].reshape(len(instances), -1), instances.first

    may_vary: set[Role | None] = {
        Role.SHOT,
        Role.SHOTS,
        Role.COUNT,
        Role.RECORD,
    }
    if Role.COUNT in roles.values():  # a histogram may list every outcome for every instance
        may_vary |= {Role.TEXT, None}
    refuse_sweeps(table, cells, [c for c in range(len(table.header)) if roles.get(c) not in may_vary])
    notify(
        f"{table.path}: averaging the {len(table):,} rows into {len(instances):,} instances.",
        "rows-and-instances",
    )
    shots = shots_per_row(table, roles, cells)
    sums = np.column_stack([np.bincount(cells, shots * column) for column in values.T])
    totals = np.bincount(cells, shots)
    if not (np.isfinite(sums).all() and np.isfinite(totals).all()):
        raise ValueError(f"{table.path}: an instance's results or shots are too large to add up.")
    return (sums / totals[:, None]).reshape(len(instances), -1), instances.first


def _long_cells(columns: Columns, labels: list[str], instances: Groups) -> Integers:
    """Each row's place in the flattened x[instance, observable], all of which must be filled."""
    positions = {name: position for position, name in enumerate(columns.observables)}
    cells = instances.number * len(positions) + np.array([positions[label] for label in labels])
    filled = np.unique(cells)
    if len(filled) < len(instances) * len(positions):
        instance, missing = divmod(np.count_nonzero(filled == np.arange(len(filled))), len(positions))
        raise ValueError(
            f"{columns.table.row_place(instances.first[instance])}: this instance has no row for "
            f"{quoted(columns.observables[missing])}. If the observables have instances of their own, "
            "estimate one at a time with --observables."
        )
    return cells


def _check_counts(table: Table, roles: dict[int, Role]) -> None:
    """Refuse unequal counts in a table with one row per instance, where they may count merged draws."""
    for column in (column for column in roles if roles[column] is Role.COUNT):
        if len(set(map(label_key, table.cells(column)))) > 1:
            raise ValueError(
                f"{table.path}: the rows differ in {quoted(table.header[column])}. If it counts equal draws "
                "that were merged, give each draw a row, and a result, of its own. If it counts the shots of "
                "one draw, name it 'shots'."
            )
        notify(
            f"{table.path}: each row is read as one draw, whatever its {quoted(table.header[column])}. It "
            "must not stand for merged instances.",
            "rows-and-instances",
        )


def _site_columns(table: Table, source: LabelledQPD) -> list[int]:
    header = Labels(table.header)
    sites: dict[int, str] = {}
    for site in source.terms:
        column = header.find(site)
        if column is None or column in sites:
            raise ValueError(
                f"{table.path} has no column that belongs to the site {quoted(site)} of {source.path} alone. "
                "Spell each site the same way everywhere in both files."
            )
        sites[column] = site
    return list(sites)


def _indices(table: Table, column: int, terms: list[str], p: Floats, qpd_path: FilePath) -> Integers:
    cells, known = table.labels(column), Labels(terms)
    indices = {}
    for cell in dict.fromkeys(cells):
        index = known.find(cell)
        if index is None or p[index] == 0:
            problem = (
                f"is no term of this site in {qpd_path}, which has {listing(terms)}"
                if index is None
                else f"has p = 0 in {qpd_path}, so it cannot have been drawn"
            )
            raise ValueError(f"{table.place(cells.index(cell), column)}: {quoted(cell)} {problem}.")
        indices[cell] = index
    return np.fromiter(map(indices.__getitem__, cells), np.int32, len(cells))


def _check_for_lost_sites(
    table: Table, sites: Collection[int], source: LabelledQPD, wanted: Sequence[str]
) -> None:
    """Refuse a column that holds the terms of a site which the QPD lacks, and so every weight would."""
    terms = {term for site_terms in source.terms.values() for term in site_terms}
    asked_for = {label_key(name) for entry in wanted for name in (entry, *entry.split(","))}
    for column, name in enumerate(table.header):
        if column in sites or label_key(name) in asked_for or role(name):
            continue
        cells = table.cells(column)
        finding = (
            f"{table.path}: the column {quoted(name)} holds term labels, but is no site of {source.path}. "
            "Add that site to the QPD, or remove the column."
        )
        if not table.is_text(column):
            if terms.issuperset(cells):
                raise ValueError(f"{finding} If it holds results, ask for it with --observables.")
        # A site may have terms that no other has, but most of its draws are a common one, such as I.
        elif not names_observables(name) and sum(cell in terms for cell in cells) > len(cells) / 2:
            raise ValueError(finding)


def _refuse_totals(table: Table, values: Floats) -> None:
    """A row of sums without a label would pass for an instance with a huge weight."""
    above, last = values[:-1], values[-1]
    if (
        len(above) > 1
        and abs(last[0]) > np.abs(above[:, 0]).max()
        and np.allclose(above.sum(axis=0), last, 1e-3)
    ):
        raise ValueError(f"{table.row_place(-1)}: this row is the sum of the others. Remove it.")
