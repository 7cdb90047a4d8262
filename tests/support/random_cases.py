"""Random noisy circuits, and what Aer's density matrix says of them. Nothing here uses cv4q."""

from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import library as gates
from qiskit.quantum_info import random_clifford, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import pauli_error
from scipy.stats import chisquare

PAIR_GATES = [
    gates.CXGate,
    gates.CZGate,
    gates.ECRGate,
    gates.CYGate,
    gates.SwapGate,
    gates.iSwapGate,
    gates.DCXGate,
]


@dataclass
class Case:
    qubits: int
    steps: list  # (single-qubit gates, layer type or None), each gate with its qubits
    layers: list  # for each type, its gates with their qubits
    noise: list  # for each type, {dense label from qubit 0: λ}

    def circuit(self, before_layer=lambda circuit, layer: None, after_layer=lambda circuit, layer: None):
        circuit = QuantumCircuit(self.qubits)
        for singles, layer in self.steps:
            for gate, qubits in singles:
                circuit.append(gate, qubits)
            if layer is not None:
                before_layer(circuit, layer)
                for gate, qubits in self.layers[layer]:
                    circuit.append(gate, qubits)
                after_layer(circuit, layer)
                circuit.barrier()
        return circuit

    def probabilities(self, k, basis, *, misplaced=False, noise=None):
        """Return the distribution of outcomes when the sites with k = 1 insert their Paulis."""
        inserts = iter(k)

        def add_noise(circuit, layer):
            for label in self.noise[layer]:
                if next(inserts):
                    circuit.pauli(label[::-1], range(self.qubits))
            for label, rate in (noise or self.noise)[layer].items():
                if qubits := [q for q, letter in enumerate(label) if letter != "I"]:
                    letters, epsilon = label.replace("I", "")[::-1], (1 - np.exp(-2 * rate)) / 2
                    error = pauli_error([(letters, epsilon), ("I" * len(qubits), 1 - epsilon)])
                    circuit.append(error.to_instruction(), qubits)

        circuit = self.circuit(**{"after_layer" if misplaced else "before_layer": add_noise})
        for qubit, letter in enumerate(basis * self.qubits if len(basis) == 1 else basis):
            if letter == "x":
                circuit.ry(-np.pi / 2, qubit)
            elif letter != "z":
                circuit.rx(np.pi / 2, qubit)
        circuit = circuit.decompose(["iswap", "dcx", "cy"])
        circuit.save_probabilities()
        backend = AerSimulator(method="density_matrix", max_parallel_threads=1, enable_truncation=False)
        return backend.run(circuit).result().data()["probabilities"]

    @property
    def rates(self):
        """The rate of each site."""
        return np.array(
            [r for _, layer in self.steps if layer is not None for r in self.noise[layer].values()]
        )

    def under(self, rates, basis, *, after=False):
        """Return the distribution of outcomes with no insertion, and a rate of its own at each site."""
        site_rates, types = iter(rates), [layer for _, layer in self.steps if layer is not None]
        noise = [{label: next(site_rates) for label in self.noise[layer]} for layer in types]
        numbers = iter(range(len(types)))
        steps = [(singles, None if layer is None else next(numbers)) for singles, layer in self.steps]
        apart = Case(self.qubits, steps, [self.layers[layer] for layer in types], noise)
        return apart.probabilities([0] * len(rates), basis, misplaced=after)


def random_noise(rng, qubits, rate, terms=6):
    labels = ("".join(rng.choice(list("IXYZ"), qubits, p=[0.55, 0.15, 0.15, 0.15])) for _ in range(terms))
    return {label: rng.uniform(0, rate) for label in labels}


def random_case(seed, qubits, depth=4, rate=0.1):
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    def single():
        angle = rng.uniform(-7, 7)
        return pick(
            [
                *(gates.RXGate(angle), gates.RYGate(angle), gates.RZGate(angle), gates.PhaseGate(angle)),
                *(gates.HGate(), gates.SGate(), gates.SXGate(), gates.TGate(), gates.YGate(), gates.IGate()),
                gates.UGate(*rng.uniform(-4, 4, 3)),
                gates.UnitaryGate(random_unitary(2, rng)),
            ]
        )

    def pair():
        if rng.random() < 0.2:
            return gates.UnitaryGate(random_clifford(2, rng).to_matrix())
        return pick(PAIR_GATES)()

    layers = {}
    for _ in range(3 if qubits > 1 else 0):
        order = rng.permutation(qubits).tolist()
        pairs = [order[2 * i : 2 * i + 2] for i in range(rng.integers(1, qubits // 2 + 1))]
        layers[frozenset(map(frozenset, pairs))] = [(pair(), qubits) for qubits in pairs]
    layers = list(layers.values())[:depth]
    types = [i % len(layers) if layers else None for i in range(depth)]
    steps = [
        ([(single(), [q]) for q in range(qubits) if rng.random() < 0.9], layer) for layer in [*types, None]
    ]
    return Case(qubits, steps, layers, [random_noise(rng, qubits, rate) for _ in layers])


def ising_case(qubits, n_trot, noise, J):
    """The paper's circuit, written out apart from `cv4q.ising`."""
    layers = [[(gates.CXGate(), [q, q + 1]) for q in range(first, qubits - 1, 2)] for first in (0, 1)]
    field = [(gates.RXGate(1.0), [q]) for q in range(qubits)]
    odd, even = ([(gates.RZGate(-J), [target]) for _, (_, target) in layer] for layer in layers)
    return Case(qubits, [(field, 0), (odd, 0), ([], 1), (even, 1)] * n_trot, layers, noise)


def fit(outcomes, probabilities):
    """Return the p-value of a χ² test, with the rare outcomes pooled. An impossible outcome gives 0."""
    counts, expected = np.bincount(outcomes, minlength=len(probabilities)), probabilities * len(outcomes)
    if counts[probabilities < 1e-12].any():
        return 0.0
    order = np.argsort(expected)
    pooled = max(np.sum(expected < 10), np.searchsorted(np.cumsum(expected[order]), 10) + 1)
    if pooled >= len(order):
        return 1.0
    counts, expected = (np.r_[a[order[:pooled]].sum(), a[order[pooled:]]] for a in (counts, expected))
    return chisquare(counts, expected * counts.sum() / expected.sum()).pvalue
