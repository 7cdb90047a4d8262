"""Writes a batch's layers as samplomatic's boxes, for IBM's Executor and its noise learner.

samplomatic twirls each box, and merges the box's single-qubit gates into one *dressing* on each qubit. A
*stage* is a layer with the dressings before it (see `stages.py`). An *item* is the runs of one job in one
basis, or those of the readout calibration.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import count

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Annotation, BoxOp, CircuitInstruction, Instruction, Operation, Parameter, Qubit
from qiskit.circuit.classical import expr
from qiskit.circuit.library import RXGate, RZGate
from qiskit.synthesis import OneQubitEulerDecomposer

from cv4q.arrays import Floats, Integers
from cv4q.batch.items import Item
from cv4q.batch.stages import Dressing, Stage, runnable_operation, split_into_stages, untwirlable_error
from cv4q.batch.target_gates import DressingForm
from cv4q.batch.templates import BatchTemplates
from cv4q.quantum.circuits.device_gates import standard_operation
from cv4q.quantum.circuits.from_qiskit import is_clifford, typical_angles, unfold
from cv4q.quantum.circuits.layer_names import full_layer_name
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit, is_two_qubit_gate
from cv4q.quantum.circuits.waits import check_not_decoupled, wait_diagnostics
from cv4q.quantum.layering.fit import fit_layers
from cv4q.quantum.noise.public import Noise, as_model
from cv4q.quantum.shots.tags import KEY
from cv4q.statistics.diagnostics import Diagnostic

try:
    from qiskit_ibm_runtime import QuantumProgram
    from samplomatic import Tag, Twirl, build
except ImportError as error:
    raise ImportError(
        f"IBM's Executor and its boxes need qiskit-ibm-runtime 0.52 and samplomatic 0.21 or later ({error}). "
        "Install cv4q with the extra [ibm], or use Batch.sampler_pubs(), which needs neither."
    ) from None

_TWIRLED_BY_SAMPLOMATIC = ("cx", "cz", "ecr", "rzz")
# samplomatic treats all RZs of a box at once, whatever their angles, and likewise the RXs.
_ROTATIONS = DressingForm("ZXZ")


def learning_boxes(circuit: QuantumCircuit, pack: bool) -> tuple[list[CircuitInstruction], list[Diagnostic]]:
    """Return the boxes of a user's circuit for a noise learner, and what to know before they are learned."""
    is_unbound = isinstance(circuit, QuantumCircuit) and bool(circuit.num_parameters)
    if is_unbound:  # any values will do, since a two-qubit gate with a free angle is refused
        circuit = circuit.assign_parameters(typical_angles(circuit.num_parameters))
    unfolded = unfold(circuit)
    if not circuit.qregs:
        raise ValueError(
            "The circuit's qubits are in no register, as after OpenQASM 3's $0, $1, …, so it does not say "
            "how many qubits the device has. IBM's learner takes boxes only on the device's whole register. "
            "Use QuantumCircuit(backend.num_qubits).compose(circuit) in its place, here and for cv4q.PEC."
        )
    pairs = [item for item in unfolded.items if isinstance(item, Gate) and is_two_qubit_gate(item)]
    for gate in pairs:
        if standard_operation(gate) and not is_clifford(gate):
            raise untwirlable_error(replace(gate, angles=()) if is_unbound else gate)
    (layered,) = fit_layers([unfolded], as_model(Noise.uniform(when="after")), pack=pack).parts
    if not layered.types:
        raise ValueError("The circuit has no two-qubit gate, so no noise to learn.")
    check_not_decoupled(layered)
    boxes = layer_boxes(layered, split_into_stages(layered, []), circuit.qubits)
    return boxes, wait_diagnostics(layered)


def layer_boxes(
    circuit: LayeredCircuit, stages: Sequence[Stage], qubits: Sequence[Qubit]
) -> list[CircuitInstruction]:
    """Return a box on these qubits for each type of layer, without its dressing."""
    first_of_each_type: dict[int, Stage] = {}
    for layer_type, stage in zip(circuit.layer_types, stages[:-1], strict=True):
        first_of_each_type.setdefault(layer_type, stage)
    holder = QuantumCircuit(list(qubits))
    # A delay only fills the time of the layer's gates, and the learner takes none.
    return [
        _layer_box(holder, stage._replace(delays=[]), _empty_body(holder, circuit.used))
        for stage in first_of_each_type.values()
    ]


def executor_program(templates: BatchTemplates, job: int) -> QuantumProgram:
    """Return one job as a program for the Executor, tagged with its batch and its number."""
    batch_data = templates.batch_data
    tag = {KEY: {"batch": batch_data.identity_of(job), "job": job}}
    program = QuantumProgram(batch_data.shots, passthrough_data=tag)
    for item in batch_data.jobs[job]:
        boxed, angles = _boxed_circuit(templates, item)
        template, samplex = build(boxed)
        laid_out = templates.empty(stretches=False).compose(template)
        arguments = {"parameter_values": angles} if angles.size else {}
        program.append_samplex_item(laid_out, samplex, arguments, shape=(item.size,))
    return program


