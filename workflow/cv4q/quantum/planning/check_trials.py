"""What the correction by checks adds to the variance, from trials on a device that has left its model."""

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
    correct_each,
    offsets_of,
)
from cv4q.quantum.checks.drawing import draw_checks
from cv4q.quantum.engines.native_device import NativeDevice
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.noise.spread import with_random_factors
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.observables import PauliSum, measured_terms
from cv4q.quantum.planning.costs import CheckVariance, Goal, Problem, Variance, cheapest_for_all
from cv4q.quantum.shots.means import CALIBRATION, readout_factors
from cv4q.quantum.shots.measurements import CheckShots, Measurements
from cv4q.statistics.fits import TermFits, shared_variance

# The device: the width of each gate's lognormal factor, and the chance that a qubit starts in |1⟩
SPREAD, PREPARATION = 0.35, 0.005
# A coherent error becomes Pauli noise only on average, so each instance's twirl moves its result. The engine
# has no such errors. This is allowed for them, times γ·ln γ of a term's cone, in an instance's variance.
_OF_TWIRLS = 0.02
_FEWEST, _MOST, _MOST_SHOTS = 32, 2048, 4096  # the checks of a trial, and their shots
# These keep a trial to seconds: the steps of paths, the bits of shots in all gaps, and the calibration.
_PATHS, _BITS, _CALIBRATION_CELLS = 2**20, 2**28, 2**21
_MOST_REPEATS, _REPEATED_CHECKS = 6, 512  # trials with few checks and terms are rough, and are repeated
_STEP = 4  # the factor by which a plan may differ from its trial
_ROUNDS = 4  # the most sizes that are tried
# A variance that falls by at least so steep a power is followed far beyond its trial, and any other near.
_STEEP, _FAR, _NEAR = 0.75, 1024, 16
_READINGS, _CLARITY = 12, 8.0  # that a term should expect, so that luck leaves it what it needs to be seen
_CHANCE = 2.0  # standard errors
_LEAST_POWER, _TINY = 0.02, 1e-100


class Size(NamedTuple):
    checks: int
    shots: int
    randomizations: int


class _Trial(NamedTuple):
    """One observable's."""

    variance: float  # of the correction
    of_spread: float  # the part of it that is due to the checks' spread
    of_shots: float  # and the part of that which is due to their shots
    calibration: float  # what one randomization adds, less what the checks cancel of it
    stretch: float  # of the instances' variance, by the division by the signals
    # Of its least visible term, as in `CheckedDevice.visibility`
    readings: float
    squared_clarity: float


def departed_device(noisy_circuit: NoisyCircuit, readout: ReadoutErrors | None, seed: int) -> NativeDevice:
    rng, layers = (
        np.random.default_rng([seed, 2]),
        zip(noisy_circuit.channels, noisy_circuit.circuit.types, strict=True),
    )
    errors = [with_random_factors(*pair, SPREAD, rng) for pair in layers]
    return NativeDevice(noisy_circuit, errors, readout, np.full(noisy_circuit.circuit.qubits, PREPARATION))


