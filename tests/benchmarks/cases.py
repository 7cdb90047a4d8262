"""The circuits that are timed, and the clock."""

import time
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit

import cv4q

ROOT = Path(__file__).parents[2]
INSTANCES, SHOTS = 200, 1024
CHAINS = {4: (0.15, 15), 10: (-0.5236, 7)}  # J and the largest n_trot


def paper_pec(qubits, n_trot):
    noise = cv4q.read_noise(ROOT / f"resources/noise/ibm_hanoi_{qubits}q.csv")
    return cv4q.PEC(cv4q.ising(qubits, n_trot, J=CHAINS[qubits][0]), noise)


def study(qubits):
    """The paper's simulations at one width, as (pec, basis)."""
    return [(paper_pec(qubits, n), basis) for n in range(1, CHAINS[qubits][1] + 1) for basis in "yz"]


def uniform_pec(circuit):
    """Rates near the mean of the paper's 10-qubit table."""
    return cv4q.PEC(circuit, cv4q.Noise.uniform(one_qubit=1e-3, two_qubit=6e-4))


def random_circuit(qubits, depth):
    """Random single-qubit gates, and CZs on a new random pairing in each layer: no light cone to speak of."""
    rng, circuit = np.random.default_rng(qubits), QuantumCircuit(qubits)
    for layer in range(depth + 1):
        for qubit in range(qubits):
            circuit.u(*rng.uniform(0, 2 * np.pi, 3), qubit)
        if layer < depth:
            order = rng.permutation(qubits).tolist()
            circuit.cz(order[0::2], order[1::2])
    return circuit


def timed(function, repeats=1):
    """The shortest of some runs in seconds, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result
