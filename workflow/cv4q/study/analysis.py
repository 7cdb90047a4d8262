"""Applies a study's methods to one sample of instances, and gives the values to compare them with."""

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
from cv4q.quantum.paulis.bases import shares
from cv4q.quantum.paulis.observables import (
    Observable,
    PauliSum,
    listed,
    named_observable,
    pauli_sum,
    shot_moments,
)
from cv4q.quantum.shots.means import readout_correction, term_means
from cv4q.quantum.shots.measurements import Measurements, Shots
from cv4q.quantum.shots.outcomes import Outcomes
from cv4q.statistics.metrics import ceiling_variance
from cv4q.statistics.result import Estimate, terms_by_observable
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import CONE_METHODS, sample_weights
from cv4q.statistics.term_means import TermMeans
from cv4q.study.settings import ObservableSpec
from cv4q.study.shots_file import ShotsFile, stored_outcomes


class References(NamedTuple):
    """The exact value, and the runs without PEC. What a study does not have is NaN."""

    noiseless: float
    noiseless_variance: float
    exact: float
    note: str  # why there is no exact value
    noisy: float
    noisy_variance: float


class TermReferences(NamedTuple):
    """Likewise for each Pauli alone, without its coefficient. Each field has the axis [term]."""

    exact: Floats
    noisy: Floats
    noisy_stderr: Floats


class Baseline(NamedTuple):
    """What gains are measured against. Each field has the axis [task]."""

    basic_value: Floats
    basic_variance: Floats
    ceiling_variance: Floats


