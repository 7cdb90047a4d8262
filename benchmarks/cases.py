"""The circuits and noise that several parts use: the paper's chains, random circuits and a wide lattice."""

import csv
import os
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit

import cv4q
from support import ROOT
from support.wide_cases import eagle_layers, kicked_ising, learned_layers, uneven_noise, used_qubits

# The paper's study has Ising chains of 4 and 10 qubits, under the noise of ibm_hanoi.
PAPER_INSTANCES, PAPER_SHOTS = 200, 1024
PAPER_J = {4: 0.15, 10: -0.5236}
PAPER_MAX_STEPS = {4: 15, 10: 7}

EAGLE_QUBITS = 127
_EAGLE_CORNER = {2, 3, 4, 5, 15}  # qubit 4 has three neighbours, so all three layers have a gate here


def _paper_noise_file(qubits):
    return ROOT / f"resources/noise/ibm_hanoi_{qubits}q.csv"


def paper_rates(qubits):
    """Return {Pauli: rate} for the even and for the odd layer of CNOTs. The labels start at qubit 0."""
    rows = list(csv.DictReader(_paper_noise_file(qubits).read_text().splitlines()))
    return [{row["pauli"]: float(row[layer]) for row in rows} for layer in ("layer_1", "layer_2")]


def paper_circuit(qubits, steps):
    return cv4q.ising(qubits, steps, J=PAPER_J[qubits])


def paper_pec(qubits, steps):
    return cv4q.PEC(paper_circuit(qubits, steps), cv4q.read_noise(_paper_noise_file(qubits)))


def paper_simulations(qubits):
    """Return what the paper's study simulates at one width, as pairs of a PEC and a basis."""
    all_steps = range(1, PAPER_MAX_STEPS[qubits] + 1)
    return [(paper_pec(qubits, steps), basis) for steps in all_steps for basis in "yz"]


def uniform_pec(circuit):
    """Return the circuit's PEC for uniform rates, near the mean of the paper's 10-qubit table."""
    return cv4q.PEC(circuit, cv4q.Noise.uniform(one_qubit=1e-3, two_qubit=6e-4))


def random_circuit(qubits, depth=10):
    """Return random single-qubit gates between CZs on new random pairs, so light cones soon cover it all."""
    rng, circuit = np.random.default_rng(qubits), QuantumCircuit(qubits)
    for layer in range(depth + 1):
        for qubit in range(qubits):
            circuit.u(*rng.uniform(0, 2 * np.pi, 3), qubit)
        if layer < depth:
            order = rng.permutation(qubits).tolist()
            circuit.cz(order[0::2], order[1::2])
    return circuit


@dataclass(frozen=True)
class Lattice:
    """The layers of IBM's kicked Ising circuit on a device of 127 qubits, and their noise."""

    layers: list  # each layer's edges
    noise: object  # as `cv4q.PEC` takes it
    noise_file: str | None = None  # if the noise was learned on a device

    @property
    def qubits(self):
        """The qubits that the layers use."""
        return used_qubits(self.layers)

    @property
    def z_basis(self):
        """The basis that measures Z on the qubits in use, and leaves the others unmeasured."""
        used = set(self.qubits)
        return "".join("Z" if qubit in used else "I" for qubit in range(EAGLE_QUBITS))

    @property
    def mean_z(self):
        qubits = self.qubits
        return {f"Z{qubit}": 1 / len(qubits) for qubit in qubits}

    @property
    def energy(self):
        """The Ising energy per qubit, which takes two bases."""
        qubits = self.qubits
        bonds = {f"Z{a} Z{b}": -1 / len(qubits) for layer in self.layers for a, b in layer}
        return bonds | {f"X{qubit}": 1 / len(qubits) for qubit in qubits}

    def pec(self, steps):
        return cv4q.PEC(kicked_ising(self.layers, steps), self.noise)


def made_up_lattice(tiny=False):
    """Return the Eagle lattice, or if `tiny` five of its qubits, with noise like ibm_strasbourg's."""
    layers = eagle_layers()
    if tiny:
        layers = [[edge for edge in layer if _EAGLE_CORNER.issuperset(edge)] for layer in layers]
    return Lattice(layers, uneven_noise(layers))


def wide_lattice(tiny=False):
    """Return the lattice of the NoiseLearner file that CV4Q_LEARNED_NOISE names, or else the made-up one."""
    path = os.environ.get("CV4Q_LEARNED_NOISE")
    if tiny or not path:
        return made_up_lattice(tiny)
    return Lattice(learned_layers(path), cv4q.read_noise(path), path)
