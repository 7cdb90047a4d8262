"""How far the light cones of an observable's terms overlap, which limits how their errors can add up."""

from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.public import inner
from cv4q.quantum.cones import LightCones
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.bit_sets import members
from cv4q.quantum.paulis.observables import PauliSum


@dataclass(frozen=True)
class Overlaps:
    """The pairs of terms whose cones meet, each in both orders, and each term with itself."""

    pairs: Integers  # [2, pair]
    # [pair] |c·c'| times γ² of the sites in both weights. PEC cancels the noise of the other sites, and then
    # leaves a physical expectation, so this bounds the mean product of the two terms' contributions.
    bounds: Floats
    closeness: Floats  # [pair] the share of their rotations and qubits that they have in common

    @property
    def by_term(self) -> Floats:
        """They add up to a bound on one instance's variance, at any number of shots."""
        return np.bincount(self.pairs[0], self.bounds).astype(float)


def overlaps(noisy_circuit: NoisyCircuit, observable: PauliSum) -> Overlaps:
    from scipy.sparse import csr_array

    def incidence(rows: list[Integers], width: int) -> csr_array:
        starts = np.r_[0, np.cumsum(list(map(len, rows)))]
        return csr_array((np.ones(starts[-1]), np.concatenate(rows), starts), (len(rows), width + 1))

    paulis, qubits, gammas = (
        list(observable.varying),
        noisy_circuit.circuit.qubits,
        inner(noisy_circuit.qpd).gammas,
    )
    cones = LightCones(noisy_circuit.program, noisy_circuit.sites)
    sites, spans = ([np.zeros(0, dtype=int)] * len(paulis) for _ in range(2))
    for patch in (part.patch for part in noisy_circuit.cone_sum(observable, None).parts):
        for term, group in zip(patch.terms.tolist(), patch.groups, strict=True):
            sites[term] = patch.sites[patch.inside[group]]
            rotations = members(cones.reach(paulis[term]).rotations)
            spans[term] = np.r_[[qubit for qubit, _ in paulis[term]], qubits + rotations]
    weights, span = (
        incidence(sites, len(gammas)),
        incidence(spans, qubits + len(noisy_circuit.program.angles)),
    )
    log_squares, common = (weights * np.r_[2 * np.log(gammas), 0]) @ weights.T, span @ span.T
    first, second = pairs = np.array((common + log_squares).nonzero())
    sizes, lengths = np.abs(list(observable.varying.values())), common.diagonal()
    return Overlaps(
        pairs,
        sizes[first] * sizes[second] * np.exp(log_squares[first, second]),
        common[first, second] / np.maximum(lengths[first], lengths[second]),
    )