class Task:
    """`bases` has the letters of each basis whose shots it uses, by name."""

    def __init__(self, noisy_circuit: NoisyCircuit, terms: ObservableSpec, bases: Mapping[str, str]) -> None:
        self._noisy_circuit, self.bases = noisy_circuit, bases
        if isinstance(terms, str):
            (letters,) = bases.values()
            self._whole = named_observable(terms, noisy_circuit.circuit.in_use(letters))
        else:
            self._whole = pauli_sum(terms, noisy_circuit.circuit.qubits)
        self.observable = listed(self._whole)

    def parts(self, factors: Floats | None = None) -> list[Observable]:
        """What each basis adds to the observable, with each term divided by its readout factor."""
        if factors is None and len(self.bases) == 1:
            return [self._whole]
        assert isinstance(self.observable, PauliSum)
        terms, constant = self.observable.varying, self.observable.coefficients.get((), 0.0)
        table = shares(list(terms), dict.fromkeys(self.bases.values(), 1.0)) * list(terms.values())
        return [
            PauliSum({(): constant / len(table)} | {p: c for p, c in zip(terms, row, strict=True) if c})
            for row in (table if factors is None else table / factors).tolist()
        ]

    def exact(self) -> tuple[float, str]:
        """The noiseless value from each term's light cone, or NaN and the reason."""
        if not isinstance(self.observable, PauliSum):
            return math.nan, "There is no exact value, since the observable has too many terms."
        terms, values = self.observable.varying, self._exact_by_cones
        if wide := int(np.isnan(values).sum()):
            return math.nan, f"There is no exact value: {wide} of {len(terms)} light cones are too wide."
        return self.observable.coefficients.get((), 0.0) + float(values @ list(terms.values())), ""

    def mean(self, distributions: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[float, Floats]:
        """From each basis's outcomes and their weights, the mean, and the population variances [basis]."""
        pairs = zip(self.parts(), distributions, strict=True)
        means, spreads = zip(
            *(_moments(part.values(o), weights) for part, (o, weights) in pairs), strict=True
        )
        return sum(means), np.array(spreads)

    def references(self, files: Sequence[ShotsFile], combined_fit: CombinedFit) -> References:
        """From each basis's file. A device has no run without PEC, so the conclusion gives that value."""
        noiseless = noiseless_variance = math.nan
        if "state" in files[0]:
            exact, note = self.mean([(f["state"], f["exact_probability"]) for f in files])[0], ""
            noiseless, spreads = self.mean([(f["state"], f["noiseless_count"]) for f in files])
            noiseless_variance = spreads.sum() / (files[0]["noiseless_count"].sum() - 1)
        else:
            exact, note = self.exact()
        if raw := self._raw_outcomes(files):
            moments = [shot_moments([part], o[None]) for part, o in zip(self.parts(), raw, strict=True)]
            mean, spread = np.sum(moments, axis=0)
            noisy, noisy_variance = mean.item(), spread.item() / len(raw[0])
        else:
            found = combined_fit.with_raw_values
            noisy, noisy_variance = np.asarray(found.raw).item(), np.square(found.raw_stderr).item()
        return References(noiseless, noiseless_variance, exact, note, noisy, noisy_variance)

    def term_references(self, files: Sequence[ShotsFile], combined_fit: CombinedFit) -> TermReferences:
        """Likewise, with a cone method's conclusion. With the coefficients they add up to those."""
        assert isinstance(self.observable, PauliSum)
        paulis = list(self.observable.varying)
        table = shares(paulis, dict.fromkeys(self.bases.values(), 1.0))  # [basis, term]
        if "state" in files[0]:
            chosen = np.array([sum(1 << qubit for qubit, _ in pauli) for pauli in paulis], np.int64)
            exact = (table * [_pauli_means(f["state"], f["exact_probability"], chosen) for f in files]).sum(
                axis=0
            )
        else:
            exact = self._exact_by_cones
        if not (raw := self._raw_outcomes(files)):
            (terms,) = terms_by_observable(combined_fit.with_raw_values)
            return TermReferences(exact, *np.transpose([(term.raw, term.raw_stderr) for term in terms]))
        qubits, shots = range(self._noisy_circuit.circuit.qubits), len(raw[0])
        means = np.array([Shots.of(outcomes[None], qubits).means(paulis)[:, 0] for outcomes in raw])
        spreads = (1 - means**2) * shots / (shots - 1 or math.nan)
        # A single Pauli's shots often all agree. Its error is then that of one shot read the other way.
        variances = np.maximum(spreads, 4 / shots) / shots
        return TermReferences(exact, (table * means).sum(axis=0), np.sqrt((table**2 * variances).sum(axis=0)))

    @cached_property
    def _exact_by_cones(self) -> Floats:
        """[term]"""
        assert isinstance(self.observable, PauliSum)
        return exact_values(self._noisy_circuit.program, list(self.observable.varying))

    def _raw_outcomes(self, files: Sequence[ShotsFile]) -> list[Outcomes]:
        stored = (
            stored_outcomes(file, "noisy_outcome", self._noisy_circuit.circuit.qubits) for file in files
        )
        return [outcomes for outcomes in stored if outcomes is not None]


def _pauli_means(states: Integers, probabilities: Floats, chosen: Integers) -> Floats:
    """Those of the products of some bits, [set of bits]."""
    odd = np.zeros(len(chosen))
    for rows in row_blocks(len(states), len(chosen)):
        odd += (np.bitwise_count(chosen[:, None] & states[rows].astype(np.int64)) & 1) @ probabilities[rows]
    return 1 - 2 * odd / probabilities.sum()


def _moments(values: Floats, weights: np.ndarray) -> tuple[float, float]:
    """A constant comes out exactly."""
    mean = values[0] + np.average(values - values[0], weights=weights)
    return float(mean), float(np.average((values - mean) ** 2, weights=weights))


class Analysis:
    """Every result has the axis [task]. `by_name` has the measurements in each basis of the tasks."""

    def __init__(
        self,
        noisy_circuit: NoisyCircuit,
        sample: Sample,
        tasks: Sequence[Task],
        by_name: Mapping[str, Measurements],
    ) -> None:
        self._sample, self._tasks = sample, tasks
        # Tasks with the same bases share one object, and so one fit of its checks.
        joined = {(*task.bases,): Measurements.joined([by_name[b] for b in task.bases]) for task in tasks}
        self._measurements = [joined[*task.bases] for task in tasks]
        observables = [task.observable for task in tasks]
        self._rounds = by_round(noisy_circuit, sample, observables, self._measurements)
        first = next(iter(by_name.values()))
        (shots,) = first.by_basis.values()
        self.shots: int = shots.outcomes.shape[1]  # of each run
        self.randomizations = len(first.calibration.totals) if first.calibration else 0
        # In each basis
        self.checks: int = max((len(checks.gates) for checks in first.checks.values()), default=0)
        self._is_selected = first.is_selected

    def combine_rounds(self, method: str, terms: int) -> CombinedFit:
        return combine_rounds(self._rounds, method, terms)

    def uncorrected(self, estimate: Estimate, terms: int) -> Estimate:
        """The same method's estimate without the checks."""
        return combine_rounds(self._unchecked, estimate.method, terms).estimate if self.checks else estimate

    def baseline(self, estimate: Estimate, terms: int, *, is_wide: bool) -> Baseline:
        """NaN if the whole weight is too large for it to mean anything.

        No control of the instances removes the correction's error, so it is part of the ceiling's variance.
        """
        basic = np.asarray(estimate.basic_value), np.asarray(estimate.basic_variance)
        is_useless = is_wide and sample_weights(self._sample.qpd).are_useless(len(self._sample.k))
        if is_useless or np.isnan(basic).all():
            return Baseline(self._unknown, self._unknown, self._unknown)
        if not self.checks:
            return Baseline(*basic, self._under_whole_weight)
        corrected = self.combine_rounds("basic", terms).of_sums
        shot_noise = self.shot_noise(corrected, self.uncorrected(corrected, terms))
        return Baseline(*basic, shot_noise + np.square(corrected.correction_stderr))

    def shot_noise(self, estimate: Estimate, uncorrected: Estimate) -> Floats:
        """The part of the estimate's variance that is due to its instances' shots. One shot does not show it.

        The correction divides by the terms' signals, which stretches it like the rest of the sampling error.
        """
        plain = self._under_cones if estimate.method in CONE_METHODS else self._under_whole_weight
        if not self.checks:
            return plain
        sampling = np.maximum(estimate.variance - np.square(estimate.correction_stderr), 0)
        return plain * sampling / np.maximum(uncorrected.variance, 1e-300)

    @cached_property
    def _unchecked(self) -> list[RoundData]:
        """It gives what `correct=False` does, without working out the correction once more."""
        return [replace(evidence, measurements=()) for evidence in self._rounds]

    @property
    def _unknown(self) -> Floats:
        return np.full(len(self._tasks), math.nan)

    @cached_property
    def _under_whole_weight(self) -> Floats:
        if self._is_selected:
            return self._unknown
        from_shots = np.zeros((len(self._sample.k), len(self._tasks)))
        parts: dict[Shots, list[tuple[int, Observable]]] = defaultdict(list)
        for number, (task, measured) in enumerate(zip(self._tasks, self._measurements, strict=True)):
            factors = None
            if measured.calibration and isinstance(task.observable, PauliSum):
                factors = readout_correction(list(task.observable.varying), measured.calibration).factors
            for part, letters in zip(task.parts(factors), task.bases.values(), strict=True):
                parts[measured.by_basis[letters]].append((number, part))
        for shots, numbered in parts.items():
            numbers, observables = zip(*numbered, strict=True)
            from_shots[:, numbers] += shot_moments(observables, shots.outcomes)[1]
        return ceiling_variance(self._sample.w, from_shots, self.shots)

    @cached_property
    def _under_cones(self) -> Floats:
        """Half of the shots differ from all of them by shot noise alone, and the models play no part."""
        if self.shots < 2 or self._is_selected:
            return self._unknown
        half = self.shots // 2
        noise = combine_rounds([_half_less_whole(evidence, half) for evidence in self._rounds], "lightcone")
        return np.asarray(noise.of_sums.variance) * half / (self.shots - half)


def _half_less_whole(evidence: RoundData, half: int) -> RoundData:
    halves = {measured: measured.part(slice(None), slice(half)) for measured in set(evidence.measurements)}
    rows = zip(evidence.observables, evidence.measurements, evidence.means, strict=True)
    differences = [
        TermMeans(term_means(o, halves[measured]).terms - whole.terms) for o, measured, whole in rows
    ]
    return RoundData(evidence.noisy_circuit, evidence.sample, evidence.observables, differences)
