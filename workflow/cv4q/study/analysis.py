"""Applies a study's methods to one sample of PEC instances, and gives the values to compare them with.

A `Task` is one observable on one circuit. An `Analysis` has the shots of several tasks on the same instances.
The "whole weight" is an instance's weight over the whole circuit, as opposed to that of a term's light cone.
The "ceiling" is the variance that shot noise alone leaves under the whole weight.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers, row_blocks
from cv4q.quantum.engines.native.exact import exact_values
from cv4q.quantum.estimation.combined_fit import CombinedFit, combine_rounds
from cv4q.quantum.estimation.round_data import RoundData, by_round
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.bases import basis_shares
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.moments import shot_moments
from cv4q.quantum.paulis.observables import (
    Observable,
    PauliSum,
    builtin_observable,
    expanded_if_small,
    pauli_sum,
)
from cv4q.quantum.shots.bits import Outcomes
from cv4q.quantum.shots.means import readout_correction, term_means
from cv4q.quantum.shots.measurements import Measurements, Shots
from cv4q.statistics.methods import BASIC, LIGHTCONE, METHODS, Method
from cv4q.statistics.metrics import ceiling_variance
from cv4q.statistics.result import Estimate, terms_by_observable
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import sample_weights
from cv4q.statistics.term_means import TermMeans
from cv4q.study.settings import ObservableSpec
from cv4q.study.shots_file import ShotsFile, stored_outcomes


class References(NamedTuple):
    """A task's exact value, and its values from the runs without PEC. What a study does not have is NaN."""

    noiseless: float
    noiseless_variance: float
    exact: float
    note: str  # why there is no exact value
    noisy: float
    noisy_variance: float


class TermReferences(NamedTuple):
    """Each Pauli's exact and noisy value, without its coefficient. Each field has the axis [term]."""

    exact: Floats
    noisy: Floats
    noisy_stderr: Floats


class Baseline(NamedTuple):
    """What the methods' gains are measured against. Each field has the axis [task]."""

    basic_value: Floats
    basic_variance: Floats
    ceiling_variance: Floats


