"""Aer and Qulacs on one instance. Each function builds the peer's circuit and returns the call to time."""

import numpy as np
from qiskit_aer import AerSimulator

from cv4q.public import inner
from cv4q.quantum.engines.aer import lindblad_error, local_channels
from cv4q.quantum.instances import instance_circuits
from cv4q.quantum.noise.model import Channel


def instance_circuit(pec, row, basis, noise):
    return next(
        instance_circuits(
            inner(pec).circuit, inner(pec).channels, [row], basis.upper() * inner(pec).circuit.qubits, noise
        )
    )


def _aer(pec, row, basis, shots, noise, **options):
    circuit, backend = (
        instance_circuit(pec, row, basis, noise),
        AerSimulator(max_parallel_threads=1, **options),
    )

    def run():
        counts = backend.run(circuit, shots=shots, seed_simulator=1).result().data()["counts"]
        return np.repeat([int(key, 16) for key in counts], list(counts.values()))

    return run


def aer_settings(pec, row, basis, shots):
    """Shot branching is left out: with PauliLindbladError it samples a wrong distribution."""
    qubits = inner(pec).circuit.qubits
    whole = [lindblad_error(channel, qubits) for channel in inner(pec).channels]
    settings = {
        f"statevector, {precision}, fusion {fusion}": _aer(
            pec, row, basis, shots, whole, method="statevector", precision=precision, fusion_enable=fusion
        )
        for precision in ("single", "double")
        for fusion in ((False, True) if qubits >= 14 else (False,))
    }
    if qubits <= 10:
        local = [local_channels(channel) for channel in inner(pec).channels]
        settings["density matrix"] = _aer(pec, row, basis, shots, local, method="density_matrix")
    return settings


def _qulacs(pec, row, basis, shots, noise):
    import qulacs

    source = instance_circuit(pec, row, basis, noise)
    circuit = qulacs.QuantumCircuit(source.num_qubits)
    for instruction in source.data:
        name, qubits = instruction.name, [source.find_bit(qubit).index for qubit in instruction.qubits]
        if name == "quantum_channel":
            error = instruction.operation._quantum_error
            paulis = [_qulacs_pauli(term, qubits) for term in error.circuits]
            order = np.argsort(error.probabilities)[::-1]
            gate = qulacs.gate.Probabilistic(
                [error.probabilities[i] for i in order], [paulis[i] for i in order]
            )
        elif name in ("rx", "rz"):
            gate = getattr(qulacs.gate, f"Rot{name[1].upper()}")(*qubits, instruction.params[0])
        elif name in ("cx", "cz", "x", "y", "z", "h", "sdg"):
            gate = getattr(qulacs.gate, {"cx": "CNOT", "sdg": "Sdag"}.get(name, name.upper()))(*qubits)
        elif name in ("barrier", "measure"):
            continue
        else:
            gate = qulacs.gate.DenseMatrix(qubits, instruction.operation.to_matrix())
        circuit.add_gate(gate)
    simulator = qulacs.NoiseSimulator(circuit, qulacs.QuantumState(source.num_qubits))
    return lambda: np.array(simulator.execute(shots))


def pauli_label(term):
    """The Pauli of one of an Aer error's circuits, in Qiskit's order."""
    (instruction,) = term.data
    return instruction.params[0] if instruction.name == "pauli" else instruction.name.upper()[0]


def _qulacs_pauli(term, qubits):
    import qulacs

    factors = [
        (qubit, "IXYZ".index(letter))
        for qubit, letter in zip(qubits, pauli_label(term)[::-1], strict=True)
        if letter != "I"
    ]
    return (
        qulacs.gate.Pauli(*map(list, zip(*factors, strict=True)))
        if factors
        else qulacs.gate.Identity(qubits[0])
    )


def qulacs_settings(pec, row, basis, shots):
    def one_by_one(channel):
        terms = zip(channel.paulis, channel.rates, strict=True)
        return [piece for pauli, rate in terms for piece in local_channels(Channel((pauli,), (rate,)))]

    return {
        name: _qulacs(pec, row, basis, shots, [split(channel) for channel in inner(pec).channels])
        for name, split in (("a gate per edge", local_channels), ("a gate per generator", one_by_one))
    }