class CheckTrials:
    """Trials have sizes in powers of two, so that several plans share them."""

    def __init__(
        self,
        device: NativeDevice,
        observables: Sequence[PauliSum],
        pilot: Sequence[TermFits],
        bases: Sequence[str],
        budget: int,
        seed: int,
        effort: float,
        *,
        is_simulated: bool,
    ) -> None:
        """`pilot[observable]` is the surrogate's fit of a pilot. Only a simulated one met the device."""
        self._device, self._observables, self._pilot = device, observables, pilot
        self._budget, self._seed, self._effort, self._is_simulated = budget, seed, effort, is_simulated
        self._terms = {letters: measured_terms(observables, letters) for letters in bases}
        self._count = len(set().union(*self._terms.values()))
        self._of_twirls = [
            _OF_TWIRLS
            * float(np.square([*observable.varying.values()]) @ (fits.gammas * np.log(fits.gammas)))
            for observable, fits in zip(observables, pilot, strict=True)
        ]
        self._trials: dict[Size, list[_Trial]] = {}

    def with_checks(
        self, problem_for: Callable[[int, float], Problem], precision: float, instance_cost: float
    ) -> tuple[list[Goal], list[str]]:
        """The problems with the correction's variance, as trials near their solution find it; and notes.

        `problem_for` gives an observable's without checks, from its number and its precision.
        """
        goals = [Goal(problem_for(number, precision), precision) for number in range(len(self._observables))]
        choice, notes = cheapest_for_all(goals, instance_cost)[0], []
        size = self._nearest(choice.instances / 2, choice.shots, choice.randomizations, self._effort)
        if not self._allows(size, goals):
            size = self._nearest(_MOST, _MOST_SHOTS, choice.randomizations, 1)
        for number, variance in enumerate(self._variances(size)):
            if not variance.allows(precision):
                coarser = float(f"{math.sqrt(2 * variance.variance):.2g}")
                goals[number] = Goal(problem_for(number, coarser), coarser)
        if (coarsest := max(goal.precision for goal in goals)) > precision:
            missed = [number for number, goal in enumerate(goals) if goal.precision > precision]
            whose = f" for observable {missed[0]}" + f" and {len(missed) - 1} more" * (len(missed) > 1)
            notes.append(
                f"±{precision:g} cannot be reached{whose * (len(goals) > 1)}, as far as trials show, so this "
                f"plan is for a larger error. With {size.checks:,} checks of {size.shots:,} shots the "
                f"correction's error is still {coarsest / math.sqrt(2):.2g}. If a poor surrogate holds it "
                "up, more terms lower it."
            )
        for tried in range(1, _ROUNDS + 1):
            choice = cheapest_for_all(checked := self._near(size, goals), instance_cost)[0]
            closer = self._nearest(choice.checks, choice.shots, choice.randomizations, self._effort)
            is_near = np.abs(np.log(np.divide(closer[:2], size[:2]))).max() < math.log(_STEP)
            if is_near or tried == _ROUNDS or not self._allows(closer, goals):
                break
            size = closer
        if choice.checks > _STEP * size.checks:
            notes.append(
                f"The correction's error is extrapolated from {size.checks:,} checks. It may level off "
                "before it is as small as this plan needs."
            )
        return checked, notes

    def _allows(self, size: Size, goals: Sequence[Goal]) -> bool:
        return all(v.allows(goal.precision) for v, goal in zip(self._variances(size), goals, strict=True))

    def _near(self, size: Size, goals: Sequence[Goal]) -> list[Goal]:
        found, rows = [], zip(goals, self._trial(size), self._variances(size), self._of_twirls, strict=True)
        for (problem, precision), trial, checks, of_twirls in rows:
            if (calibration := problem.calibration) and (whole := float(calibration.at(size.shots))):
                calibration = calibration.times(trial.calibration / whole)
            variance = Variance(problem.variance.instances + of_twirls, problem.variance.shots).times(
                trial.stretch
            )
            found.append(
                Goal(replace(problem, variance=variance, calibration=calibration, checks=checks), precision)
            )
        return found

    def _variances(self, size: Size) -> list[CheckVariance]:
        """In a linear fit with a prior, 1% more checks remove 1% of the part that is due to their spread."""
        found = []
        for trial in self._trial(size):
            power = max(trial.of_spread / trial.variance, _LEAST_POWER)
            share = trial.of_shots / trial.of_spread
            found.append(
                CheckVariance(
                    trial.variance,
                    size.checks,
                    power,
                    each=Variance(1 - share, share * size.shots),
                    most_checks=size.checks * (_FAR if power >= _STEEP else _NEAR),
                    most_shots=_STEP * size.shots,
                    fewest_checks=size.checks * _READINGS / max(trial.readings, 1),
                    fewest_shots=size.checks * size.shots * _CLARITY**2 / max(trial.squared_clarity, 4),
                )
            )
        return found

    def _nearest(self, checks: float, shots: float, randomizations: float, effort: float) -> Size:
        """Among the sizes that are quick to try."""
        circuit, bases = self._device.noisy_circuit.circuit, len(self._terms)
        gaps, width = bases * (len(circuit.layer_types) + 1), max(len(circuit.used), 1)
        paths = min(self._count / bases, 3 * width) + width / 4  # of the fit, and of the simulation
        most = np.clip(effort * _PATHS / (gaps * paths), _STEP * _FEWEST, effort * _MOST)
        checks = _power_of_two(checks, _FEWEST, most)
        most = np.clip(effort * _BITS / (checks * gaps * circuit.qubits), 64, _MOST_SHOTS)
        shots = _power_of_two(shots, 1, most)
        most = max(_CALIBRATION_CELLS / max(self._count, circuit.qubits * shots / 16), _STEP * _FEWEST)
        # Rounded up, since a plan often has the fewest with which the readout can be corrected.
        count = _power_of_two(math.sqrt(2) * randomizations, _FEWEST, most)
        return Size(checks, shots, count * bool(self._device.readout))

    def _trial(self, size: Size) -> list[_Trial]:
        if size not in self._trials:
            readings = size.checks * math.sqrt(self._count)
            repeats = int(np.clip(self._effort * _REPEATED_CHECKS / readings, 1, _MOST_REPEATS))
            found = np.mean([self._run(size, repeat) for repeat in range(repeats)], axis=0)
            self._trials[size] = [_Trial(*row) for row in np.maximum(found, _TINY).tolist()]
        return self._trials[size]

    def _run(self, size: Size, repeat: int) -> list[_Trial]:
        measurements, readout = self._measurements(size, repeat), self._device.readout
        pairs = [(observable, measurements) for observable in self._observables]
        corrections = correct_each(pairs, self._device.noisy_circuit.responses(None))
        values, of_calibration, stretches = [], [], []
        for observable, correction, fits in zip(self._observables, corrections, self._pilot, strict=True):
            paulis, divisors, errors = list(observable.varying), correction.divisors, np.zeros((1, 0))
            # The calibration also takes the preparation's errors for the readout's.
            if readout and measurements.calibration:
                factors, errors = readout_factors(paulis, measurements.calibration)
                divisors = divisors * factors / readout.factors(paulis)
            values.append(_without_chance(fits, divisors if self._is_simulated else 1.0))
            of_calibration.append(values[-1][:, None] * errors)
            stretches.append(float(np.average(divisors**-2.0, weights=fits.variances + _TINY)))
        measured = [divided * c.divisors for divided, c in zip(values, corrections, strict=True)]
        rows = zip(offsets_of(corrections, measured, self._budget), of_calibration, strict=True)
        return [
            _Trial(*_variances_of(*row, size.randomizations), stretch, *correction.visibility)
            for row, stretch, correction in zip(rows, stretches, corrections, strict=True)
        ]

    def _measurements(self, size: Size, repeat: int) -> Measurements:
        """Of checks and a calibration alone."""
        rng, circuit, checks = (
            np.random.default_rng([self._seed, 3, repeat]),
            self._device.noisy_circuit.circuit,
            {},
        )
        for letters, terms in self._terms.items():
            gates = draw_checks(circuit, terms, letters, size.checks, rng)
            checks[letters] = CheckShots(gates, terms, self._device.checks(gates, letters, size.shots, rng))
        if not size.randomizations:
            return Measurements({}, None, checks)
        calibration = self._device.calibration(size.randomizations, "Z" * circuit.qubits, size.shots, rng)
        return Measurements({}, calibration, checks)


