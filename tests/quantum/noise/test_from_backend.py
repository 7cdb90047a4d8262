"""`Noise.from_backend`, against Qiskit's fidelities and Aer's model of decay."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import CZGate, SXGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import PTM, SparsePauliOp, SuperOp, average_gate_fidelity
from qiskit.transpiler import InstructionProperties, QubitProperties, Target
from qiskit_aer.noise import thermal_relaxation_error

import cv4q
from cv4q.public import inner


def target(sx=0.0, errors=(0.02, 0.05)):
    found = Target(num_qubits=4, qubit_properties=[QubitProperties(t1=1e-4, t2=6e-5)] * 4)
    pairs = zip([(0, 1), (1, 2)], errors, strict=True)
    found.add_instruction(CZGate(), {pair: InstructionProperties(5e-7, error) for pair, error in pairs})
    found.add_instruction(SXGate(), {(qubit,): InstructionProperties(0, sx) for qubit in range(4)})
    return found


def first_layer(device, qubits):
    """Its noise on these qubits, as a channel."""
    circuit = QuantumCircuit(4)
    circuit.cx(1, 0)
    circuit.cz(1, 2)
    channel = inner(cv4q.PEC(circuit, cv4q.Noise.from_backend(device))).channels[0]
    assert {qubit for pauli in channel.paulis for qubit, _ in pauli} == {0, 1, 2}
    total = same = SuperOp(np.eye(4 ** len(qubits)))
    for pauli, p in zip(channel.paulis, channel.probabilities, strict=True):
        if pauli[0][0] in qubits:
            error = SparsePauliOp("".join(dict(pauli).get(qubit, "I") for qubit in qubits)).to_operator()
            total = total.compose((1 - p) * same + p * SuperOp(error))
    return total


def test_a_gate_has_its_reported_error():
    assert 1 - average_gate_fidelity(first_layer(target(), [0, 1])) == pytest.approx(0.02)


def test_a_waiting_qubit_decays_and_suffers_two_pulses():
    decay = PTM(thermal_relaxation_error(1e-4, 6e-5, 5e-7).to_quantumchannel()).data.diagonal()
    found = PTM(first_layer(target(sx=0.001), [2])).data.diagonal()
    assert found == pytest.approx(decay * np.r_[1, [0.998**2] * 3])


def test_it_plans_a_transpiled_circuit():
    backend = GenericBackendV2(8, coupling_map=[[q, q + 1] for q in range(7)], seed=1)
    circuit = transpile(cv4q.ising(4, 2), backend, seed_transpiler=1)
    noise, observable = cv4q.Noise.from_backend(backend), SparsePauliOp("ZZII").apply_layout(circuit.layout)
    plan = cv4q.plan(cv4q.PEC(circuit, noise, pack=True), observable)
    assert 1e3 < plan.instances * plan.shots < 1e5 and "planning only" in repr(noise)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("ibm_fez", "BackendV2 or its Target, not str"),
        (target(errors=(None, None)), "reports no error"),
        (target(errors=(0.01, None)), "no two-qubit gate on the qubits of cz 1 2"),
        (target(errors=(0.01, 1)), "cz 1 2, so that gate is out of order"),
    ],
)
def test_refusals(device, message):
    with pytest.raises(ValueError, match=message):
        first_layer(device, [0, 1])


def test_circuits_for_a_device_come_with_a_warning():
    circuit = QuantumCircuit(4)
    circuit.cz(0, 1)
    pec = cv4q.PEC(circuit, cv4q.Noise.from_backend(target()))
    for make in (lambda: pec.circuits(pec.qpd.sample(4, seed=1)), lambda: cv4q.Batch(pec, "Z0", 4)):
        with pytest.warns(cv4q.ReliabilityWarning, match="too rough to cancel with"):
            make()
