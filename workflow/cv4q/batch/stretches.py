"""Delays whose duration is a stretch. JSON cannot hold those, so a batch carries them as a QPY file."""

import io
from dataclasses import replace

from qiskit import QuantumCircuit, qpy
from qiskit.circuit.classical import expr

from cv4q.batch.batch_data import BatchData
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit

_NAME = "stretches.qpy"


def stretched(circuit: LayeredCircuit) -> list[Gate]:
    return [gate for gate in circuit.delays() if gate.unit == "expr"]


def attachments(circuit: LayeredCircuit) -> dict[str, bytes]:
    """For the record of a circuit that came from Qiskit."""
    holder, delays = QuantumCircuit(1), [gate.operation for gate in stretched(circuit)]
    for stretch in dict.fromkeys(name for delay in delays for name in expr.iter_identifiers(delay.duration)):
        holder.add_stretch(stretch)
    for delay in delays:
        holder.append(delay, [0])
    qpy.dump(holder, content := io.BytesIO())
    return {_NAME: content.getvalue()} if delays else {}


def restored(batch_data: BatchData) -> LayeredCircuit:
    """The record's circuit, with an operation for each such delay."""
    circuit = batch_data.noisy_circuit.circuit
    if all(gate.operation for gate in stretched(circuit)):
        return circuit
    if _NAME not in batch_data.attachments:
        raise ValueError(
            "The circuit has delays whose duration is a stretch, and this batch does not hold them. Give "
            "them fixed durations, or make the batch with cv4q.Batch."
        )
    delays = iter(qpy.load(io.BytesIO(batch_data.attachments[_NAME]))[0].data)

    def filled(gate: Gate) -> Gate:
        return replace(gate, operation=next(delays).operation) if gate.unit == "expr" else gate

    steps = (
        replace(step, delays=tuple(map(filled, step.delays))) if isinstance(step, Layer) else filled(step)
        for step in circuit.steps
    )
    return replace(circuit, steps=tuple(steps))
