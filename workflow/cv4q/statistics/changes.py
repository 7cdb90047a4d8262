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

_BLOCKS = 128  # the runs are cut into so many, and a stretch is made of whole blocks
_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)  # of the stretches, in blocks
_ROUNDING = 1e-9


class Change(NamedTuple):
    """A stretch of runs that differs from the others."""

    evidence: float  # about −log of its chance among exchangeable runs, with all that was tried counted in
    first: int  # the stretch's first run
    last: int


NO_CHANGE = Change(-math.inf, 0, 0)


class _Stretches(NamedTuple):
    """The stretches that are tried. Each has at most half of the runs, since the rest is as good a test."""

    bounds: Integers  # the first run of each block, and then the number of runs
    starts: Integers  # [stretch] its first block
    stops: Integers  # [stretch] the block after its last
    lengths: Integers  # [stretch] in runs
    # [stretch] its share of the false alarms. Each size has the same share, so a long stretch has more.
    shares: Floats


def strongest_change(tables: Iterable[Floats]) -> Change:
    """Find the clearest change in the mean of any row of these tables, each [series, run].

    A change whose evidence is below 0 may be missed.
    """
    strongest, series_tried = NO_CHANGE, 0
    for table in tables:
        for rows in row_blocks(len(table), max(table.shape[1], 8 * _BLOCKS)):
            change, varying_series = _scan(table[rows])
            strongest = max(strongest, change)
            series_tried += varying_series
    return strongest._replace(evidence=strongest.evidence - math.log(series_tried or 1))


def _scan(series: Floats) -> tuple[Change, int]:
    """Return the clearest change in `series[series, run]`, and how many of the series vary.

    The change's evidence does not yet allow for that number.
    """
    n = series.shape[1]
    bounds, starts, stops, lengths, shares = _stretches(n)
    deviations = series - series.mean(axis=1, keepdims=True)
    variances = np.einsum("si,si->s", deviations, deviations) / n
    varies = variances > (_ROUNDING * series[:, 0]) ** 2 + 1e-280
    scales = np.sqrt(np.where(varies, variances, np.inf))

    running_sums = np.zeros((len(bounds), len(series)))
    np.cumsum(np.add.reduceat(deviations, bounds[:-1], axis=1).T / scales, axis=0, out=running_sums[1:])
    sums = running_sums.take(stops, axis=0)  # [stretch, series] in standard deviations of one run
    sums -= running_sums.take(starts, axis=0)

    # Few sums are large even by the normal law, and only those are worth the logarithms.
    sum_variances = lengths * (1 - lengths / n)
    is_large = np.abs(sums) > np.sqrt(-2 * sum_variances * np.log(shares))[:, None]
    stretch, row = np.divmod(np.flatnonzero(is_large), len(series))
    if not len(row):
        return NO_CHANGE, int(varies.sum())
    sums, lengths = sums[stretch, row], lengths[stretch]

    # A reach is how far a single result lies from the mean at most, on the side to which a sum points.
    reach_above = (deviations.max(axis=1) / scales)[row]
    reach_below = -(deviations.min(axis=1) / scales)[row]
    reach_inside = np.where(sums > 0, reach_above, reach_below)
    reach_outside = np.where(sums > 0, reach_below, reach_above)
    evidence = np.log(shares[stretch])
    for count, reach in ((lengths, reach_inside), (n - lengths, reach_outside)):
        evidence += count * _hoeffding_exponent(np.abs(sums) / count, reach)
    best = stretch[evidence.argmax()]
    change = Change(float(evidence.max()), int(bounds[starts[best]]), int(bounds[stops[best]]) - 1)
    return change, int(varies.sum())


def _hoeffding_exponent(mean: Floats, reach: Floats) -> Floats:
    """Return the exponent, per number, for this mean of numbers up to `reach` with mean 0 and variance 1.

    It is that of the worst such numbers, which take only two values.
    """
    chance = 1 / (1 + reach * reach)
    return divergence(np.minimum(chance * (1 + mean * reach), 1), chance)


@lru_cache(64)
def _stretches(runs: int) -> _Stretches:
    blocks = min(_BLOCKS, runs)
    sizes = np.array([*(size for size in _SIZES if size < blocks // 2), blocks // 2])
    # Stretches of one size start a quarter of that size apart, and the last one ends with the runs.
    starts_by_size = [np.r_[0 : blocks - size : max(1, size // 4), blocks - size] for size in sizes]
    counts = np.array([len(starts) for starts in starts_by_size])
    bounds = np.arange(blocks + 1) * runs // blocks
    starts = np.concatenate(starts_by_size)
    stops = starts + sizes.repeat(counts)
    shares = 1 / (len(sizes) * counts.repeat(counts))
    return _Stretches(bounds, starts, stops, bounds[stops] - bounds[starts], shares)