def _without_chance(fits: TermFits, divisors: Floats | float) -> Floats:
    """The pilot's values of the terms, divided.

    The correction's error grows with what a term reads beyond its surrogate. A plan may be far finer than
    the pilot, so the part of that which the pilot's own error explains is taken out.
    """
    beyond = fits.values / divisors - fits.modelled
    explained = np.minimum(_CHANCE**2 * fits.variances / divisors**2 / np.maximum(beyond**2, _TINY), 1)
    return fits.modelled + (1 - explained) * beyond


def _variances_of(
    offsets: Offsets, of_calibration: Floats, randomizations: int
) -> tuple[float, float, float, float]:
    """The first fields of a trial. `of_calibration[term, randomization]` is its error in the instances."""
    errors = dict(offsets.errors)
    del errors[UNSEEN_TERMS]  # a plan has enough checks to see them all
    left = shared_variance({CALIBRATION: of_calibration + errors.pop(CALIBRATION, 0)})
    of_spread = shared_variance({source: errors[source] for source in (CHECKS, CHECK_FLOORS)})
    return shared_variance(errors), of_spread, offsets.shot_share * of_spread, left * randomizations


def _power_of_two(wanted: float, least: int, most: float) -> int:
    return 2 ** min(round(math.log2(max(wanted, least))), int(math.log2(most)))
