"""From the evidence of one round or several to an `Estimate` and its doubts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.by_cones.contradictions import (
    contradicted_gaps,
    contradiction_diagnostics,
    left_out_diagnostics,
)
from cv4q.quantum.estimation.agreement import disagreement_diagnostics
from cv4q.quantum.estimation.raw import RawValue, raw_value
from cv4q.quantum.estimation.round_data import METHODS, RoundData
from cv4q.quantum.paulis.observables import Observable, PauliSum
from cv4q.quantum.shots.measurements import named_jobs
from cv4q.statistics.covariance import covariance_of_fits
from cv4q.statistics.diagnostics import Diagnostic
from cv4q.statistics.estimate import MethodLike, checked_method
from cv4q.statistics.fits import ErrorSource, Fit, SharedErrors, averaged, summed, with_shared_errors
from cv4q.statistics.methods import NAMED_METHODS, method_name
from cv4q.statistics.result import Departure, Estimate, Term, shaped, terms_by_observable
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import CONE_METHODS

_CONTRADICTION = ErrorSource("contradicted simulation", persists=True, is_of_each_term=True)


class _Fitted(NamedTuple):
    """One sample's fits. Each list has the axis [observable]."""

    method: str
    is_by_cones: bool
    fits: list[Fit]
    basic: list[Fit]
    left_out: list[Fit]  # the corrected fits, if the correction was not wanted


@dataclass(frozen=True)
class CombinedFit:
    """Plans and replicates need only `of_sums`, so all else is worked out when it is asked for."""

    of_sums: Estimate  # with the axis [observable], and without terms and raw values
    _evidence: Sequence[RoundData]
    _by_sample: Sequence[_Fitted]
    _whole: _Fitted  # of all samples together
    _as_measured: Sequence[Fit]  # its fits with all their errors, except the gaps to a full simulation

    @cached_property
    def estimate(self) -> Estimate:
        """With the terms."""
        fits = _totals(self._whole.fits)
        rows = zip(self._evidence[0].observables, fits, self._whole.left_out or fits, strict=True)
        return replace(self.of_sums, terms=tuple(_terms(*row) for row in rows if row[1].terms))

    @property
    def diagnostics(self) -> list[Diagnostic]:
        by_sample = [
            [
                *part.diagnostics(fitted.method),
                *(diagnostic for fit in fitted.fits for diagnostic in fit.diagnostics),
            ]
            + (part.leak_diagnostics if fitted.is_by_cones else [])
            for part, fitted in zip(self._evidence, self._by_sample, strict=True)
        ]
        diagnostics = [diagnostic for listed in by_sample for diagnostic in listed]
        if all(part.jobs is not None for part in self._evidence):
            jobs = [part.jobs for part in self._evidence if part.jobs is not None]
            diagnostics = [
                diagnostic
                if all(diagnostic in others for others in by_sample)
                else _in_round(diagnostic, numbers)
                for listed, numbers in zip(by_sample, jobs, strict=True)
                for diagnostic in listed
            ]
            fits = [fitted.fits for fitted in self._by_sample]
            diagnostics += disagreement_diagnostics(
                jobs, fits, _weights([part.sample for part in self._evidence])
            )
        left_out = _totals(self._whole.left_out)
        if left_out and (matters := left_out_diagnostics(self._as_measured, left_out)):
            return diagnostics + matters
        is_covered = not self.of_sums.trusts_model
        return diagnostics + contradiction_diagnostics(
            self._as_measured, self.of_sums.instances, is_covered=is_covered
        )

    @property
    def with_raw_values(self) -> Estimate:
        """They need the circuit and the shots."""
        first, estimate = self._evidence[0], self.estimate
        if not (first.noisy_circuit and all(means.resolution for means in first.means)):
            return estimate
        raws = [
            raw_value([(part.means[number], part.plain_runs(number)) for part in self._evidence])
            for number in range(len(first.observables))
        ]
        for terms, raw in zip(terms_by_observable(estimate), raws, strict=False):
            _set_raw(terms, raw)
        values, errors = np.array([(raw.value, raw.stderr) for raw in raws]).T
        return replace(estimate, raw=values, raw_stderr=errors)

    def for_user(self, names: Sequence[str], *, several: bool) -> Estimate:
        """With all that a public call gives. `several` says whether the observables came as a list."""
        terms = [  # rounds all have the same, and shares each have their own
            {pauli: c for share in shares for pauli, c in getattr(share, "varying", {}).items()}
            for shares in zip(*(part.observables for part in self._evidence), strict=True)
        ]
        covariance = covariance_of_fits(self._whole.fits, terms)
        return shaped(self.with_raw_values, several=several, covariance=covariance, names=names)