class Task:
    """One observable on one circuit. `bases` has the letters of each basis whose shots it uses, by name."""

    def __init__(self, noisy_circuit: NoisyCircuit, terms: ObservableSpec, bases: Mapping[str, str]) -> None:
        self._noisy_circuit = noisy_circuit
        self.bases = bases
        if isinstance(terms, str):
            (letters,) = bases.values()
            self._given_observable = builtin_observable(
                terms, noisy_circuit.circuit.basis_on_used_qubits(letters)
            )
        else:
            self._given_observable = pauli_sum(terms, noisy_circuit.circuit.qubits)
        self.observable = expanded_if_small(self._given_observable)
        # The coefficient of each Pauli but the identity, and the identity's. An observable with too many
        # terms to list has neither.
        self.terms: Mapping[Pauli, float] = {}
        self.constant = 0.0
        if isinstance(self.observable, PauliSum):
            self.terms = self.observable.varying
            self.constant = self.observable.coefficients.get((), 0.0)

    def parts_by_basis(self, readout_factors: Floats | None = None) -> list[Observable]:
        """Return what each basis adds to the observable, with each term divided by its readout factor."""
        if readout_factors is None and len(self.bases) == 1:
            return [self._given_observable]
        coefficients = self._basis_shares() * list(self.terms.values())  # [basis, term]
        if readout_factors is not None:
            coefficients = coefficients / readout_factors
        parts: list[Observable] = []
        for row in coefficients.tolist():
            measured_terms = {pauli: c for pauli, c in zip(self.terms, row, strict=True) if c}
            parts.append(PauliSum({(): self.constant / len(coefficients)} | measured_terms))
        return parts

    def exact(self) -> tuple[float, str]:
        """Return the noiseless value from each term's light cone, or else NaN and the reason."""
        if not isinstance(self.observable, PauliSum):
            return math.nan, "There is no exact value, since the observable has too many terms."
        values = self._exact_term_values
        too_wide = int(np.isnan(values).sum())
        if too_wide:
            return math.nan, f"There is no exact value: {too_wide} of {len(values)} light cones are too wide."
        return self.constant + float(values @ list(self.terms.values())), ""

    def moments(self, distributions: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[float, Floats]:
        """Return the observable's mean, and the population variance of each basis's part of it, [basis].

        `distributions` has each basis's outcomes and their weights.
        """
        means, variances = [], []
        for part, (outcomes, weights) in zip(self.parts_by_basis(), distributions, strict=True):
            mean, variance = _weighted_moments(part.values(outcomes), weights)
            means.append(mean)
            variances.append(variance)
        return sum(means), np.array(variances)

    def references(self, files: Sequence[ShotsFile], with_raw: Estimate | None) -> References:
        """Return the reference values from each basis's file.

        The noisy value is the raw value of `with_raw`, or else comes from a simulation's run without PEC.
        """
        if "state" in files[0]:
            exact, _ = self.moments([(file["state"], file["exact_probability"]) for file in files])
            note = ""
            noiseless, variances = self.moments([(file["state"], file["noiseless_count"]) for file in files])
            noiseless_variance = variances.sum() / (files[0]["noiseless_count"].sum() - 1)
        else:
            exact, note = self.exact()
            noiseless = noiseless_variance = math.nan

        if with_raw is None:
            noisy_runs = self._noisy_outcomes(files)
            by_basis = [
                shot_moments([part], outcomes[None])
                for part, outcomes in zip(self.parts_by_basis(), noisy_runs, strict=True)
            ]
            mean, shot_variance = np.sum(by_basis, axis=0)
            noisy, noisy_variance = mean.item(), shot_variance.item() / len(noisy_runs[0])
        else:
            noisy, noisy_variance = np.asarray(with_raw.raw).item(), np.square(with_raw.raw_stderr).item()
        return References(noiseless, noiseless_variance, exact, note, noisy, noisy_variance)

    def term_references(self, files: Sequence[ShotsFile], with_raw: Estimate | None) -> TermReferences:
        """Return each term's reference values. With the coefficients they add up to the `references`.

        `with_raw` must come from a method that uses light cones, since only those estimate each term.
        """
        paulis = list(self.terms)
        shares = self._basis_shares()
        if "state" in files[0]:
            masks = np.array([sum(1 << qubit for qubit, _ in pauli) for pauli in paulis], np.int64)
            by_basis = [_parity_means(file["state"], file["exact_probability"], masks) for file in files]
            exact = (shares * by_basis).sum(axis=0)
        else:
            exact = self._exact_term_values

        if with_raw is not None:
            (terms,) = terms_by_observable(with_raw)
            return TermReferences(
                exact, np.array([term.raw for term in terms]), np.array([term.raw_stderr for term in terms])
            )
        noisy_runs = self._noisy_outcomes(files)
        qubits, shots = range(self._noisy_circuit.circuit.qubits), len(noisy_runs[0])
        means = np.array([Shots.of(outcomes[None], qubits).means(paulis)[:, 0] for outcomes in noisy_runs])
        degrees_of_freedom = shots - 1 if shots > 1 else math.nan
        shot_variances = (1 - means**2) * shots / degrees_of_freedom
        # A single Pauli's shots often all agree. Its error is then that of one shot read the other way.
        variances = np.maximum(shot_variances, 4 / shots) / shots
        noisy = (shares * means).sum(axis=0)
        return TermReferences(exact, noisy, np.sqrt((shares**2 * variances).sum(axis=0)))

    def _basis_shares(self) -> Floats:
        """Return the share of each term that each basis measures, [basis, term]."""
        return basis_shares(list(self.terms), dict.fromkeys(self.bases.values(), 1.0))

    @cached_property
    def _exact_term_values(self) -> Floats:
        """Each Pauli's noiseless value, [term], or NaN where its light cone is too wide."""
        return exact_values(self._noisy_circuit.program, list(self.terms))

    def _noisy_outcomes(self, files: Sequence[ShotsFile]) -> list[Outcomes]:
        """Return each basis's shots of the circuit without PEC. A device's files have none."""
        qubits = self._noisy_circuit.circuit.qubits
        by_basis = [stored_outcomes(file, "noisy_outcome", qubits) for file in files]
        return [outcomes for outcomes in by_basis if outcomes is not None]


def _parity_means(states: Integers, probabilities: Floats, masks: Integers) -> Floats:
    """Return the mean of the ±1 parity of the bits that each mask selects, [mask]."""
    odd_probability = np.zeros(len(masks))
    for rows in row_blocks(len(states), len(masks)):
        is_odd = np.bitwise_count(masks[:, None] & states[rows].astype(np.int64)) & 1
        odd_probability += is_odd @ probabilities[rows]
    return 1 - 2 * odd_probability / probabilities.sum()


def _weighted_moments(values: Floats, weights: np.ndarray) -> tuple[float, float]:
    """Return the mean and the variance. The first value is taken out, so that a constant is exact."""
    mean = values[0] + np.average(values - values[0], weights=weights)
    return float(mean), float(np.average((values - mean) ** 2, weights=weights))


class RunSizes(NamedTuple):
    shots: int  # of each circuit
    randomizations: int  # of the readout's calibration
    checks: int


def run_sizes(measurements: Measurements) -> RunSizes:
    """Return the sizes of the measurements in one basis, which are those of every other basis too."""
    (shots,) = measurements.by_basis.values()
    return RunSizes(
        shots.outcomes.shape[1],
        len(measurements.calibration.totals) if measurements.calibration else 0,
        max((len(checks.gates) for checks in measurements.checks.values()), default=0),
    )


class Analysis:
    """The estimates of some tasks from one sample of instances. Every result has the axis [task].

    `by_basis` has the measurements in each of the tasks' bases, by name. The methods'
    `surrogate_terms` is the number of Pauli terms that the surrogate may keep.
    """

    def __init__(
        self,
        noisy_circuit: NoisyCircuit,
        sample: Sample,
        tasks: Sequence[Task],
        by_basis: Mapping[str, Measurements],
    ) -> None:
        self._sample = sample
        self._tasks = tasks
        # Tasks with the same bases share one object, and so one fit of its checks.
        basis_names = [tuple(task.bases) for task in tasks]
        joined = {names: Measurements.joined([by_basis[name] for name in names]) for names in basis_names}
        self._measurements = [joined[names] for names in basis_names]
        observables = [task.observable for task in tasks]
        self._rounds = by_round(noisy_circuit, sample, observables, self._measurements)

        first_basis = next(iter(by_basis.values()))
        self.shots_per_circuit, _, self.checks_per_basis = run_sizes(first_basis)
        self._is_post_selected = first_basis.is_selected

    def fit(self, method: Method, surrogate_terms: int) -> CombinedFit:
        return combine_rounds(self._rounds, method, surrogate_terms)

    def uncorrected(self, estimate: Estimate, surrogate_terms: int) -> Estimate:
        """Return the same method's estimate without the correction by checks."""
        if not self.checks_per_basis:
            return estimate
        return combine_rounds(self._rounds_without_checks, estimate.method, surrogate_terms).estimate

    def baseline(self, estimate: Estimate, surrogate_terms: int, *, is_wide: bool) -> Baseline:
        """Return the basic estimate and the ceiling, or NaN if the whole weight is too large for them.

        No control of the instances removes the correction's error, so it is part of the ceiling's variance.
        """
        value, variance = np.asarray(estimate.basic_value), np.asarray(estimate.basic_variance)
        is_useless = is_wide and sample_weights(self._sample.qpd).are_useless(len(self._sample.k))
        if is_useless or (np.isnan(value).all() and np.isnan(variance).all()):
            return Baseline(self._unknown(), self._unknown(), self._unknown())
        if not self.checks_per_basis:
            return Baseline(value, variance, self._whole_weight_shot_noise)
        corrected = self.fit(BASIC, surrogate_terms).estimate_without_terms
        shot_noise = self.shot_noise(corrected, self.uncorrected(corrected, surrogate_terms))
        return Baseline(value, variance, shot_noise + np.square(corrected.correction_stderr))

    def shot_noise(self, estimate: Estimate, uncorrected: Estimate) -> Floats:
        """Return the part of an estimate's variance that is due to its instances' shots; NaN at one shot.

        The correction divides by the terms' signals, which stretches this part like the rest of the sampling
        error.
        """
        if METHODS[estimate.method].uses_cones:
            shot_noise = self._cone_weight_shot_noise
        else:
            shot_noise = self._whole_weight_shot_noise
        if not self.checks_per_basis:
            return shot_noise
        sampling_variance = np.maximum(estimate.variance - np.square(estimate.correction_stderr), 0)
        return shot_noise * sampling_variance / np.maximum(uncorrected.variance, 1e-300)

    @cached_property
    def _rounds_without_checks(self) -> list[RoundData]:
        """The rounds without their checks, which give the uncorrected values at no further cost."""
        return [replace(round_data, measurements=()) for round_data in self._rounds]

    def _unknown(self) -> Floats:
        return np.full(len(self._tasks), math.nan)

    @cached_property
    def _whole_weight_shot_noise(self) -> Floats:
        if self._is_post_selected:
            return self._unknown()
        # All parts that read the same shots are evaluated together. Each is listed by its task's number.
        parts_by_shots: dict[Shots, list[tuple[int, Observable]]] = defaultdict(list)
        for number, (task, measured) in enumerate(zip(self._tasks, self._measurements, strict=True)):
            factors = None
            if measured.calibration and isinstance(task.observable, PauliSum):
                factors = readout_correction(list(task.terms), measured.calibration).factors
            for part, letters in zip(task.parts_by_basis(factors), task.bases.values(), strict=True):
                parts_by_shots[measured.by_basis[letters]].append((number, part))

        shot_variances = np.zeros((len(self._sample.k), len(self._tasks)))
        for shots, numbered_parts in parts_by_shots.items():
            task_numbers = [number for number, _ in numbered_parts]
            _, variances = shot_moments([part for _, part in numbered_parts], shots.outcomes)
            shot_variances[:, task_numbers] += variances
        return ceiling_variance(self._sample.w, shot_variances, self.shots_per_circuit)

    @cached_property
    def _cone_weight_shot_noise(self) -> Floats:
        """Half of the shots differ from all of them by shot noise alone, so no model plays a part."""
        shots = self.shots_per_circuit
        if shots < 2 or self._is_post_selected:
            return self._unknown()
        half = shots // 2
        differences = [_first_shots_minus_all(round_data, half) for round_data in self._rounds]
        variance = combine_rounds(differences, LIGHTCONE).estimate_without_terms.variance
        return np.asarray(variance) * half / (shots - half)


def _first_shots_minus_all(round_data: RoundData, shots: int) -> RoundData:
    """Return a round whose term means are those of each circuit's first shots, minus those of all."""
    first_shots = {
        measured: measured.part(slice(None), slice(shots)) for measured in set(round_data.measurements)
    }
    differences = []
    for observable, measured, means in zip(
        round_data.observables, round_data.measurements, round_data.means, strict=True
    ):
        differences.append(TermMeans(term_means(observable, first_shots[measured]).terms - means.terms))
    return RoundData(round_data.noisy_circuit, round_data.sample, round_data.observables, differences)
