"""The floors of error bars: each raises a variance that rests on a few rare events. None changes a value.

A sample that has missed its odd shots or rare insertions shows too little spread. An event's *jump* is how
far it moves the estimate. `statistics/rare_events.py` has the rule that turns a jump into a floor, and
docs/derivations.md has the reasons. The error bars' coverage depends on every floor, and these are all:

- `apply_floors`, here: any method's fit of a round, for odd shots, rare insertions, misread shots of the
  calibration, and an overrated readout factor.
- `floor_raw_variances`, here: the value without PEC, for odd shots and misread shots of the calibration.
- `floor_by_results` in `statistics/rare_events.py`: an estimate from plain numbers, for the events that the
  numbers suggest. It stands there because `cv4q.estimate` knows no circuit.
- `FitErrors.floors` in `quantum/checks/fit.py`: the correction by checks, for checks that happen to agree.
- The terms' references in `study/analysis.py`: a study's own runs without PEC, for shots that all agree.

The last two do not use the rule, but the variance that their shots must have.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.estimation.round_data import RoundData, once_per_round
from cv4q.quantum.shots.means import CALIBRATION
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.fits import Fit, with_shared_errors
from cv4q.statistics.methods import Method
from cv4q.statistics.rare_events import Comovement, Events, floor_variance, joint_size
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES, MIN_OF_EACH_SIGN, WeightDistribution
from cv4q.statistics.term_means import Resolution, TermMeans

if TYPE_CHECKING:
    from cv4q.quantum.by_cones.estimator import ConeSum

FLOORS_SUFFICE = 200  # with the circuit and so many instances, the floors allow for any rare sign
_MODEL_BUDGET = 64  # of the model that tells what insertions do, for a method that has none itself
# Events that no model vouches for may well not exist. They count half, with which the worst case covers 0.91.
_GUESSED = math.sqrt(0.5)
_INSERTIONS_TO_LEARN = 6.0  # the scale on which a fitted control learns what insertions do on average


def apply_floors(round_data: RoundData, fits: Sequence[Fit], method: Method, terms: int) -> list[Fit]:
    """Return a method's fit of each observable with its variances raised. `terms` is the surrogate's budget.

    The shared errors stay apart from the variances.
    """
    return [
        floors.apply(fit, method, terms) if floors else fit
        for fit, floors in zip(fits, _floors_by_observable(round_data), strict=True)
    ]


def drop_rare_sign_if_floored(
    round_data: RoundData, diagnostics: Sequence[Diagnostic], weights: WeightDistribution
) -> list[Diagnostic]:
    """Leave out the diagnostic of too few weights of one sign, where the floors allow for that.

    They do if enough such weights are expected, so that no warning depends on the sample's luck. With the
    circuit and many instances they do even where few are expected, as under weak noise.
    """
    n = round_data.instances
    expects_enough = n * weights.rarer_sign_chance >= MIN_OF_EACH_SIGN
    can_be_modelled = round_data.noisy_circuit is not None and n >= FLOORS_SUFFICE
    if (expects_enough or can_be_modelled) and all(_floors_by_observable(round_data)):
        return [diagnostic for diagnostic in diagnostics if diagnostic.kind != DiagnosticKind.RARE_SIGN]
    return list(diagnostics)


def floor_raw_variances(
    sum_variance: float | Floats, term_variances: Floats, jumps: Floats, results: Floats
) -> tuple[Floats, Floats]:
    """Raise the variances of a value without PEC and of its terms, for events with `jumps[term]`.

    `results[term, independent part]` shows how far the terms move together.
    """
    return floor_variance(sum_variance, joint_size(jumps, results)), floor_variance(term_variances, jumps)


def _insertions_per_instance(gammas: Floats) -> Floats:
    """Return the expected number of insertions among the sites of each term's weight, [term].

    It is the sum of those sites' chances of an insertion, which in PEC is about ½·ln γ. That holds only for
    a QPD that inverts noise. One that adds noise has insertions but γ = 1, so this would give 0 and silently
    turn a floor off: for such a QPD, add up its probabilities instead.
    """
    return np.log(np.maximum(gammas, 1)) / 2


class _Jumps(NamedTuple):
    """How far one event moves the estimate of a sum, and those of its terms."""

    sum_jump: float
    term_jumps: Floats  # [term]


class _Variances:
    """The variances of a sum and of its terms, while floors raise them.

    Each floor starts from the variance that the sample showed, and the highest floor holds. A fit without
    terms has empty arrays for them.
    """

    def __init__(self, fit: Fit) -> None:
        self.shown_sum_variance = fit.variance
        self.shown_term_variances = fit.terms.variances if fit.terms else np.zeros(0)
        self.sum_variance = self.shown_sum_variance
        self.term_variances = self.shown_term_variances

    def allow_for(self, jumps: _Jumps, most_events: Floats | None = None) -> None:
        """Allow for events with these jumps, of which each term expects at most `most_events[term]`."""
        sum_ceiling = math.inf
        if most_events is not None:
            sum_ceiling = self.shown_sum_variance + most_events.sum() * jumps.sum_jump**2
        self.raise_sum(floor_variance(self.shown_sum_variance, jumps.sum_jump, sum_ceiling))
        if self.term_variances.size:
            term_ceilings: float | Floats = math.inf
            if most_events is not None:
                term_ceilings = self.shown_term_variances + most_events * jumps.term_jumps**2
            self.raise_terms(floor_variance(self.shown_term_variances, jumps.term_jumps, term_ceilings))

    def raise_sum(self, floor: Floats) -> None:
        self.sum_variance = max(self.sum_variance, float(floor))

    def raise_terms(self, floors: Floats) -> None:
        self.term_variances = np.maximum(self.term_variances, floors)


class _WeightedResults:
    """An observable's results under weights of the sizes `gammas[term]`, for all methods with those."""

    def __init__(self, sample: Sample, means: TermMeans, resolution: Resolution, gammas: Floats) -> None:
        instances = len(sample.k)
        self._scales = gammas / instances  # from a change of one result to the jump of the estimate
        self._comovement = Comovement(self._scales[:, None] * means.terms)
        self.shot_jumps = self.jumps(resolution.shot)
        self.expected_insertions = instances * _insertions_per_instance(gammas)  # [term] in the whole sample

        # An overrated readout factor makes the spread look too small, as it does the value. These are the
        # factors by which the variances may be larger.
        excess = resolution.stretch**2 - 1
        shares = (self.shot_jumps.term_jumps / self.shot_jumps.term_jumps.max()) ** 2
        self.sum_stretch = float(1 + excess @ shares / shares.sum())
        self.term_stretches = 1 + excess

        # Instances without an insertion show the shots' noise alone.
        usual_results = gammas[:, None] * means.terms[:, sample.unusual_draws == 0]
        self.usual_sum_variance = usual_results.sum(axis=0).var() if usual_results.size else 0.0
        self.usual_term_variances = usual_results.var(axis=1) if usual_results.size else 0.0

    def jumps(self, sizes: Floats) -> _Jumps:
        """Return the jumps of an event that changes the terms' results in one instance by `sizes[term]`."""
        term_jumps = sizes * self._scales
        return _Jumps(self._comovement.joint_size(term_jumps), term_jumps)


