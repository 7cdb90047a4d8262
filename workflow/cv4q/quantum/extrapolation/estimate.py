"""Takes the shots of a batch with noise gains to an `Estimate` at zero noise, and its diagnostics.

Each distinct Pauli is extrapolated once (`paulis.py`), and the observables are sums of those (`sums.py`). The
*surrogate* is a truncated classical simulation, and a *round* is one sample of instances with its own checks.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.checks.diagnostics import (
    few_checks_diagnostics,
)
from cv4q.quantum.estimation.combined_fit import build_terms, mean_departures
from cv4q.quantum.estimation.consistency import (
    contradicted_gaps,
    contradiction_diagnostics,
    disagreement_diagnostics,
    left_out_diagnostics,
)
from cv4q.quantum.estimation.correction import check_relearned
from cv4q.quantum.extrapolation.amplified import AmplifiedRound, GainRound, RoundAnalyser
from cv4q.quantum.extrapolation.curves import level_at
from cv4q.quantum.extrapolation.diagnostics import (
    few_instances_diagnostics,
)
from cv4q.quantum.extrapolation.gains import Gains, amplifying_qpd
from cv4q.quantum.extrapolation.paulis import ExtrapolatedPaulis, extrapolate_paulis
from cv4q.quantum.extrapolation.sums import PauliValues, Sums
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.drift import drift_diagnostics
from cv4q.quantum.shots.means import readout_diagnostics, selection_is_biased
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.covariance import covariance_of_fits
from cv4q.statistics.diagnostics import Diagnostic
from cv4q.statistics.fits import (
    AppliedCorrection,
    ErrorSource,
    Fit,
    shared_variance,
    with_shared_errors,
)
from cv4q.statistics.methods import EXTRAPOLATE
from cv4q.statistics.result import Estimate, Term, shape_for_user
from cv4q.statistics.sample import Sample
from cv4q.statistics.sparse_k import AnyK
from cv4q.statistics.term_means import LOST_ERROR

_CONTRADICTION = ErrorSource("contradicted simulation", persists=True, is_of_each_term=True)


class Extrapolation:
    """The extrapolation of some observables from the rounds of one batch.

    Args:
        terms: The surrogate's budget. None takes the default.
        relearned: [layer type] a noise model that was learned after the instances were drawn.
        correct: False leaves out the correction by checks or by `relearned`.
        curve_gains: Further gains, from 0, at which `surrogate_curves` is to give the surrogate's values.
        threads: Default: all cores. The result does not depend on them.
    """

    def __init__(
        self,
        noisy_circuit: NoisyCircuit,
        gains: Gains,
        rounds: Sequence[GainRound],
        observables: Sequence[PauliSum],
        terms: int | None = None,
        *,
        relearned: Sequence[Channel] | None = None,
        correct: bool = True,
        curve_gains: Sequence[float] = (),
        threads: int | None = None,
    ) -> None:
        self._noisy_circuit, self._gains, self._rounds = noisy_circuit, gains, rounds
        self._sums, self._curve_gains = Sums(observables), curve_gains
        if not self._sums.paulis:
            raise ValueError("The observables are constants, so there is nothing to extrapolate.")

        self._has_checks = bool(rounds[0].measurements.checks)
        check_relearned(relearned, has_checks=self._has_checks)
        self._is_correctable = self._has_checks or relearned is not None
        self._is_corrected = correct and self._is_correctable
        sizes = np.array([len(one.k) for one in rounds])
        self._weights: Floats = sizes / sizes.sum()  # weights from error bars would bias the mean

        levels = [level_at(gain, on_device=self._is_corrected) for gain in curve_gains]
        levels += [
            level_at(gain, on_device=on_device) for gain in gains.values for on_device in (False, True)
        ]
        budget = None if terms is None else noisy_circuit.budget(terms)
        analyser = RoundAnalyser(noisy_circuit, gains, self._sums.paulis, levels, budget, relearned)
        self.amplified: list[AmplifiedRound] = [analyser.analyse(one, threads) for one in rounds]
        self._classical = np.array([curve.classical for curve in self.amplified[0].curves])

    @cached_property
    def estimate(self) -> Estimate:
        """The estimate with its terms. It has the axis [observable], until `for_user` shapes it."""
        fits = [with_shared_errors(fit) for fit in self.fits]
        amplified, amplified_stderr = self._amplified_values()
        stderrs = np.sqrt([fit.variance for fit in fits])
        unknown = np.full(len(fits), math.nan)
        has_raw = self._gains.values[0] == 1
        departures = [one.device.departures if self._is_correctable else () for one in self.amplified]
        return Estimate(
            method=EXTRAPOLATE.name,
            value=np.array([fit.value for fit in fits]),
            variance=stderrs**2,
            basic_value=unknown,
            basic_variance=unknown,
            instances=sum(len(one.k) for one in self._rounds),
            terms=tuple(self._terms(number, fit) for number, fit in enumerate(fits)),
            bias_bound=0.0,
            correction=np.array([fit.corrected.value if fit.corrected else 0.0 for fit in fits]),
            correction_stderr=np.sqrt([fit.corrected.variance if fit.corrected else 0.0 for fit in fits]),
            departures=mean_departures(departures, self._weights),
            trusts_model=not (self._is_corrected and self._has_checks),
            simulated=self._rounds[0].measurements.is_simulated,
            raw=amplified[:, 0] if has_raw else unknown,
            raw_stderr=amplified_stderr[:, 0] if has_raw else unknown,
            classical=self._sums.values(self._classical),
            extrapolation_stderr=np.minimum(self.lasting_stderrs, stderrs),
            gains=self.true_gains(self._gains.values),
            amplified=amplified,
            amplified_stderr=amplified_stderr,
        )

    def for_user(self, names: Sequence[str], *, several: bool) -> Estimate:
        """Return all that a public call gives. `several` says whether the observables came as a list."""
        covariance = covariance_of_fits(self.fits, [one.varying for one in self._sums.observables])
        return shape_for_user(self.estimate, several=several, covariance=covariance, names=names)

    def true_gains(self, gains: Sequence[float]) -> Floats:
        """Return the noise that was met at these gains, in units of the model's, [observable, gain]."""
        by_model, by_device = self._mean_dampings.T
        own_gains = []
        for rows, coefficients in zip(self._sums.rows, self._sums.coefficients, strict=True):
            modelled = np.abs(coefficients) @ by_model[rows]
            is_known = self._is_corrected and modelled > 0
            own_gains.append(np.abs(coefficients) @ by_device[rows] / modelled if is_known else 1.0)
        of_device, of_model = np.transpose([level_at(gain, on_device=True) for gain in gains])
        return np.outer(own_gains, of_device) + of_model

    def surrogate_curves(self) -> Floats:
        """Return the surrogate's values at the `curve_gains`, [observable, gain]."""
        levels = [level_at(gain, on_device=self._is_corrected) for gain in self._curve_gains]
        by_round = [[curve.values_at(levels) for curve in one.curves] for one in self.amplified]
        return np.transpose(
            [self._sums.values(values) for values in np.tensordot(self._weights, by_round, axes=1).T]
        )

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """All reasons to distrust the estimate."""
        diagnostics = self._noisy_circuit.circuit_diagnostics(self._sums.observables)
        diagnostics += few_instances_diagnostics(int(np.bincount(self._result.pooled.gain_numbers).min()))
        for gain_round, one, sample in zip(self._rounds, self.amplified, self._samples, strict=True):
            # The gains differ by design, so drift is looked for in each result less the mean at its gain.
            centred = replace(one.means, terms=one.moves)
            diagnostics += readout_diagnostics(sample, gain_round.measurements)
            diagnostics += drift_diagnostics(sample, [centred], [gain_round.measurements])
            if self._is_corrected:
                diagnostics += few_checks_diagnostics(one.device.check_counts)
        diagnostics += self._result.diagnostics + self._disagreements()
        if self._is_correctable and not self._is_corrected:
            corrected = self._observable_fits(self._extrapolated(is_corrected=True), self._result)
            both = ([with_shared_errors(fit) for fit in fits] for fits in (self.fits, corrected))
            if about_left_out := left_out_diagnostics(*both):  # it is the cause of any contradiction
                return diagnostics + about_left_out
        totals = [with_shared_errors(fit) for fit in self._as_measured]
        is_covered = not self.estimate.trusts_model
        return diagnostics + contradiction_diagnostics(totals, self.estimate.instances, is_covered=is_covered)

    @cached_property
    def _result(self) -> ExtrapolatedPaulis:
        return self._extrapolated(is_corrected=True) if self._is_corrected else self._uncorrected

    @cached_property
    def _uncorrected(self) -> ExtrapolatedPaulis:
        return self._extrapolated(is_corrected=False)

    @cached_property
    def fits(self) -> list[Fit]:
        """Each observable's fit. With checks it covers the gap to a full simulation that contradicts it."""
        if not (self._is_corrected and self._has_checks):
            return self._as_measured
        totals = [with_shared_errors(fit) for fit in self._as_measured]
        gaps = contradicted_gaps(totals, sum(len(one.k) for one in self._rounds))
        return [
            fit if gap is None else replace(fit, shared={**fit.shared, _CONTRADICTION: gap[:, None]})
            for fit, gap in zip(self._as_measured, gaps, strict=True)
        ]

    @cached_property
    def _as_measured(self) -> list[Fit]:
        """Each observable's fit, with its shared errors still apart."""
        uncorrected = self._uncorrected if self._is_corrected else None
        return self._observable_fits(self._result, uncorrected)

    @cached_property
    def _samples(self) -> list[Sample]:
        """Each round's insertions, as the diagnostics take them. The highest gain allows for all."""
        qpd = amplifying_qpd(self._noisy_circuit, self._gains.values[-1])
        return [Sample(qpd, one.k) for one in self._rounds]

    @cached_property
    def _mean_dampings(self) -> Floats:
        """The damping of each Pauli's last paths by the model and by the device, [Pauli, 2]."""
        by_round = [[curve.dampings for curve in one.curves] for one in self.amplified]
        return np.tensordot(self._weights, by_round, axes=1)

    def _extrapolated(self, *, is_corrected: bool) -> ExtrapolatedPaulis:
        pairs = zip(self._samples, self._rounds, strict=True)
        return extrapolate_paulis(
            self._sums.paulis,
            self._gains,
            self.amplified,
            self._weights,
            is_corrected=is_corrected,
            is_selection_biased=any(selection_is_biased(sample, one.measurements) for sample, one in pairs),
        )

    def _observable_fits(
        self, result: ExtrapolatedPaulis, uncorrected: ExtrapolatedPaulis | None
    ) -> list[Fit]:
        """Return each observable's fit, and with `uncorrected` also what the correction added to it."""
        fits = self._summed(result.at_zero)
        if uncorrected is None:
            return fits
        changes = result.at_zero.values - uncorrected.at_zero.values
        signals = np.exp(self._mean_dampings[:, 0] - self._mean_dampings[:, 1])
        for number, (rows, coefficients) in enumerate(
            zip(self._sums.rows, self._sums.coefficients, strict=True)
        ):
            term_changes = coefficients * changes[rows]
            correction = AppliedCorrection(float(term_changes.sum()), term_changes, signals[rows])
            fits[number] = replace(fits[number], corrected=correction, diagnostics=result.diagnostics)
        return fits

    def _summed(self, paulis: PauliValues) -> list[Fit]:
        is_complete = np.array([curve.is_complete for curve in self.amplified[0].curves])
        return self._sums.fits(paulis, self._classical, is_complete)

    @cached_property
    def _fits_by_gain(self) -> list[list[Fit]]:
        """The measured values with all their errors, [gain][observable]."""
        data, by_gain = self._uncorrected.pooled, []
        is_unreadable = np.any([one.is_unreadable for one in self.amplified], axis=0)
        for number, is_this_gain in enumerate(np.eye(len(self._gains.values))):
            slopes = np.broadcast_to(is_this_gain, data.values.shape)
            moves, errors = data.propagated(slopes, data.measuring_errors)
            paulis = PauliValues(data.values[:, number], moves, errors, LOST_ERROR * is_unreadable)
            by_gain.append([with_shared_errors(fit) for fit in self._summed(paulis)])
        return by_gain

    def _amplified_values(self) -> tuple[Floats, Floats]:
        """Return the measured values and their standard errors, each [observable, gain]."""
        values = [[fit.value for fit in fits] for fits in self._fits_by_gain]
        variances = [[fit.variance for fit in fits] for fits in self._fits_by_gain]
        return np.transpose(values), np.sqrt(variances).T

    def _terms(self, number: int, fit: Fit) -> tuple[Term, ...]:
        observable = self._sums.observables[number]
        terms = build_terms(observable, fit, fit.corrected)
        if self._gains.values[0] != 1:
            return terms
        raws = build_terms(observable, self._fits_by_gain[0][number], None)
        return tuple(
            replace(term, raw=raw.value, raw_stderr=raw.stderr) for term, raw in zip(terms, raws, strict=True)
        )

    @cached_property
    def lasting_stderrs(self) -> Floats:
        """The error that each observable would keep after endless shots."""
        fits = self._summed(self._result.after_endless_shots())
        return np.sqrt([shared_variance(fit.shared) for fit in fits])

    def _disagreements(self) -> list[Diagnostic]:
        """Compare the jobs, and the rounds, by how their own residuals would move the estimate."""
        jobs = [one.measurements.jobs.of_instances for one in self._rounds if one.measurements.jobs]
        if not jobs:
            return []
        slopes, fits = self._result.posterior.slopes, []
        for data in self._result.by_round:
            values = (slopes * (data.values - data.expected)).sum(axis=1)
            moves, errors = data.propagated(slopes, data.residual_errors)
            fits.append(self._summed(PauliValues(values, moves, errors, np.zeros(len(values)))))
        return disagreement_diagnostics(jobs, fits, self._weights)


def split_into_rounds(
    k: AnyK, gain_numbers: Integers, measurements: Measurements, jobs: Collection[int] | None = None
) -> list[GainRound]:
    """Split a batch's measurements into its rounds, with the shots of all its jobs or of the given ones."""
    return [GainRound(k[rows], gain_numbers[rows], part) for rows, part in measurements.rounds(jobs)]
