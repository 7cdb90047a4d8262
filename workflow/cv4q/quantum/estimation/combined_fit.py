"""`combine_rounds`, which takes the rounds of an experiment to an `Estimate` and its diagnostics.

A *round* is one sample of instances with its results. Each is fitted and corrected on its own, and a
`Combiner` then makes one fit of each observable. The `CombinedFit` turns those into what callers need.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.estimation.combining import Combiner, averaged, round_weights, summed
from cv4q.quantum.estimation.consistency import (
    contradicted_gaps,
    contradiction_diagnostics,
    disagreement_diagnostics,
    left_out_diagnostics,
)
from cv4q.quantum.estimation.correction import correct_fits, has_correction, round_departures
from cv4q.quantum.estimation.diagnostics import diagnose_rounds
from cv4q.quantum.estimation.fitting import basic_fits, fit_round
from cv4q.quantum.estimation.raw import RawValue, has_raw_values, raw_value
from cv4q.quantum.estimation.round_data import RoundData
from cv4q.quantum.estimation.unseen_errors import unseen_errors
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import Observable, PauliSum
from cv4q.statistics.covariance import covariance_of_fits
from cv4q.statistics.diagnostics import Diagnostic
from cv4q.statistics.estimate import MethodLike, checked_method
from cv4q.statistics.fits import AppliedCorrection, ErrorSource, Fit, SharedErrors, with_shared_errors
from cv4q.statistics.methods import BASIC, Method
from cv4q.statistics.result import Departure, Estimate, Term, shape_for_user, terms_by_observable

_CONTRADICTION = ErrorSource("contradicted simulation", persists=True, is_of_each_term=True)


class _FitSet(NamedTuple):
    """The fits of one round, or of all rounds together, each [observable]. Their shared errors are apart."""

    fits: list[Fit]  # by the chosen method
    basic: list[Fit]  # by the basic estimator; NaN if the whole weight would overflow
    left_out: list[Fit]  # the corrected fits if the caller wanted no correction, and else empty


@dataclass(frozen=True)
class CombinedFit:
    """A method's estimate from all rounds.

    Plans and replicates need only `estimate_without_terms`, so all else is worked out when it is asked for.
    Every estimate here has the axis [observable], until `for_user` shapes it.
    """

    estimate_without_terms: Estimate
    _method: Method
    _rounds: Sequence[RoundData]
    _by_round: Sequence[_FitSet]
    _combined: _FitSet
    # The combined fits with all their errors, except the gaps to a full simulation that contradicts them.
    _as_measured: Sequence[Fit]

    @cached_property
    def estimate(self) -> Estimate:
        """The estimate with its terms, if the method has any, but without raw values."""
        fits = _with_all_errors(self._combined.fits)
        # A correction that was left out still tells each term's signal.
        corrected_fits = self._combined.left_out or fits
        terms = []
        for observable, fit, corrected in zip(self._rounds[0].observables, fits, corrected_fits, strict=True):
            if fit.terms:
                terms.append(build_terms(observable, fit, corrected.corrected))
        return replace(self.estimate_without_terms, terms=tuple(terms))

    @cached_property
    def with_raw_values(self) -> Estimate:
        """The estimate with its terms, and with the values without PEC if the circuit and shots are known."""
        estimate, first_round = self.estimate, self._rounds[0]
        if not has_raw_values(first_round):
            return estimate
        raws = [raw_value(self._rounds, number) for number in range(len(first_round.observables))]
        terms = [
            _add_raw_values(observable_terms, raws[number])
            for number, observable_terms in enumerate(terms_by_observable(estimate))
        ]
        return replace(
            estimate,
            terms=tuple(terms),
            raw=np.array([raw.value for raw in raws]),
            raw_stderr=np.array([raw.stderr for raw in raws]),
        )

    @property
    def fits(self) -> list[Fit]:
        """Each observable's fit, with its shared errors still apart."""
        return self._combined.fits

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """All reasons to distrust the estimate."""
        fits = [fit_set.fits for fit_set in self._by_round]
        diagnostics = diagnose_rounds(self._rounds, self._method, fits)
        jobs = [round_data.jobs for round_data in self._rounds if round_data.jobs is not None]
        if len(jobs) == len(self._rounds):
            diagnostics += disagreement_diagnostics(jobs, fits, round_weights(self._rounds))

        if self._combined.left_out:
            about_left_out = left_out_diagnostics(
                self._as_measured, _with_all_errors(self._combined.left_out)
            )
            if about_left_out:  # it is the cause of any contradiction, which then needs no mention
                return diagnostics + about_left_out
        estimate = self.estimate_without_terms
        return diagnostics + contradiction_diagnostics(
            self._as_measured, estimate.instances, is_covered=not estimate.trusts_model
        )

    def for_user(self, names: Sequence[str], *, several: bool) -> Estimate:
        """Return all that a public call gives. `several` says whether the observables came as a list."""
        covariance = covariance_of_fits(self._combined.fits, _coefficients(self._rounds))
        return shape_for_user(self.with_raw_values, several=several, covariance=covariance, names=names)


