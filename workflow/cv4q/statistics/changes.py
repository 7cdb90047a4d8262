"""Finds a stretch of consecutive runs whose results differ from the others', in their mean or their spread.

Independent runs are exchangeable: every order of their results is as likely as any other. So the sum over a
stretch is that of a draw without replacement, and Bennett's inequality limits it by the results' own variance
and range. That holds for rare outliers too, where a t-test would raise false alarms all the time.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers, row_blocks

_BLOCKS = 128  # a stretch is made of whole ones
_LENGTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_ROUNDING = 1e-9


class Change(NamedTuple):
    evidence: float  # about −log of its chance among exchangeable runs, with all that was tried counted in
    first: int  # run of the stretch
    last: int


NO_CHANGE = Change(-math.inf, 0, 0)


def strongest_change(tables: Iterable[Floats]) -> Change:
    """In the mean of any row of these tables, each [series, run]. The cost is linear in their size."""
    best, tried = NO_CHANGE, 0
    for table in tables:
        for rows in row_blocks(len(table), max(table.shape[1], 8 * _BLOCKS)):
            found, count = _scan(table[rows])
            best, tried = max(best, found), tried + count
    return best._replace(evidence=best.evidence - math.log(tried or 1))


def _scan(series: Floats) -> tuple[Change, int]:
    """With the number of tests, which are not counted in yet."""
    n = series.shape[1]
    bounds, starts, stops = _stretches(n)
    deviations = series - series.mean(axis=1, keepdims=True)
    variances = np.einsum("si,si->s", deviations, deviations) / (n - 1)
    varies = variances > (_ROUNDING * np.abs(series[:, 0])) ** 2 + 1e-280
    if not varies.any():
        return NO_CHANGE, 0
    deviations = deviations[varies] / np.sqrt(variances[varies])[:, None]
    running = np.zeros((len(deviations), len(bounds)))
    np.cumsum(np.add.reduceat(deviations, bounds[:-1], axis=1), axis=1, out=running[:, 1:])
    sums, lengths = running[:, stops] - running[:, starts], bounds[stops] - bounds[starts]
    spread = lengths * (1 - lengths / n)
    # The most that one run can add to the sum, in its direction: by being inside, or by staying outside.
    above, below = deviations.max(axis=1)[:, None], -deviations.min(axis=1)[:, None]
    reach = np.where(sums > 0, above, below)
    reach = np.maximum(reach, (above + below - reach) * lengths / (n - lengths))
    u = reach * np.abs(sums) / spread
    evidence = (spread / reach**2 * ((1 + u) * np.log1p(u) - u)).max(axis=0)
    at = evidence.argmax()
    return Change(float(evidence[at]), int(bounds[starts[at]]), int(bounds[stops[at]]) - 1), sums.size


@lru_cache(64)
def _stretches(runs: int) -> tuple[Integers, Integers, Integers]:
    """The bounds of the blocks, and each stretch's first and last bound. None is over half of the runs."""
    blocks, pairs = min(_BLOCKS, runs), set()
    for length in (*(length for length in _LENGTHS if 2 * length < blocks), blocks // 2):
        starts = (*range(0, blocks - length, max(1, length // 4)), blocks - length)
        pairs.update((start, start + length) for start in starts)
    firsts, lasts = np.array(sorted(pairs)).T
    return np.arange(blocks + 1) * runs // blocks, firsts, lasts
