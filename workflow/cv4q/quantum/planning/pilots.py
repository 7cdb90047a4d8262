"""Trial runs that cost no device time: simulated where that is quick, and otherwise made from models."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.by_cones.patches import Insertions
from cv4q.quantum.engines.native.engine import Engine
from cv4q.quantum.engines.native_device import NativeDevice
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.bases import shares
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.planning.overlaps import overlaps
from cv4q.quantum.shots.means import term_means
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.term_means import TermMeans

_LEAST_INSTANCES, _USUAL_INSTANCES, _MOST_INSTANCES = 500, 2000, 20_000
_LEAST_SHOTS, _MOST_SHOTS = 16, 1024
# Each of these stands for some seconds of work: indices of k, bits or terms read, the engine's cost, and
# multiply-adds of the models.
_INDICES, _BITS, _SIMULATION, _MODELLING = 2**27, 2**25, 2e10, 2e10
_FINER, _LEAST_BUDGET, _MOST_BUDGET = 16, 256, 2**14
_MOST_PAIRS = 400
_NEGATIVE_WEIGHTS = 60  # that a pilot should meet
_SETTLED = 0.05  # the most that refining a model may change, against its mean square
_Bounds = tuple[int | None, int | None]  # of a slice


class Pilot(ABC):
    """The instances k, with `shots` shots in each basis."""

    k: Integers
    shots: int
    correlation = 1.0  # a factor on the shots' part of the variance, since terms share their shots
    unmodelled = 0.0  # about what the instances' part lacks
    is_settled = True  # whether it can be trusted

    @abstractmethod
    def term_means(self, rows: slice, shots: slice) -> TermMeans:
        """With the readout's factors divided out, and no resolution, so that they get no floors."""


def run_pilot(
    device: NativeDevice,
    observables: Sequence[PauliSum],
    bases: list[str],
    terms: int,
    seed: int,
    effort: float,
) -> list[Pilot]:
    """Each observable's view of one run. An `effort` under 1 makes it smaller."""
    noisy_circuit, rng, qubits = (
        device.noisy_circuit,
        np.random.default_rng(seed),
        device.noisy_circuit.circuit.qubits,
    )
    # Where insertions are rare, it takes many instances to meet them.
    rarest = min(noisy_circuit.cone_sum(observable, None).weights.negative or 1 for observable in observables)
    wanted = max(_USUAL_INSTANCES, _NEGATIVE_WEIGHTS / rarest)
    listed = sum(len(observable.varying) for observable in observables)
    room = min(_INDICES / max(noisy_circuit.qpd.num_sites, 1), _BITS / _LEAST_SHOTS / listed)
    instances = int(max(_LEAST_INSTANCES, effort * min(wanted, room, _MOST_INSTANCES)))
    try:
        engines = [
            Engine(noisy_circuit.program, noisy_circuit.sites, noisy_circuit.sites, letters)
            for letters in bases
        ]
        per_shot = sum(engine.choose(instances, 64)[1] for engine in engines) / (64 * instances)
    except ValueError:  # too many live qubits
        per_shot = math.inf
    if (affordable := _SIMULATION / max(per_shot, 1)) < _LEAST_INSTANCES * _LEAST_SHOTS:
        k, work = (
            noisy_circuit.qpd.sample(min(instances, _USUAL_INSTANCES), rng),
            effort * _MODELLING / len(observables),
        )
        shared = bases, terms, device.readout, k, Insertions(k), rng, work
        return [ModelledPilot(noisy_circuit, observable, *shared) for observable in observables]
    total = effort * min(affordable, _BITS / len(bases) / max(qubits, 16))
    instances = int(max(_LEAST_INSTANCES, min(instances, total / (2 * _LEAST_SHOTS))))
    shots = 2 * int(np.clip(total / instances, _LEAST_SHOTS, _MOST_SHOTS) / 2)
    k = noisy_circuit.qpd.sample(instances, rng)
    measurements = Measurements({letters: device.instances(k, letters, shots, rng) for letters in bases})
    part = lru_cache(1)(lambda rows, shots: measurements.part(slice(*rows), slice(*shots)))
    return [SimulatedPilot(observable, device.readout, k, shots, part) for observable in observables]


class SimulatedPilot(Pilot):
    def __init__(
        self,
        observable: PauliSum,
        readout: ReadoutErrors | None,
        k: Integers,
        shots: int,
        part: Callable[[_Bounds, _Bounds], Measurements],
    ) -> None:
        """`part` gives some instances' measurements in some shots, which all observables share."""
        self.k, self.shots, self._observable, self._part = k, shots, observable, part
        self._factors = _factors(list(observable.varying), readout)

    def term_means(self, rows: slice, shots: slice) -> TermMeans:
        means = term_means(self._observable, self._part((rows.start, rows.stop), (shots.start, shots.stop)))
        return replace(means, terms=means.terms / self._factors, resolution=None)