def combine_rounds(
    rounds: RoundData | Sequence[RoundData], method: MethodLike, terms: int = 0, *, correct: bool = True
) -> CombinedFit:
    """Estimate each observable by the mean of the rounds, which count by their instances.

    The basic estimate beside it is NaN if the whole weight would overflow.

    Args:
        method: A `Method`, its name, or a user's object.
        terms: The surrogate's budget.
        correct: False leaves out the correction by checks or by a later noise model.
    """
    if isinstance(rounds, RoundData):
        rounds = [rounds]
    combiner = partial(averaged, weights=round_weights(rounds))
    return _fit_and_combine(rounds, combiner, method, terms, correct=correct)


def combine_shares(samples: Sequence[RoundData], method: MethodLike) -> CombinedFit:
    """Estimate each observable by the sum over independent samples, which each have a share of its terms."""
    return _fit_and_combine(samples, summed, method, terms=0, correct=True)


def _fit_and_combine(
    rounds: Sequence[RoundData], combiner: Combiner, given_method: MethodLike, terms: int, *, correct: bool
) -> CombinedFit:
    has_circuit = rounds[0].noisy_circuit is not None
    method = checked_method(given_method, rounds[0].sample, has_circuit=has_circuit)
    for round_data in rounds[1:]:
        method.check(round_data.sample)

    by_round = [_fit_and_correct(round_data, method, terms, correct=correct) for round_data in rounds]
    by_round = _add_unseen_errors(rounds, method, by_round)
    combined = _FitSet(
        fits=_combine(combiner, [fit_set.fits for fit_set in by_round]),
        basic=_combine(combiner, [fit_set.basic for fit_set in by_round]),
        left_out=_combine(combiner, [fit_set.left_out for fit_set in by_round]),
    )

    fits = as_measured = _with_all_errors(combined.fits)
    is_checked = correct and any(measured.checks for measured in rounds[0].measurements)
    if is_checked:
        # An error bar with checks claims to hold on the real device, so it must cover an error that is known.
        gaps = contradicted_gaps(as_measured, sum(round_data.instances for round_data in rounds))
        if any(fit_gaps is not None for fit_gaps in gaps):
            errors = [{} if fit_gaps is None else {_CONTRADICTION: fit_gaps[:, None]} for fit_gaps in gaps]
            combined = combined._replace(fits=_add_errors(combined.fits, errors))
            fits = _with_all_errors(combined.fits)

    basic = _with_all_errors(combined.basic)
    estimate = _build_estimate(rounds, method, fits, basic, trusts_model=has_circuit and not is_checked)
    return CombinedFit(estimate, method, rounds, by_round, combined, as_measured)


def _fit_and_correct(round_data: RoundData, method: Method, terms: int, *, correct: bool) -> _FitSet:
    fits, basic = fit_round(round_data, method, terms), basic_fits(round_data)
    left_out: list[Fit] = []
    if has_correction(round_data):
        corrected_fits, corrected_basic = correct_fits(round_data, method, terms, fits)
        if correct:
            fits, basic = corrected_fits, corrected_basic
        else:
            left_out = corrected_fits
    if basic is None:
        basic = [Fit(math.nan, math.nan)] * len(fits)
    return _FitSet(fits, basic, left_out)


def _add_unseen_errors(
    rounds: Sequence[RoundData], method: Method, by_round: Sequence[_FitSet]
) -> list[_FitSet]:
    method_errors, basic_errors = unseen_errors(rounds, method), unseen_errors(rounds, BASIC)
    return [
        _FitSet(
            fits=_add_errors(fit_set.fits, method_errors[number]),
            basic=_add_errors(fit_set.basic, basic_errors[number]),
            left_out=_add_errors(fit_set.left_out, method_errors[number]),
        )
        for number, fit_set in enumerate(by_round)
    ]


def _add_errors(fits: Sequence[Fit], errors: Sequence[SharedErrors]) -> list[Fit]:
    """Return each observable's fit with `errors[observable]` among its shared errors. `fits` may be empty."""
    return [
        replace(fit, shared={**fit.shared, **errors[number]}) if errors[number] else fit
        for number, fit in enumerate(fits)
    ]


