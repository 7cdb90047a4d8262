"""All products of some qubits' results at once, from how often each outcome came."""

from functools import cache

import numpy as np

from cv4q.arrays import Floats, Integers, row_blocks

_BITS_AT_ONCE = 5


def outcome_counts(outcomes: Integers, states: int) -> Floats:
    """[instance, shot] → [instance, outcome]"""
    counts = np.empty((len(outcomes), states))
    for rows in row_blocks(*outcomes.shape):
        block = outcomes[rows]
        cells = np.add(block, states * np.arange(len(block))[:, None], dtype=np.int64, casting="unsafe")
        counts[rows] = np.bincount(cells.ravel(), minlength=states * len(block)).reshape(-1, states)
    return counts


def parity_sums(weights: Floats) -> Floats:
    """Σ over outcomes of the weight, negated if an odd number of the chosen bits is set.

    This is the Walsh-Hadamard transform: [outcome, ...] → [chosen bits, ...].

    >>> parity_sums(np.array([5.0, 1, 2, 0]))
    array([8., 6., 4., 2.])
    """
    sums, done = weights, 1
    while done < len(weights):
        size = min(1 << _BITS_AT_ONCE, len(weights) // done)
        sums, done = _signs(size) @ sums.reshape(done, size, -1), done * size
    return sums.reshape(weights.shape)


@cache
def _signs(size: int) -> Floats:
    return 1.0 - 2 * (np.bitwise_count(np.arange(size)[:, None] & np.arange(size)) & 1)
