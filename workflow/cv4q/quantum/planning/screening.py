"""Picks out the observables that decide the cost of an extrapolation, so that a plan can leave out the rest.

A batch is sized for its worst observable, and that is nearly always one of which the noise leaves little. A
few *checks*, which are Clifford copies of the circuit, show that at a small part of a pilot's cost.
"""

from collections.abc import Sequence

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.checks.drawing import rounded_gates
from cv4q.quantum.checks.paths import follow_paths, layer_tables, pauli_table
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import PauliSum

_FEW_PAULIS = 24  # observables with so many in all are planned whole
_KEPT_PAULIS = 8  # otherwise the worst observables are taken until they have so many
_CHECKS = 16


def deciding_observables(
    noisy_circuit: NoisyCircuit, observables: Sequence[PauliSum], readout: ReadoutErrors | None, seed: int
) -> list[int]:
    """Return the indices of the observables to plan for, in order. None of them is a constant."""
    indices = [index for index, observable in enumerate(observables) if observable.varying]
    paulis = sorted({pauli for observable in observables for pauli in observable.varying})
    if len(paulis) <= _FEW_PAULIS or len(indices) == 1:
        return indices
    shares = _surviving_shares(noisy_circuit, paulis, np.random.default_rng([seed, 6]))
    if readout:
        shares *= readout.factors(paulis)
    share_of = dict(zip(paulis, np.maximum(shares, 1e-100).tolist(), strict=True))

    def shot_variance(index: int) -> float:
        terms = observables[index].varying.items()
        return sum((coefficient / share_of[pauli]) ** 2 for pauli, coefficient in terms)

    chosen: list[int] = []
    kept_paulis: set[Pauli] = set()
    for index in sorted(indices, key=shot_variance, reverse=True):
        chosen.append(index)
        kept_paulis.update(observables[index].varying)
        if len(kept_paulis) >= _KEPT_PAULIS:
            break
    return sorted(chosen)


def _surviving_shares(
    noisy_circuit: NoisyCircuit, paulis: Sequence[Pauli], rng: np.random.Generator
) -> Floats:
    """Return the mean share that the noise leaves of each Pauli's path through some checks."""
    circuit, unknowns = noisy_circuit.circuit, noisy_circuit.unknowns()
    checks, terms = np.indices((_CHECKS, len(paulis))).reshape(2, -1)
    measured = pauli_table(paulis, circuit.qubits)[terms]
    paths = follow_paths(layer_tables(circuit), rounded_gates(circuit, _CHECKS, rng), checks, measured)
    flips = unknowns.count_flips(paths, measured, np.arange(len(terms)))
    return np.exp(-2 * (flips @ unknowns.modelled)).reshape(_CHECKS, -1).mean(axis=0)
