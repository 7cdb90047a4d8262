"""Reads a QPD from a table that has a row for each term of each site.

Its columns are site, term, the coefficient q and, optionally, the probability p with which the term is drawn.
"""

from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Booleans, Floats, Integers
from cv4q.files.samples.columns import Role, role_of_name
from cv4q.files.tables.cells import label_key, quote, quote_all, rounding_errors
from cv4q.files.tables.read import parse_table
from cv4q.files.tables.table import RequiredColumns, Table
from cv4q.notices import notify
from cv4q.opening import FilePath, read_bytes
from cv4q.statistics.qpd import QPD

_REQUIRED = RequiredColumns(["site", "term", "q"], "A QPD table has the columns site, term, q and maybe p.")
_NEGLIGIBLE_PROBABILITY = 1e-6
_LEAST_ROUNDED_DIGITS = 3  # shorter numbers, such as 0.9 and 0.25, are meant as they stand


@dataclass(frozen=True)
class QPDTable:
    """A QPD with the labels that its table gave it, and with what is known of the table's rounding."""

    path: FilePath
    qpd: QPD
    terms: dict[str, list[str]]  # each site's term labels, in the QPD's order
    weight_error: float  # how far, relatively, the table's rounding may move a weight
    rescaling: float  # how far, relatively, scaling each site's rounded p to a sum of 1 has moved a weight


def read_qpd(path: FilePath) -> QPDTable:
    """Read a QPD, and number its sites and terms in the order in which they first appear."""
    table = parse_table(read_bytes(path), path, _REQUIRED)
    rows_by_label = _rows_by_site_and_term(table)
    rows_of_sites = [list(rows.values()) for rows in rows_by_label.values()]
    site = np.empty(len(table), dtype=int)  # [row]
    for number, rows in enumerate(rows_of_sites):
        site[rows] = number

    q_column, p_column = table.column("q"), table.find("p")
    numbers = table.numbers([q_column] if p_column is None else [q_column, p_column])
    q = numbers[:, 0]
    _check_other_columns(table, q, len(rows_of_sites))
    q_errors = rounding_errors(table.columns[q_column], q, _LEAST_ROUNDED_DIGITS)
    gammas = np.bincount(site, np.abs(q))[site]
    _refuse_rows(table, gammas == 0, q_column, "every q of this site is 0, so every weight would be.")

    p_of_sites = None
    weight_error, rescaling = (q_errors / gammas).sum(), 0.0
    if p_column is not None:
        written_p = numbers[:, 1]
        p_errors = rounding_errors(table.columns[p_column], written_p, _LEAST_ROUNDED_DIGITS)
        p = _checked_probabilities(table, site, np.abs(q) / gammas, written_p, p_errors)
        if p is not None:
            p_of_sites = [p[rows] for rows in rows_of_sites]
            rescaling = float(np.abs(np.bincount(site, written_p) - 1).sum())
            nonzero = q != 0
            term_errors = q_errors[nonzero] / np.abs(q[nonzero]) + p_errors[nonzero] / p[nonzero]
            site_errors = np.zeros(len(rows_of_sites))
            np.maximum.at(site_errors, site[nonzero], term_errors)
            weight_error = site_errors.sum()
    qpd = QPD([q[rows] for rows in rows_of_sites], p_of_sites)
    terms = {site_label: list(rows) for site_label, rows in rows_by_label.items()}
    return QPDTable(path, qpd, terms, float(weight_error), rescaling)


def _refuse_rows(table: Table, is_wrong: Booleans, column: int, reason: str) -> None:
    if is_wrong.any():
        raise ValueError(f"{table.place(int(is_wrong.argmax()), column)}: {reason}")


def _rows_by_site_and_term(table: Table) -> dict[str, dict[str, int]]:
    rows: dict[str, dict[str, int]] = {}
    term_column = table.column("term")
    sites, terms = table.labels(table.column("site")), table.labels(term_column)
    for row, (site, term) in enumerate(zip(sites, terms, strict=True)):
        site_rows = rows.setdefault(site, {})
        if term in site_rows:
            raise ValueError(
                f"{table.place(row, term_column)}: site {quote(site)} has the term {quote(term)} on "
                f"{table.unit} {table.lines[site_rows[term]]} already."
            )
        site_rows[term] = row
    return rows


def _check_other_columns(table: Table, q: Floats, sites: int) -> None:
    """Refuse a column that the weights need but would not get, and name the others that are left out."""
    is_normalised = (q < 0).any() and np.abs(q).max() <= 1 and np.isclose(np.abs(q).sum(), sites, rtol=1e-3)
    unused = []
    for column, name in enumerate(table.header):
        if label_key(name) in ("site", "term", "q", "p") or table.is_index(column):
            continue
        if table.find("p") is None and label_key(name).startswith(("prob", "p_", "p ", "p(")):
            raise ValueError(
                f"{table.path}: if {quote(name)} holds the probabilities with which terms were drawn, "
                "name it 'p'. If not, remove it."
            )
        role = role_of_name(name)
        if role is Role.SIGN and (q >= 0).all() and len(set(table.columns[column])) > 1:
            raise ValueError(
                f"{table.path}: no q is negative, and the signs are in the column {quote(name)}, which is "
                "not read. Give q its sign, and remove that column."
            )
        if role is Role.GAMMA and is_normalised:
            raise ValueError(
                f"{table.path}: |q| sums to 1 at each site, and γ is in the column {quote(name)}, which is "
                "not read. Multiply q by its site's γ, and remove that column."
            )
        unused.append(name)
    if unused:
        notify(f"{table.path}: ignoring {quote_all(unused)}.", "unused-input")


def _checked_probabilities(
    table: Table, site: Integers, default_p: Floats, p: Floats, p_errors: Floats
) -> Floats | None:
    """Return p scaled to a sum of 1 at each site, or None if it is `default_p` apart from rounding.

    All arrays are [row]. `default_p` is |q| normalised, and `p_errors` bounds the rounding of p.
    """
    column = table.column("p")
    _refuse_rows(table, p < 0, column, "a probability cannot be negative.")
    is_never_drawn = (p == 0) & (default_p > 0)
    _refuse_rows(table, is_never_drawn, column, "p is 0 where q is not, which would bias every estimate.")
    sums = np.bincount(site, p)[site]
    has_wrong_sum = np.abs(sums - 1) > np.bincount(site, p_errors)[site] + _NEGLIGIBLE_PROBABILITY
    if has_wrong_sum.any():
        row = int(has_wrong_sum.argmax())
        name = table.columns[table.column("site")][row]
        raise ValueError(
            f"{table.place(row, column)}: p of site {quote(name)} sums to {sums[row]:.9g}, not 1."
        )

    # The tolerance is twice the error of p, since q is usually rounded with it.
    if np.all(np.abs(p - default_p) <= 2 * p_errors) and np.array_equal(p == 0, default_p == 0):
        if np.abs(p - default_p).sum() > _NEGLIGIBLE_PROBABILITY:
            notify(
                f"{table.path}: p looks like |q| normalised and then rounded, so the unrounded values are "
                "used. If terms were drawn with p exactly as written, add zeros to its digits.",
                "rounded-numbers",
            )
        return None
    largest_miss = np.abs(sums - 1).max()
    if largest_miss > _NEGLIGIBLE_PROBABILITY:
        notify(
            f"{table.path}: p is rounded, and misses a sum of 1 by up to {largest_miss:.1g}. It was scaled "
            "to fit; write p with all its digits.",
            "rounded-numbers",
        )
    return p / sums
