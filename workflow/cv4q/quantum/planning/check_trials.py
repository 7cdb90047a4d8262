"""Finds what the correction by checks adds to an estimate's variance, for a plan with checks.

Checks are Clifford circuits whose results show how a device's noise differs from its model, and the estimate
is corrected for that difference. A trial simulates some checks and a readout calibration on a device that has
left its model by a typical amount, and runs the real correction on them. The variance is then extrapolated
from the trial whose size is nearest to the plan's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.checks.correction import (
    CHECK_FLOORS,
    CHECKS,
    UNSEEN_TERMS,
    Offsets,
    build_corrections,
    compute_offsets,
)
from cv4q.quantum.checks.drawing import MAX_GATES
from cv4q.quantum.engines.device import (
    CalibrationCircuits,
    CheckCircuits,
    Request,
    SimulatedDevice,
    with_rate_spread,
)
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.observables import PauliSum, measured_terms
from cv4q.quantum.planning.costs import CheckVariance, Goal, Problem, Variance, cheapest_for_all
from cv4q.quantum.shots.means import CALIBRATION, readout_factors
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.fits import TermFits, shared_variance

# What a typical device is assumed to be. `benchmarks/run plans` rehearses plans on such devices, so it tests
# the plans and not the assumption.
SPREAD = 0.35  # the σ of each gate's lognormal factor
PREPARATION = 0.005  # the chance that a qubit starts in |1⟩
# A coherent error becomes Pauli noise only on average, so each instance's twirl moves its result. The engine
# has no such errors, so each term's variance in one instance gets this allowance, times γ·ln γ of its cone.
# `benchmarks/run one_line` follows plans on a device with coherent errors.
_TWIRL_ALLOWANCE = 0.02

# A trial's size. Smaller ones would be too rough to extrapolate from, and larger ones too slow.
_MIN_CIRCUITS, _MAX_CHECKS, _MAX_SHOTS = 32, 2048, 4096
# These limits keep a trial to seconds. `benchmarks/run plans` prints the time to plan.
_MAX_PATH_STEPS = 2**20  # of Paulis that are followed through the checks' layers
_MAX_BITS = 2**28  # of all shots, in all gaps between layers
_MAX_CALIBRATION_CELLS = 2**21
# A trial with few checks and terms is rough. It is repeated until checks × √terms adds up to this number.
_REPEAT_UNTIL, _MAX_REPEATS = 512, 6

# The variance is no exact power law, so a plan should lie within this factor of its trial's size.
_NEAR_FACTOR = 4
_MAX_SIZES_TRIED = 4  # in the search for a trial so near, which need not converge
# A variance that falls by at least this power of the checks shows no sign of a floor, and is followed to a
# far multiple of its trial's checks. Any other is followed only to a short one.
_STEEP_POWER, _FAR_REACH, _SHORT_REACH = 0.75, 1024, 16
# The most gates in all checks of a basis. Their fit takes several times their memory.
_MAX_PLANNED_GATES = MAX_GATES // 8
_MIN_POWER = 0.02  # the number of checks is found by dividing by the power
# Each term should expect to be certain in so many checks, and to stand so many standard errors clear of 0 in
# them. Both exceed what the correction needs to see a term, so that bad luck still leaves enough.
_WANTED_READINGS, _WANTED_CLARITY = 12, 8.0
_CHANCE_ERRORS = 2.0  # a deviation of up to so many standard errors is put down to chance
_TINY = 1e-100  # keeps divisors above 0


class _TrialSize(NamedTuple):
    checks: int
    shots: int
    randomizations: int


class _TrialResult(NamedTuple):
    """What a trial shows of one observable."""

    variance: float  # of the correction
    spread_variance: float  # the part of `variance` that is due to the spread between checks
    shot_variance: float  # the part of `spread_variance` that is due to their shots
    calibration_variance: float  # what one randomization adds, less what the checks cancel of it
    inflation: float  # the factor on the instances' variance, from dividing each term by its signal
    # The next two are those of the least visible term, as in `CheckedDevice.visibility`.
    readings: float
    squared_clarity: float


def departed_device(noisy_circuit: NoisyCircuit, readout: ReadoutErrors | None, seed: int) -> SimulatedDevice:
    """Return a device that has left its noise model by a typical amount."""
    circuit = noisy_circuit.circuit
    errors = with_rate_spread(noisy_circuit.channels, circuit.types, SPREAD, np.random.default_rng([seed, 2]))
    return SimulatedDevice(noisy_circuit, errors, readout, np.full(circuit.qubits, PREPARATION))


class CheckTrials:
    """The trials of one batch's observables. Their sizes are powers of two, so that several plans share them.

    Args:
        pilot_fits: [observable] the surrogate's fit of the plan's pilot run.
        budget: How many Paulis the surrogate keeps.
        effort: Under 1 it makes the trials smaller.
        is_simulated: Whether the pilot ran on `device`. A pilot made from models has not met its errors.
        are_settled: [observable] False if the pilot's models say nothing of its values. Each term is then
            taken to be as large as it can be, since the correction's error grows with it.
    """

    def __init__(
        self,
        device: SimulatedDevice,
        observables: Sequence[PauliSum],
        pilot_fits: Sequence[TermFits],
        bases: Sequence[str],
        budget: int,
        seed: int,
        effort: float,
        *,
        is_simulated: bool,
        are_settled: Sequence[bool],
    ) -> None:
        self._device = device
        self._observables = observables
        self._pilot_fits = pilot_fits
        self._budget = budget
        self._seed = seed
        self._effort = effort
        self._is_simulated = is_simulated
        self._are_settled = are_settled
        self._terms_by_basis = {letters: measured_terms(observables, letters) for letters in bases}
        self._term_count = len(set().union(*self._terms_by_basis.values()))
        self._twirl_variances = list(map(_twirl_variance, observables, pilot_fits))
        self._results: dict[_TrialSize, list[_TrialResult]] = {}

    def goals_with_checks(
        self, problem_for: Callable[[int, float], Problem], precision: float, instance_cost: float
    ) -> tuple[list[Goal], list[str]]:
        """Return each observable's goal with the correction's variance in it, and notes for the user.

        `problem_for(index, precision)` gives an observable's problem without checks. A goal gets a coarser
        precision if the trials show that checks cannot reach this one.
        """
        goals = [Goal(problem_for(index, precision), precision) for index in range(len(self._observables))]
        choice, _ = cheapest_for_all(goals, instance_cost)
        size = self._nearest_size(choice.instances / 2, choice.shots, choice.randomizations, self._effort)
        if not self._allows(size, goals):
            size = self._nearest_size(_MAX_CHECKS, _MAX_SHOTS, choice.randomizations, effort=1)
        for index, variance in enumerate(self._check_variances(size)):
            if not variance.allows(precision):
                coarser = float(f"{math.sqrt(2 * variance.variance):.2g}")
                goals[index] = Goal(problem_for(index, coarser), coarser)
        notes = []
        if max(goal.precision for goal in goals) > precision:
            notes.append(_unreachable_note(goals, precision, size))

        # Plan from a trial, and move the trial to that plan's size, until the two are near each other.
        for attempt in range(1, _MAX_SIZES_TRIED + 1):
            checked_goals = self._add_correction(size, goals)
            choice, _ = cheapest_for_all(checked_goals, instance_cost)
            closer = self._nearest_size(choice.checks, choice.shots, choice.randomizations, self._effort)
            if _are_near(closer, size) or attempt == _MAX_SIZES_TRIED or not self._allows(closer, goals):
                break
            size = closer
        if choice.checks > _NEAR_FACTOR * size.checks:
            notes.append(
                f"The correction's error is extrapolated from {size.checks:,} checks. It may level off "
                "before it is as small as this plan needs."
            )
        return checked_goals, notes

    def _allows(self, size: _TrialSize, goals: Sequence[Goal]) -> bool:
        """Return whether checks can reach every goal, going by the trial of this size."""
        variances = self._check_variances(size)
        return all(variance.allows(goal.precision) for variance, goal in zip(variances, goals, strict=True))

    def _add_correction(self, size: _TrialSize, goals: Sequence[Goal]) -> list[Goal]:
        """Return the goals with the variances that the trial of this size shows."""
        results, check_variances = self._trial_results(size), self._check_variances(size)
        checked_goals = []
        for index, (problem, precision) in enumerate(goals):
            result, calibration = results[index], problem.calibration
            if calibration and calibration.at(size.shots):
                calibration = calibration.times(
                    result.calibration_variance / float(calibration.at(size.shots))
                )
            variance = Variance(
                problem.variance.instances + self._twirl_variances[index], problem.variance.shots
            )
            checked = replace(
                problem,
                variance=variance.times(result.inflation),
                calibration=calibration,
                checks=check_variances[index],
            )
            checked_goals.append(Goal(checked, precision))
        return checked_goals

    def _check_variances(self, size: _TrialSize) -> list[CheckVariance]:
        """Return, for each observable, the power law through the trial of this size."""
        circuit = self._device.noisy_circuit.circuit
        most_drawable = _MAX_PLANNED_GATES // ((len(circuit.layer_types) + 1) * circuit.qubits)
        variances = []
        for result in self._trial_results(size):
            # In a linear fit with a prior, 1% more checks remove 1% of the part that is due to their spread.
            power = max(result.spread_variance / result.variance, _MIN_POWER)
            reach = _FAR_REACH if power >= _STEEP_POWER else _SHORT_REACH
            shot_share = result.shot_variance / result.spread_variance
            fewest_checks, fewest_shots = fewest_checks_and_shots(
                size.checks, size.shots, result.readings, result.squared_clarity
            )
            variances.append(
                CheckVariance(
                    result.variance,
                    size.checks,
                    power,
                    per_check=Variance(1 - shot_share, shot_share * size.shots),
                    most_checks=min(size.checks * reach, max(most_drawable, size.checks)),
                    most_shots=_NEAR_FACTOR * size.shots,
                    fewest_checks=fewest_checks,
                    fewest_shots=fewest_shots,
                )
            )
        return variances

    def _nearest_size(self, checks: float, shots: float, randomizations: float, effort: float) -> _TrialSize:
        """Return the size that is nearest to these numbers, among those that are quick to try."""
        circuit, bases = self._device.noisy_circuit.circuit, len(self._terms_by_basis)
        gaps = bases * (len(circuit.layer_types) + 1)
        width = max(len(circuit.used), 1)
        paths = min(self._term_count / bases, 3 * width) + width / 4  # of the fit, and of the simulation
        most_checks = np.clip(
            effort * _MAX_PATH_STEPS / (gaps * paths), _NEAR_FACTOR * _MIN_CIRCUITS, effort * _MAX_CHECKS
        )
        checks = _nearest_power_of_two(checks, _MIN_CIRCUITS, most_checks)
        most_shots = np.clip(effort * _MAX_BITS / (checks * gaps * circuit.qubits), 64, _MAX_SHOTS)
        shots = _nearest_power_of_two(shots, 1, most_shots)
        if not self._device.readout:
            return _TrialSize(checks, shots, 0)
        cells_each = max(self._term_count, circuit.qubits * shots / 16)
        most_randomizations = max(_MAX_CALIBRATION_CELLS / cells_each, _NEAR_FACTOR * _MIN_CIRCUITS)
        # The √2 rounds up, since a plan often has the fewest with which the readout can be corrected.
        randomizations = _nearest_power_of_two(
            math.sqrt(2) * randomizations, _MIN_CIRCUITS, most_randomizations
        )
        return _TrialSize(checks, shots, randomizations)

    def _trial_results(self, size: _TrialSize) -> list[_TrialResult]:
        """Return each observable's result at this size, averaged over the repeats. Each size runs once."""
        if size not in self._results:
            information = size.checks * math.sqrt(self._term_count)
            repeats = int(np.clip(self._effort * _REPEAT_UNTIL / information, 1, _MAX_REPEATS))
            means = np.mean([self._run_trial(size, repeat) for repeat in range(repeats)], axis=0)
            self._results[size] = [_TrialResult(*row) for row in np.maximum(means, _TINY).tolist()]
        return self._results[size]

    def _run_trial(self, size: _TrialSize, repeat: int) -> list[_TrialResult]:
        measurements, readout = self._simulate_checks(size, repeat), self._device.readout
        pairs = [(observable, measurements) for observable in self._observables]
        corrections = build_corrections(pairs, self._device.noisy_circuit.responses(None))

        measured_values, calibration_errors, inflations = [], [], []
        for observable, correction, fits, is_settled in zip(
            self._observables, corrections, self._pilot_fits, self._are_settled, strict=True
        ):
            divisors, relative_errors = correction.divisors, np.zeros((1, 0))
            if readout and measurements.calibration:
                # The calibration also takes the preparation's errors for the readout's.
                paulis = list(observable.varying)
                factors, relative_errors = readout_factors(paulis, measurements.calibration)
                divisors = divisors * factors / readout.factors(paulis)
            values = _denoised_values(fits, divisors if self._is_simulated else 1.0)
            if not is_settled:
                values = np.copysign(list(observable.varying.values()), values)
            measured_values.append(values * correction.divisors)
            calibration_errors.append(values[:, None] * relative_errors)
            inflations.append(float(np.average(divisors**-2.0, weights=fits.variances + _TINY)))

        results = []
        for index, offsets in enumerate(compute_offsets(corrections, measured_values, self._budget)):
            variances = _correction_variances(offsets, calibration_errors[index], size.randomizations)
            results.append(_TrialResult(*variances, inflations[index], *corrections[index].visibility))
        return results

    def _simulate_checks(self, size: _TrialSize, repeat: int) -> Measurements:
        """Run new checks and a calibration on the device, but no instances."""
        rng = np.random.default_rng([self._seed, 3, repeat])
        requests: list[Request] = [
            CheckCircuits(letters, terms, size.checks, rng) for letters, terms in self._terms_by_basis.items()
        ]
        if size.randomizations:
            qubits = self._device.noisy_circuit.circuit.qubits
            requests.append(CalibrationCircuits(size.randomizations, "Z" * qubits, rng))
        return self._device.run(requests, size.shots)


