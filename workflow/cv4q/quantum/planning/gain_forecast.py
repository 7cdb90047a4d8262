"""Forecasts the error bars of an extrapolation at any sizes of its batch, from a pilot.

The error bar grows with the *residual*, the part of a value that the surrogate lacks, and only the device can
tell that. The forecast therefore averages over a few plausible residuals. It extrapolates each as the
estimate would, under the errors that the sizes leave. That gives the variance of the extrapolation's bias,
and the *slopes* by which the errors at each gain reach the result.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cv4q.arrays import Booleans, Floats
from cv4q.quantum.extrapolation.gains import Gains
from cv4q.quantum.extrapolation.prior import Posterior, Residuals, extrapolate_residuals, without_shot_noise
from cv4q.quantum.planning.check_trials import fewest_checks_and_shots
from cv4q.quantum.planning.costs import CheckVariance, Choice, Problem, Variance
from cv4q.quantum.planning.gain_curves import PlannedCurves
from cv4q.quantum.planning.gain_pilot import SHOTS, GainPilot
from cv4q.quantum.shots.means import safe_relative_errors
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES
from cv4q.statistics.term_means import LOST_ERROR

# A residual's typical size is a multiple of the surrogate's changes in its last two doublings. That is
# this factor times the ratio of those changes to the ones before, within limits. On the families `TUNED` of
# `benchmarks/deep_circuits.py`, nine error bars in ten are then at most as forecast.
_RESIDUAL_FACTOR, _LEAST_MULTIPLE, _MOST_MULTIPLE = 3.5, 1.0, 5.0
_POOLED_SHARE = 0.5  # one Pauli's changes are few, so this share of their square comes from those of all
_CHANCE_ERRORS = 2.0  # a deviation in the pilot of up to so many standard errors is put down to chance
# The fit's variance is followed as a power law to so many times the pilot's checks, and its shots.
CHECKS_REACH, SHOTS_REACH = 256, 4
_MIN_POWER = 0.02  # the number of checks is found by dividing by the power
# No mean's error is taken to be under two odd shots. So many shots per precision keep that floor harmless.
_SHOTS_PER_SLOPE = 20
_TINY = 1e-100  # keeps divisors above 0


class Outlook(NamedTuple):
    """Each observable's error near some sizes, with the slopes that the extrapolation has at those."""

    bias_variances: Floats  # [observable]
    problems: list[Problem]  # [observable] the rest of its variance; `fewest_shots` is for a precision of 1
    is_faint: Booleans  # [Pauli] whether too little of it is measured, whatever its residual