class _InsertionModel:
    """Tells what single insertions do to an observable, from a small surrogate that is built on first use."""

    def __init__(
        self, cone_sum: "Callable[[int | None], ConeSum]", sample: Sample, rms_weight: float
    ) -> None:
        """`cone_sum` gives the observable's cones with models of a budget, or with None without models."""
        self.cone_sum = cone_sum
        self._instances, self._rms_weight = len(sample.k), rms_weight
        self._chances = sample.qpd.p[1::2]  # [site] of an insertion

    @cached_property
    def surrogate(self) -> "ConeSum":
        """The small surrogate. It raises ValueError if the circuit is too large for one."""
        return self.cone_sum(_MODEL_BUDGET)

    @cached_property
    def exposures(self) -> tuple[float, float]:
        """The most of the observable that one site can reach, without and with the γ of the terms' cones."""
        return self.cone_sum(None).exposures

    def events(self, method: Method, constant: float) -> Events:
        """Return the insertions as events of the sum, less what the method's controls remove of them."""
        single_insertions = self.surrogate.single_insertions
        if method.uses_cones:
            return single_insertions.sum_events
        if method.keeps_whole_sign:  # an insertion also negates the usual result
            return self._events_under_whole_weight(2 * (single_insertions.usual + constant))
        if method.fits_coefficients:
            return self._events_after_fitting
        return self._events_under_whole_weight(0)

    def _events_under_whole_weight(self, shift: float) -> Events:
        """Return the insertions as events, if each adds `shift` to its change of the result."""
        changes = self.surrogate.single_insertions.changes + shift
        return Events.of(self._chances, self._rms_weight * changes)

    @cached_property
    def _events_after_fitting(self) -> Events:
        """The events that a fitted control leaves. It removes their mean change, once the sample shows it."""
        total_chance = self._chances.sum()
        mean_change = float(self._chances @ self.surrogate.single_insertions.changes / (total_chance or 1))
        unlearned_chance = total_chance * math.exp(-self._instances * total_chance / _INSERTIONS_TO_LEARN)
        unlearned = Events.of(np.array([unlearned_chance]), np.array([self._rms_weight * mean_change]))
        return self._events_under_whole_weight(-mean_change) + unlearned


