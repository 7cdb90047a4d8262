"""Raises the error bar of a fit, by any method, where it rests on a few odd shots or rare insertions.

The value is never changed. A model is consulted only if the worst that an insertion could do would matter.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.shots.means import CALIBRATION
from cv4q.statistics.fits import Fit, with_shared_errors
from cv4q.statistics.methods import NAMED_METHODS
from cv4q.statistics.rare_events import Events, Togetherness, floored, joint_size
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import CONE_METHODS, MIN_INSTANCES, Weights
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

    def __init__(self, fit: Fit) -> None:
        self.shown, self.shown_by_terms = fit.variance, fit.terms.variances if fit.terms else np.zeros(0)
        self.of_sum, self.of_terms = self.shown, self.shown_by_terms

    def allow(self, joint: float, jumps: Floats, expected: Floats | None = None) -> None:
        """Events of these jumps, of which each term expects at most so many."""
        most = math.inf if expected is None else self.shown + expected.sum() * joint**2
        self.of_sum = max(self.of_sum, float(floored(self.shown, joint, most)))
        if self.of_terms.size:
            by_terms = math.inf if expected is None else self.shown_by_terms + expected * jumps**2
            self.of_terms = np.maximum(self.of_terms, floored(self.shown_by_terms, jumps, by_terms))


class _Weighted:
    """An observable's results under `gammas[term]`. All methods with those weights share it."""

    def __init__(self, sample: Sample, means: TermMeans, resolution: Resolution, gammas: Floats) -> None:
        self._scales = gammas / len(sample.k)
        self._togetherness = Togetherness(self._scales[:, None] * means.terms)
        self.of_shot = self.jumps(resolution.shot)
        # With weights of ±γ, an instance has about ½·ln γ insertions.
        self.insertions = len(sample.k) * np.log(np.maximum(gammas, 1)) / 2
        # An overrated readout factor makes the spread look too small, as it does the value.
        excess, shares = resolution.stretch**2 - 1, (self.of_shot[1] / self.of_shot[1].max()) ** 2
        self.stretches = float(1 + excess @ shares / shares.sum()), 1 + excess
        # Instances without an insertion show the shots' noise alone.
        usual = gammas[:, None] * means.terms[:, sample.unusual == 0]
        self.usual_variances = (usual.sum(axis=0).var(), usual.var(axis=1)) if usual.size else (0, 0)

    def jumps(self, sizes: Floats) -> tuple[float, Floats]:
        """Those of the sum and of the terms, if an event changes the terms' results by `sizes`."""
        jumps = sizes * self._scales
        return self._togetherness.joint_size(jumps), jumps


