"""Sums over measured shots: how often each outcome came, its parities, and observables' means and variances.

An outcome is an integer whose bit i is 1 where qubit i read −1.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from cv4q.arrays import Floats, Integers, row_blocks
from cv4q.quantum.paulis.observables import Observable

_BITS_AT_ONCE = 5  # how many bits one matrix product of the Walsh-Hadamard transform handles


def outcome_counts(outcomes: Integers, states: int) -> Floats:
    """Count outcomes [instance, shot], which are all below `states`, into [instance, outcome]."""
    counts = np.empty((len(outcomes), states))
    for rows in row_blocks(*outcomes.shape):
        block = outcomes[rows]
        cells = np.add(block, states * np.arange(len(block))[:, None], dtype=np.int64, casting="unsafe")
        counts[rows] = np.bincount(cells.ravel(), minlength=states * len(block)).reshape(-1, states)
    return counts


def parity_sums(weights: Floats) -> Floats:
    """Sum the outcomes' weights for every choice of bits, negating those where an odd number of them is set.

    This is the Walsh-Hadamard transform: [outcome, ...] → [chosen bits, ...].

    >>> parity_sums(np.array([5.0, 1, 2, 0]))
    array([8., 6., 4., 2.])
    """
    sums = weights
    transformed = 1  # 2 to the number of bits that are done
    while transformed < len(weights):
        size = min(1 << _BITS_AT_ONCE, len(weights) // transformed)
        sums = _hadamard_matrix(size) @ sums.reshape(transformed, size, -1)
        transformed *= size
    return sums.reshape(weights.shape)


@cache
def _hadamard_matrix(size: int) -> Floats:
    return 1.0 - 2 * (np.bitwise_count(np.arange(size)[:, None] & np.arange(size)) & 1)


def shot_moments(observables: Sequence[Observable], outcomes: Integers) -> tuple[Floats, Floats]:
    """Return the mean and the sample variance over shots, each [instance, observable].

    `outcomes` are integers [instance, shot] or booleans [instance, shot, qubit]. The variance of a single
    shot is NaN.
    """
    instances, shots = outcomes.shape[:2]
    table = _value_table(observables, outcomes)
    means, squared_deviations = np.zeros((2, instances, len(observables)))
    for rows in row_blocks(instances, outcomes[0].size):
        # Summing differences from one value keeps a constant observable's mean exact and its variance 0.
        if table is None:
            origins, sums, square_sums = _sums_shot_by_shot(observables, outcomes[rows])
        else:
            origins, sums, square_sums = _sums_from_counts(table, outcomes[rows])
        means[rows] = origins + sums / shots
        squared_deviations[rows] = square_sums - sums**2 / shots
    degrees_of_freedom = shots - 1 if shots != 1 else np.nan
    return means, np.maximum(squared_deviations, 0) / degrees_of_freedom


def _value_table(observables: Sequence[Observable], outcomes: Integers) -> Floats | None:
    """Return the values [observable, outcome], or None if there are too many outcomes to gain by a table."""
    if outcomes.ndim != 2:
        return None
    states = int(outcomes.max()) + 1
    if states > 4 * outcomes.shape[1]:
        return None
    return np.stack([observable.values(np.arange(states)) for observable in observables])


def _sums_from_counts(table: Floats, outcomes: Integers) -> tuple[Floats, Floats, Floats]:
    """Return what `_sums_shot_by_shot` does, from the values `table[observable, outcome]`."""
    counts = outcome_counts(outcomes, table.shape[1])
    origins = table[:, 0]
    differences = table.T - origins
    return origins, counts @ differences, counts @ differences**2


def _sums_shot_by_shot(
    observables: Sequence[Observable], outcomes: Integers
) -> tuple[Floats, Floats, Floats]:
    """Return an origin [observable], and the sums of the differences from it and of their squares.

    The sums run over shots, and are [instance, observable].
    """
    if outcomes.ndim == 2:
        outcomes = outcomes.astype(np.int64)
    origins = np.empty(len(observables))
    sums, square_sums = np.empty((2, len(outcomes), len(observables)))
    for column, observable in enumerate(observables):
        differences = observable.values(outcomes)
        origins[column] = differences.flat[0]
        differences -= origins[column]
        sums[:, column] = differences.sum(axis=1)
        square_sums[:, column] = (differences * differences).sum(axis=1)
    return origins, sums, square_sums
