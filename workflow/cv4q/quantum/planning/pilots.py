"""A pilot is a run of PEC instances that costs no device time, from which a plan learns its variances.

It is simulated where that is quick. Otherwise the surrogate's classical models, with a larger budget of Pauli
terms, stand in for the device.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.by_cones.patches import Insertions
from cv4q.quantum.engines.device import InstanceCircuits, SimulatedDevice
from cv4q.quantum.engines.native.engine import Engine
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.bases import basis_shares
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.planning.overlaps import overlaps
from cv4q.quantum.shots.means import term_means
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.term_means import TermMeans

# A pilot's size. With fewer instances its variances would be too rough, and more only take longer.
_MIN_INSTANCES, _USUAL_INSTANCES, _MAX_INSTANCES = 500, 2000, 20_000
# Comparing two halves of the shots tells their variance from the instances', so each half needs several.
_MIN_SHOTS, _MAX_SHOTS = 16, 1024
# Where insertions are rare, a pilot grows until it should meet so many instances with a negative weight.
_NEGATIVE_WEIGHTS = 60

# Each of these limits stands for some seconds of work. `benchmarks/run plans` prints the time to plan.
_MAX_INDICES = 2**27  # entries of k
_MAX_BITS = 2**25  # bits or terms that are read
_MAX_SIMULATION_COST = 2e10  # in the native engine's unit, amplitudes passed over
_MAX_MODEL_WORK = 2e10  # multiply-adds

# The models that stand in for the device must be clearly finer than the surrogate, whose error they are to
# show. They keep this many times its terms, within two limits. The cases "from the models" of
# `benchmarks/run plans` test that.
_BUDGET_FACTOR, _MIN_BUDGET, _MAX_BUDGET = 16, 256, 2**14
_MAX_PAIRS = 400  # of terms whose correlation is modelled, since each pair takes a model of its own
# A model is trusted if its last refinement changed it by less than this share of its mean square.
_SETTLED_CHANGE = 0.05

_SliceBounds = tuple[int | None, int | None]


class Pilot(ABC):
    """One observable's results in a pilot run of the instances `k`, with `shots` shots in each basis."""

    k: Integers  # [instance, site]
    shots: int
    correlation = 1.0  # a factor on the shots' part of the variance, for terms that share their shots
    unmodelled_variance = 0.0  # roughly what the instances' part of the variance lacks
    is_settled = True  # False if finer models still change, so that the pilot cannot be trusted

    @abstractmethod
    def term_means(self, rows: slice, shots: slice) -> TermMeans:
        """Return the terms' means in some instances and shots, with the readout's factors divided out.

        The means carry no `resolution`, so that their error bars get no floors.
        """


def run_pilot(
    device: SimulatedDevice,
    observables: Sequence[PauliSum],
    bases: list[str],
    terms: int,
    seed: int,
    effort: float,
) -> list[Pilot]:
    """Make one pilot run, and return each observable's results. An `effort` under 1 makes the run smaller."""
    noisy_circuit = device.noisy_circuit
    rng = np.random.default_rng(seed)
    instances = _wanted_instances(noisy_circuit, observables, effort)
    affordable = affordable_shots(noisy_circuit, bases, instances)

    if affordable < _MIN_INSTANCES * _MIN_SHOTS:
        k = noisy_circuit.qpd.sample(min(instances, _USUAL_INSTANCES), rng)
        insertions = Insertions(k)
        work = effort * _MAX_MODEL_WORK / len(observables)
        return [
            ModelledPilot(noisy_circuit, observable, bases, terms, device.readout, k, insertions, rng, work)
            for observable in observables
        ]

    total_shots = effort * min(affordable, _MAX_BITS / len(bases) / max(noisy_circuit.circuit.qubits, 16))
    instances = int(max(_MIN_INSTANCES, min(instances, total_shots / (2 * _MIN_SHOTS))))
    shots = 2 * int(np.clip(total_shots / instances, _MIN_SHOTS, _MAX_SHOTS) / 2)  # even, for the two halves
    k = noisy_circuit.qpd.sample(instances, rng)
    measurements = device.run([InstanceCircuits(k, letters, rng) for letters in bases], shots)

    @lru_cache(1)
    def part(row_bounds: _SliceBounds, shot_bounds: _SliceBounds) -> Measurements:
        return measurements.part(slice(*row_bounds), slice(*shot_bounds))

    return [SimulatedPilot(observable, device.readout, k, shots, part) for observable in observables]


