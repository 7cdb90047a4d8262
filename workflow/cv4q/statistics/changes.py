"""Finds a stretch of consecutive runs whose results differ from the others', in their mean or their spread.

Independent runs are exchangeable: every order of their results is as likely as any other. If a stretch lies
above the mean, the rest lies below it, and Hoeffding's inequality limits the chance of each by the results'
variance and range. That holds for rare outliers too, where a t-test would raise false alarms all the time.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers, row_blocks
from cv4q.statistics.plausibility import divergence

_BLOCKS = 128  # a stretch is made of whole ones
_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)  # in blocks
_ROUNDING = 1e-9


class Change(NamedTuple):
    evidence: float  # about −log of its chance among exchangeable runs, with all that was tried counted in
    first: int  # run of the stretch
    last: int


NO_CHANGE = Change(-math.inf, 0, 0)


def strongest_change(tables: Iterable[Floats]) -> Change:
    """In the mean of any row of these tables, each [series, run]. Evidence below 0 may be left out."""
    best, tried = NO_CHANGE, 0
    for table in tables:
        for rows in row_blocks(len(table), max(table.shape[1], 8 * _BLOCKS)):
            found, count = _scan(table[rows])
            best, tried = max(best, found), tried + count
    return best._replace(evidence=best.evidence - math.log(tried or 1))


def _scan(series: Floats) -> tuple[Change, int]:
    """With the number of series that vary, which is not counted in yet."""
    n = series.shape[1]
    bounds, starts, stops, lengths, shares = _stretches(n)
    deviations = series - series.mean(axis=1, keepdims=True)
    variances = np.einsum("si,si->s", deviations, deviations) / n
    varies = variances > (_ROUNDING * series[:, 0]) ** 2 + 1e-280
    scales = np.sqrt(np.where(varies, variances, np.inf))
    running = np.zeros((len(bounds), len(series)))
    np.cumsum(np.add.reduceat(deviations, bounds[:-1], axis=1).T / scales, axis=0, out=running[1:])
    sums, spreads = running.take(stops, axis=0), lengths * (1 - lengths / n)
    sums -= running.take(starts, axis=0)
    # Few sums are unusual even by the normal law, and only those are worth the logarithms.
    unusual = np.flatnonzero(np.abs(sums) > np.sqrt(-2 * spreads * np.log(shares))[:, None])
    stretch, row = np.divmod(unusual, len(series))
    if not len(row):
        return NO_CHANGE, int(varies.sum())
    sums, lengths = sums[stretch, row], lengths[stretch]
    above, below = (deviations.max(axis=1) / scales)[row], -(deviations.min(axis=1) / scales)[row]
    inside, outside = np.where(sums > 0, [above, below], [below, above])
    evidence = np.log(shares[stretch])
    for count, reach in ((lengths, inside), (n - lengths, outside)):
        evidence += count * _rate(np.abs(sums) / count, reach)
    best = stretch[evidence.argmax()]
    change = Change(float(evidence.max()), int(bounds[starts[best]]), int(bounds[stops[best]]) - 1)
    return change, int(varies.sum())


def _rate(mean: Floats, reach: Floats) -> Floats:
    """Hoeffding's exponent for a mean of numbers up to `reach`, whose true mean is 0 and variance 1.

    It is that of the worst such numbers, which take only two values.
    """
    chance = 1 / (1 + reach * reach)
    return divergence(np.minimum(chance * (1 + mean * reach), 1), chance)


class _Stretches(NamedTuple):
    """None is over half of the runs, since the rest would be as good a test."""

    bounds: Integers  # of the blocks
    starts: Integers  # [stretch] among the bounds
    stops: Integers
    lengths: Integers  # in runs
    shares: Floats  # of the false alarms: each number of blocks has the same, so long stretches have more


@lru_cache(64)
def _stretches(runs: int) -> _Stretches:
    blocks = min(_BLOCKS, runs)
    sizes = np.array([*(size for size in _SIZES if size < blocks // 2), blocks // 2])
    by_size = [np.r_[0 : blocks - size : max(1, size // 4), blocks - size] for size in sizes]
    counts = np.array([len(starts) for starts in by_size])
    bounds, starts = np.arange(blocks + 1) * runs // blocks, np.concatenate(by_size)
    stops = starts + sizes.repeat(counts)
    return _Stretches(
        bounds, starts, stops, bounds[stops] - bounds[starts], 1 / (len(sizes) * counts.repeat(counts))
    )