def combine_rounds(
    evidence: RoundData | Sequence[RoundData], method: MethodLike, terms: int = 0, *, correct: bool = True
) -> CombinedFit:
    """Estimate each observable. The basic estimate is NaN if the whole weight is past its limit.

    Args:
        evidence: If there are several they are rounds, each of which is corrected on its own. They count by
            their instances, since weights from their own error bars would bias the mean.
        terms: The surrogate's budget.
        correct: False leaves out the correction by checks or by a later noise model.
    """
    rounds = [evidence] if isinstance(evidence, RoundData) else evidence
    mean = partial(averaged, weights=_weights([part.sample for part in rounds]))
    return _concluded(rounds, mean, method, terms, correct=correct)


def combine_shares(parts: Sequence[RoundData], method: MethodLike) -> CombinedFit:
    """The same for independent samples that each have their share of every observable's terms."""
    return _concluded(parts, summed, method, 0, correct=True)


def _concluded(
    parts: Sequence[RoundData],
    combine: Callable[[Sequence[Fit]], Fit],
    method: MethodLike,
    terms: int,
    *,
    correct: bool,
) -> CombinedFit:
    noisy_circuit, observables = parts[0].noisy_circuit, parts[0].observables
    by_sample = _with_unseen_errors(parts, [_fitted(part, method, terms, correct=correct) for part in parts])
    _, _, *tables = zip(*by_sample, strict=True)
    whole = _Fitted(
        *by_sample[0][:2], *([combine(fits) for fits in zip(*table, strict=True)] for table in tables)
    )
    fits = as_measured = _totals(whole.fits)
    basic, instances = _totals(whole.basic), sum(len(part.sample.k) for part in parts)
    is_checked = correct and any(measured.checks for measured in parts[0].measurements)
    # An error bar with checks claims to hold on the real device, so it must cover an error that is known.
    gaps = contradicted_gaps(fits, instances) if is_checked else []
    if any(gap is not None for gap in gaps):
        whole = whole._replace(fits=list(map(_covering, whole.fits, gaps)))
        fits = _totals(whole.fits)
    estimate = Estimate(
        whole.method,
        *_values_and_variances(fits),
        *_values_and_variances(basic),
        instances=instances,
        terms=(),
        bias_bound=np.array(
            [
                noisy_circuit.bias_bound(observable) if noisy_circuit else math.nan
                for observable in observables
            ]
        ),
        noise_shift=np.array([fit.noise_shift for fit in fits]),
        correction=np.array([fit.corrected.value if fit.corrected else 0.0 for fit in fits]),
        correction_stderr=np.sqrt([fit.corrected.variance if fit.corrected else 0.0 for fit in fits]),
        departures=_departures(parts),
        trusts_model=bool(noisy_circuit and not is_checked),
    )
    return CombinedFit(estimate, parts, by_sample, whole, as_measured)


def _covering(fit: Fit, gaps: Floats | None) -> Fit:
    """Return the fit with its terms' gaps to a full simulation among its errors."""
    return fit if gaps is None else replace(fit, shared={**fit.shared, _CONTRADICTION: gaps[:, None]})


def _fitted(evidence: RoundData, method: MethodLike, terms: int, *, correct: bool) -> _Fitted:
    checked = checked_method(method, evidence.sample, METHODS if evidence.noisy_circuit else NAMED_METHODS)
    fits, baseline, left_out = evidence.fits(checked, terms), evidence.baseline, list[Fit]()
    if any(evidence.corrections):
        corrected = evidence.corrected(checked, terms, fits)
        if correct:
            fits, baseline = corrected
        else:
            left_out = corrected[0]
    baseline = baseline or [Fit(math.nan, math.nan)] * len(fits)
    return _Fitted(method_name(checked), checked in CONE_METHODS, fits, baseline, left_out)


