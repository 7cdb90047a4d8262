"""Writes PEC instances as Qiskit circuits.

An instance is the circuit with Paulis inserted beside its noisy layers. A site is one noise generator in one
layer, and `k[instance, site]` is 1 where that generator's Pauli is inserted.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Instruction
from qiskit.circuit.classical import expr
from qiskit.transpiler import Layout, TranspileLayout

from cv4q.arrays import Integers
from cv4q.quantum.circuits.device_gates import PAULIS, TO_Z_BASIS, DeviceGates
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit, Placement
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.packed import PAULI_CODES

# Instructions that stand for one layer type's noise, each with its qubits.
NoiseInstructions = Sequence[tuple[Instruction, Sequence[int]]]


def instance_circuits(
    circuit: LayeredCircuit,
    channels: Sequence[Channel],
    k: Integers,
    letters: str,
    noise: Sequence[NoiseInstructions] | None = None,
    known_gates: set[str] | None = None,
    *,
    noise_after: Sequence[bool] | None = None,
) -> Iterator[QuantumCircuit]:
    """Yield a measured circuit per row of k. Barriers keep a transpiler from merging or moving the layers.

    Args:
        channels: [layer type] the noise that PEC inverts.
        letters: The basis. A qubit whose letter is I is not measured, and its bit stays 0.
        noise: [layer type] the instructions that stand for the device's noise.
        known_gates: If given, gates outside it are written as matrices.
        noise_after: [layer type] whether `noise` follows its layer. Default: as in `channels`.
    """
    device_gates = DeviceGates(circuit)
    if noise_after is None:
        noise_after = [channel.after for channel in channels]
    parts = _parts_between_insertions(circuit, channels, device_gates, noise, noise_after, known_gates)
    _append_measurement(parts[-1], letters, device_gates)

    pauli_gates = {
        PAULI_CODES[letter]: device_gates.write_sequence(gates) for letter, gates in PAULIS.items()
    }
    for row in k:
        instance, first_site = parts[0].copy(), 0
        for layer_type, part in zip(circuit.layer_types, parts[1:], strict=True):
            channel = channels[layer_type]
            stop_site = first_site + len(channel.paulis)
            for qubit, code in _inserted_paulis(channel, row[first_site:stop_site]).items():
                for operation in pauli_gates.get(code, ()):
                    instance.append(operation, [qubit], copy=False)
            instance.compose(part, inplace=True, copy=False, inline_captures=True)
            first_site = stop_site
        yield instance


def _parts_between_insertions(
    circuit: LayeredCircuit,
    channels: Sequence[Channel],
    device_gates: DeviceGates,
    noise: Sequence[NoiseInstructions] | None,
    noise_after: Sequence[bool],
    known_gates: set[str] | None,
) -> list[QuantumCircuit]:
    """Write the circuit, cut wherever a layer's Paulis are inserted. All instances share these parts."""
    parts = [empty_circuit(circuit, ClassicalRegister(circuit.qubits, "meas"))]
    empty = parts[0].copy_empty_like(vars_mode="captures")  # only the first part declares the stretches

    def write(*gates: Gate) -> None:
        for gate in gates:
            for operation, qubits in device_gates.write_gate(gate, known_gates):
                parts[-1].append(operation, qubits, copy=False)

    def write_noise(layer_type: int, *, after: bool) -> None:
        if noise and noise_after[layer_type] == after:
            for instruction, qubits in noise[layer_type]:
                parts[-1].append(instruction, qubits, copy=False)

    layer_types = iter(circuit.layer_types)
    for step in circuit.steps:
        if not isinstance(step, Layer):
            write(step)
            continue
        layer_type = next(layer_types)
        if not channels[layer_type].after:
            parts.append(empty.copy_empty_like())
        parts[-1].barrier()
        write_noise(layer_type, after=False)
        write(*step.gates, *step.delays)
        write_noise(layer_type, after=True)
        parts[-1].barrier()
        if channels[layer_type].after:
            parts.append(empty.copy_empty_like())
    return parts


def _append_measurement(part: QuantumCircuit, letters: str, device_gates: DeviceGates) -> None:
    basis_changes = {letter: device_gates.write_sequence(gates) for letter, gates in TO_Z_BASIS.items()}
    measured = [qubit for qubit, letter in enumerate(letters) if letter != "I"]
    for qubit in measured:
        for operation in basis_changes[letters[qubit]]:
            part.append(operation, [qubit], copy=False)
    if measured:
        part.measure(measured, measured)


def _inserted_paulis(channel: Channel, drawn: Integers) -> dict[int, int]:
    """Multiply the Paulis that `drawn[site]` picks from one layer. Return the product's code by qubit."""
    codes: dict[int, int] = {}
    for site in np.flatnonzero(drawn):
        for qubit, letter in channel.paulis[site]:
            codes[qubit] = codes.get(qubit, 0) ^ PAULI_CODES[letter]
    return codes


def empty_circuit(circuit: LayeredCircuit, register: ClassicalRegister) -> QuantumCircuit:
    """Return a circuit without gates that has this one's qubits, its layout and its delays' stretches."""
    result = QuantumCircuit(QuantumRegister(circuit.qubits, "q"), register)
    stretches: list[expr.Stretch] = []
    for delay in circuit.delays():
        if delay.unit == "expr" and delay.operation:
            stretches += expr.iter_identifiers(delay.operation.duration)
    for stretch in dict.fromkeys(stretches):
        result.add_stretch(stretch)
    if circuit.layout:
        # Qiskit has no public way to give a circuit a layout.
        result._layout = circuit.layout.source or _transpile_layout(circuit.layout, result)  # noqa: SLF001
    return result


def _transpile_layout(placement: Placement, circuit: QuantumCircuit) -> TranspileLayout:
    inputs, ancillas = placement.inputs, circuit.num_qubits - placement.inputs
    virtual = [*QuantumRegister(inputs, "q"), *QuantumRegister(ancillas, "ancilla")]
    moves = zip(placement.initial, placement.final, strict=True)
    return TranspileLayout(
        Layout(dict(zip(virtual, placement.initial, strict=True))),
        {qubit: number for number, qubit in enumerate(virtual)},
        Layout({circuit.qubits[start]: end for start, end in moves}),
        inputs,
        list(circuit.qubits),
    )
