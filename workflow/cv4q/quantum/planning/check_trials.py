"""What the correction by checks adds to the variance, from trials on a device that has left its model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.checks.correction import LEAST_SIGNAL
from cv4q.quantum.checks.drawing import draw_checks
from cv4q.quantum.core import Core
from cv4q.quantum.engines.native_device import NativeDevice
from cv4q.quantum.estimation import Evidence, conclude
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.noise.spread import with_random_factors
from cv4q.quantum.paulis.observables import PauliSum, measured_terms
from cv4q.quantum.planning.costs import CheckVariance, Problem, Variance
from cv4q.quantum.planning.pilots import Pilot, run_pilot
from cv4q.quantum.shots.means import CALIBRATION, readout_factors
from cv4q.quantum.shots.measurements import CheckShots, Measurements
from cv4q.statistics.fits import TermFits
from cv4q.statistics.result import Estimate, terms_by_observable
from cv4q.statistics.sample import Sample
from cv4q.statistics.term_means import TermMeans

# The device: the width of each gate's lognormal factor, and the chance that a qubit starts in |1⟩
SPREAD, PREPARATION = 0.35, 0.005
_FEWEST, _MOST, _MOST_SHOTS = 32, 2048, 4096  # the checks of a trial, and their shots
# These keep a trial to seconds: the steps of paths, the bits of shots in all gaps, and the calibration.
_PATHS, _BITS, _CALIBRATION_CELLS = 2**20, 2**28, 2**21
_MOST_REPEATS, _REPEATED_CHECKS = 6, 512  # trials with few checks and terms are rough, and are repeated
_STEP, _ROUNDS = 4, 4  # the factor between trials that are compared, and the most sizes that are visited
# A variance that falls by at least so steep a power is followed far beyond its trial, and any other near.
_STEEP, _FAR, _NEAR = 0.75, 1024, 16
_CHANCE = 2.0  # standard errors
_LEAST_POWER, _TINY = 0.02, 1e-100


class Size(NamedTuple):
    checks: int
    shots: int
    randomizations: int


class _Trial(NamedTuple):
    variance: float  # of the correction
    calibration: float  # what one randomization adds, less what the checks cancel of it


class CheckedProblem(NamedTuple):
    problem: Problem
    precision: float  # the one that was asked for, unless it cannot be reached
    notes: list[str]


class CheckTrials:
    """One observable of one circuit. Trials have sizes in powers of two, so that several plans share them."""

    def __init__(
        self,
        core: Core,
        observable: PauliSum,
        terms: int,
        readout: ReadoutErrors | None,
        seed: int,
        bases: Sequence[str],
    ) -> None:
        self._core, self._observable, self._bases, self._terms = core, observable, list(bases), terms
        self._seed, rng, circuit = seed, np.random.default_rng([seed, 2]), core.circuit
        errors = [
            with_random_factors(*pair, SPREAD, rng) for pair in zip(core.channels, circuit.types, strict=True)
        ]
        self._device = NativeDevice(core, errors, readout, np.full(circuit.qubits, PREPARATION))
        self._trials: dict[Size, _Trial] = {}

    @cached_property
    def divisors(self) -> Floats:
        """[term] the readout's factor times the signal. The instances' results play no part in those."""
        measurements = self._measurements(self._nearest(256, 256, 256), 0)
        k = self._core.qpd.sample(_FEWEST, np.random.default_rng(self._seed))
        return self._estimate(k, np.zeros((len(self._observable.varying), len(k))), measurements)[1]

    @cached_property
    def pilot(self) -> Pilot:
        return run_pilot(self._device, self._observable, self._bases, self._terms, self._seed, self.divisors)

    def with_checks(
        self, problem_for: Callable[[float], Problem], precision: float, instance_cost: float
    ) -> CheckedProblem:
        """The problem with the correction's variance, as trials near its own solution find it.

        `problem_for` gives the one without checks, for a precision.
        """
        choice, notes = problem_for(precision).cheapest(precision, instance_cost), []
        size = self._nearest(choice.instances / 4, choice.shots, choice.randomizations)
        if not self._variance(size).allows(precision):
            size = self._nearest(_MOST, _MOST_SHOTS, choice.randomizations)
        if not (variance := self._variance(size)).allows(precision):
            notes.append(
                f"±{precision:g} cannot be reached, as far as trials show, so this plan is for a larger "
                f"error. With {size.checks:,} checks of {size.shots:,} shots the correction's error is still "
                f"{math.sqrt(variance.variance):.2g}. If a poor surrogate holds it up, more terms lower it."
            )
            precision = float(f"{math.sqrt(2 * variance.variance):.2g}")
        problem, tried = problem_for(precision), []
        while True:
            tried.append((size.checks, size.shots))
            choice = (checked := self._near(size, problem)).cheapest(precision, instance_cost)
            closer = self._nearest(choice.checks, choice.shots, choice.randomizations)
            is_done = len(tried) == _ROUNDS or (closer.checks, closer.shots) in tried
            if is_done or not self._variance(closer).allows(precision):
                break
            size = closer
        if choice.checks > _STEP * size.checks:
            notes.append(
                f"The correction's error is extrapolated from {size.checks:,} checks. It may level off "
                "before it is as small as this plan needs."
            )
        return CheckedProblem(checked, precision, notes)

    def _near(self, size: Size, problem: Problem) -> Problem:
        if calibration := problem.calibration:
            left, whole = self._trial(size).calibration, float(calibration.at(size.shots))
            calibration = Variance(*(part * left / whole for part in calibration)) if whole else calibration
        return replace(problem, checks=self._variance(size), calibration=calibration)

    def _variance(self, size: Size) -> CheckVariance:
        """From this trial, one with other checks and one with other shots."""
        checks, shots, _ = size
        other_checks = checks // _STEP if checks >= _STEP * _FEWEST else checks * _STEP
        other_shots = shots // _STEP if shots >= _STEP else shots * _STEP
        variance, by_checks, by_shots = (
            max(self._trial(tried).variance, _TINY)
            for tried in (size, size._replace(checks=other_checks), self._with_shots(size, other_shots))
        )
        power = float(np.clip(math.log(by_checks / variance, checks / other_checks), _LEAST_POWER, 1))
        growth = float(np.clip(by_shots / variance, 1 / _STEP, _STEP)) ** (1 / power)
        of_shots = float(np.clip((growth - 1) / (shots / other_shots - 1), 0, 1))
        most = checks * (_FAR if power >= _STEEP else _NEAR)
        return CheckVariance(
            variance, checks, power, Variance(1 - of_shots, of_shots * shots), most, _STEP * shots
        )

    @staticmethod
    def _with_shots(size: Size, shots: int) -> Size:
        """The calibration loses none, so that its factors stay clear of 0."""
        return Size(size.checks, shots, size.randomizations * max(size.shots // shots, 1))

    def _nearest(self, checks: float, shots: float, randomizations: float) -> Size:
        """Among the sizes that are quick to try."""
        circuit, terms = self._core.circuit, len(self._observable.varying)
        gaps, width = len(self._bases) * (len(circuit.layer_types) + 1), max(len(circuit.used), 1)
        paths = min(terms / len(self._bases), 3 * width) + width / 4  # of the fit, and of the simulation
        checks = _power_of_two(checks, _FEWEST, np.clip(_PATHS / (gaps * paths), _STEP * _FEWEST, _MOST))
        shots = _power_of_two(shots, 1, np.clip(_BITS / (checks * gaps * circuit.qubits), 64, _MOST_SHOTS))
        most = max(_CALIBRATION_CELLS / max(terms, circuit.qubits * shots / 16), _STEP * _FEWEST)
        # Rounded up, since a plan often has the fewest with which the readout can be corrected.
        count = _power_of_two(math.sqrt(2) * randomizations, _FEWEST, most)
        return Size(checks, shots, count * bool(self._device.readout))

    def _trial(self, size: Size) -> _Trial:
        if size not in self._trials:
            readings = size.checks * math.sqrt(len(self._observable.varying))
            repeats = int(np.clip(_REPEATED_CHECKS / readings, 1, _MOST_REPEATS))
            found = [self._run(size, repeat) for repeat in range(repeats)]
            self._trials[size] = _Trial(*np.mean(found, axis=0).tolist())
        return self._trials[size]

    def _run(self, size: Size, repeat: int) -> _Trial:
        read = self._means * self.divisors[:, None]
        estimate, divisors = self._estimate(self.pilot.k, read, self._measurements(size, repeat))
        own = np.square(estimate.correction_stderr).item()
        of_instances = float(self._fits(read / divisors[:, None]).covariances.sum())
        left = max(np.asarray(estimate.variance).item() - own - of_instances, 0)
        return _Trial(own, left * size.randomizations)

    @cached_property
    def _means(self) -> Floats:
        """The pilot's, [term, instance].

        The correction's error grows with what a term reads beyond its surrogate. A plan may be far finer than
        the pilot, so the part of that which the pilot's own error explains is taken out.
        """
        means = self.pilot.term_means(slice(None), slice(0, self.pilot.shots)).terms
        fits = self._fits(means)
        beyond = fits.values - fits.modelled
        explained = np.minimum(_CHANCE**2 * fits.variances / np.maximum(beyond**2, _TINY), 1)
        return means - (explained * beyond)[:, None]

    def _fits(self, means: Floats) -> TermFits:
        """Of the pilot's instances alone, with no shared error."""
        sample = Sample(self._core.qpd, self.pilot.k)
        evidence = Evidence(self._core, sample, [self._observable], [TermMeans(means)])
        (fit,) = evidence.fits("surrogate", self._terms)
        assert fit.terms
        return fit.terms

    def _measurements(self, size: Size, repeat: int) -> Measurements:
        """Of checks and a calibration alone."""
        rng, circuit, checks = np.random.default_rng([self._seed, 3, repeat]), self._core.circuit, {}
        for letters in self._bases:
            terms = measured_terms([self._observable], letters)
            gates = draw_checks(circuit, terms, letters, size.checks, rng)
            checks[letters] = CheckShots(gates, terms, self._device.checks(gates, letters, size.shots, rng))
        if not size.randomizations:
            return Measurements({}, None, checks)
        calibration = self._device.calibration(size.randomizations, "Z" * circuit.qubits, size.shots, rng)
        return Measurements({}, calibration, checks)

    def _estimate(self, k: Integers, read: Floats, measurements: Measurements) -> tuple[Estimate, Floats]:
        """From `read[term, instance]`, before the readout's correction. With each term's divisor."""
        factors, errors = np.ones(len(read)), {}
        if measurements.calibration:
            factors, errors[CALIBRATION] = readout_factors(
                list(self._observable.varying), measurements.calibration
            )
        means = TermMeans(read / factors[:, None], relative_errors=errors)
        evidence = Evidence(
            self._core, Sample(self._core.qpd, k), [self._observable], [means], [measurements]
        )
        estimate = conclude(evidence, "surrogate", self._terms).estimate
        signals = np.array([term.signal for term in terms_by_observable(estimate)[0]])
        return estimate, factors * np.where(signals >= LEAST_SIGNAL, signals, 1)


def _power_of_two(wanted: float, least: int, most: float) -> int:
    return 2 ** min(round(math.log2(max(wanted, least))), int(math.log2(most)))
