"""Which circuits PEC takes, where it finds their layers, and what it refuses."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import PauliEvolutionGate, StatePreparation, efficient_su2
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Clifford, Operator, SparsePauliOp, Statevector, random_unitary

import cv4q
from cv4q.quantum.layer_names import describe
from cv4q.quantum.layers import split_layers
from cv4q.quantum.native.exact import exact_distribution
from cv4q.statistics.public import inner

pytestmark = pytest.mark.filterwarnings("ignore:The layers follow the order")


def layers(circuit):
    layered = split_layers(circuit)
    return [describe(layered.types[number]) for number in layered.layer_types]


def assert_same_distribution(circuit, reference=None):
    pec = cv4q.PEC(circuit, cv4q.Noise.uniform())
    reference = reference or circuit
    outcomes, probabilities = exact_distribution(inner(pec).program, "Z" * circuit.num_qubits)
    dense = np.bincount(outcomes, probabilities, 2**circuit.num_qubits)
    np.testing.assert_allclose(dense, Statevector(reference).probabilities(), atol=1e-9)
    (instance,) = pec.circuits(pec.qpd.sample(1))
    assert Operator(instance.remove_final_measurements(inplace=False)).equiv(Operator(reference))


def test_what_ends_a_layer():
    circuit = QuantumCircuit(5)
    circuit.cx(2, 3), circuit.cz(1, 0)
    circuit.cx(3, 4)
    circuit.barrier()
    circuit.cz(0, 1)
    circuit.x(4)
    circuit.cx(2, 3), circuit.cz(0, 1)
    assert layers(circuit) == ["cz 0 1, cx 2 3", "cx 3 4", "cz 0 1", "cz 0 1, cx 2 3"]
    assert split_layers(circuit).layer_types == [0, 1, 2, 0]


def test_rotations_side_by_side_decompose_into_the_papers_layers():
    circuit = QuantumCircuit(4)
    circuit.rx(1.0, range(4))
    circuit.rzz(-0.15, [0, 2, 1], [1, 3, 2])
    assert layers(circuit) == layers(cv4q.ising(4, 1)) == ["cx 0 1, cx 2 3"] * 2 + ["cx 1 2"] * 2
    assert Operator(circuit).equiv(Operator(cv4q.ising(4, 1)))


def test_a_rotation_by_a_quarter_turn_is_one_layer():
    circuit = QuantumCircuit(2)
    circuit.rxx(np.pi / 2, 1, 0)
    assert layers(circuit) == ["rxx(1.5708) 0 1"]
    assert cv4q.PEC(circuit, {"rxx(1.5708) 0 1": {"XX": 0.1}}).qpd.num_sites == 1


@pytest.mark.parametrize("seed", range(25))
def test_any_standard_gates(seed):
    assert_same_distribution(random_circuit(4, 4, max_operands=3, seed=seed))


def test_library_gates_matrices_and_subcircuits():
    inner = QuantumCircuit(2)
    inner.h(0), inner.barrier(), inner.cx(0, 1)
    circuit = QuantumCircuit(3)
    circuit.append(StatePreparation([0.6, 0, 0, 0.8j]), [2, 0])
    circuit.unitary(random_unitary(4, seed=1), [1, 2])
    circuit.append(PauliEvolutionGate(SparsePauliOp("XYZ"), 0.3), [0, 1, 2])
    circuit.append(inner.to_instruction(), [2, 1])
    circuit.append(Clifford.from_label("XH"), [0, 1])
    circuit.delay(10, 0)
    assert_same_distribution(circuit)


def test_a_transpiled_ansatz():
    ansatz = efficient_su2(4, reps=2)
    bound = ansatz.assign_parameters(np.random.default_rng(1).uniform(-3, 3, ansatz.num_parameters))
    assert_same_distribution(transpile(bound, basis_gates=["ecr", "rz", "sx", "x"], seed_transpiler=1))


def test_registers_idle_qubits_and_final_measurements():
    a, b, bits = QuantumRegister(2, "a"), QuantumRegister(2, "b"), ClassicalRegister(2)
    circuit = QuantumCircuit(a, b, bits)
    circuit.ry(0.4, b[1])
    circuit.cx(b[1], a[0])
    reference = circuit.copy()
    circuit.measure(a[0], bits[1])
    circuit.x(b[1]), reference.x(b[1])
    circuit.barrier()
    circuit.measure(b[1], bits[0])
    assert layers(circuit) == ["cx 3 0"]
    assert_same_distribution(circuit, reference)


def test_a_gate_that_only_borrows_a_standard_name():
    impostor = Gate("h", 1, [])
    impostor.definition = QuantumCircuit(1)
    impostor.definition.x(0)
    circuit = QuantumCircuit(1)
    circuit.append(impostor, [0])
    for engine in ("native", "aer"):
        assert cv4q.PEC(circuit, []).simulate(np.zeros((1, 0)), shots=20, seed=1, engine=engine).all()


def conditional(circuit):
    with circuit.if_test((0, 1)):
        circuit.x(1)


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (
            lambda c: (c.measure(1, 0), c.cx(0, 1)),
            r"Mid-circuit measurement.*instruction 1 \(measure on qubit 1\) is followed by instruction 2",
        ),
        (lambda c: c.reset(0), r"Reset.*instruction 1 \(reset on qubit 0\)"),
        (lambda c: c.initialize([0, 1], 0), r"Reset.*instruction 1 \(initialize"),
        (conditional, r"Control flow.*instruction 1 \(if_else"),
        (
            lambda c: c.rx(2 * Parameter("beta"), 1),
            r"Unbound parameter beta in instruction 1 \(rx on qubit 1\)",
        ),
        (lambda c: c.append(Gate("opaque", 2, []), [0, 1]), r"opaque in instruction 1.*not a unitary gate"),
        (lambda c: c.rx(np.nan, 0), "not a finite number"),
    ],
)
def test_refusals_name_the_instruction(add, message):
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    add(circuit)
    with pytest.raises(ValueError, match=message):
        split_layers(circuit)
