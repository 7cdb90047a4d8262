"""PEC instances as Qiskit circuits."""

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
from cv4q.quantum.paulis.packed import CODES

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
    """A measured circuit per row of k. Barriers keep a transpiler from merging or moving the layers.

    Args:
        letters: The basis. A qubit whose letter is I is not measured, and its bit stays 0.
        noise: [layer type] what stands for the device's noise.
        known_gates: If given, gates outside it are written as matrices.
        noise_after: [layer type] whether `noise` follows its layer. Default: as in `channels`.
    """
    device = DeviceGates(circuit)
    if noise_after is None:
        noise_after = [channel.after for channel in channels]
    # The instances differ only at the places where Paulis are inserted, so they share the parts between.
    parts = [empty_circuit(circuit, ClassicalRegister(circuit.qubits, "meas"))]
    empty = parts[0].copy_empty_like(vars_mode="captures")  # only the first part declares the stretches

    def write(*gates: Gate) -> None:
        for gate in gates:
            for operation, qubits in device.written(gate, known_gates):
                parts[-1].append(operation, qubits, copy=False)

    def write_noise(number: int, after: bool) -> None:
        for instruction, qubits in noise[number] if noise and noise_after[number] == after else ():
            parts[-1].append(instruction, qubits, copy=False)

    types = iter(circuit.layer_types)
    for step in circuit.steps:
        if not isinstance(step, Layer):
            write(step)
            continue
        number = next(types)
        if not channels[number].after:
            parts.append(empty.copy_empty_like())
        parts[-1].barrier()
        write_noise(number, after=False)
        write(*step.gates, *step.delays)
        write_noise(number, after=True)
        parts[-1].barrier()
        if channels[number].after:
            parts.append(empty.copy_empty_like())
    turns = {letter: device.single(gates) for letter, gates in TO_Z_BASIS.items()}
    measured = [qubit for qubit, letter in enumerate(letters) if letter != "I"]
    for qubit in measured:
        for operation in turns[letters[qubit]]:
            parts[-1].append(operation, [qubit], copy=False)
    if measured:
        parts[-1].measure(measured, measured)

    paulis = {CODES[letter]: device.single(gates) for letter, gates in PAULIS.items()}
    for row in k:
        result, first_site = parts[0].copy(), 0
        for number, part in zip(circuit.layer_types, parts[1:], strict=True):
            sites = len(channels[number].paulis)
            for qubit, code in _inserted(channels[number], row[first_site : first_site + sites]).items():
                for operation in paulis.get(code, ()):
                    result.append(operation, [qubit], copy=False)
            first_site += sites
            result.compose(part, inplace=True, copy=False, inline_captures=True)
        yield result


def _inserted(channel: Channel, drawn: Integers) -> dict[int, int]:
    """The code of the product of the drawn Paulis, by qubit."""
    codes: dict[int, int] = {}
    for site in np.flatnonzero(drawn):
        for qubit, letter in channel.paulis[site]:
            codes[qubit] = codes.get(qubit, 0) ^ CODES[letter]
    return codes


def empty_circuit(circuit: LayeredCircuit, register: ClassicalRegister) -> QuantumCircuit:
    """With the circuit's qubits, its layout and the stretches of its delays."""
    result = QuantumCircuit(QuantumRegister(circuit.qubits, "q"), register)
    stretched = (gate for gate in circuit.delays() if gate.unit == "expr")
    durations = (gate.operation.duration for gate in stretched if gate.operation)
    for stretch in dict.fromkeys(name for duration in durations for name in expr.iter_identifiers(duration)):
        result.add_stretch(stretch)
    if circuit.layout:
        # Qiskit has no public way to give a circuit a layout.
        result._layout = circuit.layout.source or _layout(circuit.layout, result)  # noqa: SLF001
    return result


def _layout(placement: Placement, circuit: QuantumCircuit) -> TranspileLayout:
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
