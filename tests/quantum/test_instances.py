"""A circuit for a device gives instances for that device, also after it has been stored as JSON."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap

import cv4q
from cv4q.public import inner
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.encoding import decode_circuit, decode_noise, encode_circuit, encode_noise
from cv4q.quantum.instances import instance_circuits
from cv4q.quantum.noisy_circuit import NoisyCircuit

pytestmark = pytest.mark.filterwarnings("ignore:The layers follow the order")


def ring():
    circuit = QuantumCircuit(3)
    circuit.u(0.3, 0.5, 0.7, range(3))
    for pair in ((0, 1), (1, 2), (0, 2)):
        circuit.rzz(0.3, *pair)
    circuit.ry(0.2, 1)
    circuit.cz(0, 1)
    return circuit


def unitary(instance):
    return Operator(instance.remove_final_measurements(inplace=False))


def stored(pec):
    noisy_circuit = inner(pec)
    text = json.dumps(
        [
            encode_circuit(LayeredCircuit(noisy_circuit.circuit.qubits, ()), noisy_circuit.circuit),
            encode_noise(noisy_circuit.channels),
        ]
    )
    circuit, noise = json.loads(text)
    return NoisyCircuit(decode_circuit(circuit, 1), decode_noise(noise))


@pytest.mark.parametrize(
    "gates", ["cz rz sx x", "ecr rz sx x", "cx rz sx x", "cz rzz rx rz sx x", "cz rx rz", "cz r", "cx u"]
)
def test_instances_stay_in_the_devices_gates(gates):
    native = transpile(ring(), basis_gates=gates.split(), optimization_level=1)
    pec = cv4q.PEC(native, cv4q.Noise.uniform(0.1, 0.1))
    k = pec.qpd.sample(3, seed=1)
    # An identity by another name makes the circuit no device's.
    foreign = native.copy()
    foreign.p(0, 0)
    for instance, plain in zip(
        pec.circuits(k, "xyz"), cv4q.PEC(foreign, cv4q.Noise.uniform()).circuits(k, "xyz"), strict=True
    ):
        assert set(instance.count_ops()) <= {*gates.split(), "barrier", "measure"}
        assert "h" in plain.count_ops()
        assert unitary(instance).equiv(unitary(plain))


def test_a_rotation_is_decomposed_into_ecr_where_the_device_has_that():
    circuit = QuantumCircuit(2)
    circuit.ecr(0, 1), circuit.rzz(0.3, 0, 1)
    (instance,) = cv4q.PEC(circuit, [{}, {}]).circuits(np.zeros((1, 0)))
    assert set(instance.count_ops()) <= {"ecr", "rz", "sx", "x", "barrier", "measure"}
    assert unitary(instance).equiv(Operator(circuit))


def delays(circuit):
    items = (item for item in circuit.data if item.name == "delay")
    return sorted(
        (circuit.find_bit(i.qubits[0]).index, i.operation.duration, i.operation.unit) for i in items
    )


def test_a_scheduled_circuit_keeps_its_layout_but_not_its_padding():
    backend = GenericBackendV2(5, ["cz", "rz", "sx", "x"], coupling_map=CouplingMap.from_line(5), seed=1)
    native = transpile(ring(), backend, initial_layout=[3, 2, 1], scheduling_method="alap", seed_transpiler=1)
    assert native.layout.final_index_layout() != [3, 2, 1]
    pec = cv4q.PEC(native, cv4q.Noise({"cz 1 2": {"Y1": 0.5}, "cz 2 3": {"X0": 0.5}}, "after"))
    assert inner(pec).circuit.used == [1, 2, 3]
    k, again = pec.qpd.sample(1, seed=1), stored(pec)
    (instance,), (rebuilt,) = (
        pec.circuits(k, "y"),
        instance_circuits(again.circuit, again.channels, k, "Y" * 5),
    )
    assert delays(instance) == [] != delays(native)
    assert instance.layout == native.layout
    assert instance.data == rebuilt.data
    assert rebuilt.layout.final_index_layout() == native.layout.final_index_layout()
    assert rebuilt.layout.initial_index_layout() == native.layout.initial_index_layout()


def test_a_qubit_that_waits_for_a_layer_does_so_between_its_barriers():
    circuit = QuantumCircuit(3)
    circuit.barrier(), circuit.cz(0, 1), circuit.delay(68, 2, "ns"), circuit.barrier()
    circuit.delay(circuit.add_stretch("pause"), 0), circuit.x(0), circuit.cz(0, 1)
    pec = cv4q.PEC(circuit, [{}])
    (instance,) = pec.circuits(np.zeros((1, 0)))
    assert [item.name for item in instance.data[:6]] == ["barrier", "cz", "delay", "barrier", "delay", "x"]
    assert [stretch.name for stretch in instance.iter_stretches()] == ["pause"]
    assert stored(pec).circuit.steps[0].delays[0].unit == "ns"
    assert (pec.simulate(np.zeros((1, 0)), shots=4, engine="aer") == 1).all()


def test_a_named_rotation_survives_json():
    pec = cv4q.PEC(
        ring(),
        cv4q.Noise({name: {"X0": 0.1} for name in ("rzz 0 1", "rzz 1 2", "rzz 2 0", "cz 0 1")}, "after"),
    )
    again, noisy_circuit = stored(pec), inner(pec)
    for name in ("rotations", "angles", "layer_frames"):
        np.testing.assert_array_equal(getattr(again.program, name), getattr(noisy_circuit.program, name))
    np.testing.assert_array_equal(again.sites.positions, noisy_circuit.sites.positions)


def test_a_qubit_with_the_letter_i_is_not_measured():
    noisy_circuit = inner(cv4q.PEC(QuantumCircuit(3), []))
    (instance,) = instance_circuits(noisy_circuit.circuit, [], np.zeros((1, 0)), "ZIZ")
    assert [(item.qubits, item.clbits) for item in instance.data] == [
        ((instance.qubits[n],), (instance.clbits[n],)) for n in (0, 2)
    ]
