"""Reads the table of `cv4q estimate`: a row per instance, with its terms or its weight, and its results."""

import warnings
from collections.abc import Collection

import numpy as np

from cv4q.files.cells import Labels, label_key, listing, quoted, rounding_errors
from cv4q.files.qpd_table import LabelledQPD
from cv4q.files.recorded import IndexedSamples, WeightedSamples, cross_check
from cv4q.files.table import Table, is_index, read_table
from cv4q.files.text import FilePath
from cv4q.statistics.public import inner
from cv4q.statistics.validation import Floats, Integers

_MULTIPLICITIES = {"count", "counts", "multiplicity", "frequency", "occurrences", "repeats"}


def read_weighted_samples(path: FilePath) -> WeightedSamples:
    table = read_table(path, ["weight"], "If it has a column per site instead, give the QPD with --qpd.")
    weight = table.column("weight")
    observables = _observables(table, {weight}, None)
    values = table.numbers([weight, *observables])
    _refuse_totals(table, values)
    return WeightedSamples([table.header[column] for column in observables], values[:, 1:], values[:, 0])


def read_indexed_samples(path: FilePath, source: LabelledQPD) -> IndexedSamples:
    table = read_table(path, list(source.terms), f"It needs a column for each site of {source.path}.")
    sites = _site_columns(table, source)
    k = np.empty((len(table), len(sites)), np.min_scalar_type(-int(inner(source.qpd).lengths.max()) - 1))
    for site, (column, terms) in enumerate(zip(sites, source.terms.values(), strict=True)):
        start = inner(source.qpd).starts[site]
        k[:, site] = _indices(
            table, column, terms, inner(source.qpd).p[start : start + len(terms)], source.path
        )

    weight = [column for column in [table.find("weight")] if column is not None and column not in sites]
    observables = _observables(table, {*sites, *weight}, source)
    values = table.numbers([*weight, *observables])
    for column in weight:
        rounding = rounding_errors(table.cells(column)[:1000], values[:, 0], least_digits=2)
        computed = source.qpd.weights(k)
        cross_check(
            values[:, 0], computed, rounding, source.weight_error, lambda r: table.place(r, weight[0])
        )
    return IndexedSamples([table.header[c] for c in observables], values[:, len(weight) :], source.qpd, k)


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


def _observables(table: Table, used: Collection[int], source: LabelledQPD | None) -> list[int]:
    """Every other column, apart from row numbers and remarks."""
    others = [column for column in range(len(table.header)) if column not in used]
    if source:
        _check_for_lost_sites(table, others, source)
    observables = [column for column in others if not table.is_text(column)]
    if len(observables) > 1 or (observables and label_key(table.header[observables[0]]) != "x"):
        observables = [column for column in observables if not is_index(table, column)]
    if not observables:
        raise ValueError(
            f"{table.path} has no observable: it needs a column of numbers with each instance's result."
            + (f" {listing([table.header[c] for c in others])}: text or row numbers." if others else "")
        )
    if ignored := [table.header[column] for column in sorted({*others} - {*observables})]:
        warnings.warn(f"{table.path}: ignoring {listing(ignored)} (text or row numbers).", stacklevel=1)
    for column in others:
        if label_key(table.header[column]) == "instance" and len(set(table.cells(column))) < len(table):
            warnings.warn(
                f"{table.path}: the column {quoted(table.header[column])} has repeats. If an instance has "
                "several rows, such as one per shot, the error bar is too small: average them into one.",
                stacklevel=1,
            )
    for name in (table.header[column] for column in observables):
        if label_key(name) in _MULTIPLICITIES:
            warnings.warn(
                f"{table.path}: {quoted(name)} is read as an observable. If it counts merged instances, the "
                "estimate is wrong: each instance needs a row, and a result, of its own.",
                stacklevel=1,
            )
    return observables


def _check_for_lost_sites(table: Table, others: list[int], source: LabelledQPD) -> None:
    """A site that the QPD table lacks would drop out of every weight."""
    terms = {term for own in source.terms.values() for term in own}
    for column in others:
        if terms.issuperset(table.cells(column)):
            finding = (
                f"{table.path}: the column {quoted(table.header[column])} holds only term labels, but is no "
                f"site of {source.path}."
            )
            if table.is_text(column):
                raise ValueError(f"{finding} Add that site to the QPD, or remove the column.")
            warnings.warn(
                f"{finding} It is read as an observable; if it is a site, the estimates are wrong.",
                stacklevel=1,
            )


def _refuse_totals(table: Table, values: Floats) -> None:
    """A row of sums without a label would pass for an instance with a huge weight."""
    above, last = values[:-1], values[-1]
    if (
        len(above) > 1
        and abs(last[0]) > np.abs(above[:, 0]).max()
        and np.allclose(above.sum(axis=0), last, 1e-3)
    ):
        raise ValueError(
            f"{table.path}, line {table.lines[-1]}: this row is the sum of the others. Remove it."
        )
