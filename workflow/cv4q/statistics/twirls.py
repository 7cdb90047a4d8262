"""Recognises results whose signs still follow the measurement twirl of a batch.

A batch inverts random bits before they are read, and only it can undo that. Plain counts or numbers do not
say that they are a batch's. But `Batch.k` leaves its twirl's signs here, so that an estimate with that k, or
with a copy of it, can compare them with the results. Sound results are independent of those signs.
"""

from collections import deque
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Floats, row_blocks
from cv4q.statistics.plausibility import ALARM

TWIRL_REMEDY = "Only that batch can undo its twirl: give the results to batch.add or batch.estimate."
_MOST_BATCHES = 64  # whose twirls are remembered
_MOST_SERIES = 256  # so many rows of results are enough to show a twirl


class _Twirl(NamedTuple):
    batch: Hashable  # the batch's identity
    sites: int  # the columns of the batch's k
    negated: list[Booleans]  # tables [Pauli, run] of whether the twirl negates that Pauli in that run


# Readers go through a copy, since another thread may add a twirl meanwhile.
_recent: deque[_Twirl] = deque(maxlen=_MOST_BATCHES)


def remember_twirl(batch: Hashable, sites: int, negated: Callable[[], Iterable[Booleans]]) -> None:
    """Keep a batch's signs for `check_twirl_is_undone`. `negated` is called only if `batch` is new."""
    if all(twirl.batch != batch for twirl in list(_recent)):
        _recent.append(_Twirl(batch, sites, list(negated())))


def check_twirl_is_undone(sites: int, results: Floats) -> None:
    """Refuse `results[series, instance]`, of a k with so many sites, if they follow a remembered twirl.

    With random signs s, the sum Σ s·x is sub-Gaussian with the variance Σ x², whatever x is. A lopsided
    readout leaves a trace of the signs after they have been undone, so they must explain more than a
    constant sign does.
    """
    instances = results.shape[1]
    tables = []
    for twirl in list(_recent):
        if twirl.sites == sites:
            tables += [
                table[:, :instances] for table in twirl.negated if table.size and table.shape[1] >= instances
            ]
    if not tables or not results.size:
        return
    # Each series is scaled to a norm of 1, in two steps so that its squares stay in range.
    series = results[:_MOST_SERIES]
    series = series / np.maximum(np.abs(series).max(axis=1, keepdims=True), 1e-300)
    series /= np.maximum(np.linalg.norm(series, axis=1, keepdims=True), 1)
    largest_overlap = 0.0
    for table in tables:
        for rows in row_blocks(*table.shape):
            signs = 1.0 - 2 * table[rows]
            largest_overlap = max(largest_overlap, np.abs(signs @ series.T).max())
    comparisons = 2 * len(series) * sum(map(len, tables))
    is_beyond_chance = largest_overlap**2 / 2 > ALARM + np.log(comparisons)
    if is_beyond_chance and largest_overlap > np.abs(series.sum(axis=1)).max():
        raise ValueError(
            "These results are of a batch's circuits: their signs follow the bits that its twirl inverted "
            f"before they were read. {TWIRL_REMEDY}"
        )
