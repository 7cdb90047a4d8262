"""The paper's 4-qubit Ising chain under ibm_hanoi's noise, for the two Pauli-Lindblad benchmarks."""

import csv
from pathlib import Path

import numpy as np
from gains_common import position, transfer_matrix, zero_state
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, PauliLindbladMap, SparsePauliOp, Statevector, pauli_basis
from scipy.linalg import hadamard

import cv4q

QUBITS = 4
OBSERVABLES = {
    "mean Z": SparsePauliOp(["IIIZ", "IIZI", "IZII", "ZIII"], [0.25] * 4),
    "Z1 Z2": SparsePauliOp("IZZI"),
}

with (Path(__file__).parents[2] / "resources/noise/ibm_hanoi_4q.csv").open() as file:
    _ROWS = list(csv.DictReader(file))
NOISE = {
    name: PauliLindbladMap.from_list([(row["pauli"][::-1], float(row[name])) for row in _ROWS])
    for name in ("layer_1", "layer_2")
}


def trotter_step():
    """Each noisy layer's name, the one-qubit gates ahead of its noise, and its CNOTs."""
    layers = []
    for name, controls in (("layer_1", [0, 2]), ("layer_2", [1])):
        targets = [control + 1 for control in controls]
        first, second, cnots = (QuantumCircuit(QUBITS) for _ in range(3))
        if name == "layer_1":
            first.rx(1.0, range(QUBITS))
        second.rz(-0.15, targets)
        cnots.cx(controls, targets)
        layers += [(name, first, cnots), (name, second, cnots)]
    return layers


def exact_values(steps):
    state = Statevector(cv4q.ising(qubits=QUBITS, n_trot=steps, h=1, J=0.15, dt=0.5))
    return np.array([state.expectation_value(observable).real for observable in OBSERVABLES.values()])


def sample_layers(steps, instances, rng):
    """The inverse map of each layer, and Qiskit's sample from it."""
    maps = [NOISE[name].inverse() for name, _, _ in trotter_step()] * steps
    return maps, [m.parity_sample_with_history(instances, int(rng.integers(2**63))) for m in maps]


def outcome_probabilities(samples):
    """[instance, outcome] of the noisy circuits with the sampled Paulis inserted."""
    basis = pauli_basis(QUBITS)
    signs = np.array([1.0 - 2 * basis.anticommutes(pauli) for pauli in basis])
    step = []
    for name, gates, cnots in trotter_step():
        generators = NOISE[name].get_qubit_sparse_pauli_list_copy().to_pauli_list()
        fidelities = np.exp([-2 * NOISE[name].rates @ generators.anticommutes(pauli) for pauli in basis])
        step.append((transfer_matrix(cnots) @ (transfer_matrix(gates) * fidelities[:, None]), cnots))

    # The sampled Paulis are in Qiskit's encoding I, Z, X, Y; the basis runs I, X, Y, Z.
    codes = [np.array([0, 3, 1, 2])[s[1].to_dense_array()] @ 4 ** np.arange(QUBITS) for s in samples]
    distinct, instance_of = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    # An insertion ahead of the CNOTs negates the Paulis that they map its anticommuting ones to.
    moved = [abs(transfer_matrix(cnots)) @ signs for _, cnots in step]
    z_strings = [position(Pauli((bits, [0] * QUBITS)).to_label()) for bits in outcome_bits()]
    expectations = []
    for block in np.array_split(distinct, len(distinct) // 256 + 1):
        states = zero_state(QUBITS, len(block))
        for number, inserted in enumerate(block.T):
            states = step[number % len(step)][0] @ states
            hit = np.flatnonzero(inserted)
            states[:, hit] *= moved[number % len(step)][:, inserted[hit]]
        expectations.append(states[z_strings].T)
    return np.clip(np.concatenate(expectations) @ hadamard(2**QUBITS) / 2**QUBITS, 0, 1)[instance_of]


def outcome_bits():
    """[outcome, qubit]"""
    return (np.arange(2**QUBITS)[:, None] >> np.arange(QUBITS) & 1).astype(bool)