def _with_unseen_errors(parts: Sequence[RoundData], by_sample: Sequence[_Fitted]) -> list[_Fitted]:
    """Add each part's `RoundData.unseen_errors` to all its fits."""
    of_method = _unseen_errors(parts, is_by_cones=by_sample[0].is_by_cones)
    of_basic = _unseen_errors(parts, is_by_cones=False)

    def widened(fits: Sequence[Fit], errors: Sequence[SharedErrors]) -> list[Fit]:
        pairs = zip(fits, errors, strict=False)  # `left_out` may be empty
        return [replace(fit, shared={**fit.shared, **tables}) if tables else fit for fit, tables in pairs]

    return [
        fitted._replace(
            fits=widened(fitted.fits, errors),
            basic=widened(fitted.basic, basic_errors),
            left_out=widened(fitted.left_out, errors),
        )
        for fitted, errors, basic_errors in zip(by_sample, of_method, of_basic, strict=True)
    ]


def _unseen_errors(parts: Sequence[RoundData], *, is_by_cones: bool) -> list[list[SharedErrors]]:
    """Return them as tables, [part][observable]. A source that any has, the others get as zeros."""
    sizes = [
        [part.unseen_errors(number, is_by_cones=is_by_cones) for number in range(len(part.means))]
        for part in parts
    ]
    sources = dict.fromkeys(source for of_part in sizes for by_source in of_part for source in by_source)
    return [
        [
            {source: by_source.get(source, np.zeros(len(means.terms)))[:, None] for source in sources}
            for by_source, means in zip(of_part, part.means, strict=True)
        ]
        for of_part, part in zip(sizes, parts, strict=True)
    ]


def _weights(samples: Sequence[Sample]) -> Floats:
    sizes = np.array([len(sample.k) for sample in samples])
    return sizes / sizes.sum()


def _totals(fits: Sequence[Fit]) -> list[Fit]:
    return list(map(with_shared_errors, fits))


def _in_round(diagnostic: Diagnostic, jobs: Integers) -> Diagnostic:
    return replace(
        diagnostic, finding=f"In the round of {named_jobs(np.unique(jobs).tolist())}: {diagnostic.finding}"
    )


def _departures(rounds: Sequence[RoundData]) -> tuple[Departure, ...]:
    """Their mean. What no check can see is unknown in every round alike, so the errors are averaged too."""
    first = rounds[0].departures
    if len(rounds) == 1 or not first:
        return first
    table = np.array([part.departures for part in rounds])
    means = np.tensordot(_weights([part.sample for part in rounds]), table[..., 2:], axes=1).tolist()
    return tuple(Departure(*departure[:2], *mean) for departure, mean in zip(first, means, strict=True))


def _set_raw(terms: Sequence[Term], raw: RawValue) -> None:
    for term, value, stderr in zip(terms, raw.term_values.tolist(), raw.term_stderrs.tolist(), strict=True):
        term.raw, term.raw_stderr = value / term.coefficient, stderr / abs(term.coefficient)


def _values_and_variances(fits: Sequence[Fit]) -> tuple[Floats, Floats]:
    return np.array([fit.value for fit in fits]), np.array([fit.variance for fit in fits])


def _terms(observable: Observable, fit: Fit, with_signals: Fit) -> tuple[Term, ...]:
    if not isinstance(observable, PauliSum) or not (fits := fit.terms):
        return ()
    shares = fits.covariances / (fits.covariances.sum() or 1)
    columns = (
        column.tolist() for column in (fits.values, fits.variances, fits.gammas, shares, fits.is_complete)
    )
    terms = tuple(
        Term(label, c, value / c, variance**0.5 / abs(c), *rest)
        for label, c, value, variance, *rest in zip(
            observable.labels, observable.varying.values(), *columns, strict=True
        )
    )
    for term, signal in zip(
        terms, with_signals.corrected.signals if with_signals.corrected else (), strict=False
    ):
        term.signal = float(signal)
    if corrected := fit.corrected:
        for term, value, variance in zip(terms, corrected.term_values, corrected.term_variances, strict=True):
            term.correction = float(value / term.coefficient)
            term.correction_stderr = math.sqrt(variance) / abs(term.coefficient)
    return terms