def _combine(combiner: Combiner, fits: Sequence[Sequence[Fit]]) -> list[Fit]:
    """Combine `fits[round][observable]` over the rounds."""
    observables = range(len(fits[0]))
    return [combiner([round_fits[number] for round_fits in fits]) for number in observables]


def _with_all_errors(fits: Sequence[Fit]) -> list[Fit]:
    return [with_shared_errors(fit) for fit in fits]


def _build_estimate(
    rounds: Sequence[RoundData],
    method: Method,
    fits: Sequence[Fit],
    basic: Sequence[Fit],
    *,
    trusts_model: bool,
) -> Estimate:
    """Return the estimate without terms and raw values. The fits must hold all their errors."""
    noisy_circuit, observables = rounds[0].noisy_circuit, rounds[0].observables
    bias_bounds = [math.nan] * len(observables)
    if noisy_circuit:
        bias_bounds = [noisy_circuit.bias_bound(observable) for observable in observables]
    return Estimate(
        method=method.name,
        value=np.array([fit.value for fit in fits]),
        variance=np.array([fit.variance for fit in fits]),
        basic_value=np.array([fit.value for fit in basic]),
        basic_variance=np.array([fit.variance for fit in basic]),
        instances=sum(round_data.instances for round_data in rounds),
        bias_bound=np.array(bias_bounds),
        noise_shift=np.array([fit.noise_shift for fit in fits]),
        correction=np.array([fit.corrected.value if fit.corrected else 0.0 for fit in fits]),
        correction_stderr=np.sqrt([fit.corrected.variance if fit.corrected else 0.0 for fit in fits]),
        departures=mean_departures([round_departures(one) for one in rounds], round_weights(rounds)),
        trusts_model=trusts_model,
        simulated=any(measured.is_simulated for measured in rounds[0].measurements),
    )


def mean_departures(by_round: Sequence[tuple[Departure, ...]], weights: Floats) -> tuple[Departure, ...]:
    """Average each qubit's departure from the noise model over the rounds.

    What no check can see is unknown in every round alike, so the errors are averaged too.
    """
    first = by_round[0]
    if len(by_round) == 1 or not first:
        return first
    table = [[(d.change, d.stderr) for d in departures] for departures in by_round]
    means = np.tensordot(weights, np.array(table), axes=1).tolist()
    return tuple(
        departure._replace(change=change, stderr=stderr)
        for departure, (change, stderr) in zip(first, means, strict=True)
    )


def _coefficients(rounds: Sequence[RoundData]) -> list[dict[Pauli, float]]:
    """Return the coefficients of each observable's Paulis. Rounds all have the same, and shares their own."""
    coefficients: list[dict[Pauli, float]] = [{} for _ in rounds[0].observables]
    for round_data in rounds:
        for by_pauli, observable in zip(coefficients, round_data.observables, strict=True):
            if isinstance(observable, PauliSum):
                by_pauli.update(observable.varying)
    return coefficients


def build_terms(
    observable: Observable, fit: Fit, known_correction: AppliedCorrection | None
) -> tuple[Term, ...]:
    """Return a fit's terms as users get them, without their coefficients in their numbers.

    `known_correction` gives their signals, whether or not the fit has had it applied.
    """
    fits = fit.terms
    if not isinstance(observable, PauliSum) or not fits:
        return ()
    shares: Floats = fits.covariances / (fits.covariances.sum() or 1)
    terms = []
    for n, (label, coefficient) in enumerate(
        zip(observable.labels, observable.varying.values(), strict=True)
    ):
        correction = correction_stderr = 0.0
        if fit.corrected:
            correction = float(fit.corrected.term_values[n] / coefficient)
            correction_stderr = math.sqrt(fit.corrected.term_variances[n]) / abs(coefficient)
        terms.append(
            Term(
                pauli=label,
                coefficient=coefficient,
                value=float(fits.values[n]) / coefficient,
                stderr=float(fits.variances[n]) ** 0.5 / abs(coefficient),
                gamma=float(fits.gammas[n]),
                share=float(shares[n]),
                fully_simulated=bool(fits.is_complete[n]),
                correction=correction,
                correction_stderr=correction_stderr,
                signal=float(known_correction.signals[n]) if known_correction else math.nan,
            )
        )
    return tuple(terms)


def _add_raw_values(terms: Sequence[Term], raw: RawValue) -> tuple[Term, ...]:
    return tuple(
        replace(term, raw=value / term.coefficient, raw_stderr=stderr / abs(term.coefficient))
        for term, value, stderr in zip(
            terms, raw.term_values.tolist(), raw.term_stderrs.tolist(), strict=True
        )
    )