def fewest_checks_and_shots(
    checks: int, shots: int, readings: float, squared_clarity: float
) -> tuple[float, float]:
    """Return how many checks, and shots of all checks together, it takes to see a term.

    The arguments are a trial's size, and the term's `CheckedDevice.visibility` in that trial.
    """
    return (
        checks * _WANTED_READINGS / max(readings, 1),
        checks * shots * _WANTED_CLARITY**2 / max(squared_clarity, 4),
    )


def unweighted_twirl_variances(dampings: Floats) -> Floats:
    """Return the allowance for coherent errors in an instance without PEC's weight.

    Noise leaves exp(−damping) of a Pauli, which takes the place of 1/γ.
    """
    return _TWIRL_ALLOWANCE * dampings * np.exp(-dampings)


def _twirl_variance(observable: PauliSum, fits: TermFits) -> float:
    """Return the allowance for coherent errors in one instance's variance."""
    squared_coefficients = np.square(list(observable.varying.values()))
    return _TWIRL_ALLOWANCE * float(squared_coefficients @ (fits.gammas * np.log(fits.gammas)))


def _unreachable_note(goals: Sequence[Goal], precision: float, size: _TrialSize) -> str:
    """Say that some goals are for a larger error than the `precision` that was asked for."""
    missed = [index for index, goal in enumerate(goals) if goal.precision > precision]
    whose = f" for observable {missed[0]}" if len(goals) > 1 else ""
    if len(missed) > 1:
        whose += f" and {len(missed) - 1} more"
    coarsest = max(goal.precision for goal in goals)
    return (
        f"±{precision:g} cannot be reached{whose}, as far as trials show, so this plan is for a larger "
        f"error. With {size.checks:,} checks of {size.shots:,} shots the correction's error is still "
        f"{coarsest / math.sqrt(2):.2g}. If a poor surrogate holds it up, more terms lower it."
    )