class ModelledPilot(Pilot):
    """A finer model than the surrogate's stands in for the device, and each term gets shots of its own."""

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
        """`work` is about how many multiply-adds its models may take."""
        self.k, self._rng, self._noisy_circuit, self._insertions = k, rng, noisy_circuit, insertions
        self._observable, paulis = observable, list(observable.varying)
        self._coefficients = np.array(list(observable.varying.values()))[:, None]
        self._shares = shares(paulis, dict.fromkeys(bases, 1.0))
        self._factors = _factors(paulis, readout)

        rotations = sum(
            part.patch.reach.rotations.bit_count() for part in noisy_circuit.cone_sum(observable, None).parts
        )
        affordable = work / (4 * len(k) * max(rotations, 1))
        budget = int(max(4 * terms, min(max(_FINER * terms, _LEAST_BUDGET), _MOST_BUDGET, affordable)))
        self._means, self._weights = self._evaluate(observable, budget)
        # A lopsided readout shifts each instance by its twirl.
        lopsided = (
            np.zeros(noisy_circuit.circuit.qubits) if readout is None else np.diff(readout.chances)[:, 0] ** 2
        )
        spread = np.sqrt([lopsided[[qubit for qubit, _ in pauli]].sum() for pauli in paulis])[:, None]
        self._shifts = spread * rng.standard_normal(self._means.shape) / self._factors

        # What the last refinement changed is taken for what is still missing. Models that have lost nearly
        # all their terms agree too, so the change must also be small against the models themselves.
        scales = (self._coefficients[:, 0] * self._weights[:, 0]) ** 2
        scales *= ~noisy_circuit.cone_sum(observable, budget).is_complete
        change = np.mean((self._means - self._evaluate(observable, budget // 4)[0]) ** 2, axis=1)
        self.unmodelled = float(scales @ change)
        size = scales @ np.mean(self._means**2, axis=1)
        self.is_settled = not scales.any() or self.unmodelled < _SETTLED * size
        self.correlation = self._correlation(min(budget, _LEAST_BUDGET), readout)

    def term_means(self, rows: slice, shots: slice) -> TermMeans:
        count = (shots.stop - shots.start) * np.count_nonzero(self._shares, axis=0)[:, None]
        ones = self._rng.binomial(count, (1 - np.clip(self._factors * self._means[:, rows], -1, 1)) / 2)
        means = (1 - 2 * ones / count) / self._factors + self._shifts[:, rows]
        return TermMeans(self._coefficients * means, self._observable.coefficients.get((), 0.0))

    def _evaluate(self, observable: PauliSum, budget: int) -> tuple[Floats, Floats]:
        """Each term's model, without its coefficient, and its weight: twice [term, instance]."""
        means, weights = np.empty((2, len(observable.varying), len(self.k)))
        for part in self._noisy_circuit.cone_sum(observable, budget).parts:
            found = part.evaluate(self._insertions)
            means[part.patch.terms] = found.model
            weights[part.patch.terms] = found.products[0, part.patch.groups]
        return np.clip(means / np.array(list(observable.varying.values()))[:, None], -1, 1), weights

    def _correlation(self, budget: int, readout: ReadoutErrors | None) -> float:
        """From models of the products of the closest pairs of terms that are read in the same shots."""
        if len(self._observable.varying) == 1:
            return 1.0
        found, paulis = overlaps(self._noisy_circuit, self._observable), list(self._observable.varying)
        first, second = found.pairs
        together = np.einsum("bp,bp->p", self._shares[:, first], self._shares[:, second])
        scores = found.bounds * found.closeness**2 * together * (first < second)
        best = np.argsort(-scores)[: min(_MOST_PAIRS, np.count_nonzero(scores))]
        if not len(best):
            return 1.0
        first, second = first[best], second[best]
        products = [
            tuple(sorted(set(paulis[a]) ^ set(paulis[b]))) for a, b in zip(first, second, strict=True)
        ]
        numbers = {pauli: number for number, pauli in enumerate(dict.fromkeys(products))}
        distinct, _ = self._evaluate(PauliSum(dict.fromkeys(numbers, 1.0)), budget)
        joint = distinct[[numbers[pauli] for pauli in products]]
        means = _factors(paulis, readout) * self._means
        scaled = self._coefficients * self._weights / self._factors
        covariance = _factors(products, readout) * joint - means[first] * means[second]
        between = 2 * together[best] @ np.mean(scaled[first] * scaled[second] * covariance, axis=1)
        within = (self._shares**2).sum(axis=0) @ np.mean(scaled**2 * (1 - means**2), axis=1)
        # The other pairs are taken to act like these, in proportion to their scores.
        counted = scores[best].sum() / scores.sum()
        return max(1 + float(between / counted / within), 0.25) if within else 1.0


def _factors(paulis: list[Pauli], readout: ReadoutErrors | None) -> Floats:
    """[pauli, 1]."""
    return np.ones((len(paulis), 1)) if readout is None else readout.factors(paulis)[:, None]
