"""The covariance of several observables' estimates, whose diagonal is their variances.

Each source of error gives a correlation between the observables, and each observable a size. So whatever
widens an error bar, such as a floor, is as correlated as the error that it widens.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cv4q.arrays import Floats
from cv4q.statistics.fits import Fit

MAX_OBSERVABLES = 4096  # past which none is worked out

# For each observable, the coefficient of each of its terms, by a name that all observables share
Coefficients = Sequence[Mapping[Any, float]]


def covariance_of_plain(variances: Floats, spread: Floats) -> Floats | None:
    """From `spread[instance, observable]`, the results whose mean each estimate is."""
    if not 1 < len(variances) <= MAX_OBSERVABLES:
        return None
    return _correlated(variances, (spread - spread.mean(axis=0)).T)


def covariance_of_fits(fits: Sequence[Fit], coefficients: Coefficients) -> Floats | None:
    """Their shared errors must still be apart."""
    if not 1 < len(fits) <= MAX_OBSERVABLES:
        return None
    return sum(itertools.starmap(_correlated, _by_source(fits, coefficients)), np.zeros((len(fits),) * 2))


def _correlated(variances: Floats, moves: Floats) -> Floats:
    """With these variances, and the correlation of `moves[observable, independent part]`."""
    largest = np.maximum(moves.max(axis=1, initial=0), -moves.min(axis=1, initial=0))
    units = moves / np.where(largest > 0, largest, 1)[:, None]
    units *= np.sqrt(variances / np.maximum(np.einsum("op,op->o", units, units), 1))[:, None]
    covariance = units @ units.T
    np.fill_diagonal(covariance, variances)
    return covariance


def _by_source(fits: Sequence[Fit], coefficients: Coefficients) -> Iterator[tuple[Floats, Floats]]:
    yield np.array([fit.variance for fit in fits]), _rows([fit.scaled_spread for fit in fits])
    for source in dict.fromkeys(source for fit in fits for source in fit.shared):
        tables = [fit.shared.get(source, np.zeros((0, 0))) for fit in fits]
        moves = _rows([table.sum(axis=0) for table in tables])
        variances = np.einsum("op,op->o", moves, moves)
        yield variances, _by_term(tables, coefficients) if source.is_of_each_term else moves


def _by_term(tables: Sequence[Floats], coefficients: Coefficients) -> Floats:
    """[observable, distinct term] the size of its error, with its coefficient's sign."""
    names = dict.fromkeys(name for terms in coefficients for name in terms)
    numbers, moves = {name: n for n, name in enumerate(names)}, np.zeros((len(tables), len(names)))
    for row, table, terms in zip(moves, tables, coefficients, strict=True):
        if table.shape[0]:
            sizes = np.sqrt((table * table).sum(axis=1))
            row[[numbers[name] for name in terms]] = np.copysign(sizes, list(terms.values()))
    return moves


def _rows(vectors: Sequence[Floats]) -> Floats:
    """An empty one stands for zeros."""
    table = np.zeros((len(vectors), max(map(len, vectors))))
    for row, vector in zip(table, vectors, strict=True):
        row[: len(vector)] = vector
    return table
