"""A batch's circuits have the gates of the user's, or a warning says that they have not."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler.passes import Optimize1qGatesDecomposition

import cv4q
from support.vendor_gates import gpi2, ms

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def logical():
    circuit = QuantumCircuit(2)
    circuit.u(0.7, 0.2, 0.3, 0), circuit.u(0.4, 1, 2, 1), circuit.cx(0, 1), circuit.u(0.3, 0.5, 0.1, 1)
    return circuit


def checked_circuits(circuit):
    """Those of a batch, whose estimate must be the state vector's value within four error bars."""
    observable = SparsePauliOp(["ZZ", "XY", "ZI"])
    batch = cv4q.Batch(
        cv4q.PEC(circuit, cv4q.Noise.uniform(), pack=True), observable, 40, 64, 1, calibration=0
    )
    circuits = batch.circuits()
    found = batch.estimate(StatevectorSampler(seed=np.random.default_rng(1)).run(circuits, shots=64).result())
    assert abs(found.value - Statevector(circuit).expectation_value(observable).real) < 4 * found.stderr < 0.2
    return circuits


def names(circuits):
    return {name for circuit in circuits for name in circuit.count_ops()} - {"barrier", "measure"}


@pytest.mark.parametrize(
    "gates",
    ["rx ry rz rxx", "rx ry rxx", "rx rz cx", "h rz cx", "p sx cx", "rz sx iswap", "u1 u2 u3 cx"],
)
def test_the_gate_set_is_kept(gates):
    circuit = transpile(logical(), basis_gates=gates.split(), optimization_level=1)
    assert names(checked_circuits(circuit)) <= set(gates.split())


def test_ry_and_rz_are_kept():
    circuit = Optimize1qGatesDecomposition(["ry", "rz"])(logical())
    assert names(checked_circuits(circuit)) == {"ry", "rz", "cx"}


def test_rx_stays_at_a_quarter_turn_if_the_circuit_has_no_other():
    circuit = QuantumCircuit(2)
    circuit.rx(np.pi / 2, [0, 1]), circuit.rz(0.4, 0), circuit.rx(-np.pi / 2, 0), circuit.cz(0, 1)
    made = checked_circuits(circuit)
    assert names(made) == {"rx", "rz", "cz"}
    assert {step.params[0] for instance in made for step in instance.data if step.name == "rx"} == {np.pi / 2}


def test_a_vendors_own_gates_are_not_kept_and_a_warning_says_so(tmp_path):
    circuit = QuantumCircuit(2)
    circuit.append(gpi2(0.1), [0]), circuit.append(ms(0, 0), [0, 1]), circuit.append(gpi2(0.3), [1])
    with pytest.warns(cv4q.ReliabilityWarning, match="gates that yours has not: rz, sx. .*transpile"):
        assert names(checked_circuits(circuit)) == {"ms", "rz", "sx"}
    pec = cv4q.PEC(circuit, cv4q.Noise.uniform())
    with pytest.warns(cv4q.ReliabilityWarning, match="yours has not: h"):
        pec.circuits(pec.qpd.sample(1), "x")
    cv4q.Batch(pec, "Z0", 4).save(tmp_path / "batch.nc")
    with pytest.warns(cv4q.ReliabilityWarning, match="yours has not: rz, sx, unitary"):
        cv4q.Batch.load(tmp_path / "batch.nc").sampler_pubs()


def test_a_rotation_that_is_decomposed_into_cnots_is_told():
    circuit = transpile(logical(), basis_gates=["rx", "ry", "rz", "rxx"], optimization_level=1)
    circuit.rxx(0.3, 0, 1)
    with pytest.warns(cv4q.ReliabilityWarning, match="yours has not: cx"):
        assert names(checked_circuits(circuit)) == {"rx", "rz", "rxx", "cx"}


def test_a_circuit_that_was_never_transpiled_gets_no_such_warning():
    circuit = QuantumCircuit(3)
    circuit.x(1)
    circuit.append(PauliEvolutionGate(SparsePauliOp(["ZZI", "IZZ", "ZZZ"]), 0.25), [0, 1, 2])
    assert "cx" in names(cv4q.Batch(cv4q.PEC(circuit, cv4q.Noise.uniform(), pack=True), "Z0", 4).circuits())