def _are_near(one: _TrialSize, other: _TrialSize) -> bool:
    ratios = np.divide([one.checks, one.shots], [other.checks, other.shots])
    return bool(np.abs(np.log(ratios)).max() < math.log(_NEAR_FACTOR))


def _denoised_values(fits: TermFits, divisors: Floats | float) -> Floats:
    """Return the pilot's value of each term over `divisors[term]`, drawn towards the surrogate's value.

    The correction's error grows with what a term reads beyond its surrogate. A plan may be far finer than
    the pilot, so the part of that residual which the pilot's own error explains is taken out.
    """
    residuals = fits.values / divisors - fits.modelled
    chance_variances = _CHANCE_ERRORS**2 * fits.variances / divisors**2
    explained = np.minimum(chance_variances / np.maximum(residuals**2, _TINY), 1)
    return fits.modelled + (1 - explained) * residuals


def _correction_variances(
    offsets: Offsets, calibration_errors: Floats, randomizations: int
) -> tuple[float, float, float, float]:
    """Return the four variances with which a `_TrialResult` starts.

    `calibration_errors[term, randomization]` are the errors that the calibration causes in the instances.
    """
    errors = dict(offsets.errors)
    del errors[UNSEEN_TERMS]  # a plan has enough checks to see every term
    calibration_variance = shared_variance({CALIBRATION: calibration_errors + errors.pop(CALIBRATION, 0)})
    spread_variance = shared_variance({source: errors[source] for source in (CHECKS, CHECK_FLOORS)})
    return (
        shared_variance(errors),
        spread_variance,
        offsets.shot_share * spread_variance,
        calibration_variance * randomizations,
    )


def _nearest_power_of_two(wanted: float, least: int, most: float) -> int:
    return 2 ** min(round(math.log2(max(wanted, least))), int(math.log2(most)))