class GainForecast:
    """The forecast for some observables.

    Args:
        coefficients: [observable, Pauli]
        correlations: [observable] a factor on the pilot's variance from the shots, for terms that share them.
    """

    def __init__(
        self,
        pilot: GainPilot,
        curves: PlannedCurves,
        coefficients: sparse.csr_array,
        correlations: Floats,
        gains: Gains,
        bases: int,
        seed: int,
    ) -> None:
        self._pilot, self._curves, self._coefficients = pilot, curves, coefficients
        self._correlations, self._gains, self._bases = correlations, gains, bases
        self._residuals = _plausible_residuals(pilot, curves)
        # Each residual is measured one standard error too high in half of the cases, and too low in the rest.
        signs = np.resize([1.0, -1.0], len(self._residuals))[:, None, None] * np.ones(curves.values.shape)
        self._deviates = np.random.default_rng([seed, 5]).permuted(signs, axis=0)

        # These covariances are [Pauli, gain, gain].
        self._of_shot = self._covariances(pilot.shot_errors)
        self._of_instance = np.maximum(
            self._covariances(pilot.instance_errors) - self._of_shot / pilot.shots, 0
        )
        if pilot.calibration_errors is not None:
            self._of_randomization = self._covariances(pilot.calibration_errors)
        if pilot.checks:
            spread = self._covariances(pilot.checks.spread_errors)
            self._of_fit = spread + self._covariances(pilot.checks.prior_errors)
            self._fit_powers = _power(spread[:, 0, 0], self._of_fit[:, 0, 0])

    def outlook(self, sizes: Choice) -> Outlook:
        posteriors = [extrapolate_residuals(residuals) for residuals in self._measured_residuals(sizes)]
        is_lost = np.array([posterior.variances > LOST_ERROR**2 for posterior in posteriors])
        slopes = np.where(is_lost[:, :, None], 0, [posterior.slopes for posterior in posteriors])
        bias_variances = self._bias_variances(posteriors, is_lost)
        return Outlook(bias_variances, self._problems(slopes), np.asarray(is_lost.all(axis=0)))

    def lasting_stderrs(self, sizes: Choice) -> Floats:
        """Return the `extrapolation_stderr` that each observable's estimate will have at these sizes."""
        cases = self._measured_residuals(sizes)
        posteriors = [extrapolate_residuals(residuals) for residuals in cases]
        is_lost = np.array([posterior.variances > LOST_ERROR**2 for posterior in posteriors])
        endless = list(map(without_shot_noise, cases, posteriors))
        return np.sqrt(self._bias_variances(endless, is_lost))

    def _measured_residuals(self, sizes: Choice) -> list[Residuals]:
        """Return each plausible residual as a batch of these sizes might measure it."""
        pilot, curves = self._pilot, self._curves
        covariances = (self._of_instance + self._of_shot / sizes.shots) / sizes.instances
        if pilot.calibration_errors is not None:
            noise = _relative_noise(pilot.calibration_shot_share).at(sizes.shots)
            covariances += self._of_randomization * noise / sizes.randomizations
        if pilot.checks:
            noise = _relative_noise(pilot.checks.shot_share).at(min(sizes.shots, SHOTS_REACH * SHOTS))
            factors = (noise * pilot.checks.number / sizes.checks) ** self._fit_powers
            covariances += factors[:, None, None] * self._of_fit
        covariances += 1e-10 * np.eye(len(self._gains.values))
        errors = np.einsum("pgh,rph->rpg", np.linalg.cholesky(covariances), self._deviates)
        return [
            Residuals(values[None], curves.dampings[None], np.ones(1), covariances, curves.last_changes)
            for values in self._residuals + errors
        ]

    def _bias_variances(self, posteriors: Sequence[Posterior], is_lost: Booleans) -> Floats:
        """Return each observable's mean variance from the bias, and from Paulis that are not measured.

        As in the estimate, those are the Paulis without a path, and those that `is_lost[case, Pauli]` marks.
        """
        coefficients, variances = self._coefficients, []
        for posterior, lost in zip(posteriors, is_lost, strict=True):
            shared = coefficients @ np.where(lost[:, None], 0, posterior.shared_bias)
            own_variances = coefficients**2 @ np.where(lost, 0, posterior.own_bias**2)
            unmeasured = abs(coefficients) @ (LOST_ERROR * (lost | self._curves.is_pathless))
            variances.append((shared**2).sum(axis=1) + own_variances + unmeasured**2)
        return np.mean(variances, axis=0)

    def _problems(self, slopes: Floats) -> list[Problem]:
        pilot = self._pilot
        weights = [self._weights(one) for one in slopes]

        def variances(errors: sparse.csr_array) -> Floats:
            return np.mean([((one @ errors) ** 2).sum(axis=1) for one in weights], axis=0)

        of_shot = self._correlations * variances(pilot.shot_errors)
        # Too small a part for the instances would ask for many shots that then buy less than was thought.
        margins = of_shot / pilot.shots / math.sqrt(pilot.instances)
        of_instance = np.maximum(variances(pilot.instance_errors) - of_shot / pilot.shots, 0) + margins
        fewest = math.ceil((MIN_INSTANCES + 1) / min(self._gains.shares))
        shot_effects = np.abs(slopes).mean(axis=0) / self._gains.shares / pilot.readout_factors[:, None]
        fewest_shots = _SHOTS_PER_SLOPE * np.sqrt(self._coefficients**2 @ (shot_effects**2).sum(axis=1))

        count = len(of_shot)
        calibrations: Sequence[Variance | None] = [None] * count
        if pilot.calibration_errors is not None:
            noise = _relative_noise(pilot.calibration_shot_share)
            calibrations = [noise.times(variance) for variance in variances(pilot.calibration_errors)]
        fits: Sequence[CheckVariance | None] = [None] * count
        if pilot.checks:
            spreads = variances(pilot.checks.spread_errors)
            totals = spreads + variances(pilot.checks.prior_errors) + _TINY
            needs = fewest_checks_and_shots(pilot.checks.number, SHOTS, *pilot.checks.visibility.min(axis=0))
            limits = CHECKS_REACH * pilot.checks.number, SHOTS_REACH * SHOTS
            noise = _relative_noise(pilot.checks.shot_share)
            fits = [
                CheckVariance(total, pilot.checks.number, power, noise, *limits, *needs)
                for total, power in zip(totals, _power(spreads, totals), strict=True)
            ]
        fewest_randomizations = self._fewest_randomizations()
        return [
            Problem(
                Variance(float(of_instance[index]), float(of_shot[index])),
                calibrations[index],
                self._bases,
                fewest,
                fewest_shots=float(fewest_shots[index]),
                fewest_randomizations=fewest_randomizations,
                checks=fits[index],
            )
            for index in range(count)
        ]

    def _fewest_randomizations(self) -> Variance:
        """Return how many keep every readout factor clear of its limit, by their shots."""
        factors, shot_share = self._pilot.readout_factors, self._pilot.calibration_shot_share
        at_one_shot = float(np.max((factors**-2.0 - 1) / safe_relative_errors(factors) ** 2))
        return Variance(at_one_shot / SHOTS * (1 - shot_share) / shot_share, at_one_shot)

    def _weights(self, slopes: Floats) -> sparse.csr_array:
        """Return each observable's derivatives by a table's rows of errors, from `slopes[Pauli, gain]`."""
        paulis, gains = slopes.shape
        places = np.repeat(np.arange(paulis), gains), np.arange(slopes.size)
        return self._coefficients @ sparse.csr_array((slopes.ravel(), places))

    def _covariances(self, errors: sparse.csr_array) -> Floats:
        paulis, gains = self._curves.values.shape
        covariances = np.empty((paulis, gains, gains))
        for first, second in np.ndindex(gains, gains):
            covariances[:, first, second] = (errors[first::gains] * errors[second::gains]).sum(axis=1)
        return covariances