@dataclass(frozen=True)
class Floors:
    """Those of one observable in one sample."""

    sample: Sample
    weights: Weights  # of the whole QPD
    means: TermMeans
    resolution: Resolution
    cone_sum: "Callable[[int | None], ConeSum] | None"  # by the budget, if the circuit is known
    _by_gammas: dict[bytes, _Weighted] = field(default_factory=dict, init=False)

    def raised(self, fit: Fit, method: str, terms: int) -> Fit:
        """`terms` is the surrogate's budget. The shared errors stay apart."""
        n, sizes = len(self.sample.k), self.resolution.sizes
        if n < MIN_INSTANCES or not sizes.size or (not fit.terms and self.weights.are_useless(n)):
            return fit
        gammas = fit.terms.gammas if fit.terms else np.full(len(sizes), self.weights.rms)
        if (key := gammas.tobytes()) not in self._by_gammas:
            self._by_gammas[key] = _Weighted(self.sample, self.means, self.resolution, gammas)
        variances, weighted = _Variances(fit), self._by_gammas[key]
        variances.allow(*weighted.of_shot)
        if method in (*NAMED_METHODS, *CONE_METHODS):  # a user's own controls may remove any of these events
            self._allow_insertions(variances, method, terms, weighted)
        of_sum, of_terms = weighted.stretches
        fit = _with_variances(
            fit, variances.of_sum * of_sum, variances.of_terms * (of_terms if fit.terms else 1)
        )
        return self._allowing_misreadings(fit) if CALIBRATION in fit.shared else fit

    def _allowing_misreadings(self, fit: Fit) -> Fit:
        """Those of the calibration. They matter only if they do beside all the other errors."""
        sizes = self.resolution.sizes
        values = fit.terms.values if fit.terms else self.means.terms @ self.sample.w / len(self.sample.k)
        jumps = np.minimum(np.abs(values), sizes) * self.resolution.calibration_shot
        total = _Variances(with_shared_errors(fit))
        total.allow(joint_size(jumps, fit.shared[CALIBRATION][: len(jumps)]), jumps)
        of_terms = (fit.terms.variances if fit.terms else 0) + (total.of_terms - total.shown_by_terms)
        return _with_variances(fit, fit.variance + (total.of_sum - total.shown), of_terms)

    def _allow_insertions(self, variances: _Variances, method: str, terms: int, weighted: _Weighted) -> None:
        """A model tells what they do to its own paths. What it leaves of a term, any of them may negate."""
        n, modelled = len(self.sample.k), None
        if self.cone_sum and method == "surrogate":
            modelled = self.cone_sum(terms)
        elif self.cone_sum and floored(variances.shown, self._worst(method) / n) > variances.shown:
            with suppress(ValueError):  # too large for a model
                modelled = self._consulted
                self._allow_modelled(variances, method, modelled, weighted)
        left = (
            np.abs(self._term_means - modelled.sampled_means) * ~modelled.is_complete
            if modelled
            else self._typical
        )
        joint, jumps = weighted.jumps(2 * left)
        if method in _UNCONTROLLED and not modelled:
            joint = 2 * self.weights.rms * self._typical_sum / n
        variances.allow(_GUESSED * joint, _GUESSED * jumps, weighted.insertions / _GUESSED**2)

    def _allow_modelled(
        self, variances: _Variances, method: str, modelled: "ConeSum", weighted: _Weighted
    ) -> None:
        n, singles, (of_sum, of_terms) = (
            len(self.sample.k),
            modelled.single_insertions,
            weighted.usual_variances,
        )
        if method == "lightcone":
            events = singles.in_sum
            by_terms = singles.in_terms.floored(variances.shown_by_terms, n, of_terms)
            variances.of_terms = np.maximum(variances.of_terms, by_terms)
        elif method in _UNCONTROLLED:
            events = self._whole_events(2 * (singles.usual + self.means.constant))
        else:
            events = self._whole_events(0) if method == "centered" else self._fitted_events
        variances.of_sum = max(variances.of_sum, float(events.floored(variances.shown, n, of_sum)))

    def _whole_events(self, shift: float) -> Events:
        """The insertions under the whole weight, if each adds `shift` to what it changes."""
        changes = self._consulted.single_insertions.changes + shift
        return Events.of(self.sample.qpd.p[1::2], self.weights.rms * changes)

    @cached_property
    def _fitted_events(self) -> Events:
        """A fitted control removes the mean change, once the sample has shown it."""
        chances = self.sample.qpd.p[1::2]
        total = chances.sum()
        mean = float(chances @ self._consulted.single_insertions.changes / (total or 1))
        unlearned = np.array([total * math.exp(-len(self.sample.k) * total / _FITTED_BY)])
        return self._whole_events(-mean) + Events.of(unlearned, np.array([self.weights.rms * mean]))

    def _worst(self, method: str) -> float:
        """The most that one insertion can add to an instance's weighted result."""
        plain, weighted = self._exposures
        if method == "lightcone":
            return 2 * weighted
        return 2 * self.weights.rms * max(plain, self._typical_sum * (method in _UNCONTROLLED))

    @cached_property
    def _exposures(self) -> tuple[float, float]:
        assert self.cone_sum
        return self.cone_sum(None).exposures

    @cached_property
    def _consulted(self) -> "ConeSum":
        assert self.cone_sum
        return self.cone_sum(_BUDGET)

    @cached_property
    def _term_means(self) -> Floats:
        return self.means.terms.mean(axis=1)

    @cached_property
    def _typical(self) -> Floats:
        """The size of each term's results."""
        terms = self.means.terms
        squares = np.einsum("ti,ti->t", terms, terms) / terms.shape[1]
        return np.minimum(np.sqrt(squares), self.resolution.sizes)

    @cached_property
    def _typical_sum(self) -> float:
        return math.sqrt(np.mean(self.means.x**2))


def _with_variances(fit: Fit, of_sum: float, of_terms: Floats) -> Fit:
    return replace(fit, variance=of_sum, terms=replace(fit.terms, variances=of_terms) if fit.terms else None)
