"""The covariance of several observables' estimates, whose diagonal is their variances.

Each source of error gives a correlation between the observables, and each observable a size. So whatever
widens an error bar, such as a floor, is as correlated as the error that it widens.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cv4q.arrays import Floats
from cv4q.statistics.fits import ErrorSource, Fit

MAX_OBSERVABLES = 4096  # past which no covariance is worked out

# For each observable, the coefficient of each of its terms, by a key that all observables share.
Coefficients = Sequence[Mapping[Any, float]]


def covariance_of_spreads(variances: Floats, spread: Floats) -> Floats | None:
    """Return the covariance of estimates that are the means of `spread[instance, observable]`.

    A single observable has None, and so do too many.
    """
    if not 1 < len(variances) <= MAX_OBSERVABLES:
        return None
    return _covariance(variances, (spread - spread.mean(axis=0)).T)


def covariance_of_fits(fits: Sequence[Fit], coefficients: Coefficients) -> Floats | None:
    """Return the covariance of one fit per observable, whose shared errors are not yet in their variances.

    A single observable has None, and so do too many.
    """
    if not 1 < len(fits) <= MAX_OBSERVABLES:
        return None
    sampling_variances = np.array([fit.variance for fit in fits])
    covariance = _covariance(sampling_variances, _padded_rows([fit.scaled_spread for fit in fits]))
    for source in dict.fromkeys(source for fit in fits for source in fit.shared):
        covariance += _shared_covariance(source, fits, coefficients)
    return covariance


def _shared_covariance(source: ErrorSource, fits: Sequence[Fit], coefficients: Coefficients) -> Floats:
    """Return the part of the covariance that comes from one shared error."""
    tables = [fit.shared.get(source, np.zeros((0, 0))) for fit in fits]
    moves = _padded_rows([table.sum(axis=0) for table in tables])
    variances = np.einsum("op,op->o", moves, moves)
    if source.is_of_each_term:
        moves = _moves_by_term(tables, coefficients)
    return _covariance(variances, moves)


def _covariance(variances: Floats, moves: Floats) -> Floats:
    """Return the covariance that has these variances, and the correlation of the rows of `moves`.

    `moves[observable, part]` is how far each independent part of an error moves each observable.
    """
    # Each row is first scaled to at most 1, so that its squares stay in range.
    largest = np.maximum(moves.max(axis=1, initial=0), -moves.min(axis=1, initial=0))
    scaled = moves / np.where(largest > 0, largest, 1)[:, None]
    scaled *= np.sqrt(variances / np.maximum(np.einsum("op,op->o", scaled, scaled), 1))[:, None]
    covariance = scaled @ scaled.T
    np.fill_diagonal(covariance, variances)
    return covariance


def _moves_by_term(tables: Sequence[Floats], coefficients: Coefficients) -> Floats:
    """Return the size of each term's error with its coefficient's sign, [observable, distinct term]."""
    keys = dict.fromkeys(key for terms in coefficients for key in terms)
    columns = {key: column for column, key in enumerate(keys)}
    moves = np.zeros((len(tables), len(keys)))
    for row, table, terms in zip(moves, tables, coefficients, strict=True):
        if table.shape[0]:
            sizes = np.sqrt((table * table).sum(axis=1))
            row[[columns[key] for key in terms]] = np.copysign(sizes, list(terms.values()))
    return moves


def _padded_rows(vectors: Sequence[Floats]) -> Floats:
    """Stack the vectors as rows. An empty one becomes a row of zeros."""
    table = np.zeros((len(vectors), max(map(len, vectors))))
    for row, vector in zip(table, vectors, strict=True):
        row[: len(vector)] = vector
    return table
