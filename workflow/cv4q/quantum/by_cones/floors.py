"""Raises the error bar of a fit, by any method, where it rests on a few odd shots or rare insertions.

The value is never changed. A model is consulted only if the worst that an insertion could do would matter.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Floats
from cv4q.quantum.shots.means import CALIBRATION
from cv4q.statistics.diagnostics import CONE_METHODS, MIN_INSTANCES, Weights
from cv4q.statistics.fits import Fit, with_shared_errors
from cv4q.statistics.methods import NAMED_METHODS
from cv4q.statistics.rare_events import Events, floored, joint_size
from cv4q.statistics.sample import Sample
from cv4q.statistics.term_means import Resolution, TermMeans

if TYPE_CHECKING:
    from cv4q.quantum.by_cones.estimator import ConeSum

_BUDGET = 64  # of the model that is consulted
_UNCONTROLLED = ("basic", "cv5")  # the weight's sign stays in their results
# Events that no model vouches for may well not exist. They count half, with which the worst case covers 0.91.
_GUESSED = math.sqrt(0.5)
_FITTED_BY = 6.0  # insertions, the scale on which a control learns what they do on average


class _Variances:
    """Those of a sum and of its terms. Each floor starts from what the sample showed; the highest holds."""

    def __init__(self, fit: Fit, terms: int) -> None:
        self.shown = fit.variance
        self.shown_by_terms = fit.terms.variances if fit.terms else np.zeros(terms)
        self.of_sum, self.of_terms = self.shown, self.shown_by_terms

    def at_least(self, of_sum: ArrayLike, of_terms: ArrayLike = 0) -> None:
        self.of_sum = float(np.maximum(self.of_sum, of_sum))
        self.of_terms = np.maximum(self.of_terms, of_terms)

    def allow(self, joint: float, jumps: Floats, expected: Floats | None = None) -> None:
        """Events of these jumps, of which each term expects at most so many."""
        most, by_terms = math.inf, np.full(len(jumps), math.inf)
        if expected is not None:
            most, by_terms = self.shown + expected.sum() * joint**2, self.shown_by_terms + expected * jumps**2
        self.at_least(floored(self.shown, joint, most), floored(self.shown_by_terms, jumps, by_terms))


@dataclass(frozen=True)
class Floors:
    """Those of one observable in one sample."""

    sample: Sample
    weights: Weights  # of the whole QPD
    means: TermMeans
    resolution: Resolution
    cone_sum: "Callable[[int | None], ConeSum] | None"  # by the budget, if the circuit is known

    def raised(self, fit: Fit, method: str, terms: int) -> Fit:
        """`terms` is the surrogate's budget. The shared errors stay apart."""
        n, sizes = len(self.sample.k), self.resolution.sizes
        if n < MIN_INSTANCES or not sizes.size or (not fit.terms and self.weights.are_useless(n)):
            return fit
        gammas = fit.terms.gammas if fit.terms else np.full(len(sizes), self.weights.rms)
        variances, shot = _Variances(fit, len(sizes)), self.resolution.shot
        variances.allow(self._joint(shot, gammas / n), shot * gammas / n)
        if method in (*NAMED_METHODS, *CONE_METHODS):  # a user's own controls may remove any of these events
            self._allow_insertions(variances, method, terms, gammas)
        # An overrated readout factor makes the spread look too small, as it does the value.
        excess, shares = self.resolution.stretch**2 - 1, (shot * gammas / (shot * gammas).max()) ** 2
        fit = _with_variances(
            fit,
            variances.of_sum * float(1 + excess @ shares / shares.sum()),
            variances.of_terms * (1 + excess),
        )
        return self._allowing_misreadings(fit) if CALIBRATION in fit.shared else fit

    def _allowing_misreadings(self, fit: Fit) -> Fit:
        """Those of the calibration. They matter only if they do beside all the other errors."""
        sizes = self.resolution.sizes
        values = fit.terms.values if fit.terms else self.means.terms @ self.sample.w / len(self.sample.k)
        jumps = np.minimum(np.abs(values), sizes) * self.resolution.calibration_shot
        total = _Variances(with_shared_errors(fit), len(sizes))
        total.allow(joint_size(jumps, fit.shared[CALIBRATION][: len(jumps)]), jumps)
        of_terms = (fit.terms.variances if fit.terms else 0) + (total.of_terms - total.shown_by_terms)
        return _with_variances(fit, fit.variance + (total.of_sum - total.shown), of_terms)

    def _allow_insertions(self, variances: _Variances, method: str, terms: int, gammas: Floats) -> None:
        """A model tells what they do to its own paths. What it leaves of a term, any of them may negate."""
        n, left, modelled = len(self.sample.k), self._typical, None
        if self.cone_sum and method == "surrogate":
            modelled = self.cone_sum(terms)
        elif self.cone_sum and floored(variances.shown, self._worst(method) / n) > variances.shown:
            with suppress(ValueError):  # too large for a model
                modelled = self.cone_sum(_BUDGET)
                self._allow_modelled(variances, method, modelled, gammas)
        if modelled:
            left = np.abs(self.means.terms.mean(axis=1) - modelled.sampled_means) * ~modelled.is_complete

        joint = self._joint(2 * left, gammas / n)
        if method in _UNCONTROLLED and not modelled:
            joint = 2 * self.weights.rms * math.sqrt(np.mean(self.means.x**2)) / n
        # With weights of ±γ, an instance has about ½·ln γ insertions.
        expected = n * np.log(np.maximum(gammas, 1)) / 2
        variances.allow(_GUESSED * joint, _GUESSED * 2 * left * gammas / n, expected / _GUESSED**2)

    def _allow_modelled(
        self, variances: _Variances, method: str, modelled: "ConeSum", gammas: Floats
    ) -> None:
        n, singles, chances = len(self.sample.k), modelled.single_insertions, self.sample.qpd.p[1::2]
        # Instances without an insertion show the shots' noise alone.
        usual = gammas[:, None] * self.means.terms[:, self.sample.unusual == 0]
        of_sum, of_terms = (usual.sum(axis=0).var(), usual.var(axis=1)) if usual.size else (0, 0)
        if method == "lightcone":
            variances.at_least(
                singles.in_sum.floored(variances.shown, n, of_sum),
                singles.in_terms.floored(variances.shown_by_terms, n, of_terms),
            )
            return
        changes = singles.changes
        if method in _UNCONTROLLED:
            changes = changes + 2 * (singles.usual + self.means.constant)
        elif method != "centered" and (total := chances.sum()):
            # A fitted control removes the mean change, once the sample has shown it.
            mean = chances @ changes / total
            changes = np.r_[changes - mean, mean]
            chances = np.r_[chances, total * math.exp(-n * total / _FITTED_BY)]
        variances.at_least(Events.of(chances, self.weights.rms * changes).floored(variances.shown, n, of_sum))

    def _worst(self, method: str) -> float:
        """The most that one insertion can add to an instance's weighted result."""
        assert self.cone_sum
        cones = self.cone_sum(None)
        if method == "lightcone":
            return 2 * cones.exposure(cones.gammas * self.resolution.sizes)
        whole = math.sqrt(np.mean(self.means.x**2)) * (method in _UNCONTROLLED)
        return 2 * self.weights.rms * max(cones.exposure(self.resolution.sizes), whole)

    def _joint(self, sizes: Floats, scales: Floats) -> float:
        """The sum's jump, if an event changes the terms' results by `sizes`, which count `scales` times."""
        return joint_size(sizes * scales, self.means.terms * scales[:, None])

    @cached_property
    def _typical(self) -> Floats:
        """The size of each term's results."""
        terms = self.means.terms
        squares = np.einsum("ti,ti->t", terms, terms) / terms.shape[1]
        return np.minimum(np.sqrt(squares), self.resolution.sizes)


def _with_variances(fit: Fit, of_sum: float, of_terms: Floats) -> Fit:
    return replace(fit, variance=of_sum, terms=replace(fit.terms, variances=of_terms) if fit.terms else None)
