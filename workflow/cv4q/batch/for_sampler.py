"""Writes a batch's jobs as PUBs for any sampler. cv4q twirls them itself.

A PUB's circuit is a *template*, in which each *dressing* (the single-qubit gate before a layer) has free
angles. Those angles take up the circuit's own gates, the basis, the twirls and PEC's insertions. A *run* is
one row of them. Paulis are held as codes, as in `stages.py`.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, ParameterVector

from cv4q.arrays import Floats, Integers, row_blocks
from cv4q.batch.items import Item
from cv4q.batch.limits import MAX_ANGLES, angles_of_a_run
from cv4q.batch.stages import Dressing, Stage, move_before, runnable_operation
from cv4q.batch.target_gates import DressingForm
from cv4q.batch.templates import BatchTemplates, Templates
from cv4q.quantum.circuits.layered import Gate
from cv4q.quantum.paulis.cliffords import CLIFFORDS, pauli_images
from cv4q.quantum.shots.bits import unpack
from cv4q.store.tagging import Pub, tag_pubs


def sampler_pubs(templates: BatchTemplates, job: int) -> list[Pub]:
    """Return a job's tagged PUBs: one for each basis, and then one for the readout calibration."""
    batch_data = templates.batch_data
    angles_per_run = angles_of_a_run(batch_data.noisy_circuit.circuit, len(batch_data.measured))
    all_angles = batch_data.runs(job) * angles_per_run
    if all_angles > MAX_ANGLES:
        raise ValueError(
            f"Job {job} would need {8 * all_angles / 2**30:,.0f} GiB of angles. Make the batch with "
            f"job_shots={MAX_ANGLES // angles_per_run * batch_data.shots:_} or fewer."
        )
    pubs = [
        twirled_pub(templates, item, templates.stages(item), templates.insertions(item), batch_data.shots)
        for item in batch_data.jobs[job]
    ]
    tag_pubs(pubs, batch_data, job)
    return pubs


def twirled_pub(
    templates: Templates, item: Item, stages: Sequence[Stage], insertions: Integers, shots: int
) -> Pub:
    """Return an item's runs as a PUB without a tag. `insertions` are codes [stage, qubit, run]."""
    return _template(templates, stages), _angles(templates, item, stages, insertions), shots


@dataclass(frozen=True)
class _Outline:
    """What a template is written from. Outlines with equal keys give the same circuit."""

    key: Hashable
    empty: QuantumCircuit = field(compare=False)
    stages: Sequence[Stage] = field(compare=False)
    form: DressingForm = field(compare=False)
    measured: Sequence[int] = field(compare=False)


def _template(templates: Templates, stages: Sequence[Stage]) -> QuantumCircuit:
    """Return a new circuit with the batch's layout. Its parameters are in the order of the dressings."""
    form, measured = templates.dressing_form, templates.measured
    pulse_name = form.pulse.name if form.pulse else None
    key = templates.circuit.qubits, form.basis, pulse_name, tuple(measured), tuple(map(_stage_key, stages))
    shared_circuit = _write_template(_Outline(key, templates.empty(), stages, form, measured))
    return templates.empty(stretches=False).compose(shared_circuit, copy=False)


def _stage_key(stage: Stage) -> Hashable:
    """Return all of a stage that shows in a template. Of a dressing, that is only its qubit."""
    waits = tuple(step.qubit if isinstance(step, Dressing) else _gate_key(step) for step in stage.waits)
    layer = tuple(_gate_key(gate) for gate in (*stage.pairs, *stage.delays))
    return waits, tuple(stage.dressings), layer


def _gate_key(gate: Gate) -> Hashable:
    stretch = repr(gate.operation.duration) if gate.unit == "expr" else ""
    return gate.name, gate.angles, gate.qubits, gate.unit, stretch, gate.matrix.tobytes()