def _plausible_residuals(pilot: GainPilot, curves: PlannedCurves) -> Floats:
    """Return residuals [case, Pauli, gain] that fit the surrogate's last changes and the pilot's results.

    Each case follows one doubling of the budget, with either sign. So Paulis whose values changed together
    do so here too.
    """
    earlier, changes = curves.changes[:, :-2], curves.changes[:, -2:]
    own_squares = np.mean(changes**2, axis=1, keepdims=True)
    pooled_square = own_squares.sum() / max(np.count_nonzero(~curves.is_complete), 1)
    slowness = np.sqrt(own_squares.mean() / (np.mean(earlier**2) + _TINY))
    multiple = np.clip(_RESIDUAL_FACTOR * slowness, _LEAST_MULTIPLE, _MOST_MULTIPLE)
    prior_variances = multiple**2 * ((1 - _POOLED_SHARE) * own_squares[:, 0] + _POOLED_SHARE * pooled_square)

    # Fit the size at zero noise to the pilot's residuals, and let the prior grow to a size that is clear.
    decays = np.exp(-curves.dampings)
    information = (decays**2 / (pilot.residual_variances + _TINY)).sum(axis=1) + _TINY
    sizes = (decays * pilot.residuals / (pilot.residual_variances + _TINY)).sum(axis=1) / information
    prior_variances = np.maximum(prior_variances, sizes**2 - _CHANCE_ERRORS**2 / information)
    prior_variances = np.where(curves.is_complete, 0, np.minimum(prior_variances, LOST_ERROR**2))
    variances = prior_variances / (1 + prior_variances * information)

    deviates = np.divide(changes, np.sqrt(own_squares), out=np.ones(changes.shape), where=own_squares > 0).T
    at_zero = variances * information * sizes + np.sqrt(variances) * np.vstack([deviates, -deviates])

    # A residual that clearly does not follow its decay widens the error bar, so that part is kept too.
    misfits = pilot.residuals - sizes[:, None] * decays
    clear_squares = np.maximum(misfits**2 - _CHANCE_ERRORS**2 * pilot.residual_variances, 0)
    return at_zero[:, :, None] * decays + np.copysign(np.sqrt(clear_squares), misfits)


def _relative_noise(shot_share: float) -> Variance:
    """Return how a circuit's noise depends on its shots, if it is 1 at the pilot's."""
    return Variance(1 - shot_share, shot_share * SHOTS)


def _power(spread_variances: Floats, variances: Floats) -> Floats:
    """Return the power of the checks by which a fit's variance falls.

    In a linear fit with a prior, 1% more checks remove 1% of the part that is due to their spread.
    """
    return np.maximum(spread_variances / (variances + _TINY), _MIN_POWER)
