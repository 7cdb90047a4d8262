"""The surrogate against monoprop and pauli-prop: the time that each needs for the same error of a value.

The values are noiseless ones of Z on a qubit. Each tool has one or more ladders, which are lists of settings
from coarse to fine. A setting is a name, and a function from a qubit to its value. The tools run on one core,
and converting the circuit to a tool's own form is not timed.
"""

import itertools
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import EstimatorV2

import cv4q
from benchmarks.cases import EAGLE_QUBITS
from benchmarks.measuring import print_missing_peer, print_table, rms, timed
from cv4q.public import inner
from cv4q.quantum.by_cones.build import ModelBuilder
from cv4q.quantum.cones import LightCones
from support.wide_cases import eagle_layers

TARGET_ERRORS = (1e-2, 3e-3, 1e-3)  # root mean squares over a case's qubits
_MAX_EXACT_QUBITS = 24
_MAX_SECONDS = 3  # after a setting that takes longer, no finer one is tried
_BUDGETS = [2**n for n in range(3, 18)]
_THRESHOLDS = [2.0**-n for n in range(3, 24)]


def ising_grid(rows, columns, steps):
    circuit, grid = QuantumCircuit(rows * columns), np.arange(rows * columns).reshape(rows, columns)
    lines = [line.tolist() for line in (*grid, *grid.T)]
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


def kicked_lattice(layers, steps):
    circuit = QuantumCircuit(EAGLE_QUBITS)
    for _ in range(steps):
        circuit.rx(0.6, circuit.qubits)
        for layer in layers:
            circuit.barrier()
            for pair in layer:
                circuit.rzz(-np.pi / 2, *pair)
    return circuit


def z_operator(qubit, circuit):
    return SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], circuit.num_qubits)


def surrogate_ladders(circuit):
    noisy_circuit = inner(cv4q.PEC(circuit, cv4q.Noise.uniform(0), pack=False))

    def value(terms, qubit):
        cones, pauli = LightCones(noisy_circuit.program, noisy_circuit.sites), ((qubit, "Z"),)
        return ModelBuilder(cones, cones.reach(pauli), [(pauli, 1.0)], terms).model(per_term=False).mean()[0]

    yield [(f"terms={terms}", partial(value, terms)) for terms in _BUDGETS]


def monoprop_ladders(circuit):
    import monoprop

    converted = monoprop.from_qiskit_circuit(circuit, [])
    qubits = range(circuit.num_qubits)
    operators = [monoprop.from_qiskit_operator(z_operator(qubit, circuit)) for qubit in qubits]

    def value(weight, threshold, qubit):
        build = monoprop.PauliPropagator.from_circuit
        return build(converted, operators[qubit], cutoff=weight, lower_atol=threshold).expectation_value()

    for weight in (4, 5, 6, 8, circuit.num_qubits):
        yield [(f"cutoff={weight}, lower_atol={t:.1g}", partial(value, weight, t)) for t in _THRESHOLDS]


def pauli_prop_ladders(circuit):
    import pauli_prop

    gates = pauli_prop.circuit_to_rotation_gates(circuit)
    operators = [z_operator(qubit, circuit) for qubit in range(circuit.num_qubits)]

    def value(terms, threshold, qubit):
        evolved, _ = pauli_prop.propagate_through_rotation_gates(
            operators[qubit], gates, terms, threshold, "h"
        )
        return evolved.coeffs[~evolved.paulis.x.any(axis=1)].real.sum()

    yield [(f"max_terms={terms}", partial(value, terms, 1e-12)) for terms in _BUDGETS]
    yield [(f"atol={t:.1g}", partial(value, min(round(1 / t**2), 2**19), t)) for t in _THRESHOLDS]


class Trial(NamedTuple):
    setting: str
    seconds: float  # per value
    error: float


def try_setting(name, value_of, qubits, exact):
    def values():
        return [value_of(qubit) for qubit in qubits]

    seconds, results = timed(values)
    if seconds < 0.5:
        seconds = min(seconds, timed(values, repeats=3)[0])
    return Trial(name, seconds / len(qubits), rms(np.real(results) - exact))


def climb(ladder, qubits, exact):
    """Try ever finer settings, until one is too slow or two in a row meet every target.

    Each trial that is returned has the larger of its own error and the next one's, so that a coarse setting
    which is right by luck does not count.
    """
    trials = []
    for name, value_of in ladder:
        trials.append(try_setting(name, value_of, qubits, exact))
        has_converged = len(trials) > 1 and max(trials[-2].error, trials[-1].error) < min(TARGET_ERRORS)
        if has_converged or trials[-1].seconds * len(qubits) > _MAX_SECONDS:
            break
    pairs = itertools.pairwise([*trials, trials[-1]])
    return [trial._replace(error=max(trial.error, finer.error)) for trial, finer in pairs]


def fastest_cell(trials, target_error):
    good_enough = [trial for trial in trials if trial.error < target_error]
    if not good_enough:
        return "not reached"
    fastest = min(good_enough, key=lambda trial: trial.seconds)
    return f"{1e3 * fastest.seconds:.3g} ({fastest.setting})"


def reference_values(circuit, qubits):
    """Return the exact values. Past a state vector's reach, take those to which the surrogate converges."""
    if circuit.num_qubits <= _MAX_EXACT_QUBITS:
        operators = [z_operator(qubit, circuit) for qubit in qubits]
        return EstimatorV2().run([(circuit, operators)]).result()[0].data.evs
    *_, (_, coarser), (_, finest) = next(surrogate_ladders(circuit))
    values, earlier = (np.array([value(qubit) for qubit in qubits]) for value in (finest, coarser))
    print(
        f"The wide circuit's reference changed by {rms(values - earlier):.1g} when its terms last doubled.\n"
    )
    return values


def rows(name, circuit, tools):
    qubits = np.linspace(0, circuit.num_qubits - 2, 5).round().astype(int).tolist()
    exact = reference_values(circuit, qubits)
    trials = {tool: [] for tool in tools}
    for tool, ladders in tools.items():
        for ladder in ladders(circuit):
            trials[tool] += climb(ladder, qubits, exact)
    is_exact = circuit.num_qubits <= _MAX_EXACT_QUBITS
    for error in TARGET_ERRORS if is_exact else TARGET_ERRORS[:-1]:
        cells = {f"{tool}, ms": fastest_cell(trials[tool], error) for tool in tools}
        yield {"case": name, "error": error} | cells


def main(tiny):
    if tiny:
        circuits = {"scrambling ring, 3 qubits, 1 step": scrambling_ring(3, 1)}
    else:
        circuits = {
            "Ising chain, 10 qubits, 15 steps": ising_grid(1, 10, 15),
            "Ising grid, 4 × 5, 8 steps": ising_grid(4, 5, 8),
            "scrambling ring, 21 qubits, 7 steps": scrambling_ring(21, 7),
            "kicked Ising, 127 qubits, 8 steps": kicked_lattice(eagle_layers(), 8),
        }
    tools = {"cv4q": surrogate_ladders, "monoprop": monoprop_ladders, "pauli-prop": pauli_prop_ladders}
    if not find_spec("monoprop"):
        print_missing_peer("monoprop")
        del tools["monoprop"]
    print_table(row for name, circuit in circuits.items() for row in rows(name, circuit, tools))
