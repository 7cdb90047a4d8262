"""`Noise.from_backend`, against Qiskit's fidelities and Aer's model of decay."""

import warnings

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
    pairs = zip([(0, 1), (1, 2)], errors, strict=False)
    found.add_instruction(CZGate(), {pair: InstructionProperties(5e-7, error) for pair, error in pairs})
    found.add_instruction(SXGate(), {(qubit,): InstructionProperties(0, sx) for qubit in range(4)})
    return found


def first_layer(device, qubits):
    """Return the first layer's noise on these qubits, as a channel."""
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
        (target(errors=(0.01,)), "no two-qubit gate on the qubits of cz 1 2"),
        (target(errors=(np.nan, np.nan)), "reports no error"),
        (target(sx=1), "sx 0, so that gate is out of order"),
        (target(errors=(0.01, 1)), "cz 1 2, so that gate is out of order"),
    ],
)
def test_refusals(device, message):
    with pytest.raises(ValueError, match=message):
        first_layer(device, [0, 1])


def chain(cz, sx=(1e-4, 2e-4, 6e-4, 3e-4), t1=(1e-4, 2e-4, 6e-4, 3e-4)):
    """Return a target of four qubits, where `cz` gives each pair's (duration, error) or None."""
    lives = [QubitProperties() if t is None else QubitProperties(t1=t, t2=6e-5) for t in t1]
    found = Target(num_qubits=4, qubit_properties=lives or None)
    pairs = {pair: entry and InstructionProperties(*entry) for pair, entry in cz.items()}
    found.add_instruction(CZGate(), pairs)
    if sx:
        found.add_instruction(SXGate(), {(q,): InstructionProperties(0, e) for q, e in enumerate(sx)})
    return found


def rates(device):
    circuit = QuantumCircuit(4)
    circuit.cz([0, 1], [1, 2])
    return [channel.rates for channel in inner(cv4q.PEC(circuit, cv4q.Noise.from_backend(device))).channels]


OTHERS = {(1, 2): (1e-7, 0.01), (2, 3): (3e-7, 0.03), (0, 3): (8e-7, 0.08), (0, 2): (None, 1)}
WHOLE = OTHERS | {(0, 1): (3e-7, 0.03)}  # the medians of the others that work


@pytest.mark.parametrize(
    ("lacking", "whole", "message"),
    [
        (chain(OTHERS | {(0, 1): (3e-7, None)}), chain(WHOLE), r"no error \(the median, 0.03, .* for cz 0 1"),
        (chain(OTHERS | {(0, 1): (3e-7, np.nan)}), chain(WHOLE), "no error .* for cz 0 1"),
        (chain(OTHERS | {(0, 1): (None, 0.03)}), chain(WHOLE), "no duration .* for cz 0 1"),
        (chain(OTHERS | {(0, 1): None}), chain(WHOLE), "no error .*; no duration"),
        (chain(WHOLE, sx=(None, 2e-4, 6e-4, 1e-4)), chain(WHOLE, sx=(2e-4, 2e-4, 6e-4, 1e-4)), "for qubit 0"),
        (chain(WHOLE, sx=()), chain(WHOLE, sx=[0] * 4), r"no single-qubit error \(left out\)"),
        (chain(WHOLE, t1=(None, 2e-4, 6e-4, 1e-4)), chain(WHOLE, t1=(2e-4, 2e-4, 6e-4, 1e-4)), "no T1 .*T2"),
        (chain(WHOLE, t1=(np.nan, 2e-4, 6e-4, 1e-4)), chain(WHOLE, t1=(2e-4, 2e-4, 6e-4, 1e-4)), "no T1"),
        (
            chain(WHOLE, t1=()),
            chain({pair: (0, error) for pair, (_, error) in WHOLE.items()}),
            "T1 .left out",
        ),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_missing_figure_has_a_stated_stand_in(lacking, whole, message):
    with pytest.warns(UserWarning, match=message):
        found = rates(lacking)
    np.testing.assert_allclose(found, rates(whole))


@pytest.mark.filterwarnings("error")
def test_a_global_gate_and_the_other_direction_need_no_stand_in():
    expected = rates(chain({(0, 1): (3e-7, 0.03), (1, 2): (3e-7, 0.03)}))
    assert rates(chain({None: (3e-7, 0.03)})) == expected
    assert rates(chain({(0, 1): None, (1, 0): (3e-7, 0.03), (1, 2): (3e-7, 0.03), (2, 3): None})) == expected


def test_circuits_for_a_device_come_with_a_warning():
    circuit = QuantumCircuit(4)
    circuit.cz(0, 1)
    pec = cv4q.PEC(circuit, cv4q.Noise.from_backend(target()))
    for make in (lambda: pec.circuits(pec.qpd.sample(4, seed=1)), lambda: cv4q.Batch(pec, "Z0", 4, checks=0)):
        with pytest.warns(cv4q.ReliabilityWarning, match="too rough to cancel with"):
            make()
    with warnings.catch_warnings(action="error"):  # checks measure the model's error
        assert cv4q.Batch(pec, "Z0", 4).checks == 30
