"""From a pilot run's variances to the plan that `cv4q.plan` returns."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.public import inner
from cv4q.quantum.core import Core
from cv4q.quantum.engines.native_device import NativeDevice
from cv4q.quantum.estimation import Evidence, conclude
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.paulis.bases import group_into_bases, shares, short_name
from cv4q.quantum.paulis.labels import sparse_label
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.planning.costs import Problem, Variance
from cv4q.quantum.planning.overlaps import overlaps
from cv4q.quantum.planning.pilots import ModelledPilot, Pilot, run_pilot
from cv4q.quantum.shots.means import CALIBRATION, clear_errors, readout_factors
from cv4q.quantum.shots.measurements import Shots
from cv4q.statistics.diagnostics import CONE_METHODS, sample_weights
from cv4q.statistics.fits import Fit, with_shared_errors
from cv4q.statistics.rare_events import ENOUGH_EVENTS, joint_size
from cv4q.statistics.result import Estimate, Term, beside_the_error_bar, terms_by_observable
from cv4q.statistics.sample import Sample

if TYPE_CHECKING:
    from cv4q.quantum.planning.check_trials import CheckTrials

MAX_GAMMA = 1e60
MAX_TERMS = 5000
_PARTS, _MOST_PARTS = 8, 24
_RULING = 5
_MODELS_ERROR = 0.2  # relative, allowed for the approximate correlation of the terms' shots
_DEVICES_ERROR = 0.25  # relative, allowed for how devices differ and for the trials of checks
_MOST_UNMODELLED = 0.3  # of the planned variance


@dataclass(frozen=True)
class Plan:
    """How to reach a standard error in the least device time.

    One instance has the variance `instance_variance + shot_variance / shots`.
    """

    method: str
    precision: float  # the one that was asked for, unless a note says that checks cannot reach it
    instances: int
    shots: int  # per instance and basis
    seconds: float
    bases: tuple[str, ...]
    calibration: int  # randomizations of the readout calibration, each of `shots` shots
    instance_variance: float
    shot_variance: float
    source: str  # "simulation", "models" or, for an upper bound, "cones"
    uncertainty: float  # the relative error of `seconds`, if the noise model is right; NaN for a bound
    ruling_terms: tuple[tuple[str, float], ...]  # the largest shares of the variance, for the cone methods
    noise_shift: float  # as in `Estimate`
    bias_bound: float  # likewise
    notes: tuple[str, ...]
    checks: int = 0  # in each basis, each of `shots` shots

    @property
    def is_upper_bound(self) -> bool:
        return self.source == "cones"

    def __str__(self) -> str:
        cost = (
            f"at most {self.seconds:.3g} s"
            if self.is_upper_bound
            else f"{self.seconds:.3g} s ± {self.uncertainty:.0%}"
        )
        instances = f"{self.instances:,}" if self.instances < 1e9 else f"{self.instances:.2g}"
        runs = (
            f"({instances} instances + {self.checks:,} checks)" if self.checks else f"{instances} instances"
        )
        lines = [
            f"{self.method} to ±{self.precision:g}{beside_the_error_bar(self.bias_bound, self.noise_shift)}: "
            f"{cost}, from the {self.source}",
            f"{runs} × {self.shots:,} {'shot' if self.shots == 1 else 'shots'}"
            + f" × {len(self.bases)} bases" * (len(self.bases) > 1)
            + f", and {self.calibration:,} randomizations to calibrate the readout" * bool(self.calibration),
        ]
        if len(self.ruling_terms) > 1:
            ruling = ", ".join(f"{pauli} {share:.0%}" for pauli, share in self.ruling_terms)
            lines.append(f"Largest shares of the variance: {ruling}")
        return "\n".join([*lines, *self.notes])


class _Calibration(NamedTuple):
    variance: Variance  # that one randomization adds to the estimate
    randomizations: Variance  # that keep every factor clear of its limit
    shot: float  # what one misread shot would do to the estimate, if it were the only shot


class Planner:
    """One observable of one circuit. Its pilot serves every method, precision and cost.

    Plans with checks have a planner of their own, whose pilot runs on the device of its `trials`.
    """

    def __init__(
        self,
        core: Core,
        observable: PauliSum,
        terms: int,
        readout: ReadoutErrors | None,
        seed: int,
        trials: "CheckTrials | None" = None,
    ) -> None:
        if not 0 < len(observable.varying) <= MAX_TERMS:
            raise ValueError(
                f"The observable has {len(observable.varying):,} terms to measure; a plan takes 1 to "
                f"{MAX_TERMS:,}."
            )
        self._core, self._observable, self._terms = core, observable, terms
        self._readout, self._seed, self._trials = readout, seed, trials
        self._bases = group_into_bases(observable.varying, core.circuit.qubits)
        self._sizes = np.abs(list(observable.varying.values()))
        self._measured: dict[str, tuple[Problem, float, Estimate]] = {}

    def plan(
        self, method: str, precision: float, instance_cost: float, shot_seconds: float, checks: bool = False
    ) -> Plan:
        if checks and not self._trials:
            return self._with_checks.plan(method, precision, instance_cost, shot_seconds)
        pilot, notes, labels = self._pilot, list[str](), list(map(sparse_label, self._observable.varying))
        problem, uncertainty, estimate = self._measure(method)
        problem = self._with_floors(method, problem, precision)
        if self._trials:
            problem, precision, notes = self._trials.with_checks(problem, precision, instance_cost)
            problem = self._with_floors(method, problem, precision)
            uncertainty = math.hypot(uncertainty, _DEVICES_ERROR)
        problem = self._with_fitting(method, problem, precision, instance_cost)
        choice = problem.cheapest(precision, instance_cost)
        source = "models" if isinstance(pilot, ModelledPilot) else "simulation"
        by_share = [term.share for term in _terms(estimate)]

        unmodelled = self._unmodelled(method) / (problem.variance.at(choice.shots) or 1)
        uncertainty = math.hypot(uncertainty, unmodelled, _MODELS_ERROR * (source == "models"))
        if not pilot.is_settled or unmodelled > _MOST_UNMODELLED:
            notes.append(
                "This is only an upper bound: the circuit is too wide to simulate, and finer models still "
                f"change. As they stand they suggest {choice.cost * shot_seconds:.2g} s, with "
                f"{choice.shots:,} shots per instance."
            )
            by_term = self._bound(method)
            problem = replace(problem, variance=Variance(float(by_term.sum()), 0), fitting=0)
            choice, source, uncertainty = problem.cheapest(precision, instance_cost), "cones", math.nan
            by_share = (by_term / by_term.sum()).tolist() if by_share else []
        if choice.instances == problem.fewest:
            notes.append("Fewer instances would not give a reliable error bar.")
        elif (choice.instances - 1) * choice.shots < problem.fewest_shots:
            notes.append("Fewer shots would not show the rare outcomes that this precision depends on.")
        shift = math.nan if self._trials else self._core.cone_sum(self._observable, self._terms).noise_shift
        if shift > precision:
            coarser = self._with_floors(method, problem, shift)
            enough = coarser.cheapest(shift, instance_cost).cost * shot_seconds
            notes.append(
                f"Errors in the noise model would move the value by about {shift:.2g}, so more shots than "
                f"for ±{shift:.2g}, which takes {enough:.2g} s, would buy nothing."
            )
        if (bound := self._core.bias_bound(self._observable)) > precision:
            notes.append("The noise that the scales leave may move the value by more than the precision.")
        ruling = sorted(zip(labels, by_share, strict=False), key=lambda term: -term[1])[:_RULING]
        return Plan(
            method=method,
            precision=precision,
            instances=int(choice.instances),
            shots=choice.shots,
            seconds=choice.cost * shot_seconds,
            bases=tuple(map(short_name, self._bases)),
            calibration=int(choice.randomizations),
            instance_variance=problem.variance.instances,
            shot_variance=problem.variance.shots,
            source=source,
            uncertainty=uncertainty,
            ruling_terms=tuple(ruling),
            noise_shift=shift,
            bias_bound=bound,
            notes=tuple(notes),
            checks=int(choice.checks),
        )

    @cached_property
    def _pilot(self) -> Pilot:
        if self._trials:
            return self._trials.pilot
        device = NativeDevice(self._core, self._core.channels, self._readout)
        return run_pilot(device, self._observable, self._bases, self._terms, self._seed)

    @cached_property
    def _with_checks(self) -> "Planner":
        from cv4q.quantum.planning.check_trials import CheckTrials

        arguments = self._core, self._observable, self._terms, self._readout, self._seed
        return Planner(*arguments, CheckTrials(*arguments, self._bases))

    @cached_property
    def _divisors(self) -> Floats:
        """[term] what the estimator divides its results by."""
        if self._trials:
            return self._trials.divisors
        return self._readout.factors(self._observable.varying) if self._readout else np.ones(len(self._sizes))

    def _measure(self, method: str) -> tuple[Problem, float, Estimate]:
        """The problem with known coefficients, its relative error, and the estimate from the whole pilot."""
        if method in self._measured:
            return self._measured[method]
        if method in CONE_METHODS:
            weights = self._core.cone_sum(self._observable, None).weights
        elif (weights := sample_weights(inner(self._core.qpd))).rms > MAX_GAMMA:
            raise ValueError(
                f"The whole circuit's γ is over {MAX_GAMMA:g}, which no device time pays for with {method}. "
                "Use the method lightcone or surrogate."
            )
        n, shots = len(self._pilot.k), self._pilot.shots
        whole = self._estimate(method, slice(0, n), slice(0, shots))
        at_all, of_shots = n * _variance(whole), self._shots_part(method)
        # Too small a part for the instances would ask for many shots that then buy less than was thought.
        of_instances = max(at_all - of_shots / shots, 0) + of_shots / shots / math.sqrt(n)
        variance = Variance(of_instances + self._unmodelled(method), of_shots * self._pilot.correlation)

        claimed = self._claimed_variances(method, n // _PARTS, min(shots, 64))
        error = float(claimed.std(ddof=1) / (claimed.mean() or 1)) / math.sqrt(len(claimed))
        calibration = self._calibration and self._calibration.variance
        problem = Problem(variance, calibration, len(self._bases), weights.fewest_instances)
        return self._measured.setdefault(method, (problem, error, whole))

    def _shots_part(self, method: str) -> float:
        """No control of k removes shot noise, so the weights alone decide it. A fit would only blur it."""
        n, shots = len(self._pilot.k), self._pilot.shots
        plain = "lightcone" if method in CONE_METHODS else "basic"

        def at(start: int, stop: int) -> float:
            return n * _variance(self._estimate(plain, slice(0, n), slice(start, stop)))

        if isinstance(self._pilot, ModelledPilot):  # its halves are drawn anew, so one shot shows more
            return max(at(0, 1) - at(0, shots), 0)
        return max(shots * ((at(0, shots // 2) + at(shots // 2, shots)) / 2 - at(0, shots)), 0)

    def _with_floors(self, method: str, problem: Problem, precision: float) -> Problem:
        """Asks for so many shots that a single one moves the estimate by a small part of the precision."""
        jumps = math.sqrt(ENOUGH_EVENTS) / precision
        gammas = np.full(len(self._sizes), self._core.qpd.gamma)
        if method in CONE_METHODS:
            gammas = self._core.cone_sum(self._observable, None).gammas
        paulis = list(self._observable.varying)
        bases = np.count_nonzero(shares(paulis, dict.fromkeys(self._bases, 1)), axis=0)
        results = self._pilot.term_means(slice(None), slice(0, 1)).terms * gammas[:, None]
        shot = joint_size(2 * self._sizes * gammas / (self._divisors * bases), results)
        problem = replace(problem, fewest_shots=jumps * shot)
        if not self._calibration:
            return problem
        clear = self._calibration.randomizations
        fewest = Variance(clear.instances, max(clear.shots, jumps * self._calibration.shot))
        return replace(problem, fewest_randomizations=fewest)

    def _with_fitting(self, method: str, problem: Problem, precision: float, instance_cost: float) -> Problem:
        """Tries the method on parts of the pilot that are as small as the plan."""
        choice = problem.cheapest(precision, instance_cost)
        size, shots = int(min(choice.instances, len(self._pilot.k))), min(choice.shots, self._pilot.shots)
        if method in ("basic", "lightcone") or 3 * size > len(self._pilot.k):
            return problem
        parts = self._claimed_variances(method, size, shots)
        together = _variance(self._estimate(method, slice(0, size * len(parts)), slice(0, shots)))
        excess = parts.mean() / len(parts) / together - 1 if together else 0
        return replace(problem, fitting=max(excess, 0) * size / (1 - 1 / len(parts)))

    def _claimed_variances(self, method: str, size: int, shots: int) -> Floats:
        """The variances that samples of this size claim."""
        starts = range(0, len(self._pilot.k) - size + 1, size)[:_MOST_PARTS]
        return np.array(
            [_variance(self._estimate(method, slice(a, a + size), slice(0, shots))) for a in starts]
        )

    def _estimate(self, method: str, rows: slice, shots: slice) -> Estimate:
        sample = Sample(self._core.qpd, self._pilot.k[rows])
        evidence = Evidence(self._core, sample, [self._observable], [self._pilot.term_means(rows, shots)])
        return conclude(evidence, method, self._terms).estimate

    def _unmodelled(self, method: str) -> float:
        if method in CONE_METHODS or not self._pilot.unmodelled:
            return self._pilot.unmodelled
        gammas = self._core.cone_sum(self._observable, None).gammas
        whole, by_cones = self._core.qpd.gamma * self._sizes, gammas * self._sizes
        return self._pilot.unmodelled * float(whole @ whole / (by_cones @ by_cones))

    def _bound(self, method: str) -> Floats:
        """They add up to the most variance that an instance can have."""
        scale = 1 / float(self._divisors.min())
        if method in CONE_METHODS:
            return scale**2 * overlaps(self._core, self._observable).by_term
        constant = abs(self._observable.coefficients.get((), 0.0)) * (method == "basic")
        return np.array([(self._core.qpd.gamma * (scale * self._sizes.sum() + constant)) ** 2])

    @cached_property
    def _calibration(self) -> _Calibration | None:
        if self._readout is None:
            return None
        terms = _terms(self._estimate("lightcone", slice(None), slice(0, self._pilot.shots)))
        values = np.array([term.coefficient * np.clip(term.value, -1, 1) for term in terms])
        rng, qubits = np.random.default_rng([self._seed, 1]), self._core.circuit.qubits
        variances, randomizations, misread = [], [], []
        for count, shots in ((20_000, 1), (500, 256)):
            bits = self._readout.calibration(count, shots, "Z" * qubits, rng)
            factors, errors = readout_factors(list(self._observable.varying), Shots.of(bits, range(qubits)))
            shared = values[:, None] * errors
            variances.append(count * with_shared_errors(Fit(values.sum(), 0, {CALIBRATION: shared})).variance)
            randomizations.append(count * np.max(np.linalg.norm(errors, axis=1) / clear_errors(factors)) ** 2)
            misread.append(joint_size(2 * np.abs(values) / factors, shared * count))
        return _Calibration(_by_shots(*variances), _by_shots(*randomizations), misread[0])


def _by_shots(at_one: float, at_256: float) -> Variance:
    of_shots = max(at_one - at_256, 0) / (1 - 1 / 256)
    return Variance(max(at_256 - of_shots / 256, 0), of_shots)


def _variance(estimate: Estimate) -> float:
    return np.asarray(estimate.variance).item()


def _terms(estimate: Estimate) -> tuple[Term, ...]:
    """Only the cone methods have any."""
    return next(iter(terms_by_observable(estimate)), ())
