"""Prepares a batch's circuit for running, as far as a sampler and IBM's Executor need the same.

Each *item* of a job, which is one basis or the readout calibration, runs on one *template*: a circuit whose
angles vary from run to run. This module gives an item's stages (see `stages.py`) and PEC's insertions, from
which `for_sampler.py` and `for_executor.py` write that circuit.

A delay may have a Qiskit stretch as its duration. JSON cannot hold those, so a batch carries them as an
attached QPY file, which is written and read here.
"""

import io
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, qpy
from qiskit.circuit.classical import expr
from qiskit.transpiler import Target

from cv4q.arrays import Integers
from cv4q.batch.batch_data import BatchData
from cv4q.batch.items import Item, ItemRole
from cv4q.batch.stages import Stage, calibration_stage, inserted_paulis, with_basis, with_checks
from cv4q.batch.target_gates import DressingForm, runnable_stages
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit
from cv4q.quantum.instances import empty_circuit
from cv4q.quantum.shots.result_chunks import REGISTER

_STRETCHES_FILE = "stretches.qpy"


class Templates:
    """A circuit in the gates of the backend's `target`, or else in those that it came with."""

    def __init__(self, circuit: LayeredCircuit, measured: Sequence[int], target: Target | None) -> None:
        self.circuit, self.measured = circuit, measured
        self.dressing_form = DressingForm.of(circuit, target)

    def empty(self, *, stretches: bool = True) -> QuantumCircuit:
        """Return a circuit without gates, with the layout and a bit for each measured qubit."""
        circuit = empty_circuit(self.circuit, ClassicalRegister(len(self.measured), REGISTER))
        return circuit if stretches else circuit.copy_empty_like(vars_mode="drop")


class BatchTemplates(Templates):
    """The templates of a batch of instances, with their stages and their insertions."""

    def __init__(self, batch_data: BatchData, target: Target | None = None) -> None:
        super().__init__(_circuit_with_stretches(batch_data), batch_data.measured, target)
        self.batch_data = batch_data
        self._stages = runnable_stages(self.circuit, batch_data.measured, target)

    def are_for(self, batch_data: BatchData) -> bool:
        """Return whether these templates still serve the batch, which is so until it gains a round."""
        return self.batch_data.items is batch_data.items

    def stages(self, item: Item) -> list[Stage]:
        """Return an item's stages, with the turn into its basis and with its checks' Cliffords."""
        if item.role == ItemRole.CALIBRATION:
            return [calibration_stage(self.batch_data.measured)]
        stages = [*self._stages[:-1], with_basis(self._stages[-1], item.letters)]
        return with_checks(stages, item.check_gates) if len(item.check_gates) else stages

    def insertions(self, item: Item) -> Integers:
        """Return the codes [stage, qubit, run] of the Paulis that PEC inserts. A check has none."""
        if item.role == ItemRole.CALIBRATION:
            return np.zeros((1, self.circuit.qubits, item.size), np.uint8)
        of_instances = inserted_paulis(
            self.batch_data.noisy_circuit, self._stages, self.batch_data.k[item.rows]
        )
        codes = np.zeros((*of_instances.shape[:2], item.size), np.uint8)
        codes[..., ~item.is_check] = of_instances
        return codes


def stretched_delays(circuit: LayeredCircuit) -> list[Gate]:
    """Return the delays whose duration is a stretch."""
    return [gate for gate in circuit.delays() if gate.unit == "expr"]


def stretch_attachments(circuit: LayeredCircuit) -> dict[str, bytes]:
    """Return the attachments by which a batch keeps the stretches of a circuit that came from Qiskit."""
    delays = [gate.operation for gate in stretched_delays(circuit)]
    if not delays:
        return {}
    holder = QuantumCircuit(1)
    for delay in delays:
        for stretch in expr.iter_identifiers(delay.duration):
            if not holder.has_stretch(stretch):
                holder.add_stretch(stretch)
        holder.append(delay, [0])
    content = io.BytesIO()
    qpy.dump(holder, content)
    return {_STRETCHES_FILE: content.getvalue()}


def _circuit_with_stretches(batch_data: BatchData) -> LayeredCircuit:
    """Return the batch's circuit. If it came from a file, its stretched delays get their operations back."""
    circuit = batch_data.noisy_circuit.circuit
    if all(gate.operation for gate in stretched_delays(circuit)):
        return circuit
    if _STRETCHES_FILE not in batch_data.attachments:
        raise ValueError(
            "The circuit has delays whose duration is a stretch, and this batch does not hold them. Give "
            "them fixed durations, or make the batch with cv4q.Batch."
        )
    holder = qpy.load(io.BytesIO(batch_data.attachments[_STRETCHES_FILE]))[0]
    stored_delays = iter(holder.data)

    def with_operation(gate: Gate) -> Gate:
        return replace(gate, operation=next(stored_delays).operation) if gate.unit == "expr" else gate

    steps: list[Gate | Layer] = []
    for step in circuit.steps:
        if isinstance(step, Layer):
            steps.append(replace(step, delays=tuple(map(with_operation, step.delays))))
        else:
            steps.append(with_operation(step))
    return replace(circuit, steps=tuple(steps))
