"""A batch's jobs for any sampler. cv4q twirls them itself, by the angles of a template's dressings."""

from collections.abc import Iterable

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from cv4q.arrays import Floats, Integers
from cv4q.batch.items import Item
from cv4q.batch.stages import Dressing, move_before, operation
from cv4q.batch.templates import Templates
from cv4q.quantum.circuits.layered import Gate
from cv4q.quantum.paulis.cliffords import images
from cv4q.quantum.shots.bits import unpack
from cv4q.quantum.shots.tags import KEY

Pub = tuple[QuantumCircuit, Floats, int]

_MAX_ANGLES = 2**28  # of one job


def sampler_pubs(templates: Templates, job: int) -> list[Pub]:
    record, pubs = templates.record, []
    runs, dressings = (
        record.runs(job),
        sum(len(stage.dressings) for stage in templates.stages(record.items[0])),
    )
    if 3 * runs * dressings > _MAX_ANGLES:
        raise ValueError(
            f"Job {job} would need {24 * runs * dressings / 2**30:,.0f} GiB of angles. Make the batch with "
            f"job_shots={_MAX_ANGLES // (3 * dressings) * record.shots:_} or fewer."
        )
    for item in record.jobs[job]:
        circuit, angles = _twirled(templates, item)
        circuit.metadata = _tag(record.identity, job, item.runs.start)
        pubs.append((circuit, angles, record.shots))
    return pubs


def bound_circuits(templates: Templates, job: int) -> list[QuantumCircuit]:
    pubs = sampler_pubs(templates, job)
    circuits = [template.assign_parameters(row) for template, angles, _ in pubs for row in angles]
    for run, circuit in enumerate(circuits):
        circuit.metadata = _tag(templates.record.identity, job, run)
    return circuits


def _tag(identity: str, job: int, run: int) -> dict[str, dict[str, int | str]]:
    return {KEY: {"batch": identity, "job": job, "run": run}}


def _twirled(templates: Templates, item: Item) -> tuple[QuantumCircuit, Floats]:
    record, used = templates.record, templates.circuit.used
    writer, (*layers, last) = _Writer(templates, item), templates.stages(item)
    none = np.zeros_like(writer.pending)
    inserted = templates.insertions(item)
    for number, stage in enumerate(layers):
        parts = unpack(item.twirls[:, number], len(used)).view(np.uint8)
        after = none.copy()
        after[used] = (parts[:, 0] | parts[:, 1] << 1).T
        move_before(stage.pairs, before := after.copy())
        writer.wait(stage.waits)
        writer.dress(map(stage.dressing, stage.dressings), before ^ inserted[number])
        writer.circuit.barrier(used)
        for gate in (*stage.pairs, *stage.delays):
            writer.circuit.append(operation(gate), gate.qubits, copy=False)
        writer.circuit.barrier(used)
        writer.pending = after

    flips = none.copy()
    flips[record.measured] = unpack(item.flips, len(record.measured)).T
    writer.wait(last.waits)
    writer.pending ^= inserted[-1]
    writer.dress(map(last.dressing, last.dressings), flips)
    writer.circuit.barrier(list(last.dressings))
    writer.circuit.measure(record.measured, writer.circuit.clbits)
    return writer.circuit, np.concatenate(writer.angles, axis=1)


class _Writer:
    """Writes a template, and each run's angles."""

    def __init__(self, templates: Templates, item: Item) -> None:
        self.circuit = templates.empty()
        self.pending = np.zeros((self.circuit.num_qubits, item.size), np.uint8)  # twirls not yet undone
        self.angles: list[Floats] = []  # each [run, parameter]
        self._form, self._is_check = templates.dressing_form, item.is_check
        self._parameters = ParameterVector("angle")

    def wait(self, waits: list[Gate | Dressing]) -> None:
        for step in waits:
            if isinstance(step, Dressing):
                self.dress([step], np.zeros_like(self.pending))
                continue
            self.circuit.append(operation(step), step.qubits, copy=False)
            if not step.unit:
                self.pending[step.qubits[0]] = images(step.matrix)[self.pending[step.qubits[0]]]

    def dress(self, dressings: Iterable[Dressing], then: Integers) -> None:
        """On each qubit: undo the twirl, apply the dressing, then the Pauli `then[qubit, run]`."""
        for dressing in dressings:
            qubit = dressing.qubit
            self.angles.append(self._form.angles(dressing, then[qubit], self.pending[qubit], self._is_check))
            self.pending[qubit] = 0
            for gate in self._form.gates(self._parameters):
                self.circuit.append(gate, [qubit], copy=False)