def _boxed_circuit(templates: BatchTemplates, item: Item) -> tuple[QuantumCircuit, Floats]:
    """Return an item's circuit in boxes, and the values of its parameters, [run, parameter]."""
    circuit = templates.empty()
    measured = templates.batch_data.measured
    insertions = templates.insertions(item)
    dresser = _Dresser(circuit, item)
    *layer_stages, last = templates.stages(item)
    for number, stage in enumerate(layer_stages):
        _append_waits(circuit, stage, dresser)
        body = dresser.body(stage.all_dressings(), after=insertions[number])
        circuit.append(_layer_box(circuit, stage, body), copy=False)

    _append_waits(circuit, last, dresser)
    unmeasured = sorted(set(last.dressings).difference(measured))
    if unmeasured:  # their last twirl must be undone too
        body = dresser.body([last.dressing(qubit) for qubit in unmeasured])
        circuit.append(_box(body, Twirl(dressing="right")), copy=False)
    body = dresser.body([last.dressing(qubit) for qubit in measured], before=insertions[-1])
    body.add_bits(circuit.clbits)
    body.measure(body.qubits, body.clbits)
    circuit.append(_box(body, Twirl()), copy=False)
    return circuit, np.concatenate(dresser.values, axis=1)


class _Dresser:
    """Writes the single-qubit gates of an item's boxes. samplomatic merges them into the boxes' dressings."""

    def __init__(self, circuit: QuantumCircuit, item: Item) -> None:
        self.values = [np.zeros((item.size, 0))]  # the parameters' values so far, in tables [run, parameter]
        self._circuit = circuit
        self._is_check = item.is_check
        # The parameters' names sort in the order in which they are taken.
        self._parameters = (Parameter(f"angle{number:09}") for number in count())
        self._no_paulis = np.zeros((circuit.num_qubits, item.size), np.uint8)

    def body(
        self, dressings: Sequence[Dressing], *, before: Integers | None = None, after: Integers | None = None
    ) -> QuantumCircuit:
        """Return the body of a new box, with these dressings between Paulis whose codes are [qubit, run]."""
        before = self._no_paulis if before is None else before
        after = self._no_paulis if after is None else after
        body = _empty_body(self._circuit, [dressing.qubit for dressing in dressings])
        for place, dressing in enumerate(dressings):
            for gate in self._gates(dressing, before[dressing.qubit], after[dressing.qubit]):
                body.append(gate, [place], copy=False)
        return body

    def _gates(self, dressing: Dressing, before: Integers, after: Integers) -> Iterator[Operation]:
        """Yield a dressing's gates between two Paulis. Without checks, only the Paulis need parameters."""
        if dressing.cliffords is not None:
            self.values.append(_ROTATIONS.angles(dressing, after, before, self._is_check))
            yield from _ROTATIONS.gates(self._parameters)
            return
        yield from self._insertion(before)
        if not np.array_equal(dressing.matrix, np.eye(2)):
            yield from _rotations(dressing.matrix.astype(complex).tobytes())
        yield from self._insertion(after)

    def _insertion(self, codes: Integers) -> Iterator[Operation]:
        """Yield the rotations by 0 or π that make each run's Pauli, leaving out any that no run needs."""
        for bit, rotation in ((1, RXGate), (2, RZGate)):  # a code's X part and its Z part
            has_part = (codes & bit) != 0
            if has_part.any():
                self.values.append(np.pi * has_part[:, None])
                yield rotation(next(self._parameters))


def _append_waits(circuit: QuantumCircuit, stage: Stage, dresser: _Dresser) -> None:
    for step in stage.waits:
        if isinstance(step, Dressing):
            circuit.append(_box(dresser.body([step]), Twirl()), copy=False)
        else:
            circuit.append(runnable_operation(step), step.qubits, copy=False)


def _layer_box(circuit: QuantumCircuit, stage: Stage, body: QuantumCircuit) -> CircuitInstruction:
    """Add a stage's layer to the body, and return that as a twirled box.

    The box has a tag, by which the Executor's local mode can simulate a noise map there.
    """
    for gate in stage.pairs:
        if not (standard_operation(gate) and runnable_operation(gate).name in _TWIRLED_BY_SAMPLOMATIC):
            raise ValueError(
                f"samplomatic cannot twirl {gate.label} on the qubits {gate.qubits[0]} and {gate.qubits[1]}. "
                "Transpile the circuit for the backend, or use Batch.sampler_pubs()."
            )
    for gate in (*stage.pairs, *stage.delays):
        operation = runnable_operation(gate)
        if gate.unit == "expr":
            for stretch in expr.iter_identifiers(operation.duration):
                if not body.has_stretch(stretch):
                    body.add_capture(stretch)
        body.append(operation, [circuit.qubits[qubit] for qubit in gate.qubits], copy=False)
    name = hashlib.sha256(full_layer_name(Layer(tuple(stage.pairs)).type).encode()).hexdigest()[:8]
    return _box(body, Twirl(), Tag(f"layer{name}"))


def _empty_body(circuit: QuantumCircuit, qubits: Sequence[int]) -> QuantumCircuit:
    return QuantumCircuit([circuit.qubits[qubit] for qubit in qubits])


def _box(body: QuantumCircuit, *annotations: Annotation) -> CircuitInstruction:
    return CircuitInstruction(BoxOp(body, annotations=annotations), body.qubits, body.clbits)


@lru_cache(maxsize=4096)
def _rotations(matrix: bytes) -> list[Instruction]:
    """Return the RZs and RXs of a fixed single-qubit matrix."""
    decomposed = OneQubitEulerDecomposer(_ROTATIONS.basis)(np.frombuffer(matrix, complex).reshape(2, 2))
    return [instruction.operation for instruction in decomposed.data]
