"""From a pilot run's variances to the plan that `cv4q.plan` returns."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.public import inner
from cv4q.quantum.engines.native_device import NativeDevice
from cv4q.quantum.estimation.round_data import FLOORS_SUFFICE, RoundData
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.bases import group_into_bases, shares, short_name
from cv4q.quantum.paulis.labels import Pauli, sparse_label
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.planning.costs import Choice, Goal, Problem, Variance, cheapest_for_all
from cv4q.quantum.planning.overlaps import overlaps
from cv4q.quantum.planning.pilots import ModelledPilot, Pilot, run_pilot
from cv4q.quantum.planning.plan import Plan
from cv4q.quantum.shots.means import CALIBRATION, clear_errors, readout_factors
from cv4q.quantum.shots.measurements import Shots
from cv4q.statistics.fits import Fit, shared_variance
from cv4q.statistics.rare_events import ENOUGH_EVENTS, joint_size
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import CONE_METHODS, sample_weights

if TYPE_CHECKING:
    from cv4q.quantum.planning.check_trials import CheckTrials

MAX_GAMMA = 1e60
MAX_TERMS = 5000  # of all observables together
_PARTS, _MOST_PARTS = 8, 24
_RULING = 5
_MODELS_ERROR = 0.2  # relative, allowed for the approximate correlation of the terms' shots
_DEVICES_ERROR = 0.25  # relative, allowed for how devices differ and for the trials of checks
_MOST_UNMODELLED = 0.3  # of the planned variance


class _Calibration(NamedTuple):
    variance: Variance  # that one randomization adds to the estimate
    randomizations: Variance  # that keep every factor clear of its limit
    shot: float  # what one misread shot would do to the estimate, if it were the only shot


class Outlook(NamedTuple):
    """All that the sizes of a batch are chosen from."""

    goals: list[Goal]  # for each observable that is no constant
    notes: list[str]
    guess: Choice  # if the models that are not settled were right
    bounds: dict[int, Floats]  # for the goals that have such models, each term's part of their upper bound


class Planner:
    """The observables of one batch. Its one pilot serves every method, precision and cost.

    Args:
        checks: Whether to plan checks too. The pilot then runs on a device that has left its model.
        effort: Under 1 it makes the pilot and the trials smaller, and so the plan quicker and rougher.
    """

    def __init__(
        self,
        noisy_circuit: NoisyCircuit,
        observables: Sequence[PauliSum],
        terms: int,
        readout: ReadoutErrors | None,
        seed: int,
        *,
        checks: bool = False,
        effort: float = 1.0,
    ) -> None:
        self._noisy_circuit, self._terms, self._readout, self._seed = noisy_circuit, terms, readout, seed
        self._has_checks, self._effort = checks, effort
        self._places = [place for place, observable in enumerate(observables) if observable.varying]
        self._observables, self._is_one = (
            [observables[place] for place in self._places],
            len(observables) == 1,
        )
        self._bases = group_into_bases(checked_terms(observables), noisy_circuit.circuit.qubits)
        self._problems: dict[str, list[Problem]] = {}
        self._fits_of_all = lru_cache(None)(
            lambda method, start, stop: self._fits(method, 0, None, start, stop)
        )
        self._sample = lru_cache(1)(
            lambda start, stop: Sample(noisy_circuit.qpd, self._pilots[0].k[start:stop])
        )

    def outlook(self, method: str, precision: float, instance_cost: float) -> Outlook:
        notes, problem_for = list[str](), partial(self._with_floors, method)
        if self._has_checks:
            goals, notes = self._trials.with_checks(problem_for, precision, instance_cost)
        else:
            goals = [Goal(problem_for(number, precision), precision) for number in range(len(self._pilots))]
        choice, worst = cheapest_for_all(goals, instance_cost)
        fitting = self._fitting(method, worst, choice.instances, choice.shots)
        goals = [goal._replace(problem=replace(goal.problem, fitting=fitting)) for goal in goals]
        guess, bounds = cheapest_for_all(goals, instance_cost)[0], {}
        for number, (problem, reached) in enumerate(goals):
            unmodelled = self._unmodelled_share(method, number, problem, guess.shots)
            if not self._pilots[number].is_settled or unmodelled > _MOST_UNMODELLED:
                bounds[number] = by_term = self._bound(method, number)
                goals[number] = Goal(
                    replace(problem, variance=Variance(float(by_term.sum()), 0), fitting=0), reached
                )
        return Outlook(goals, notes, guess, bounds)

    def plan(self, method: str, precision: float, instance_cost: float, shot_seconds: float) -> Plan:
        goals, notes, guess, bounds = self.outlook(method, precision, instance_cost)
        choice, worst = cheapest_for_all(goals, instance_cost)
        source = "models" if isinstance(self._pilots[0], ModelledPilot) else "simulation"
        unmodelled = self._unmodelled_share(method, worst, goals[worst].problem, choice.shots)
        errors = _DEVICES_ERROR * self._has_checks, unmodelled, _MODELS_ERROR * (source == "models")
        if bounds:
            notes.append(
                "This is only an upper bound: the circuit is too wide to simulate, and finer models still "
                f"change. As they stand they suggest {guess.cost * shot_seconds:.2g} s, with "
                f"{guess.shots:,} shots per instance."
            )
        (problem, reached), observable = goals[worst], self._observables[worst]
        notes += [f"Observable {self._places[worst]} costs most."] * (not self._is_one)
        if choice.instances == max(goal.problem.fewest for goal in goals):
            notes.append("Fewer instances would not give a reliable error bar.")
        elif (choice.instances - 1) * choice.shots < problem.fewest_shots:
            notes.append("Fewer shots would not show the rare outcomes that this precision depends on.")
        shift = (
            math.nan
            if self._has_checks
            else self._noisy_circuit.cone_sum(observable, self._terms).noise_shift
        )
        if shift > reached:
            enough = (
                self._with_floors(method, worst, shift).cheapest(shift, instance_cost).cost * shot_seconds
            )
            notes.append(
                f"Errors in the noise model would move the value by about {shift:.2g}, so more shots than "
                f"for ±{shift:.2g}, which takes {enough:.2g} s, would buy nothing."
            )
        if max(map(self._noisy_circuit.bias_bound, self._observables)) > reached:
            notes.append("The noise that the scales leave may move the value by more than the precision.")
        return Plan(
            method=method,
            precision=max(goal.precision for goal in goals),
            instances=int(choice.instances),
            shots=choice.shots,
            seconds=choice.cost * shot_seconds,
            bases=tuple(map(short_name, self._bases)),
            calibration=int(choice.randomizations),
            instance_variance=problem.variance.instances,
            shot_variance=problem.variance.shots,
            source="cones" if bounds else source,
            uncertainty=math.nan if bounds else math.hypot(self._pilots_error(method, worst), *errors),
            ruling_terms=self._ruling_terms(method, worst, bounds.get(worst)),
            noise_shift=shift,
            bias_bound=self._noisy_circuit.bias_bound(observable),
            notes=tuple(notes),
            checks=int(choice.checks),
        )

    @cached_property
    def _device(self) -> NativeDevice:
        if not self._has_checks:
            return NativeDevice(self._noisy_circuit, self._noisy_circuit.channels, self._readout)
        from cv4q.quantum.planning.check_trials import departed_device

        return departed_device(self._noisy_circuit, self._readout, self._seed)

    @cached_property
    def _pilots(self) -> list[Pilot]:
        """[observable]"""
        return run_pilot(self._device, self._observables, self._bases, self._terms, self._seed, self._effort)

    @cached_property
    def _trials(self) -> "CheckTrials":
        from cv4q.quantum.planning.check_trials import CheckTrials

        fits = [fit.terms for fit in self._fits_of_all("surrogate", 0, self._pilots[0].shots) if fit.terms]
        is_simulated = not isinstance(self._pilots[0], ModelledPilot)
        sizes = self._noisy_circuit.budget(self._terms), self._seed, self._effort
        return CheckTrials(
            self._device, self._observables, fits, self._bases, *sizes, is_simulated=is_simulated
        )

    def _fits(
        self, method: str, first: int, last: int | None, start: int, stop: int, chosen: slice = slice(None)
    ) -> list[Fit]:
        """Of the chosen observables, from the pilot's instances `first:last` and its shots `start:stop`."""
        means = [pilot.term_means(slice(first, last), slice(start, stop)) for pilot in self._pilots[chosen]]
        evidence = RoundData(self._noisy_circuit, self._sample(first, last), self._observables[chosen], means)
        return evidence.fits(method, self._terms)

    def _variances(self, method: str, start: int, stop: int) -> Floats:
        """[observable] of one of the pilot's instances, in these of its shots."""
        return len(self._pilots[0].k) * np.array(
            [fit.variance for fit in self._fits_of_all(method, start, stop)]
        )

    def _claimed_variances(self, method: str, number: int, size: int, shots: int, parts: int) -> Floats:
        """Those that up to so many samples of this size claim for one observable."""
        starts, chosen = range(0, len(self._pilots[0].k) - size + 1, size)[:parts], slice(number, number + 1)
        return np.array([self._fits(method, a, a + size, 0, shots, chosen)[0].variance for a in starts])

    def _measure(self, method: str) -> list[Problem]:
        """Each observable's, with known coefficients."""
        if method in self._problems:
            return self._problems[method]
        if method in CONE_METHODS:
            weights = [
                self._noisy_circuit.cone_sum(observable, None).weights for observable in self._observables
            ]
        elif (weights := [sample_weights(inner(self._noisy_circuit.qpd))] * len(self._observables))[
            0
        ].rms > MAX_GAMMA:
            raise ValueError(
                f"The whole circuit's γ is over {MAX_GAMMA:g}, which no device time pays for with {method}. "
                "Use the method lightcone or surrogate."
            )
        n, shots, problems = len(self._pilots[0].k), self._pilots[0].shots, []
        at_all, of_shots = self._variances(method, 0, shots), self._shots_parts(method)
        # Too small a part for the instances would ask for many shots that then buy less than was thought.
        of_instances = np.maximum(at_all - of_shots / shots, 0) + of_shots / shots / math.sqrt(n)
        for number, (pilot, calibration) in enumerate(zip(self._pilots, self._calibrations, strict=True)):
            variance = Variance(
                float(of_instances[number]) + self._unmodelled(method, number),
                float(of_shots[number]) * pilot.correlation,
            )
            fewest = weights[number].fewest_instances_with(FLOORS_SUFFICE)
            problems.append(Problem(variance, calibration and calibration.variance, len(self._bases), fewest))
        return self._problems.setdefault(method, problems)

    def _shots_parts(self, method: str) -> Floats:
        """No control of k removes shot noise, so the weights alone decide it. A fit would only blur it."""
        at, shots = (
            partial(self._variances, "lightcone" if method in CONE_METHODS else "basic"),
            self._pilots[0].shots,
        )
        if isinstance(self._pilots[0], ModelledPilot):  # its halves are drawn anew, so one shot shows more
            return np.maximum(at(0, 1) - at(0, shots), 0)
        return np.maximum(shots * ((at(0, shots // 2) + at(shots // 2, shots)) / 2 - at(0, shots)), 0)

    def _with_floors(self, method: str, number: int, precision: float) -> Problem:
        """Asks for so many shots that a single one moves the estimate by a small part of the precision."""
        problem, observable = self._measure(method)[number], self._observables[number]
        jumps, paulis, sizes = (
            math.sqrt(ENOUGH_EVENTS) / precision,
            list(observable.varying),
            _sizes(observable),
        )
        gammas = np.full(len(sizes), self._noisy_circuit.qpd.gamma)
        if method in CONE_METHODS:
            gammas = self._noisy_circuit.cone_sum(observable, None).gammas
        bases = np.count_nonzero(shares(paulis, dict.fromkeys(self._bases, 1)), axis=0)
        results = self._pilots[number].term_means(slice(None), slice(0, 1)).terms * gammas[:, None]
        shot = joint_size(2 * sizes * gammas / (self._factors(observable) * bases), results)
        problem = replace(problem, fewest_shots=jumps * shot)
        if not (calibration := self._calibrations[number]):
            return problem
        clear = calibration.randomizations
        fewest = Variance(clear.instances, max(clear.shots, jumps * calibration.shot))
        return replace(problem, fewest_randomizations=fewest)

    def _fitting(self, method: str, number: int, instances: float, shots: int) -> float:
        """As in `Problem`. It tries the method on parts of the pilot that are as small as the plan."""
        pilot = self._pilots[number]
        size, shots = int(min(instances, len(pilot.k))), min(shots, pilot.shots)
        if method in ("basic", "lightcone") or 3 * size > len(pilot.k):
            return 0.0
        parts = self._claimed_variances(method, number, size, shots, math.ceil(self._effort * _MOST_PARTS))
        (together,) = self._claimed_variances(method, number, size * len(parts), shots, 1)
        excess = parts.mean() / len(parts) / together - 1 if together else 0
        return max(float(excess), 0) * size / (1 - 1 / len(parts))

    def _pilots_error(self, method: str, number: int) -> float:
        """The relative error of the variance that it gives."""
        pilot = self._pilots[number]
        claimed = self._claimed_variances(
            method, number, len(pilot.k) // _PARTS, min(pilot.shots, 64), _PARTS
        )
        return float(claimed.std(ddof=1) / (claimed.mean() or 1)) / math.sqrt(len(claimed))

    def _ruling_terms(self, method: str, number: int, bound: Floats | None) -> tuple[tuple[str, float], ...]:
        """Only the cone methods have any."""
        if not (fits := self._fits_of_all(method, 0, self._pilots[0].shots)[number].terms):
            return ()
        parts = fits.covariances if bound is None else bound
        labels = map(sparse_label, self._observables[number].varying)
        by_share = zip(labels, (parts / (parts.sum() or 1)).tolist(), strict=True)
        return tuple(sorted(by_share, key=lambda term: -term[1])[:_RULING])

    def _unmodelled(self, method: str, number: int) -> float:
        unmodelled, observable = self._pilots[number].unmodelled, self._observables[number]
        if method in CONE_METHODS or not unmodelled:
            return unmodelled
        whole = self._noisy_circuit.qpd.gamma * _sizes(observable)
        by_cones = self._noisy_circuit.cone_sum(observable, None).gammas * _sizes(observable)
        return unmodelled * float(whole @ whole / (by_cones @ by_cones))

    def _unmodelled_share(self, method: str, number: int, problem: Problem, shots: int) -> float:
        return self._unmodelled(method, number) / (float(problem.variance.at(shots)) or 1)

    def _bound(self, method: str, number: int) -> Floats:
        """They add up to the most variance that an instance can have."""
        observable = self._observables[number]
        scale = 1 / float(self._factors(observable).min())
        if method in CONE_METHODS:
            return scale**2 * overlaps(self._noisy_circuit, observable).by_term
        constant = abs(observable.coefficients.get((), 0.0)) * (method == "basic")
        return np.array(
            [(self._noisy_circuit.qpd.gamma * (scale * _sizes(observable).sum() + constant)) ** 2]
        )

    def _factors(self, observable: PauliSum) -> Floats:
        """[term] of the readout."""
        return (
            self._readout.factors(observable.varying) if self._readout else np.ones(len(observable.varying))
        )

    @cached_property
    def _calibrations(self) -> Sequence[_Calibration | None]:
        if self._readout is None:
            return [None] * len(self._observables)
        rng, qubits = np.random.default_rng([self._seed, 1]), self._noisy_circuit.circuit.qubits
        trials = [
            Shots.of(
                self._readout.calibration(int(self._effort * count), shots, "Z" * qubits, rng), range(qubits)
            )
            for count, shots in ((20_000, 1), (500, 256))
        ]
        fits = self._fits_of_all("lightcone", 0, self._pilots[0].shots)
        return [_calibration(*pair, trials) for pair in zip(self._observables, fits, strict=True)]


def checked_terms(observables: Sequence[PauliSum]) -> list[Pauli]:
    """Those of all the observables, if a plan can take them."""
    paulis = [pauli for observable in observables for pauli in observable.varying]
    if not 0 < len(paulis) <= MAX_TERMS:
        whose = "observable has" if len(observables) == 1 else "observables have"
        raise ValueError(f"The {whose} {len(paulis):,} terms to measure; a plan takes 1 to {MAX_TERMS:,}.")
    return paulis


def _calibration(observable: PauliSum, fit: Fit, trials: Sequence[Shots]) -> _Calibration:
    """From trials with one shot and with 256."""
    assert fit.terms
    values = np.clip(fit.terms.values, -_sizes(observable), _sizes(observable))
    variances, randomizations, misread = [], [], []
    for trial in trials:
        (factors, errors), count = readout_factors(list(observable.varying), trial), len(trial.totals)
        shared = values[:, None] * errors
        variances.append(count * shared_variance({CALIBRATION: shared}))
        randomizations.append(count * np.max(np.linalg.norm(errors, axis=1) / clear_errors(factors)) ** 2)
        misread.append(joint_size(2 * np.abs(values) / factors, shared * count))
    return _Calibration(_by_shots(*variances), _by_shots(*randomizations), misread[0])


def _by_shots(at_one: float, at_256: float) -> Variance:
    of_shots = max(at_one - at_256, 0) / (1 - 1 / 256)
    return Variance(max(at_256 - of_shots / 256, 0), of_shots)


def _sizes(observable: PauliSum) -> Floats:
    return np.abs(list(observable.varying.values()))