def affordable_shots(noisy_circuit: NoisyCircuit, bases: list[str], instances: int) -> float:
    """Return how many shots in each basis, of all instances together, can be simulated in seconds."""
    return _MAX_SIMULATION_COST / max(_cost_per_shot(noisy_circuit, bases, instances), 1)


def _wanted_instances(noisy_circuit: NoisyCircuit, observables: Sequence[PauliSum], effort: float) -> int:
    """Return the size of a pilot, before the cost of simulating it is counted."""
    negative_chance = min(
        noisy_circuit.cone_sum(observable, None).weights.negative or 1 for observable in observables
    )
    wanted = max(_USUAL_INSTANCES, _NEGATIVE_WEIGHTS / negative_chance)
    term_count = sum(len(observable.varying) for observable in observables)
    room = min(_MAX_INDICES / max(noisy_circuit.qpd.num_sites, 1), _MAX_BITS / _MIN_SHOTS / term_count)
    return int(max(_MIN_INSTANCES, effort * min(wanted, room, _MAX_INSTANCES)))


def _cost_per_shot(noisy_circuit: NoisyCircuit, bases: list[str], instances: int) -> float:
    """Return the native engine's cost of one shot in every basis, or infinity if the circuit is too wide."""
    program, sites, typical_shots = noisy_circuit.program, noisy_circuit.sites, 64
    try:
        engines = [Engine(program, sites, sites, letters) for letters in bases]
        cost = sum(engine.choose(instances, typical_shots)[1] for engine in engines)
    except ValueError:  # too many live qubits
        return math.inf
    return cost / (typical_shots * instances)


class SimulatedPilot(Pilot):
    """A pilot whose shots come from the simulated device.

    `part` takes the bounds of some instances and of some shots, and returns their measurements. All
    observables share it, and so its cache.
    """

    def __init__(
        self,
        observable: PauliSum,
        readout: ReadoutErrors | None,
        k: Integers,
        shots: int,
        part: Callable[[_SliceBounds, _SliceBounds], Measurements],
    ) -> None:
        self.k = k
        self.shots = shots
        self._observable = observable
        self._part = part
        self._factors = _readout_factors(list(observable.varying), readout)

    def term_means(self, rows: slice, shots: slice) -> TermMeans:
        means = term_means(self._observable, self._part((rows.start, rows.stop), (shots.start, shots.stop)))
        return replace(means, terms=means.terms / self._factors, resolution=None)


