"""The rule behind the floors of error bars that rest on a few rare events, such as the odd shots near ±1.

A sample that has met fewer such events than usual is off, and shows too little spread as well. Each event
moves the estimate by a *jump* J, so m of them show as the variance m·J². A *floor* raises that variance to
allow for the events that were missed. docs/derivations.md has the reasons.

This file has the rule, and the floor for plain numbers. `quantum/estimation/floors.py` applies the rule where
the shots and the circuit are known, and lists all of cv4q's floors.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Floats
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES

# m events count as 5 + 0.6·m. Then 1.96 standard errors cover over 0.92 of a Poisson count with any mean.
_IMAGINARY_EVENTS, _KEPT_SHARE = 5.0, 0.6
ENOUGH_EVENTS = _IMAGINARY_EVENTS / (1 - _KEPT_SHARE)  # with so many, the floor changes nothing
_ROUNDING = 1e-9


def floor_variance(variance: ArrayLike, jump: ArrayLike, ceiling: ArrayLike = np.inf) -> Floats:
    """Raise an estimate's variance to allow for events of this jump that were not met, up to `ceiling`.

    >>> floor_variance([0, 5, 20], jump=1)
    array([ 5.,  8., 20.])
    """
    variance = np.asarray(variance, dtype=float)
    floor = _KEPT_SHARE * variance + _IMAGINARY_EVENTS * np.square(jump)
    return np.maximum(variance, np.minimum(floor, ceiling))


@dataclass(frozen=True)
class Events:
    """The moments of rare events with known chances and sizes. Those of independent kinds add up."""

    second: Floats  # Σ chance·size²
    fourth: Floats  # Σ chance·size⁴

    @classmethod
    def of(cls, chances: Floats, sizes: Floats) -> Self:
        """Take each kind's chance in an instance, [kind], and what it adds to that instance, [..., kind]."""
        squares = sizes * sizes
        return cls(squares @ chances, (squares * squares) @ chances)

    def __add__(self, other: "Events") -> "Events":
        return Events(self.second + other.second, self.fourth + other.fourth)

    def floor_variance(self, variance: ArrayLike, instances: int, usual_variance: float | Floats) -> Floats:
        """Raise the variance of a mean over instances to allow for these events, but not past its true value.

        That is the events' own variance plus `usual_variance`, which an instance without any has.
        """
        typical_square = self.fourth / np.where(self.second > 0, self.second, 1)
        expected_events = self.second / np.where(typical_square > 0, typical_square, 1)
        # Two events in one instance undo each other, as signs do.
        odd_chance = -np.expm1(-2 * expected_events) / 2
        true_variance = (typical_square * odd_chance * (1 - odd_chance) + usual_variance) / instances
        return floor_variance(variance, np.sqrt(typical_square) / instances, true_variance)


class Comovement:
    """Measures how far some terms' `results[term, instance]` move together."""

    def __init__(self, results: Floats) -> None:
        n = results.shape[1]
        signs = np.where(results.sum(axis=1) < 0, -1.0, 1.0)
        # Both are sums of squared deviations. The terms may cancel in their sum, so it is also taken aligned.
        self._sum_scatter = n * max(results.sum(axis=0).var(), (signs @ results).var())
        self._term_scatter = n * results.var(axis=1).sum()

    def joint_size(self, sizes: Floats) -> float:
        """Return what one event does to the sum, if it changes each term that it hits by `sizes[term]`.

        That is between one term's size and that of all, as far as they move together. In one imaginary
        instance all do, which decides it where the sample shows nothing.
        """
        total, squares = sizes.sum(), sizes @ sizes
        if len(sizes) < 2 or not squares:
            return float(total)
        terms_hit = (self._sum_scatter + total**2) / (self._term_scatter + squares)
        return float(min(max(terms_hit, 1) * squares / total, total))


def joint_size(sizes: Floats, results: Floats) -> float:
    """Return `Comovement(results).joint_size(sizes)`, and skip the results where they cannot matter."""
    if len(sizes) > 1 and sizes.any():
        return Comovement(results).joint_size(sizes)
    return float(sizes.sum())


def floor_by_results(
    variances: Floats, x: Floats, gamma: float | Floats, *, is_modelled: bool = False
) -> Floats:
    """Raise `variances[observable]` as far as `x[instance, observable]` alone shows the size of an event.

    `gamma` is the size of the weights, and `is_modelled` says whether the method subtracts a model of x.
    """
    if len(x) < MIN_INSTANCES:
        return variances
    sizes, is_constant = np.abs(x), np.ptp(x, axis=0) == 0

    # A Pauli's means over a few shots lie whole steps below 1, and an odd shot is one such step.
    steps = np.where(sizes < 1 - _ROUNDING, 1 - sizes, 2).min(axis=0)
    steps_below_one = np.abs(1 - np.minimum(sizes, 2)) / steps
    are_whole = (np.abs(steps_below_one - steps_below_one.round()) < _ROUNDING).all(axis=0)
    reaches_one = steps_below_one.min(axis=0) < _ROUNDING
    event_sizes = np.where(are_whole & reaches_one & ~is_constant, steps, 0)

    # Results that are all far from 0, on both of its sides, are those of a Pauli that insertions negate.
    # That is no surprise only to a model.
    if not is_modelled:
        is_negated = (2 * sizes.min(axis=0) > sizes.max(axis=0)) & (x.min(axis=0) < 0) & (x.max(axis=0) > 0)
        event_sizes = np.where(is_negated, 2 * sizes.mean(axis=0), event_sizes)

    # Results that are all 1, or all −1, may each be a single shot, and the next may read the other way.
    event_sizes = np.where((sizes[0] == 1) & is_constant, 2, event_sizes)
    return floor_variance(variances, gamma * event_sizes / len(x))
