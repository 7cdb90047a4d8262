"""The surrogate against monoprop and pauli-prop: the time to the same error of noiseless values.

Each tool runs ever finer settings, on one core. Converting the circuit to a tool's own form is not timed.
"""

import itertools
import math
from functools import partial

import numpy as np
from cases import timed
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import EstimatorV2
from tabulate import tabulate

import cv4q
from cv4q.public import inner
from cv4q.quantum.by_cones.build import Modelling
from cv4q.quantum.cones import LightCones

ERRORS = (1e-2, 3e-3, 1e-3)  # root mean squares over a case's observables
_MOST_SECONDS = 2  # of a setting, after which no finer one is tried
_THRESHOLDS = [2.0**-n for n in range(3, 24)]


def ising_grid(rows, columns, steps):
    circuit, at = QuantumCircuit(rows * columns), np.arange(rows * columns).reshape(rows, columns)
    lines = [line.tolist() for line in (*at, *at.T)]
    for _ in range(steps):
        circuit.rx(0.3, circuit.qubits)
        for parity, line in itertools.product((0, 1), lines):
            for pair in list(itertools.pairwise(line))[parity::2]:
                circuit.rzz(0.6, *pair)
    return circuit


def scrambling_ring(qubits, steps):
    rng, circuit = np.random.default_rng(1), QuantumCircuit(qubits)
    for _ in range(steps):
        for qubit in range(qubits):
            circuit.rx(rng.uniform(0.5, 1.1), qubit)
            circuit.rz(rng.uniform(0.5, 1.1), qubit)
        for qubit in (*range(0, qubits, 2), *range(1, qubits, 2)):
            circuit.rzz(rng.uniform(0.5, 1.1), qubit, (qubit + 1) % qubits)
    return circuit


def z_on(qubit, circuit):
    return SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], circuit.num_qubits)


def surrogate_settings(circuit):
    """Each list runs from coarse to fine. A setting is a name, and what gives Z on a qubit with it."""
    noisy_circuit = inner(cv4q.PEC(circuit, cv4q.Noise.uniform(0), pack=False))

    def value(terms, qubit):
        cones, pauli = LightCones(noisy_circuit.program, noisy_circuit.sites), ((qubit, "Z"),)
        return Modelling(cones, cones.reach(pauli), [(pauli, 1.0)], terms).model(apart=False).mean()[0]

    yield [(f"terms={2**n}", partial(value, 2**n)) for n in range(3, 18)]


def monoprop_settings(circuit):
    import monoprop

    converted = monoprop.from_qiskit_circuit(circuit, [])
    operators = [monoprop.from_qiskit_operator(z_on(q, circuit)) for q in range(circuit.num_qubits)]

    def value(weight, threshold, qubit):
        build = monoprop.PauliPropagator.from_circuit
        return build(converted, operators[qubit], cutoff=weight, lower_atol=threshold).expectation_value()

    for weight in (4, 5, 6, 8, circuit.num_qubits):
        yield [(f"cutoff={weight}, lower_atol={t:.1g}", partial(value, weight, t)) for t in _THRESHOLDS]


def pauli_prop_settings(circuit):
    import pauli_prop

    gates = pauli_prop.circuit_to_rotation_gates(circuit)
    operators = [z_on(qubit, circuit) for qubit in range(circuit.num_qubits)]

    def value(terms, threshold, qubit):
        evolved, _ = pauli_prop.propagate_through_rotation_gates(
            operators[qubit], gates, terms, threshold, "h"
        )
        return evolved.coeffs[~evolved.paulis.x.any(axis=1)].real.sum()

    yield [(f"max_terms={2**n}", partial(value, 2**n, 1e-12)) for n in range(3, 18)]
    yield [(f"atol={t:.1g}", partial(value, min(round(1 / t**2), 2**19), t)) for t in _THRESHOLDS]


def fastest(lists, qubits, exact):
    """For each error, the seconds per value and the setting. A setting counts only if the next is as good."""
    best = dict.fromkeys(ERRORS, (math.inf, ""))
    for settings in lists:
        tried = []
        for name, value in settings:
            run = partial(lambda value: [value(qubit) for qubit in qubits], value)
            seconds, values = timed(run)
            seconds = min(seconds, timed(run, 3)[0]) if seconds < 0.5 else seconds
            tried.append((np.sqrt(np.mean((np.real(values) - exact) ** 2)), seconds / len(qubits), name))
            if seconds > _MOST_SECONDS or (len(tried) > 1 and max(tried[-2:])[0] < min(ERRORS)):
                break
        for (error, *found), (next_error, *_) in zip(tried, [*tried[1:], tried[-1]], strict=True):
            best |= {
                limit: min(best[limit], tuple(found)) for limit in ERRORS if max(error, next_error) < limit
            }
    return best


def main():
    tools = {"cv4q": surrogate_settings, "monoprop": monoprop_settings, "pauli-prop": pauli_prop_settings}
    cases = {
        "Ising chain, 10 qubits, 15 steps": ising_grid(1, 10, 15),
        "Ising grid, 4 × 5, 8 steps": ising_grid(4, 5, 8),
        "scrambling ring, 21 qubits, 7 steps": scrambling_ring(21, 7),
    }
    rows = []
    for case, circuit in cases.items():
        qubits = np.linspace(0, circuit.num_qubits - 2, 5).round().astype(int).tolist()
        exact = EstimatorV2().run([(circuit, [z_on(q, circuit) for q in qubits])]).result()[0].data.evs
        best = [fastest(settings(circuit), qubits, exact) for settings in tools.values()]
        for error in ERRORS:
            cells = (
                f"{1e3 * s:.3g} ({name})" if name else "not reached" for s, name in (b[error] for b in best)
            )
            rows.append([case, error, *cells])
    print(tabulate(rows, ["case", "error", *(f"{tool}, ms" for tool in tools)], "github"))
