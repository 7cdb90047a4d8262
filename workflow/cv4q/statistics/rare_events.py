"""Floors for error bars that rest on a few rare events, such as the odd shots of a result near ±1.

A sample that has met fewer of them than usual is off, and shows too little spread as well. Each event moves
the estimate by a *jump* J, so m of them show as the variance m·J². docs/derivations.md has the reasons.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Floats
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES

# m events count as 5 + 0.6·m. Then 1.96 standard errors cover over 0.92 of a Poisson count with any mean.
_IMAGINARY, _KEPT = 5.0, 0.6
ENOUGH_EVENTS = _IMAGINARY / (1 - _KEPT)  # from which on nothing changes
_ROUNDING = 1e-9


def floored(variance: ArrayLike, jump: ArrayLike, most: ArrayLike = np.inf) -> Floats:
    """The variance of an estimate, allowing for events that were not met. It is not raised past `most`.

    >>> floored([0, 5, 20], jump=1)
    array([ 5.,  8., 20.])
    """
    variance = np.asarray(variance, dtype=float)
    return np.maximum(variance, np.minimum(_KEPT * variance + _IMAGINARY * np.square(jump), most))


@dataclass(frozen=True)
class Events:
    """Rare events of known chances and sizes. The moments of independent kinds add up."""

    second: Floats  # Σ chance·size²
    fourth: Floats

    @classmethod
    def of(cls, chances: Floats, sizes: Floats) -> Self:
        """From each kind's chance in an instance, [kind], and what it adds to that instance, [..., kind]."""
        squares = sizes * sizes
        return cls(squares @ chances, (squares * squares) @ chances)

    def __add__(self, other: "Events") -> "Events":
        return Events(self.second + other.second, self.fourth + other.fourth)

    def floored(self, variance: ArrayLike, instances: int, usual: float | Floats) -> Floats:
        """Never past the true variance: that of these events, and `usual`, that of other instances."""
        square = self.fourth / np.where(self.second > 0, self.second, 1)  # of the typical size
        chance = self.second / np.where(square > 0, square, 1)
        # Two events in one instance undo each other, as signs do.
        odd = -np.expm1(-2 * chance) / 2
        return floored(variance, np.sqrt(square) / instances, (square * odd * (1 - odd) + usual) / instances)


class Togetherness:
    """How far some terms' `results[term, instance]` move together."""

    def __init__(self, results: Floats) -> None:
        n, signs = results.shape[1], np.where(results.sum(axis=1) < 0, -1.0, 1.0)
        self._of_sum = n * max(results.sum(axis=0).var(), (signs @ results).var())
        self._of_terms = n * results.var(axis=1).sum()

    def joint_size(self, sizes: Floats) -> float:
        """What one event does to their sum, if it changes each term that it hits by `sizes[term]`.

        That is between one term's size and that of all, as far as they move together. In one imaginary
        instance all do, which decides it where the sample shows nothing.
        """
        whole, apart = sizes.sum(), sizes @ sizes
        if len(sizes) < 2 or not apart:
            return float(whole)
        hit = (self._of_sum + whole**2) / (self._of_terms + apart)
        return float(min(max(hit, 1) * apart / whole, whole))


def joint_size(sizes: Floats, results: Floats) -> float:
    """`Togetherness.joint_size`, for results that are asked about once."""
    return Togetherness(results).joint_size(sizes) if len(sizes) > 1 and sizes.any() else float(sizes.sum())


def plain_floored(
    variances: Floats, x: Floats, gamma: float | Floats, *, is_modelled: bool = False
) -> Floats:
    """[observable], as far as `x[instance, observable]` alone shows the size of an event.

    A Pauli's means over a few shots lie whole steps below 1. And results that are all far from 0, on both of
    its sides, are those of a Pauli that insertions negate, which is no surprise only to a model.
    Results that are all 1, or all −1, may each be a single shot, and the next may read the other way.
    """
    if len(x) < MIN_INSTANCES:
        return variances
    sizes = np.abs(x)
    steps = np.where(sizes < 1 - _ROUNDING, 1 - sizes, 2).min(axis=0)
    below = np.abs(1 - np.minimum(sizes, 2)) / steps
    is_whole = (np.abs(below - below.round()) < _ROUNDING).all(axis=0)
    steps *= is_whole & (below.min(axis=0) < _ROUNDING) & (np.ptp(x, axis=0) > 0)
    if not is_modelled:
        is_negated = (2 * sizes.min(axis=0) > sizes.max(axis=0)) & (x.min(axis=0) < 0) & (x.max(axis=0) > 0)
        steps = np.where(is_negated, 2 * sizes.mean(axis=0), steps)
    steps = np.where((sizes[0] == 1) & (np.ptp(x, axis=0) == 0), 2, steps)
    return floored(variances, gamma * steps / len(x))