@dataclass(frozen=True)
class _ObservableFloors:
    """The floors of one observable in one round. It keeps what the methods have in common."""

    sample: Sample
    weights: WeightDistribution  # the whole weight's
    means: TermMeans
    resolution: Resolution
    model: _InsertionModel | None  # None if the circuit is not known
    _results_by_gammas: dict[bytes, _WeightedResults] = field(default_factory=dict, init=False)

    def apply(self, fit: Fit, method: Method, terms: int) -> Fit:
        n, term_count = len(self.sample.k), len(self.resolution.sizes)
        if n < MIN_INSTANCES or not term_count:
            return fit
        if not fit.terms and self.weights.are_useless(n):
            return fit
        gammas = fit.terms.gammas if fit.terms else np.full(term_count, self.weights.rms)
        results, variances = self._weighted_results(gammas), _Variances(fit)
        variances.allow_for(results.shot_jumps)
        if not method.has_user_controls:  # a user's own controls may remove the effect of any insertion
            self._allow_for_insertions(variances, results, method, terms)

        term_variances = variances.term_variances
        if fit.terms:
            term_variances = term_variances * results.term_stretches
        fit = _with_variances(fit, variances.sum_variance * results.sum_stretch, term_variances)
        if CALIBRATION in fit.shared:
            return self._allow_for_misreadings(fit)
        return fit

    def _weighted_results(self, gammas: Floats) -> _WeightedResults:
        key = gammas.tobytes()
        if key not in self._results_by_gammas:
            self._results_by_gammas[key] = _WeightedResults(self.sample, self.means, self.resolution, gammas)
        return self._results_by_gammas[key]

    def _allow_for_misreadings(self, fit: Fit) -> Fit:
        """Allow for misread shots of the calibration. They matter only if they do beside all other errors."""
        values = fit.terms.values if fit.terms else self.means.terms @ self.sample.w / len(self.sample.k)
        term_jumps = np.minimum(np.abs(values), self.resolution.sizes) * self.resolution.calibration_shot
        sum_jump = joint_size(term_jumps, fit.shared[CALIBRATION][: len(term_jumps)])
        totals = _Variances(with_shared_errors(fit))
        totals.allow_for(_Jumps(sum_jump, term_jumps))

        # The fit keeps its shared errors apart, so it takes only what the floor has added to the totals.
        sum_variance = fit.variance + (totals.sum_variance - totals.shown_sum_variance)
        term_variances = totals.term_variances - totals.shown_term_variances
        if fit.terms:
            term_variances = fit.terms.variances + term_variances
        return _with_variances(fit, sum_variance, term_variances)

    def _allow_for_insertions(
        self, variances: _Variances, results: _WeightedResults, method: Method, terms: int
    ) -> None:
        """Allow for insertions that the sample has missed.

        A model tells what they do to its own Pauli paths. Any of them may negate what it leaves of a term.
        """
        n, surrogate = len(self.sample.k), None
        if self.model and method.uses_surrogate:  # the method subtracts its model, so only the rest matters
            surrogate = self.model.cone_sum(terms)
        elif self.model and self._could_one_insertion_matter(self.model, variances, method):
            with suppress(ValueError):  # the circuit is too large for a model
                surrogate = self.model.surrogate
                self._allow_for_modelled_insertions(self.model, variances, results, method)

        if surrogate:
            unmodelled = np.where(
                surrogate.is_complete, 0, np.abs(self._term_means - surrogate.sampled_means)
            )
        else:
            unmodelled = self._typical_terms
        sum_jump, term_jumps = results.jumps(2 * unmodelled)
        if method.keeps_whole_sign and not surrogate:
            sum_jump = 2 * self.weights.rms * self._typical_sum / n
        guessed_jumps = _Jumps(_GUESSED * sum_jump, _GUESSED * term_jumps)
        variances.allow_for(guessed_jumps, results.expected_insertions / _GUESSED**2)

    def _could_one_insertion_matter(
        self, model: _InsertionModel, variances: _Variances, method: Method
    ) -> bool:
        """Return whether the worst that an insertion could do would raise the variance.

        This test is cheap, and mostly saves building a model.
        """
        exposure, weighted_exposure = model.exposures
        if method.uses_cones:
            worst_change = 2 * weighted_exposure
        elif method.keeps_whole_sign:
            worst_change = 2 * self.weights.rms * max(exposure, self._typical_sum)
        else:
            worst_change = 2 * self.weights.rms * exposure
        shown = variances.shown_sum_variance
        return bool(floor_variance(shown, worst_change / len(self.sample.k)) > shown)

    def _allow_for_modelled_insertions(
        self, model: _InsertionModel, variances: _Variances, results: _WeightedResults, method: Method
    ) -> None:
        n = len(self.sample.k)
        if method.uses_cones:
            term_events = model.surrogate.single_insertions.term_events
            variances.raise_terms(
                term_events.floor_variance(variances.shown_term_variances, n, results.usual_term_variances)
            )
        events = model.events(method, self.means.constant)
        variances.raise_sum(
            events.floor_variance(variances.shown_sum_variance, n, results.usual_sum_variance)
        )

    @cached_property
    def _term_means(self) -> Floats:
        """The mean of each term's unweighted results, [term]."""
        return self.means.terms.mean(axis=1)

    @cached_property
    def _typical_terms(self) -> Floats:
        """The rms of each term's unweighted results, but at most the size of its coefficient, [term]."""
        terms = self.means.terms
        mean_squares = np.einsum("ti,ti->t", terms, terms) / terms.shape[1]
        return np.minimum(np.sqrt(mean_squares), self.resolution.sizes)

    @cached_property
    def _typical_sum(self) -> float:
        """The rms of the observable's unweighted results."""
        return math.sqrt(np.mean(self.means.x**2))


@once_per_round
def _floors_by_observable(round_data: RoundData) -> list[_ObservableFloors | None]:
    """Return each observable's floors, or None if its means are a model's or its terms too many to list."""
    sample, weights, noisy_circuit = round_data.sample, round_data.weights, round_data.noisy_circuit
    floors: list[_ObservableFloors | None] = []
    for observable, means in zip(round_data.observables, round_data.means, strict=True):
        if means.resolution is None:
            floors.append(None)
            continue
        model = None
        if noisy_circuit:
            model = _InsertionModel(partial(noisy_circuit.cone_sum, observable), sample, weights.rms)
        floors.append(_ObservableFloors(sample, weights, means, means.resolution, model))
    return floors


def _with_variances(fit: Fit, sum_variance: float, term_variances: Floats) -> Fit:
    terms = replace(fit.terms, variances=term_variances) if fit.terms else None
    return replace(fit, variance=sum_variance, terms=terms)
