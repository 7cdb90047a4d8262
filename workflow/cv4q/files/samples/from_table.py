"""Turns the samples table of `cv4q estimate` into instances, each with its terms or weight and its results.

With a QPD, the table has a column for each site, whose cells name the term that was drawn there.
"""

from collections.abc import Collection, Sequence

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.files.samples.columns import Role, SortedColumns, is_name_of_observables, role_of_name, sort_columns
from cv4q.files.samples.qpd import QPDTable
from cv4q.files.samples.recorded import Choices, IndexedSamples, Samples, WeightedSamples
from cv4q.files.samples.rows import average_by_instance
from cv4q.files.samples.weights import WeightColumns
from cv4q.files.tables.cells import Labels, label_key, quote, quote_all
from cv4q.files.tables.table import RequiredColumns, Table
from cv4q.opening import FilePath
from cv4q.public import inner
from cv4q.statistics.qpd import QPD


def required_columns(qpd_table: QPDTable | None) -> RequiredColumns:
    if qpd_table is not None:
        return RequiredColumns(list(qpd_table.terms), f"It needs a column for each site of {qpd_table.path}.")
    advice = "'sign' with 'gamma' would do too. If it has a column per site instead, give the QPD with --qpd."
    return RequiredColumns(["weight"], advice, _key_with_sign_as_weight)


def _key_with_sign_as_weight(name: str) -> str:
    return "weight" if role_of_name(name) in (Role.WEIGHT, Role.SIGN) else label_key(name)


def samples_from_table(table: Table, qpd_table: QPDTable | None, choices: Choices) -> Samples:
    if qpd_table is None:
        return _weighted_samples(sort_columns(table, (), choices.observables), choices.gamma)
    sites = _site_columns(table, qpd_table)
    _refuse_sites_outside_qpd(table, set(sites), qpd_table, choices.observables or ())
    columns = sort_columns(table, set(sites), choices.observables)
    qpd = inner(qpd_table.qpd)
    smallest_signed_type = np.min_scalar_type(-int(qpd.lengths.max()) - 1)
    k = np.empty((len(columns.table), len(sites)), smallest_signed_type)
    for site, terms in enumerate(qpd_table.terms.values()):
        p = qpd.p[qpd.starts[site] : qpd.starts[site] + len(terms)]
        k[:, site] = _term_indices(columns.table, sites[site], terms, p, qpd_table.path)
    return indexed_samples(columns, qpd_table.qpd, k, qpd_table.weight_error, qpd_table.rescaling)


def indexed_samples(
    columns: SortedColumns, qpd: QPD, k: np.ndarray, weight_error: float, rescaling: float = 0.0
) -> IndexedSamples:
    """Return the instances of a table whose rows drew the terms k, [row, site].

    `weight_error` and `rescaling` say how the QPD was rounded, as they do in a `QPDTable`.
    """
    results, recorded = _read_numbers(columns)
    weight_gap = rescaling
    if (recorded.weight, recorded.sign, recorded.gamma) != (None, None, None):
        gap = recorded.cross_check(qpd.weights(k), weight_error)
        if recorded.weight is not None:  # the weights themselves show what the rescaling has done
            weight_gap = gap
    x, first_rows = average_by_instance(columns, results, k)
    return IndexedSamples(columns.observables, x, qpd, k[first_rows], weight_gap)


def _weighted_samples(columns: SortedColumns, gamma: float | None) -> WeightedSamples:
    results, recorded = _read_numbers(columns)
    weights = recorded.read_weights(gamma)
    _refuse_row_of_totals(columns.table, np.column_stack([weights, results]))
    x, first_rows = average_by_instance(columns, results, weights)
    return WeightedSamples(columns.observables, x, weights[first_rows])


def _read_numbers(columns: SortedColumns) -> tuple[Floats, WeightColumns]:
    """Return the results, [row, column], and the weights' columns. All must have the same decimal mark."""
    weights_and_gammas = columns.with_role(Role.WEIGHT) + columns.with_role(Role.GAMMA)
    numbers = columns.table.numbers(weights_and_gammas + columns.results)
    by_column = {column: numbers[:, position] for position, column in enumerate(weights_and_gammas)}
    return numbers[:, len(weights_and_gammas) :], WeightColumns(columns, by_column)


def _site_columns(table: Table, qpd_table: QPDTable) -> list[int]:
    header = Labels(table.header)
    sites_by_column: dict[int, str] = {}
    for site in qpd_table.terms:
        column = header.find(site)
        if column is None or column in sites_by_column:
            raise ValueError(
                f"{table.path} has no column that belongs to the site {quote(site)} of {qpd_table.path} "
                "alone. Spell each site the same way everywhere in both files."
            )
        sites_by_column[column] = site
    return list(sites_by_column)


def _term_indices(table: Table, column: int, terms: list[str], p: Floats, qpd_path: FilePath) -> Integers:
    """Return the index of the term that each row drew at one site, whose `terms` have the probabilities p."""
    cells, labels = table.labels(column), Labels(terms)
    indices = {}
    for cell in dict.fromkeys(cells):
        index = labels.find(cell)
        if index is None or p[index] == 0:
            if index is None:
                problem = f"is no term of this site in {qpd_path}, which has {quote_all(terms)}"
            else:
                problem = f"has p = 0 in {qpd_path}, so it cannot have been drawn"
            raise ValueError(f"{table.place(cells.index(cell), column)}: {quote(cell)} {problem}.")
        indices[cell] = index
    return np.fromiter(map(indices.__getitem__, cells), np.int32, len(cells))


def _refuse_sites_outside_qpd(
    table: Table, sites: Collection[int], qpd_table: QPDTable, wanted: Sequence[str]
) -> None:
    """Refuse a column that holds the terms of a site which the QPD lacks, as every weight then would."""
    terms = {term for site_terms in qpd_table.terms.values() for term in site_terms}
    wanted_keys = {label_key(name) for entry in wanted for name in (entry, *entry.split(","))}
    for column, name in enumerate(table.header):
        if column in sites or label_key(name) in wanted_keys or role_of_name(name):
            continue
        cells = table.columns[column]
        message = (
            f"{table.path}: the column {quote(name)} holds term labels, but is no site of {qpd_table.path}. "
            "Add that site to the QPD, or remove the column."
        )
        if table.is_text(column):
            # A site may have terms that no other has, but most of its draws are a common one, such as I.
            if not is_name_of_observables(name) and sum(cell in terms for cell in cells) > len(cells) / 2:
                raise ValueError(message)
        elif terms.issuperset(cells):
            raise ValueError(f"{message} If it holds results, ask for it with --observables.")


def _refuse_row_of_totals(table: Table, values: Floats) -> None:
    """Refuse a last row of sums without a label, which would pass for an instance with a huge weight.

    `values` is [row, column], with the weights first.
    """
    above, last = values[:-1], values[-1]
    has_largest_weight = len(above) > 1 and abs(last[0]) > np.abs(above[:, 0]).max()
    if has_largest_weight and np.allclose(above.sum(axis=0), last, 1e-3):
        raise ValueError(f"{table.row_place(-1)}: this row is the sum of the others. Remove it.")