class ModelledPilot(Pilot):
    """A pilot in which a finer model than the surrogate's stands in for the device.

    Each term gets shots of its own, which are drawn anew in every call of `term_means`. `terms` is the
    surrogate's budget, and `work` is about how many multiply-adds the finer models may take.
    """

    shots = 2**14

    def __init__(
        self,
        noisy_circuit: NoisyCircuit,
        observable: PauliSum,
        bases: list[str],
        terms: int,
        readout: ReadoutErrors | None,
        k: Integers,
        insertions: Insertions,
        rng: np.random.Generator,
        work: float,
    ) -> None:
        self.k = k
        self._noisy_circuit = noisy_circuit
        self._observable = observable
        self._insertions = insertions
        self._rng = rng
        paulis = list(observable.varying)
        self._coefficients = np.array(list(observable.varying.values()))[:, None]  # [term, 1]
        self._shares = basis_shares(paulis, dict.fromkeys(bases, 1.0))  # [basis, term]
        self._factors = _readout_factors(paulis, readout)

        budget = self._affordable_budget(terms, work)
        self._means, self._weights = self._evaluate_models(observable, budget)
        self._twirl_shifts = self._draw_twirl_shifts(readout)

        # What the last refinement changed is taken for what is still missing. Models that have lost nearly
        # all their terms agree too, so the change must also be small against the models themselves.
        is_complete = noisy_circuit.cone_sum(observable, budget).is_complete
        importance = np.where(is_complete, 0.0, (self._coefficients[:, 0] * self._weights[:, 0]) ** 2)
        coarser_means, _ = self._evaluate_models(observable, budget // 4)
        self.unmodelled_variance = float(importance @ np.mean((self._means - coarser_means) ** 2, axis=1))
        mean_square = importance @ np.mean(self._means**2, axis=1)
        self.is_settled = not importance.any() or self.unmodelled_variance < _SETTLED_CHANGE * mean_square
        self.correlation = self._shot_correlation(min(budget, _MIN_BUDGET), readout)

    def term_means(self, rows: slice, shots: slice) -> TermMeans:
        shot_counts = (shots.stop - shots.start) * np.count_nonzero(self._shares, axis=0)[:, None]
        chance_of_minus = (1 - np.clip(self._factors * self._means[:, rows], -1, 1)) / 2
        minus_counts = self._rng.binomial(shot_counts, chance_of_minus)
        means = (1 - 2 * minus_counts / shot_counts) / self._factors + self._twirl_shifts[:, rows]
        return TermMeans(self._coefficients * means, self._observable.coefficients.get((), 0.0))

    def _affordable_budget(self, terms: int, work: float) -> int:
        """Return how many Paulis the finer models keep. It is at least four times the surrogate's `terms`."""
        parts = self._noisy_circuit.cone_sum(self._observable, None).parts
        rotations = sum(part.patch.reach.rotations.bit_count() for part in parts)
        affordable = work / (4 * len(self.k) * max(rotations, 1))
        wanted = max(_BUDGET_FACTOR * terms, _MIN_BUDGET)
        return int(max(4 * terms, min(wanted, _MAX_BUDGET, affordable)))

    def _evaluate_models(self, observable: PauliSum, budget: int) -> tuple[Floats, Floats]:
        """Return the modelled means, without the coefficients, and the weights: both [term, instance]."""
        means, weights = np.empty((2, len(observable.varying), len(self.k)))
        for part in self._noisy_circuit.cone_sum(observable, budget).parts:
            evaluation = part.evaluate(self._insertions)
            means[part.patch.terms] = evaluation.model
            weights[part.patch.terms] = evaluation.products[0, part.patch.groups]
        coefficients = np.array(list(observable.varying.values()))[:, None]
        return np.clip(means / coefficients, -1, 1), weights

    def _draw_twirl_shifts(self, readout: ReadoutErrors | None) -> Floats:
        """Draw how measurement twirls move the means [term, instance], if 0 and 1 are misread unequally."""
        if readout is None:
            squared_asymmetry = np.zeros(self._noisy_circuit.circuit.qubits)
        else:
            squared_asymmetry = np.diff(readout.chances)[:, 0] ** 2
        variances = [
            squared_asymmetry[[qubit for qubit, _ in pauli]].sum() for pauli in self._observable.varying
        ]
        return np.sqrt(variances)[:, None] * self._rng.standard_normal(self._means.shape) / self._factors

    def _shot_correlation(self, budget: int, readout: ReadoutErrors | None) -> float:
        """Return the factor by which the terms' sharing of shots changes the shots' variance.

        It comes from models of the products of the closest pairs of terms that are read in the same shots.
        """
        paulis = list(self._observable.varying)
        if len(paulis) == 1:
            return 1.0
        overlap = overlaps(self._noisy_circuit, self._observable)
        first, second = overlap.pairs
        shared_shots = np.einsum("bp,bp->p", self._shares[:, first], self._shares[:, second])
        scores = np.where(first < second, overlap.bounds * overlap.closeness**2 * shared_shots, 0.0)
        closest = np.argsort(-scores)[: min(_MAX_PAIRS, np.count_nonzero(scores))]
        if not len(closest):
            return 1.0
        first, second = first[closest], second[closest]

        # Terms of one basis agree on the qubits that they share, so those drop out of their product.
        products = [
            tuple(sorted(set(paulis[a]) ^ set(paulis[b]))) for a, b in zip(first, second, strict=True)
        ]
        row_of_product = {pauli: row for row, pauli in enumerate(dict.fromkeys(products))}
        distinct_means, _ = self._evaluate_models(PauliSum(dict.fromkeys(row_of_product, 1.0)), budget)
        product_means = distinct_means[[row_of_product[pauli] for pauli in products]]

        read_means = self._factors * self._means
        scales = self._coefficients * self._weights / self._factors
        covariances = (
            _readout_factors(products, readout) * product_means - read_means[first] * read_means[second]
        )
        between_terms = (
            2 * shared_shots[closest] @ np.mean(scales[first] * scales[second] * covariances, axis=1)
        )
        within_terms = (self._shares**2).sum(axis=0) @ np.mean(scales**2 * (1 - read_means**2), axis=1)
        if not within_terms:
            return 1.0
        # The other pairs are taken to act like these, in proportion to their scores.
        modelled_share = scores[closest].sum() / scores.sum()
        return max(1 + float(between_terms / modelled_share / within_terms), 0.25)


def _readout_factors(paulis: list[Pauli], readout: ReadoutErrors | None) -> Floats:
    """Return what the twirled readout leaves of each Pauli's mean, as a column [pauli, 1]."""
    return np.ones((len(paulis), 1)) if readout is None else readout.factors(paulis)[:, None]
