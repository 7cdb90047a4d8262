"""Which circuits PEC takes, where it finds their layers, and what it refuses."""

import warnings

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm2, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import PauliEvolutionGate, StatePreparation, efficient_su2
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Clifford, Operator, SparsePauliOp, Statevector, random_unitary

import cv4q
from cv4q.public import inner
from cv4q.quantum.circuits.layer_names import full_layer_name
from cv4q.quantum.engines.native.exact import exact_distribution

pytestmark = pytest.mark.filterwarnings("ignore:The layers follow the order")


def layers(circuit):
    return [full_layer_name(gates) for gates in cv4q.PEC(circuit, cv4q.Noise.uniform()).layers]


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
    assert inner(cv4q.PEC(circuit, cv4q.Noise.uniform())).circuit.layer_types == [0, 1, 2, 0]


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


def fenced():
    """Two layers between barriers, with a gate amid the first."""
    circuit = QuantumCircuit(4)
    circuit.barrier()
    circuit.cx(0, 1), circuit.h(2), circuit.cx(2, 3), circuit.s(0)
    circuit.barrier()
    circuit.cx(1, 2)
    return circuit


def test_disjoint_gates_between_barriers_are_one_layer():
    assert layers(fenced()) == ["cx 0 1, cx 2 3", "cx 1 2"]
    assert_same_distribution(fenced())
    wider = QuantumCircuit(6).compose(fenced(), range(4))
    wider.cz(4, 5)
    assert layers(wider) == ["cx 0 1, cx 2 3", "cx 1 2, cz 4 5"]


def test_the_barrier_of_measure_all_makes_no_layer():
    circuit = QuantumCircuit(4)
    circuit.cx(0, 1), circuit.h(2), circuit.cx(2, 3)
    circuit.measure_all()
    assert layers(circuit) == ["cx 0 1", "cx 2 3"]


def test_a_box_is_a_layer():
    circuit, plain = QuantumCircuit(6), QuantumCircuit(6)
    with circuit.box():
        circuit.cx(3, 1), circuit.h(2), circuit.cx(2, 0)
    with circuit.box():
        circuit.cz(4, 5)
    plain.cx(3, 1), plain.h(2), plain.cx(2, 0), plain.cz(4, 5)
    assert layers(circuit) == ["cx 2 0, cx 3 1", "cz 4 5"]
    assert len(cv4q.PEC(circuit, cv4q.Noise.uniform(), pack=True).layers) == 2
    assert_same_distribution(circuit, plain)
    with pytest.raises(ValueError, match=r"no noise for the layer \[cx 2 0, cx 3 1\]"):
        cv4q.PEC(circuit, {"cx 3 1": {}, "cx 2 0": {}, "cz 4 5": {}})


def test_packing_is_offered_where_it_gives_other_layers():
    circuit = QuantumCircuit(5)
    circuit.cz(0, 1), circuit.cz(1, 2), circuit.ry(0.3, 3), circuit.cz(3, 4)
    with pytest.warns(UserWarning, match=r"2 layers in place of 3, with \[cz 0 1, cz 3 4\] as layer 1"):
        assert len(cv4q.PEC(circuit, cv4q.Noise.uniform()).layers) == 3
    with warnings.catch_warnings(action="error"):
        packed = cv4q.PEC(circuit, cv4q.Noise.uniform(1e-3), pack=True)
        cv4q.PEC(cv4q.ising(5, 3), cv4q.Noise.uniform())
    assert packed.layers == [(("cz", 0, 1), ("cz", 3, 4)), (("cz", 1, 2),)]
    assert repr(packed).splitlines() == [
        f"PEC(qubits=5, layers=2, sites=57, gamma={np.exp(0.06):.6g})",
        "  1 × [cz 0 1, cz 3 4]",
        "  1 × [cz 1 2]",
    ]


def test_a_list_that_fits_the_layers_as_typed_keeps_them():
    assert [len(cv4q.PEC(fenced(), [{}] * count).layers) for count in (2, 3)] == [2, 3]
    mine = QuantumCircuit(2, name="mine")
    mine.cx(0, 1), mine.cx(1, 0), mine.cx(0, 1)
    circuit = QuantumCircuit(2)
    circuit.append(mine.to_gate(), [0, 1])
    assert layers(circuit) == ["cx 0 1", "cx 1 0", "cx 0 1"]
    assert [len(cv4q.PEC(circuit, [{}] * count).layers) for count in (1, 2)] == [1, 3]
    circuit.cx(0, 1)
    with pytest.warns(UserWarning, match="fits the layers as they were typed.*and also"):
        assert cv4q.PEC(circuit, [{}, {}]).layers == [(("mine", 0, 1),), (("cx", 0, 1),)]


def test_a_standard_gate_that_a_file_defines_is_one_gate():
    text = "OPENQASM 2.0; gate swap a, b { CX a, b; CX b, a; CX a, b; } qreg q[2]; swap q[0], q[1];"
    assert layers(qasm2.loads(text)) == ["swap 0 1"]


def test_a_qubit_may_be_reset_before_its_first_gate():
    circuit, plain = QuantumCircuit(2), QuantumCircuit(2)
    circuit.reset(0), circuit.h(0), circuit.delay(16, 1), circuit.reset(1), circuit.cx(0, 1)
    plain.h(0), plain.cx(0, 1)
    assert_same_distribution(circuit, plain)


@pytest.mark.parametrize("qubits", [1, 2, 3])
@pytest.mark.parametrize(
    ("depth", "uses", "message"), [(40, 2, "more than 5,000,000 gates"), (150, 1, "more than 100 deep")]
)
def test_definitions_that_unfold_without_end(qubits, depth, uses, message):
    circuit = QuantumCircuit(qubits)
    circuit.h(0)
    for _ in range(depth):
        gate = Gate("g", qubits, [])
        gate.definition, circuit = circuit, QuantumCircuit(qubits)
        for _ in range(uses):
            circuit.append(gate, range(qubits), copy=False)
    with pytest.raises(ValueError, match=message):
        layers(circuit)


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
        layers(circuit)
