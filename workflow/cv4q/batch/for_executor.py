"""A batch's layers as samplomatic's boxes, for IBM's Executor and its noise learner."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Annotation, BoxOp, CircuitInstruction, Instruction, ParameterVector
from qiskit.circuit.classical import expr
from qiskit.synthesis import OneQubitEulerDecomposer

from cv4q.arrays import Floats, Integers
from cv4q.batch.items import Item
from cv4q.batch.stages import Dressing, Stage, operation, stages, untwirlable
from cv4q.batch.templates import Templates
from cv4q.quantum.circuits.device_gates import standard_operation
from cv4q.quantum.circuits.from_qiskit import is_clifford, unfold
from cv4q.quantum.circuits.layer_names import describe
from cv4q.quantum.circuits.layered import Gate, Layer
from cv4q.quantum.circuits.waits import check_not_decoupled, wait_doubts
from cv4q.quantum.layering.by_order import is_pair
from cv4q.quantum.layering.fit import fit_layers
from cv4q.quantum.noise.public import Noise, as_model
from cv4q.quantum.shots.tags import KEY
from cv4q.statistics.doubts import Doubt

try:
    from qiskit_ibm_runtime import QuantumProgram
    from samplomatic import Tag, Twirl, build
except ImportError as error:
    raise ImportError(
        f"IBM's Executor and its boxes need qiskit-ibm-runtime 0.52 and samplomatic 0.21 or later ({error}). "
        "Install cv4q with the extra [ibm], or use Batch.sampler_pubs(), which needs neither."
    ) from None

_TWIRLED_BY_SAMPLOMATIC = ("cx", "cz", "ecr", "rzz")


def learning_boxes(circuit: QuantumCircuit, pack: bool) -> tuple[list[CircuitInstruction], list[Doubt]]:
    """A box for each type of layer, without its dressing, and what to know before they are learned."""
    unfolded = unfold(circuit)
    for gate in (item for item in unfolded.items if isinstance(item, Gate) and is_pair(item)):
        if standard_operation(gate) and not is_clifford(gate):
            raise untwirlable(gate)
    (layered,) = fit_layers([unfolded], as_model(Noise.uniform(when="after")), pack=pack).parts
    if not layered.types:
        raise ValueError("The circuit has no two-qubit gate, so no noise to learn.")
    check_not_decoupled(layered)
    first: dict[int, Stage] = {}
    for number, stage in zip(layered.layer_types, stages(layered, []), strict=False):
        first.setdefault(number, stage)
    holder = QuantumCircuit(circuit.qubits)
    # A delay only fills the time of the layer's gates, and the learner takes none.
    boxes = (
        _layer_box(holder, stage._replace(delays=[]), _body(holder, layered.used)) for stage in first.values()
    )
    return list(boxes), wait_doubts(layered)


def executor_program(templates: Templates, job: int) -> QuantumProgram:
    record = templates.record
    tag = {KEY: {"batch": record.identity, "job": job}}
    program, items = QuantumProgram(record.shots, passthrough_data=tag), record.jobs[job]
    for item in items:
        boxed, angles = _boxed(templates, item)
        template, samplex = build(boxed)
        laid_out = templates.empty(stretches=False).compose(template)
        arguments = {"parameter_values": angles} if angles.size else {}
        program.append_samplex_item(laid_out, samplex, arguments, shape=(item.size,))
    return program


def _boxed(templates: Templates, item: Item) -> tuple[QuantumCircuit, Floats]:
    """With the values [run, parameter]. Each is 0 or π, in an RX or an RZ that makes up an insertion."""
    circuit, measured = templates.empty(), templates.record.measured
    *layers, last = templates.stages(item)
    inserted = templates.insertions(item)
    parameters, columns = ParameterVector("insertion"), []

    def insert(body: QuantumCircuit, qubits: Sequence[int], codes: Integers) -> None:
        for qubit in qubits:
            for part, rotate in ((1, body.rx), (2, body.rz)):
                if (drawn := codes[qubit] & part != 0).any():
                    columns.append(drawn)
                    parameters.resize(len(columns))
                    rotate(parameters[len(columns) - 1], circuit.qubits[qubit])

    for stage, codes in zip(layers, inserted, strict=False):
        _wait(circuit, stage)
        body = _body(circuit, list(stage.dressings))
        _dress(circuit, body, stage.dressings)
        insert(body, list(stage.dressings), codes)
        circuit.append(_layer_box(circuit, stage, body), copy=False)

    _wait(circuit, last)
    if others := sorted(set(last.dressings).difference(measured)):  # their last twirl must be undone
        body = _body(circuit, others)
        _dress(circuit, body, {qubit: last.dressings[qubit] for qubit in others})
        circuit.append(_box(body, Twirl(dressing="right")), copy=False)
    body = _body(circuit, measured)
    body.add_bits(circuit.clbits)
    insert(body, measured, inserted[-1])
    _dress(circuit, body, {qubit: last.dressings[qubit] for qubit in measured})
    body.measure(body.qubits, body.clbits)
    circuit.append(_box(body, Twirl()), copy=False)
    return circuit, np.pi * np.reshape(columns, (len(columns), item.size)).T


def _wait(circuit: QuantumCircuit, stage: Stage) -> None:
    for step in stage.waits:
        if isinstance(step, Dressing):
            _dress(circuit, body := _body(circuit, [step.qubit]), {step.qubit: step.matrix})
            circuit.append(_box(body, Twirl()), copy=False)
        else:
            circuit.append(operation(step), step.qubits, copy=False)


def _layer_box(circuit: QuantumCircuit, stage: Stage, body: QuantumCircuit) -> CircuitInstruction:
    """Its tag lets the Executor's local mode simulate a noise map there."""
    for gate in (*stage.pairs, *stage.delays):
        instruction = operation(gate)
        if not gate.unit and not (instruction.name in _TWIRLED_BY_SAMPLOMATIC and standard_operation(gate)):
            raise ValueError(
                f"samplomatic cannot twirl {gate.label} on the qubits {gate.qubits[0]} and {gate.qubits[1]}. "
                "Transpile the circuit for the backend, or use Batch.sampler_pubs()."
            )
        for stretch in expr.iter_identifiers(instruction.duration) if gate.unit == "expr" else ():
            if not body.has_stretch(stretch):
                body.add_capture(stretch)
        body.append(instruction, [circuit.qubits[qubit] for qubit in gate.qubits], copy=False)
    name = hashlib.sha256(describe(Layer(tuple(stage.pairs)).type).encode()).hexdigest()[:8]
    return _box(body, Twirl(), Tag(f"layer{name}"))


def _body(circuit: QuantumCircuit, qubits: Sequence[int]) -> QuantumCircuit:
    return QuantumCircuit([circuit.qubits[qubit] for qubit in qubits])


def _box(body: QuantumCircuit, *annotations: Annotation) -> CircuitInstruction:
    return CircuitInstruction(BoxOp(body, annotations=annotations), body.qubits, body.clbits)


def _dress(circuit: QuantumCircuit, body: QuantumCircuit, matrices: Mapping[int, np.ndarray]) -> None:
    for qubit, matrix in matrices.items():
        if not np.array_equal(matrix, np.eye(2)):
            for gate in _rotations(matrix.astype(complex).tobytes()):
                body.append(gate, [circuit.qubits[qubit]], copy=False)


@lru_cache(maxsize=4096)
def _rotations(matrix: bytes) -> list[Instruction]:
    """samplomatic treats all RZs of a box at once, whatever their angles, and likewise the RXs."""
    decomposed = OneQubitEulerDecomposer("ZXZ")(np.frombuffer(matrix, complex).reshape(2, 2))
    return [instruction.operation for instruction in decomposed.data]
