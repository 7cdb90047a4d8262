"""Reads a QPD from a table with the columns site, term, q and, optionally, p."""

from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.files.samples.roles import Role, role
from cv4q.files.tables.cells import label_key, listing, quoted, rounding_errors
from cv4q.files.tables.read import read_table
from cv4q.files.tables.table import Table, is_index
from cv4q.notices import notify
from cv4q.opening import FilePath
from cv4q.statistics.qpd import QPD

_NEGLIGIBLE = 1e-6
_ROUNDED_DIGITS = 3  # shorter numbers, such as 0.9 and 0.25, are meant as they stand


@dataclass(frozen=True)
class LabelledQPD:
    path: FilePath
    qpd: QPD
    terms: dict[str, list[str]]  # each site's term labels, in the QPD's order
    weight_error: float  # how far, relatively, the table's rounding may move a weight
    rescaling: float  # how far, relatively, scaling each site's rounded p to a sum of 1 has moved a weight


def read_qpd(path: FilePath) -> LabelledQPD:
    """Sites and terms are numbered in the order in which they first appear."""
    table = read_table(path, ["site", "term", "q"], "A QPD table has the columns site, term, q and maybe p.")
    rows = _rows(table)
    columns = [column for name in ("q", "p") if (column := table.find(name)) is not None]
    values = table.numbers(columns).T
    _check_other_columns(table, values[0])
    errors = [
        rounding_errors(table.cells(c), v, _ROUNDED_DIGITS) for c, v in zip(columns, values, strict=True)
    ]

    site = np.empty(len(table), dtype=int)
    for number, terms in enumerate(rows.values()):
        site[list(terms.values())] = number
    q = values[0]
    gammas = np.bincount(site, np.abs(q))[site]
    for row in np.flatnonzero(gammas == 0)[:1]:
        raise ValueError(
            f"{table.place(row, columns[0])}: every q of this site is 0, so every weight would be."
        )
    p = _probabilities(table, site, np.abs(q) / gammas, values[1], errors[1]) if len(columns) == 2 else None

    if p is None:
        weight_error, rescaling = (errors[0] / gammas).sum(), 0.0
    else:
        rescaling = float(np.abs(np.bincount(site, values[1]) - 1).sum())
        worst = np.zeros(len(rows))
        np.maximum.at(
            worst, site[q != 0], errors[0][q != 0] / np.abs(q[q != 0]) + errors[1][q != 0] / p[q != 0]
        )
        weight_error = worst.sum()
    by_site = [list(terms.values()) for terms in rows.values()]
    qpd = QPD(
        [q[site_rows] for site_rows in by_site],
        None if p is None else [p[site_rows] for site_rows in by_site],
    )
    labels = {name: list(terms) for name, terms in rows.items()}
    return LabelledQPD(path, qpd, labels, float(weight_error), rescaling)


def _rows(table: Table) -> dict[str, dict[str, int]]:
    """The row of each site's each term."""
    rows: dict[str, dict[str, int]] = {}
    term_column = table.column("term")
    labels = zip(table.labels(table.column("site")), table.labels(term_column), strict=True)
    for row, (site, term) in enumerate(labels):
        if (first := rows.setdefault(site, {}).setdefault(term, row)) != row:
            raise ValueError(
                f"{table.place(row, term_column)}: site {quoted(site)} has the term {quoted(term)} on "
                f"{table.unit} {table.lines[first]} already."
            )
    return rows


def _check_other_columns(table: Table, q: Floats) -> None:
    """Refuse a column that the weights need but would not get, and name the others that are left out."""
    others = [
        name
        for column, name in enumerate(table.header)
        if label_key(name) not in ("site", "term", "q", "p") and not is_index(table, column)
    ]
    sites = len(set(table.labels(table.column("site"))))
    is_normalised = (q < 0).any() and np.abs(q).max() <= 1 and np.isclose(np.abs(q).sum(), sites, rtol=1e-3)
    for name in others:
        if table.find("p") is None and label_key(name).startswith(("prob", "p_", "p ", "p(")):
            raise ValueError(
                f"{table.path}: if {quoted(name)} holds the probabilities with which terms were drawn, "
                "name it 'p'. If not, remove it."
            )
        cells = table.cells(table.header.index(name))
        if role(name) is Role.SIGN and (q >= 0).all() and len(set(cells)) > 1:
            raise ValueError(
                f"{table.path}: no q is negative, and the signs are in the column {quoted(name)}, which is "
                "not read. Give q its sign, and remove that column."
            )
        if role(name) is Role.GAMMA and is_normalised:
            raise ValueError(
                f"{table.path}: |q| sums to 1 at each site, and γ is in the column {quoted(name)}, which is "
                "not read. Multiply q by its site's γ, and remove that column."
            )
    if others:
        notify(f"{table.path}: ignoring {listing(others)}.", "unused-input")


def _probabilities(table: Table, site: Integers, default: Floats, p: Floats, errors: Floats) -> Floats | None:
    """The checked p, or None if it is the default, |q| normalised, apart from rounding."""
    column = table.column("p")
    for wrong, reason in (
        (p < 0, "a probability cannot be negative."),
        ((p == 0) & (default > 0), "p is 0 where q is not, which would bias every estimate."),
    ):
        for row in np.flatnonzero(wrong)[:1]:
            raise ValueError(f"{table.place(row, column)}: {reason}")
    sums = np.bincount(site, p)[site]
    for row in np.flatnonzero(np.abs(sums - 1) > np.bincount(site, errors)[site] + _NEGLIGIBLE)[:1]:
        name = table.cells(table.column("site"))[row]
        raise ValueError(
            f"{table.place(row, column)}: p of site {quoted(name)} sums to {sums[row]:.9g}, not 1."
        )

    # Twice the error of p, since q is usually rounded with it.
    if np.all(np.abs(p - default) <= 2 * errors) and np.array_equal(p == 0, default == 0):
        if np.abs(p - default).sum() > _NEGLIGIBLE:
            notify(
                f"{table.path}: p looks like |q| normalised and then rounded, so the unrounded values are "
                "used. If terms were drawn with p exactly as written, add zeros to its digits.",
                "rounded-numbers",
            )
        return None
    if (worst := np.abs(sums - 1).max()) > _NEGLIGIBLE:
        notify(
            f"{table.path}: p is rounded, and misses a sum of 1 by up to {worst:.1g}. It was scaled to fit; "
            "write p with all its digits.",
            "rounded-numbers",
        )
    return p / sums