@lru_cache(maxsize=8)
def _write_template(outline: _Outline) -> QuantumCircuit:
    """Write a template. It depends on no angle, basis or twirl, so a cached one serves a whole sweep."""
    circuit, stages, form = outline.empty, outline.stages, outline.form
    steps_before_layers = [[*stage.waits, *stage.all_dressings()] for stage in stages]
    dressings = sum(isinstance(step, Dressing) for steps in steps_before_layers for step in steps)
    parameters = iter(ParameterVector("angle", dressings * form.parameters))

    qubits = list(circuit.qubits)

    def append(step: Gate | Dressing) -> None:
        if isinstance(step, Gate):
            circuit.append(runnable_operation(step), step.qubits, copy=False)
        else:
            for gate in form.gates(parameters):
                # Qiskit documents this method as its fast way, which skips the checks of `append`.
                circuit._append(CircuitInstruction(gate, (qubits[step.qubit],)))  # noqa: SLF001

    for stage, steps in zip(stages, steps_before_layers, strict=True):
        for step in steps:
            append(step)
        circuit.barrier(list(stage.dressings))
        if stage is not stages[-1]:
            for gate in (*stage.pairs, *stage.delays):
                append(gate)
            circuit.barrier(list(stage.dressings))
    circuit.measure(outline.measured, circuit.clbits)
    return circuit


def _angles(templates: Templates, item: Item, stages: Sequence[Stage], insertions: Integers) -> Floats:
    """Return the values of the template's parameters, [run, parameter]."""
    used, measured = templates.circuit.used, templates.measured
    twirler = _Twirler(templates, item)
    *layer_stages, last = stages
    for number, stage in enumerate(layer_stages):
        bits = unpack(item.twirls[:, number], len(used)).view(np.uint8)  # [run, X or Z part, qubit]
        after_layer = np.zeros_like(twirler.pending)
        after_layer[used] = (bits[:, 0] | bits[:, 1] << 1).T
        before_layer = after_layer.copy()
        move_before(stage.pairs, before_layer)
        twirler.wait(stage.waits)
        twirler.dress(stage.all_dressings(), then=before_layer ^ insertions[number])
        twirler.pending = after_layer

    flips = np.zeros_like(twirler.pending)
    flips[measured] = unpack(item.flips, len(measured)).T  # 1 is the code of X
    twirler.wait(last.waits)
    twirler.pending ^= insertions[-1]
    twirler.dress(last.all_dressings(), then=flips)
    return twirler.angles()


class _Twirler:
    """Works out the angles of an item's runs, dressing by dressing."""

    def __init__(self, templates: Templates, item: Item) -> None:
        # [qubit, run] the Paulis that the next dressing on each qubit has to undo
        self.pending = np.zeros((templates.circuit.qubits, item.size), np.uint8)
        self._matrices: dict[bytes, int] = {}  # the number of each in `DressingForm.angle_table`
        self._rows: list[Integers] = []  # [dressing, run] of that table, for each group of dressings so far
        self._form = templates.dressing_form
        self._checks = np.flatnonzero(item.is_check)

    def wait(self, waits: list[Gate | Dressing]) -> None:
        """Carry the pending Paulis through a stage's waits. A dressing among those undoes them."""
        for step in waits:
            if isinstance(step, Dressing):
                self.dress([step], then=np.zeros_like(self.pending))
            elif not step.unit:  # a Clifford gate; a delay changes nothing
                qubit = step.qubits[0]
                self.pending[qubit] = pauli_images(step.matrix)[self.pending[qubit]]

    def dress(self, dressings: Sequence[Dressing], then: Integers) -> None:
        """Add dressings on distinct qubits, each between the pending Pauli and `then[qubit, run]`."""
        numbers = np.empty((len(dressings), self.pending.shape[1]), np.int32)
        for row, dressing in zip(numbers, dressings, strict=True):
            matrix = dressing.matrix.astype(complex).tobytes()
            row[:] = self._matrices.setdefault(matrix, len(CLIFFORDS) + len(self._matrices))
            if dressing.cliffords is not None:
                row[self._checks] = dressing.cliffords
        qubits = [dressing.qubit for dressing in dressings]
        self._rows.append(16 * numbers + (4 * then[qubits] + self.pending[qubits]))
        self.pending[qubits] = 0

    def angles(self) -> Floats:
        """Return the angles of all dressings, [run, parameter]."""
        table = self._form.angle_table(list(self._matrices)).reshape(-1, self._form.parameters)
        rows = np.concatenate(self._rows).T
        angles = np.empty((*rows.shape, self._form.parameters))
        for runs in row_blocks(len(rows), 4 * rows.shape[1]):
            table.take(rows[runs], axis=0, out=angles[runs], mode="clip")  # the default mode would copy `out`
        return angles.reshape(len(rows), -1)
