"""Noiseless values from each term's light cone, against state vectors and published figures."""

import itertools

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import cv4q
from cv4q.public import inner
from cv4q.quantum.engines.native.exact import exact_size, exact_values
from support.random_cases import random_case
from support.wide_cases import eagle_layers, kicked_ising


def program(circuit):
    return inner(cv4q.PEC(circuit, cv4q.Noise.uniform())).program


def from_statevector(circuit, paulis):
    state = Statevector(circuit)
    terms = [("".join(letter for _, letter in pauli), [qubit for qubit, _ in pauli], 1) for pauli in paulis]
    operators = SparsePauliOp.from_sparse_list(terms, circuit.num_qubits).paulis
    return [state.expectation_value(operator).real for operator in operators]


@pytest.mark.parametrize("seed", range(24))
def test_random_paulis_alone_and_together(seed):
    qubits, rng = seed % 8 + 1, np.random.default_rng(seed)
    circuit = random_case(seed, qubits, depth=seed % 7).circuit()
    labels = rng.choice(list("IIXYZ"), (12, qubits)).tolist()
    paulis = [(), *(tuple((q, letter) for q, letter in enumerate(row) if letter != "I") for row in labels)]
    expected, lowered = from_statevector(circuit, paulis), program(circuit)
    np.testing.assert_allclose(exact_values(lowered, paulis), expected, atol=1e-12)
    np.testing.assert_allclose([exact_values(lowered, [p])[0] for p in paulis], expected, atol=1e-12)

    places = sorted(rng.choice(200, qubits, replace=False).tolist())
    wide = program(QuantumCircuit(200).compose(circuit, places))
    moved = [tuple((places[qubit], letter) for qubit, letter in pauli) for pauli in paulis]
    np.testing.assert_allclose(exact_values(wide, moved), expected, atol=1e-12)


def test_a_deep_circuit_neither_overflows_nor_drifts():
    circuit, paulis = cv4q.ising(3, 600, h=1.5, J=1.4), [((0, "Z"),), ((1, "Y"), (2, "Z"))]
    np.testing.assert_allclose(
        exact_values(program(circuit), paulis), from_statevector(circuit, paulis), atol=1e-10
    )


# Begušić, Gray and Chan, arXiv:2308.05077, from the data for IBM's figure 4a.
@pytest.mark.parametrize(
    ("theta", "published"),
    [(np.pi / 8, 0.9048427075), (np.pi / 4, 0.4528038692), (3 * np.pi / 8, 0.0372627786)],
)
def test_the_magnetisation_of_127_qubits_after_five_steps(theta, published):
    values = exact_values(program(kicked_ising(eagle_layers(), 5, theta)), [((q, "Z"),) for q in range(127)])
    assert values.mean() == pytest.approx(published, abs=1e-6)


def test_distant_factors_need_no_joint_state():
    """Together the 20 cones hold 100 qubits."""
    paulis = [tuple((qubit, "Z") for qubit in range(5, 200, 10))]
    chain, (one,) = (
        program(cv4q.ising(200, 3, h=0.2)),
        from_statevector(cv4q.ising(11, 3, h=0.2), [((5, "Z"),)]),
    )
    assert exact_values(chain, paulis) == pytest.approx([one**20], rel=1e-10)
    assert exact_size(chain, paulis).width == 5


def test_many_terms_of_a_narrow_circuit_share_one_state():
    lowered = program(cv4q.ising(8, 20))
    paulis = [((a, "Z"), (b, "X")) for a, b in itertools.combinations(range(8), 2)]
    assert exact_size(lowered, paulis).cost < 2 * exact_size(lowered, paulis[:1]).cost


def test_a_cone_that_is_too_wide_gives_nan_and_harms_no_other():
    circuit = QuantumCircuit(128).compose(kicked_ising(eagle_layers(), 7), range(127))
    circuit.ry(0.3, 127)
    lowered, paulis = program(circuit), [((62, "Z"),), ((127, "X"),), ((62, "Z"), (127, "X"))]
    np.testing.assert_allclose(exact_values(lowered, paulis), [np.nan, np.sin(0.3), np.nan])
    assert exact_size(lowered, paulis)[::2] == (1, 2)
    assert exact_values(lowered, []).shape == (0,)
