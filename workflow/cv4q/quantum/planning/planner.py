"""Turns the variances of a pilot run into the plan that `cv4q.plan` returns.

The pilot (`pilots.py`) is a run of PEC instances that costs no device time. The planner applies the real
estimators to it, and splits each observable's variance into the instances' part and the shots' part. That
gives a `Problem`, for which `costs.py` finds the cheapest sizes. Observables that are constants need no shots
and are dropped, so an `index` counts only the others.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.public import inner
from cv4q.quantum.engines.device import SimulatedDevice
from cv4q.quantum.estimation.fitting import fit_round
from cv4q.quantum.estimation.floors import FLOORS_SUFFICE
from cv4q.quantum.estimation.round_data import RoundData
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.bases import basis_shares, group_into_bases, short_basis_name
from cv4q.quantum.paulis.labels import Pauli, sparse_label
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.planning.costs import Goal, Problem, Variance, cheapest_for_all
from cv4q.quantum.planning.overlaps import overlaps
from cv4q.quantum.planning.pilots import ModelledPilot, Pilot, run_pilot
from cv4q.quantum.planning.plan import Plan
from cv4q.quantum.shots.means import CALIBRATION, readout_factors, safe_relative_errors
from cv4q.quantum.shots.measurements import Shots
from cv4q.statistics.fits import Fit, TermFits, shared_variance
from cv4q.statistics.methods import BASIC, LIGHTCONE, METHODS, SURROGATE, Method
from cv4q.statistics.rare_events import ENOUGH_EVENTS, joint_size
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import sample_weights

if TYPE_CHECKING:
    from cv4q.quantum.planning.check_trials import CheckTrials

MAX_GAMMA = 1e60  # no device time pays for more, and the variances must stay within a float's range
MAX_TERMS = 5000  # of all observables together, since the pilot's work grows with them
_RULING_TERMS = 5  # how many of the costliest terms a plan names

# The pilot is cut into parts for two purposes. Each part takes a fit, so more parts cost more time.
_PARTS_FOR_ERROR = 8  # whose spread gives the pilot's own error
_MAX_PARTS_FOR_FITTING = 24  # which show what it costs to fit a method's coefficients on few instances

# These relative errors enter only a plan's `uncertainty`, and not its sizes. `benchmarks/run plans` shows how
# far plans of both kinds are off.
_MODELS_ERROR = 0.2  # of a pilot made from models, whose correlation between the terms' shots is approximate
_CHECKS_ERROR = 0.25  # of a plan with checks, since devices differ and the trials of checks are rough
# If the models may lack more than this share of the planned variance, the plan gives an upper bound instead.
_MAX_UNMODELLED_SHARE = 0.3

# The readout calibration is tried at one shot and at many, which tells its two variances apart.
_MANY_SHOTS = 256
_CALIBRATION_TRIALS = ((20_000, 1), (500, _MANY_SHOTS))  # randomizations and shots


class _CalibrationNeeds(NamedTuple):
    """How the readout calibration bears on one observable."""

    variance: Variance  # what one randomization adds to the estimate
    randomizations: Variance  # how many keep every readout factor clear of its limit, by their shots
    shot_effect: float  # what one misread shot would do to the estimate, if it were the only shot


class Outlook(NamedTuple):
    """All that the sizes of a batch are chosen from."""

    goals: list[Goal]  # for each observable that is no constant, as if even doubtful models were right
    notes: list[str]
    # For a goal whose models cannot be trusted, each term's part of an upper bound on the variance, by index
    bounds: dict[int, Floats]

    @property
    def bounded_goals(self) -> list[Goal]:
        """The goals, each with its upper bound as its variance if it has one."""
        goals = list(self.goals)
        for index, bound in self.bounds.items():
            goals[index] = goals[index]._replace(problem=_with_bound(goals[index].problem, bound))
        return goals


class Planner:
    """Plans one batch of observables. Its one pilot serves every method, precision and cost.

    Args:
        terms: The surrogate's budget.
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
        self._noisy_circuit = noisy_circuit
        self._terms = terms
        self._readout = readout
        self._seed = seed
        self._has_checks = checks
        self._effort = effort
        self._is_list = len(observables) > 1
        self._user_indices = [index for index, observable in enumerate(observables) if observable.varying]
        self._observables = [observables[index] for index in self._user_indices]
        self._bases = group_into_bases(checked_terms(observables), noisy_circuit.circuit.qubits)
        self._problems_by_method: dict[Method, list[Problem]] = {}
        self._fits_by_shots: dict[tuple[Method, int, int], list[Fit]] = {}
        self._sample = lru_cache(1)(self._new_sample)

    def outlook(self, method_name: str, precision: float, instance_cost: float) -> Outlook:
        """Return each observable's goal, from which `costs.py` can choose the sizes."""
        method = METHODS[method_name]
        problem_for = partial(self._problem, method)
        if self._has_checks:
            goals, notes = self._check_trials.goals_with_checks(problem_for, precision, instance_cost)
        else:
            goals = [Goal(problem_for(index, precision), precision) for index in range(len(self._pilots))]
            notes = []
        choice, costliest = cheapest_for_all(goals, instance_cost)
        fitting = self._fitting_price(method, costliest, choice.instances, choice.shots)
        goals = [Goal(replace(goal.problem, fitting=fitting), goal.precision) for goal in goals]

        guess, _ = cheapest_for_all(goals, instance_cost)
        bounds = {}
        for index, goal in enumerate(goals):
            unmodelled_share = self._unmodelled_share(method, index, goal.problem, guess.shots)
            if not self._pilots[index].is_settled or unmodelled_share > _MAX_UNMODELLED_SHARE:
                bounds[index] = self._variance_bound(method, index)
        return Outlook(goals, notes, bounds)

    def plan(self, method_name: str, precision: float, instance_cost: float, shot_seconds: float) -> Plan:
        method = METHODS[method_name]
        outlook = self.outlook(method_name, precision, instance_cost)
        goals, notes, bounds = outlook.bounded_goals, outlook.notes, outlook.bounds
        if bounds and self._has_checks:
            # A bound calls for few shots of each circuit, and so for other trials.
            reachable = max(goal.precision for goal in goals)
            goals, later_notes = self._check_trials.goals_with_checks(
                partial(self._bounded_problem, method, bounds), reachable, instance_cost
            )
            notes = notes[:1] + later_notes if reachable > precision else later_notes
        choice, costliest = cheapest_for_all(goals, instance_cost)
        problem, planned_precision = goals[costliest]
        observable = self._observables[costliest]

        if bounds:
            guess, _ = cheapest_for_all(outlook.goals, instance_cost)
            notes.append(
                "This is only an upper bound: the circuit is too wide to simulate, and finer models still "
                f"change. As they stand they suggest {guess.cost * shot_seconds:.2g} s, with "
                f"{guess.shots:,} shots per instance."
            )
        if self._is_list:
            notes.append(f"Observable {self._user_indices[costliest]} costs most.")
        if choice.instances == max(goal.problem.fewest for goal in goals):
            notes.append("Fewer instances would not give a reliable error bar.")
        elif (choice.instances - 1) * choice.shots < problem.fewest_shots:
            notes.append("Fewer shots would not show the rare outcomes that this precision depends on.")
        if self._has_checks:  # they correct for errors in the noise model
            shift = math.nan
        else:
            shift = self._noisy_circuit.cone_sum(observable, self._terms).noise_shift
        if shift > planned_precision:
            seconds = (
                self._problem(method, costliest, shift).cheapest(shift, instance_cost).cost * shot_seconds
            )
            notes.append(
                f"Errors in the noise model would move the value by about {shift:.2g}, so more shots than "
                f"for ±{shift:.2g}, which takes {seconds:.2g} s, would buy nothing."
            )
        if max(map(self._noisy_circuit.bias_bound, self._observables)) > planned_precision:
            notes.append("The noise that the scales leave may move the value by more than the precision.")

        if bounds:
            source, uncertainty = "cones", math.nan
        else:
            source = "simulation" if self._is_simulated else "models"
            uncertainty = self._uncertainty(method, costliest, problem, choice.shots)
        return Plan(
            method=method.name,
            precision=max(goal.precision for goal in goals),
            instances=int(choice.instances),
            shots=choice.shots,
            seconds=choice.cost * shot_seconds,
            bases=tuple(map(short_basis_name, self._bases)),
            calibration=int(choice.randomizations),
            instance_variance=problem.variance.instances,
            shot_variance=problem.variance.shots,
            source=source,
            uncertainty=uncertainty,
            ruling_terms=self._ruling_terms(method, costliest, bounds.get(costliest)),
            noise_shift=shift,
            bias_bound=self._noisy_circuit.bias_bound(observable),
            notes=tuple(notes),
            checks=int(choice.checks),
        )

    @cached_property
    def _device(self) -> SimulatedDevice:
        if not self._has_checks:
            return SimulatedDevice(self._noisy_circuit, self._noisy_circuit.channels, self._readout)
        from cv4q.quantum.planning.check_trials import departed_device

        return departed_device(self._noisy_circuit, self._readout, self._seed)

    @cached_property
    def _pilots(self) -> list[Pilot]:
        """Each observable's results in the pilot run. All have the same instances and shots."""
        return run_pilot(self._device, self._observables, self._bases, self._terms, self._seed, self._effort)

    @property
    def _is_simulated(self) -> bool:
        return not isinstance(self._pilots[0], ModelledPilot)

    @cached_property
    def _check_trials(self) -> "CheckTrials":
        from cv4q.quantum.planning.check_trials import CheckTrials

        pilot_fits = self._term_fits(SURROGATE)
        return CheckTrials(
            self._device,
            self._observables,
            pilot_fits,
            self._bases,
            self._noisy_circuit.budget(self._terms),
            self._seed,
            self._effort,
            is_simulated=self._is_simulated,
            are_settled=[pilot.is_settled for pilot in self._pilots],
        )

    def _new_sample(self, start: int | None, stop: int | None) -> Sample:
        return Sample(self._noisy_circuit.qpd, self._pilots[0].k[start:stop])

    def _fit_part(self, method: Method, observables: slice, instances: slice, shots: slice) -> list[Fit]:
        """Apply the method to some observables, in some of the pilot's instances and shots."""
        means = [pilot.term_means(instances, shots) for pilot in self._pilots[observables]]
        sample = self._sample(instances.start, instances.stop)
        round_data = RoundData(self._noisy_circuit, sample, self._observables[observables], means)
        return fit_round(round_data, method, self._terms)

    def _fit_all(self, method: Method, first_shot: int, stop_shot: int) -> list[Fit]:
        """Apply the method to every observable, in all the pilot's instances. The fits are kept."""
        key = method, first_shot, stop_shot
        if key not in self._fits_by_shots:
            shots = slice(first_shot, stop_shot)
            self._fits_by_shots[key] = self._fit_part(method, slice(None), slice(0, None), shots)
        return self._fits_by_shots[key]

    def _term_fits(self, method: Method) -> list[TermFits]:
        """Return each observable's fit of its terms in the whole pilot. Only the cone methods make those."""
        return [fit.terms for fit in self._fit_all(method, 0, self._pilots[0].shots) if fit.terms]

    def _instance_variances(self, method: Method, first_shot: int, stop_shot: int) -> Floats:
        """Return each observable's variance in one instance, with this range of the pilot's shots."""
        fits = self._fit_all(method, first_shot, stop_shot)
        return len(self._pilots[0].k) * np.array([fit.variance for fit in fits])

    def _variances_of_parts(self, method: Method, index: int, size: int, shots: int, parts: int) -> Floats:
        """Cut up to `parts` samples of `size` instances from the pilot. Return each one's variance."""
        variances = []
        for start in range(0, len(self._pilots[0].k) - size + 1, size)[:parts]:
            (fit,) = self._fit_part(
                method, slice(index, index + 1), slice(start, start + size), slice(0, shots)
            )
            variances.append(fit.variance)
        return np.array(variances)

    def _measured_problems(self, method: Method) -> list[Problem]:
        """Return each observable's problem as the pilot shows it, without floors or a price of fitting."""
        if method in self._problems_by_method:
            return self._problems_by_method[method]
        fewest_instances = self._fewest_instances(method)
        instances, shots = len(self._pilots[0].k), self._pilots[0].shots
        total_variances = self._instance_variances(method, 0, shots)
        shot_parts = self._shot_variances(method)
        # Too small a part for the instances would ask for many shots that then buy less than was thought.
        margins = shot_parts / shots / math.sqrt(instances)
        instance_parts = np.maximum(total_variances - shot_parts / shots, 0) + margins

        problems = []
        for index, (pilot, needs) in enumerate(zip(self._pilots, self._calibration_needs, strict=True)):
            variance = Variance(
                float(instance_parts[index]) + self._unmodelled_variance(method, index),
                float(shot_parts[index]) * pilot.correlation,
            )
            calibration = needs.variance if needs else None
            problems.append(Problem(variance, calibration, len(self._bases), fewest_instances[index]))
        self._problems_by_method[method] = problems
        return problems

    def _fewest_instances(self, method: Method) -> list[float]:
        """Return how many instances each observable's weights need for a reliable error bar."""
        if method.uses_cones:
            cone_sums = [self._noisy_circuit.cone_sum(observable, None) for observable in self._observables]
            return [cone_sum.weights.fewest_instances_with(FLOORS_SUFFICE) for cone_sum in cone_sums]
        weights = sample_weights(inner(self._noisy_circuit.qpd))
        if weights.rms > MAX_GAMMA:
            raise ValueError(
                f"The whole circuit's γ is over {MAX_GAMMA:g}, which no device time pays for with "
                f"{method.name}. Use the method lightcone or surrogate."
            )
        return [weights.fewest_instances_with(FLOORS_SUFFICE)] * len(self._observables)

    def _shot_variances(self, method: Method) -> Floats:
        """Return the variance that a single shot adds to one instance, for each observable.

        No control variate of k removes shot noise, so the weights alone decide it. It is therefore measured
        with the plain mean that has the method's weights, since a fit would only blur it.
        """
        variances = partial(self._instance_variances, LIGHTCONE if method.uses_cones else BASIC)
        shots = self._pilots[0].shots
        if not self._is_simulated:  # the halves would be drawn anew, so one shot against all shows more
            return np.maximum(variances(0, 1) - variances(0, shots), 0)
        mean_of_halves = (variances(0, shots // 2) + variances(shots // 2, shots)) / 2
        return np.maximum(shots * (mean_of_halves - variances(0, shots)), 0)

    def _problem(self, method: Method, index: int, precision: float) -> Problem:
        """Return an observable's problem, with the least sizes that this precision needs.

        An error bar has floors, which allow for rare outcomes that no shot has shown. They do not matter
        if there are so many shots that a single one moves the estimate by a small part of the precision.
        """
        problem, observable = self._measured_problems(method)[index], self._observables[index]
        magnitudes = _magnitudes(observable)
        if method.uses_cones:
            gammas = self._noisy_circuit.cone_sum(observable, None).gammas
        else:
            gammas = np.full(len(magnitudes), self._noisy_circuit.qpd.gamma)
        shares = basis_shares(list(observable.varying), dict.fromkeys(self._bases, 1))
        bases_per_term = np.count_nonzero(shares, axis=0)
        term_jumps = 2 * magnitudes * gammas / (self._readout_factors(observable) * bases_per_term)
        single_shots = self._pilots[index].term_means(slice(None), slice(0, 1)).terms * gammas[:, None]
        shots_per_effect = math.sqrt(ENOUGH_EVENTS) / precision
        problem = replace(problem, fewest_shots=shots_per_effect * joint_size(term_jumps, single_shots))

        needs = self._calibration_needs[index]
        if needs is None:
            return problem
        calibration_shots = max(needs.randomizations.shots, shots_per_effect * needs.shot_effect)
        return replace(
            problem, fewest_randomizations=Variance(needs.randomizations.instances, calibration_shots)
        )

    def _bounded_problem(
        self, method: Method, bounds: dict[int, Floats], index: int, precision: float
    ) -> Problem:
        problem = self._problem(method, index, precision)
        return _with_bound(problem, bounds[index]) if index in bounds else problem

    def _fitting_price(self, method: Method, index: int, instances: float, shots: int) -> float:
        """Return `Problem.fitting`, by trying the method on parts of the pilot as small as the plan."""
        pilot = self._pilots[index]
        size, shots = int(min(instances, len(pilot.k))), min(shots, pilot.shots)
        if not method.uses_controls or 3 * size > len(pilot.k):
            return 0.0
        most_parts = math.ceil(self._effort * _MAX_PARTS_FOR_FITTING)
        apart = self._variances_of_parts(method, index, size, shots, most_parts)
        (together,) = self._variances_of_parts(method, index, size * len(apart), shots, 1)
        excess = apart.mean() / len(apart) / together - 1 if together else 0
        return max(float(excess), 0) * size / (1 - 1 / len(apart))

    def _uncertainty(self, method: Method, index: int, problem: Problem, shots: int) -> float:
        """Return the relative error of an observable's planned variance, and so of the planned time."""
        pilot = self._pilots[index]
        size = len(pilot.k) // _PARTS_FOR_ERROR
        variances = self._variances_of_parts(method, index, size, min(pilot.shots, 64), _PARTS_FOR_ERROR)
        pilot_error = float(variances.std(ddof=1) / (variances.mean() or 1)) / math.sqrt(len(variances))
        return math.hypot(
            pilot_error,
            _CHECKS_ERROR if self._has_checks else 0.0,
            self._unmodelled_share(method, index, problem, shots),
            0.0 if self._is_simulated else _MODELS_ERROR,
        )

    def _ruling_terms(
        self, method: Method, index: int, bound: Floats | None
    ) -> tuple[tuple[str, float], ...]:
        """Return the terms with the largest shares of the variance, or of its upper bound `bound[term]`."""
        fits = self._fit_all(method, 0, self._pilots[0].shots)[index].terms
        if not fits:  # only the cone methods treat the terms one by one
            return ()
        parts = fits.covariances if bound is None else bound
        labels = map(sparse_label, self._observables[index].varying)
        term_shares = zip(labels, (parts / (parts.sum() or 1)).tolist(), strict=True)
        return tuple(sorted(term_shares, key=lambda term: -term[1])[:_RULING_TERMS])

    def _unmodelled_variance(self, method: Method, index: int) -> float:
        """Return roughly what one instance's variance lacks, because a pilot's models have dropped terms."""
        variance, observable = self._pilots[index].unmodelled_variance, self._observables[index]
        if method.uses_cones or not variance:
            return variance
        # The pilot's figure is for the weights of the cones, and this method has the whole circuit's.
        whole = self._noisy_circuit.qpd.gamma * _magnitudes(observable)
        by_cones = self._noisy_circuit.cone_sum(observable, None).gammas * _magnitudes(observable)
        return variance * float(whole @ whole / (by_cones @ by_cones))

    def _unmodelled_share(self, method: Method, index: int, problem: Problem, shots: int) -> float:
        return self._unmodelled_variance(method, index) / (float(problem.variance.at(shots)) or 1)

    def _variance_bound(self, method: Method, index: int) -> Floats:
        """Return the most variance that an instance can have. A cone method has a part for each term."""
        observable = self._observables[index]
        readout_gain = 1 / float(self._readout_factors(observable).min())
        if method.uses_cones:
            return readout_gain**2 * overlaps(self._noisy_circuit, observable).by_term
        largest_result = readout_gain * _magnitudes(observable).sum()
        if not method.uses_controls:  # a plain weighted mean also weights the observable's constant
            largest_result += abs(observable.coefficients.get((), 0.0))
        return np.array([(self._noisy_circuit.qpd.gamma * largest_result) ** 2])

    def _readout_factors(self, observable: PauliSum) -> Floats:
        """Return what the twirled readout leaves of each term's mean."""
        if self._readout is None:
            return np.ones(len(observable.varying))
        return self._readout.factors(observable.varying)

    @cached_property
    def _calibration_needs(self) -> Sequence[_CalibrationNeeds | None]:
        """Each observable's needs, or None for each if the readout is perfect."""
        if self._readout is None:
            return [None] * len(self._observables)
        # This device has no errors in preparation, whose effect the trials of checks add.
        device = SimulatedDevice(self._noisy_circuit, self._noisy_circuit.channels, self._readout)
        rng = np.random.default_rng([self._seed, 1])
        letters = "Z" * self._noisy_circuit.circuit.qubits
        trials = [
            device.calibration(int(self._effort * randomizations), letters, shots, rng)
            for randomizations, shots in _CALIBRATION_TRIALS
        ]
        return [
            _needs_from_trials(observable, fits, trials)
            for observable, fits in zip(self._observables, self._term_fits(LIGHTCONE), strict=True)
        ]


def _with_bound(problem: Problem, bound: Floats) -> Problem:
    return replace(problem, variance=Variance(float(bound.sum()), 0), fitting=0)


def checked_terms(observables: Sequence[PauliSum]) -> list[Pauli]:
    """Return the terms to measure of all observables, or refuse them if they are none or too many to plan."""
    paulis = [pauli for observable in observables for pauli in observable.varying]
    if not 0 < len(paulis) <= MAX_TERMS:
        whose = "observable has" if len(observables) == 1 else "observables have"
        raise ValueError(f"The {whose} {len(paulis):,} terms to measure; a plan takes 1 to {MAX_TERMS:,}.")
    return paulis


def _needs_from_trials(observable: PauliSum, fits: TermFits, trials: Sequence[Shots]) -> _CalibrationNeeds:
    """Return an observable's needs, from the pilot's fit and from calibrations of one shot and of many."""
    values = np.clip(fits.values, -_magnitudes(observable), _magnitudes(observable))
    variances, randomizations, shot_effects = [], [], []
    for trial in trials:
        count = len(trial.totals)
        factors, relative_errors = readout_factors(list(observable.varying), trial)
        errors = values[:, None] * relative_errors  # [term, randomization]
        variances.append(count * shared_variance({CALIBRATION: errors}))
        worst_excess = np.max(np.linalg.norm(relative_errors, axis=1) / safe_relative_errors(factors))
        randomizations.append(count * worst_excess**2)
        shot_effects.append(joint_size(2 * np.abs(values) / factors, errors * count))
    return _CalibrationNeeds(_split_by_shots(*variances), _split_by_shots(*randomizations), shot_effects[0])


def _split_by_shots(at_one_shot: float, at_many_shots: float) -> Variance:
    """Find a and b of a quantity that follows a + b/shots."""
    shot_part = max(at_one_shot - at_many_shots, 0) / (1 - 1 / _MANY_SHOTS)
    return Variance(max(at_many_shots - shot_part / _MANY_SHOTS, 0), shot_part)


def _magnitudes(observable: PauliSum) -> Floats:
    """Return the absolute coefficient of each term that is measured."""
    return np.abs(list(observable.varying.values()))
