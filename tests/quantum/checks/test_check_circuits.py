"""Checks' answers and their simulation, against Qiskit's StabilizerState and density matrices."""

import itertools
import math
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import Clifford, DensityMatrix, Kraus, Pauli, StabilizerState
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

import cv4q
from cv4q.public import inner
from cv4q.quantum.checks.drawing import draw_checks, rounded_gates
from cv4q.quantum.checks.paths import assign_terms, follow_paths, layer_tables, pauli_table
from cv4q.quantum.checks.simulation import simulate_checks
from cv4q.quantum.circuits.layered import Layer
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.cliffords import CLIFFORDS


def layered(circuit):
    return inner(cv4q.PEC(circuit, cv4q.Noise.uniform(), pack=True)).circuit


def ansatz(qubits, reps=2):
    circuit = efficient_su2(qubits, reps=reps, entanglement="pairwise")
    return circuit.assign_parameters(np.random.default_rng(1).uniform(-3, 3, circuit.num_parameters))


def in_qiskit(pauli, qubits):
    return Pauli("".join(dict(pauli).get(qubit, "I") for qubit in reversed(range(qubits))))


def steps_of(circuit, gates):
    """One check's gaps, each with the layer that follows it: lists of (matrix, qubits)."""
    layers = [step.gates for step in circuit.steps if isinstance(step, Layer)]
    for gap, layer in itertools.zip_longest(gates, layers, fillvalue=()):
        singles = [(CLIFFORDS[number], [qubit]) for qubit, number in enumerate(gap) if number]
        yield singles, [(gate.matrix, list(gate.qubits)) for gate in layer]


@cache
def clifford_of(entries):
    size = math.isqrt(len(entries))
    return Clifford.from_matrix(np.reshape(entries, (size, size)))


def stabilizer_state(circuit, gates):
    """The state of the qubits in use, in their order. A gate on any other qubit is an error."""
    state = Clifford(QuantumCircuit(len(circuit.used)))
    for singles, pairs in steps_of(circuit, gates):
        for matrix, qubits in singles + pairs:
            state = state.compose(clifford_of(tuple(matrix.ravel())), [circuit.used.index(q) for q in qubits])
    return StabilizerState(state)


@pytest.mark.parametrize(
    "source",
    [
        cv4q.ising(5, 2, h=0.9, J=0.7, dt=0.5),
        ansatz(5),
        transpile(ansatz(4), FakeSherbrooke(), seed_transpiler=1, optimization_level=1),
    ],
    ids=["ising", "ansatz", "transpiled"],
)
def test_each_check_has_the_answers_of_qiskits_stabilizer_state(source):
    circuit, rng = layered(source), np.random.default_rng(2)
    letters = circuit.basis_on_used_qubits("".join(rng.choice(list("XYZ"), circuit.qubits)))
    subsets = (subset for size in (1, 2, 3) for subset in itertools.combinations(circuit.used, size))
    terms = [tuple((qubit, letters[qubit]) for qubit in subset) for subset in subsets]
    gates = draw_checks(circuit, terms, letters, 8, rng)
    checks, numbers = assign_terms(8, len(terms), len(circuit.used))
    answers = follow_paths(
        layer_tables(circuit), gates, checks, pauli_table(terms, circuit.qubits)[numbers]
    ).answers

    states = [stabilizer_state(circuit, row) for row in gates]
    paulis = [Pauli("".join(dict(term).get(qubit, "I") for qubit in circuit.used[::-1])) for term in terms]
    pairs = zip(checks, numbers, strict=True)
    assert answers.tolist() == [states[check].expectation_value(paulis[number]) for check, number in pairs]
    assert set(answers.tolist()) == {-1, 0, 1}
    assert np.abs(answers).reshape(8, -1).sum(axis=1).min() >= 1


@pytest.mark.parametrize("after", [False, True])
def test_simulated_checks_have_the_means_of_a_density_matrix(after):
    """Every product of results, within 4.5 standard errors of 20,000 shots."""
    circuit, rng, letters = layered(ansatz(3)), np.random.default_rng(3), "XZY"
    generators = ((0, "X"),), ((1, "Y"), (2, "Z")), ((0, "Z"), (1, "Z"), (2, "X"))
    errors = [Channel(generators, tuple(rng.uniform(0, 0.1, 3)), after=after) for _ in circuit.types]
    subsets = [subset for size in (1, 2, 3) for subset in itertools.combinations(range(3), size)]
    terms = [tuple((qubit, letters[qubit]) for qubit in subset) for subset in subsets]
    gates, preparation = draw_checks(circuit, terms, letters, 6, rng), np.array([0.1, 0, 0.05])
    bits = simulate_checks(circuit, gates, letters, errors, 20_000, rng, preparation)

    def flipped(state, pauli, chance):
        return state.evolve(
            Kraus([(1 - chance) ** 0.5 * np.eye(8), chance**0.5 * in_qiskit(pauli, 3).to_matrix()])
        )

    for row, shots in zip(gates, bits, strict=True):
        state = DensityMatrix.from_int(0, 8)
        for qubit, chance in enumerate(preparation):
            state = flipped(state, ((qubit, "X"),), chance)
        for (singles, pairs), number in itertools.zip_longest(steps_of(circuit, row), circuit.layer_types):
            for matrix, qubits in singles + pairs * after:
                state = state.evolve(matrix, qubits)
            for pauli, chance in zip(generators, errors[number].probabilities, strict=True) if pairs else ():
                state = flipped(state, pauli, chance)
            for matrix, qubits in pairs * (not after):
                state = state.evolve(matrix, qubits)
        exact = [state.expectation_value(in_qiskit(term, 3)).real for term in terms]
        found = [1 - 2 * (shots[:, subset].sum(axis=1) % 2).mean() for subset in subsets]
        assert found == pytest.approx(exact, abs=4.5 / 20_000**0.5)


def test_a_rotation_is_rounded_the_other_way_with_half_its_squared_sine():
    """Within 4 standard errors. A Clifford gate is never changed."""
    source = QuantumCircuit(2)
    source.rx(0.6, 0)
    source.h(1)
    source.cz(0, 1)
    gates = rounded_gates(layered(source), 10_000, np.random.default_rng(4))
    assert np.mean(gates[:, 0, 0] != 0) == pytest.approx(np.sin(0.6) ** 2 / 2, abs=0.015)
    assert abs(np.trace(CLIFFORDS[gates[:, 0, 1]] @ [[1, 1], [1, -1]], axis1=1, axis2=2)) == pytest.approx(
        8**0.5
    )


def test_many_terms_are_taken_in_turns_and_none_is_left_out():
    checks, terms = assign_terms(10, 1023, 10)
    assert set(terms) == set(range(1023))
    assert len(set(zip(checks, terms, strict=True))) == len(checks) < 1100
