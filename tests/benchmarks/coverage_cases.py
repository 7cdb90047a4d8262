"""The circuits of the coverage grid, and a device that is quick enough for it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import cv4q
from cv4q.public import inner
from cv4q.quantum.by_cones.patches import Insertions
from cv4q.quantum.paulis.observables import PauliSum, pauli_sum
from support.small_circuits import ghz, pair, tilted_ghz


def uniform(scale):
    return cv4q.Noise.uniform(scale, scale / 2)


def flipped_pair(angle):
    return pair(angle), lambda scale: [{"X0": scale, "Y0 Z1": scale}], {"Z0": 1}


def seldom_flipped_pair(angle):
    return pair(angle), lambda scale: [{"Z0": scale, "Z0 Z1": scale, "X0": scale / 12}], {"Z0": 1}


def ghz_ends(angle):
    circuit = ghz(4)
    circuit.rx(angle, 3)
    return circuit, uniform, {"Z0 Z3": 1}


def ising_mean(angle):
    return cv4q.ising(4, 1, h=angle, J=0.5, dt=0.5), uniform, {f"Z{qubit}": 0.25 for qubit in range(4)}


def ghz_parity(angle):
    circuit = ghz(4)
    circuit.rz(angle, 0)
    return circuit, uniform, {"X0 X1 X2 X3": 1}


def tilted_ghz_mean(angle):
    return tilted_ghz(angle), uniform, {f"Z{qubit}": 1 / 3 for qubit in range(3)}


def echo(angle):
    """An insertion turns a value of 0 into 1."""
    circuit = QuantumCircuit(3)
    circuit.rx(angle / 2, 0)
    circuit.cz(1, 2)
    circuit.rx(angle / 2, 0)
    return circuit, uniform, {"Z0": 1}


def ising_energy(angle):
    """Two bases, and a constant."""
    terms = {"Z0 Z1": 0.5, "Z1 Z2": 0.5, "Y1": 0.3, "I": 2}
    return cv4q.ising(3, 2, h=angle / 2, J=0.3, dt=0.5), uniform, terms


CIRCUITS = (flipped_pair, seldom_flipped_pair, ghz_ends, ising_mean)
FURTHER_CIRCUITS = (ghz_parity, tilted_ghz_mean, echo, ising_energy)


class Case:
    """A circuit whose rotations leave about this value, under noise of this γ."""

    def __init__(self, build, value, gamma):
        circuit, noise, self.terms = build(np.arccos(value))
        scale = 1e-3 * np.log(gamma) / np.log(cv4q.PEC(circuit, noise(1e-3)).qpd.gamma)
        self.pec, self.qubits = cv4q.PEC(circuit, noise(scale)), circuit.num_qubits
        self.observable = pauli_sum(self.terms, self.qubits)
        sparse = [
            ("".join(letter for _, letter in pauli), [qubit for qubit, _ in pauli], coefficient)
            for pauli, coefficient in self.observable.terms()
        ]
        operator = SparsePauliOp.from_sparse_list(sparse, self.qubits)
        self.exact = Statevector(circuit).expectation_value(operator).real

    def distributions(self, k):
        """For each basis [instance, outcome], from a model of every parity that drops nothing."""
        found, insertions = {}, Insertions(k)
        for name in self.pec.bases(self.terms):
            letters = (name * self.qubits if len(name) == 1 else name).upper().replace("I", "Z")
            paulis = [
                tuple((qubit, letters[qubit]) for qubit in range(self.qubits) if subset >> qubit & 1)
                for subset in range(1, 2**self.qubits)
            ]
            cones = inner(self.pec).cone_sum(PauliSum(dict.fromkeys(paulis, 1.0)), 4**self.qubits)
            assert cones.is_complete.all()
            means = np.ones((2**self.qubits, len(k)))
            for part in cones.parts:
                means[1 + part.patch.terms] = part.evaluate(insertions).model
            found[letters] = means.T @ parities(self.qubits) / 2**self.qubits
        return found


def parities(qubits):
    """[subset, outcome]"""
    numbers = np.arange(2**qubits)
    return 1 - 2.0 * (np.bitwise_count(numbers[:, None] & numbers) % 2)


@dataclass(frozen=True, eq=False)
class Counted:
    """Stands in for `Shots`, at a cost that does not grow with their number."""

    counts: np.ndarray  # [instance, outcome]
    kept = None

    @cached_property
    def totals(self):
        return self.counts.sum(axis=1).astype(float)

    def mean(self, pauli):
        odd = np.bitwise_count(np.arange(self.counts.shape[1]) & sum(1 << qubit for qubit, _ in pauli)) % 2
        return 1 - 2 * (self.counts @ odd) / self.totals

    def means(self, paulis):
        return np.reshape([self.mean(pauli) for pauli in paulis], (len(paulis), len(self.totals)))


def measure(distributions, shots, readout, rng):
    """Counts [instance, outcome], each instance with a twirl of its own."""
    chances, qubits = distributions, distributions.shape[1].bit_length() - 1
    for qubit in range(qubits if readout else 0):
        outcomes = np.arange(2**qubits)
        wrong = chances * np.array(readout)[outcomes >> qubit & 1 ^ rng.integers(2, size=(len(chances), 1))]
        chances = chances - wrong + wrong[:, outcomes ^ 1 << qubit]
    chances = np.maximum(chances, 0)
    return rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))


def balanced(factors, count, rng):
    """So many combinations, in which each factor takes each of its levels equally often."""
    columns = [rng.permutation(np.arange(count) % len(levels)) for levels in factors]
    return [tuple(levels[i] for levels, i in zip(factors, row, strict=True)) for row in np.transpose(columns)]
