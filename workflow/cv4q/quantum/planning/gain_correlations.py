"""Finds how much the terms of a sum add to its shot noise by sharing their shots, without a simulation.

Two Paulis that are read in the same shots have the covariance ⟨AB⟩ − ⟨A⟩⟨B⟩, which the surrogate can give.
Each pair takes a surrogate of its own. So only a few Paulis are tried, each with the partners whose light
cones are most like its own, and they stand for all.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import sparse

from cv4q.arrays import Floats
from cv4q.quantum.cones import LightCones
from cv4q.quantum.extrapolation.curves import PauliModels
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.bases import basis_shares
from cv4q.quantum.paulis.labels import Pauli

_TRIED, _PARTNERS, _BUDGET = 4, 8, 256  # together they take about a second


def shot_correlations(
    noisy_circuit: NoisyCircuit,
    paulis: Sequence[Pauli],
    coefficients: sparse.csr_array,
    bases: list[str],
    gain: float,
) -> Floats:
    """Return the factor on each observable's variance from the shots, for `coefficients[observable, Pauli]`.

    It is at least 1, since the sample is too rough to count on terms that cancel.
    """
    in_sums = np.unique(coefficients[np.flatnonzero(np.diff(coefficients.indptr) > 1)].indices).tolist()
    if not in_sums:
        return np.ones(coefficients.shape[0])
    cones = LightCones(noisy_circuit.program, noisy_circuit.sites)
    rotations = {column: cones.reach(paulis[column]).rotations for column in in_sums}
    shares = basis_shares(paulis, dict.fromkeys(bases, 1))  # [basis, Pauli]

    @cache
    def mean(pauli: Pauli) -> float:
        model = PauliModels(cones, noisy_circuit.sites.rates, pauli, _BUDGET).model(_BUDGET)
        return float(np.clip(model.at_level(0, gain).mean().item(), -1, 1))

    def likeness(first: int, second: int) -> float:
        shared, joint = rotations[first] & rotations[second], rotations[first] | rotations[second]
        return shared.bit_count() / max(joint.bit_count(), 1)

    within, between = np.zeros((2, coefficients.shape[0]))
    spacing = math.ceil(len(in_sums) / _TRIED)
    for tried in in_sums[spacing // 2 :: spacing]:
        shared_shots, own = shares[:, tried] @ shares, coefficients[:, [tried]].toarray()[:, 0]
        others = [column for column in in_sums if column != tried and shared_shots[column]]
        ranked = sorted((-likeness(tried, column), abs(column - tried), column) for column in others)
        within += own**2 * shared_shots[tried] * (1 - mean(paulis[tried]) ** 2)
        for *_, partner in ranked[:_PARTNERS]:
            # Terms of one basis agree on the qubits that they share, so those drop out of their product.
            product = tuple(sorted(set(paulis[tried]) ^ set(paulis[partner])))
            covariance = mean(product) - mean(paulis[tried]) * mean(paulis[partner])
            between += own * coefficients[:, [partner]].toarray()[:, 0] * shared_shots[partner] * covariance
    excess = np.divide(between, within, out=np.zeros(len(within)), where=within > 0)
    return 1 + np.clip(excess, 0, _PARTNERS)
