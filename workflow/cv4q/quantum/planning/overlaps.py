"""Finds how far the light cones of an observable's terms overlap, which limits how their errors can add up.

A term's light cone is the part of the circuit that can affect it. The cone methods weight each term with only
the noise sites in that cone.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.public import inner
from cv4q.quantum.cones import LightCones
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.bit_sets import members
from cv4q.quantum.paulis.observables import PauliSum

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Overlaps:
    """The pairs of terms whose cones meet, each in both orders, and each term with itself."""

    pairs: Integers  # [2, pair]
    # [pair] |c·c'| times γ² of the sites in both weights. PEC cancels the noise of the other sites, and then
    # leaves a physical expectation, so this bounds the mean product of the two terms' contributions.
    bounds: Floats
    closeness: Floats  # [pair] the share of their rotations and qubits that the two have in common

    @property
    def by_term(self) -> Floats:
        """Each term's part of a bound on one instance's variance, which holds at any number of shots."""
        return np.bincount(self.pairs[0], self.bounds).astype(float)


def overlaps(noisy_circuit: NoisyCircuit, observable: PauliSum) -> Overlaps:
    """Find the pairs of the observable's terms whose light cones meet."""
    paulis = list(observable.varying)
    qubits = noisy_circuit.circuit.qubits
    gammas = inner(noisy_circuit.qpd).gammas
    cones = LightCones(noisy_circuit.program, noisy_circuit.sites)

    # A term's extent is its qubits and the rotations in its cone, which are numbered after all qubits.
    term_sites = [np.zeros(0, dtype=int)] * len(paulis)
    term_extents = term_sites.copy()
    for part in noisy_circuit.cone_sum(observable, None).parts:
        patch = part.patch
        for term, group in zip(patch.terms.tolist(), patch.groups, strict=True):
            term_sites[term] = patch.sites[patch.inside[group]]
            rotations = members(cones.reach(paulis[term]).rotations)
            term_extents[term] = np.r_[[qubit for qubit, _ in paulis[term]], qubits + rotations]
    sites = _incidence_matrix(term_sites, len(gammas))
    extents = _incidence_matrix(term_extents, qubits + len(noisy_circuit.program.angles))

    # Both are [term, term]: ln γ² of the sites that two terms share, and the size of their shared extent.
    shared_log_gamma_squared = (sites * np.r_[2 * np.log(gammas), 0]) @ sites.T
    shared_extent = extents @ extents.T
    pairs = np.array((shared_extent + shared_log_gamma_squared).nonzero())
    first, second = pairs
    magnitudes = np.abs(list(observable.varying.values()))
    own_extent = shared_extent.diagonal()
    return Overlaps(
        pairs,
        magnitudes[first] * magnitudes[second] * np.exp(shared_log_gamma_squared[first, second]),
        shared_extent[first, second] / np.maximum(own_extent[first], own_extent[second]),
    )


def _incidence_matrix(rows: list[Integers], width: int) -> "csr_array":
    """Return a matrix with ones in the columns that each row lists. A spare column lets `width` be 0."""
    from scipy.sparse import csr_array

    starts = np.r_[0, np.cumsum(list(map(len, rows)))]
    return csr_array((np.ones(starts[-1]), np.concatenate(rows), starts), (len(rows), width + 1))
