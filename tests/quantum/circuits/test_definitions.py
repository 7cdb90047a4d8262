"""Operations without a definition, and evolution gates, whose definition may not be their matrix."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate
from qiskit.circuit.library import LinearFunction, PauliEvolutionGate, PermutationGate, RYGate
from qiskit.quantum_info import Operator, SparseObservable, SparsePauliOp, random_clifford, random_unitary
from qiskit.synthesis import MatrixExponential, QDrift, SuzukiTrotter

import cv4q
from support.vendor_gates import MatrixGate, ms

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:These circuits have gates", "ignore::scipy.sparse.SparseEfficiencyWarning"
)


def holding(operation):
    circuit = QuantumCircuit(operation.num_qubits)
    circuit.ry(0.7, circuit.qubits)
    circuit.append(operation, circuit.qubits[::-1])
    return circuit


def as_run(circuit):
    """The matrix of an instance without insertions, once a transpiler has had it."""
    pec = cv4q.PEC(circuit, cv4q.Noise.uniform(), pack=True)
    (instance,) = pec.circuits(np.zeros((1, pec.qpd.num_sites), int))
    return Operator(
        transpile(instance.remove_final_measurements(False), basis_gates=["cx", "u"], optimization_level=0)
    )


@pytest.mark.parametrize(
    "operation",
    [
        ms(0.1, 0),
        MatrixGate("ccx", [], random_unitary(8, seed=2).data),
        MatrixGate("wide", [], random_unitary(8, seed=1).data),
        random_clifford(5, seed=1),
        PermutationGate([2, 0, 3, 1]),
        LinearFunction([[1, 1, 0], [0, 1, 1], [0, 0, 1]]),
        RYGate(0.4).control(3, annotated=True),
        RYGate(0.4).control(1, annotated=True),
    ],
    ids=lambda operation: f"{operation.name}{operation.num_qubits}",
)
def test_an_operation_without_a_definition_is_synthesized(operation):
    assert as_run(holding(operation)).equiv(Operator(holding(operation)))


@pytest.mark.parametrize("operation", [random_clifford(20, seed=1), PermutationGate([*range(1, 20), 0])])
def test_a_wide_operation_of_qiskits_is_not_taken_through_its_matrix(operation):
    assert 10 < len(cv4q.PEC(holding(operation), cv4q.Noise.uniform(), pack=True).layers) < 1000


def test_a_vendors_gate_that_the_noise_names_stays_one_gate():
    circuit = holding(ms(0.1, 0))
    pec = cv4q.PEC(circuit, {"ms 1 0": {"X0": 0.05}})
    assert pec.layers == [(("ms(0.1000,0.0000)", 1, 0),)]
    k = pec.qpd.sample(1000, seed=1)
    found = pec.estimate(k, {"z": pec.simulate(k, shots=32, seed=2)}, "Z0")
    exact = np.abs(Operator(circuit).data[:, 0]) ** 2 @ [1, -1, 1, -1]
    assert abs(found.value - exact) < 4 * found.stderr < 0.05


@pytest.mark.parametrize(
    ("operation", "cause"),
    [
        (Gate("opaque", 3, []), "opaque in instruction 3"),
        (MatrixGate("big", [], np.eye(512)), "more than 8 qubits"),
    ],
)
def test_what_cannot_be_synthesized_is_named(operation, cause):
    with pytest.raises(ValueError, match=cause):
        cv4q.PEC(holding(operation), cv4q.Noise.uniform())


def evolution(labels, kind=SparsePauliOp, **options):
    return PauliEvolutionGate(kind.from_list([(label, 0.7) for label in labels.split()]), 1.0, **options)


@pytest.mark.parametrize(
    "gate",
    [
        evolution("ZZ XI"),
        evolution("ZZI IXX", synthesis=SuzukiTrotter(2, reps=2)),
        evolution("ZZ ZI", synthesis=QDrift(seed=1)),
        evolution("0Z XI", SparseObservable),
        PauliEvolutionGate([SparsePauliOp("ZZ"), SparsePauliOp("XI")], 1.0),
        holding(evolution("ZZ XI")).to_gate(),
        holding(evolution("ZZI XIX")).to_instruction(),
    ],
    ids=["pair", "second order", "random", "projector", "list", "in a gate", "in a circuit"],
)
def test_a_trotter_formula_is_warned_of(gate):
    with pytest.warns(UserWarning, match=r"instruction \d .* is replaced by its Trotter formula"):
        cv4q.PEC(holding(gate), cv4q.Noise.uniform(), pack=True)


@pytest.mark.parametrize(
    "gate",
    [
        evolution("ZZ XX YY"),
        evolution("ZZI IZZ ZIZ"),
        evolution("0Z 1I", SparseObservable),
        evolution("X Z"),
        evolution("ZZI IXX", synthesis=MatrixExponential()),
    ],
    ids=["commuting", "diagonal", "projectors", "one qubit", "matrix"],
)
def test_an_exact_evolution_gets_no_warning(gate):
    assert as_run(holding(gate)).equiv(Operator(holding(gate)))
