"""Checks a Qiskit circuit, and lists it as gates on one or two qubits.

Gate definitions that unfold without end are refused before anything unfolds them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, ControlFlowOp, Operation, ParameterExpression
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from cv4q.quantum.circuits.device_gates import standard_operation
from cv4q.quantum.circuits.layered import Gate, Placement, QubitNumbers
from cv4q.quantum.paulis.cliffords import conjugation

MAX_GATES = 5_000_000
MAX_NESTING = 100
MAX_QUBITS = 1000
_IDENTITY = np.eye(2, dtype=complex)


def is_library(operation: Operation) -> bool:
    """Whether this is one of Qiskit's own gates."""
    kind = getattr(operation, "base_class", type(operation))
    return str(kind.__module__).startswith("qiskit.circuit.library")


def _check_gate_count(circuit: QuantumCircuit) -> None:
    """Count the gates from the sizes of the definitions.

    Qiskit builds a definition anew for each use, so two are taken for the same if their own names and
    their instructions' names agree.
    """
    sizes: dict[tuple[str, ...], int] = {}

    def size(body: QuantumCircuit, depth: int, outermost: str | None) -> int:
        total = 0
        for number, instruction in enumerate(body.data):
            total += 1
            place = outermost or f"instruction {number} ({instruction.name})"
            for part in () if instruction.is_standard_gate() else _bodies(instruction.operation):
                if depth >= MAX_NESTING:
                    raise ValueError(
                        f"The definition of {place} is nested more than {MAX_NESTING} deep, or holds itself."
                    )
                key = (instruction.name, *(inner.name for inner in part.data))
                if key not in sizes:
                    sizes[key] = size(part, depth + 1, place)
                total += sizes[key]
            if total > MAX_GATES:
                raise ValueError(
                    f"The circuit unfolds into more than {MAX_GATES:,} gates, the limit, at {place}."
                )
        return total

    size(circuit, 0, None)


def _bodies(operation: Operation) -> list[QuantumCircuit]:
    while hasattr(operation, "base_op"):  # an annotated operation
        operation = operation.base_op
    if hasattr(operation, "blocks"):
        return list(operation.blocks)
    if operation.num_qubits <= 2 and is_library(operation):
        return []
    try:
        definition = getattr(operation, "definition", None)
    except (ArithmeticError, ValueError) as error:
        raise ValueError(f"The definition of {operation.name} cannot be evaluated: {error}") from None
    return [] if definition is None else [definition]


class Mark(NamedTuple):
    """What is no gate, but ends a run of them."""

    kind: str  # "barrier", "measure", "reset", or a box's "open" or "close"
    qubits: tuple[int, ...] = ()


CircuitItem = Gate | Mark


@dataclass(frozen=True)
class Unfolded:
    qubits: int
    items: list[CircuitItem]
    numbers: QubitNumbers
    layout: Placement | None
    injects_after: bool  # whether samplomatic would put some box's noise after its gates


def unfold(circuit: QuantumCircuit, *, final: bool = True) -> Unfolded:
    """Measurements may only end a circuit that is `final`."""
    if not isinstance(circuit, QuantumCircuit):
        raise ValueError(f"The circuit must be a Qiskit QuantumCircuit, not a {type(circuit).__name__}.")
    if not 1 <= circuit.num_qubits <= MAX_QUBITS:
        raise ValueError(f"The circuit has {circuit.num_qubits} qubits; it may have 1 to {MAX_QUBITS}.")
    _check_gate_count(circuit)
    numbers = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    after = any(injection(box.operation)[1] == "after" for box in circuit.data if box.name == "box")
    items = list(_items(circuit, numbers, final))
    return Unfolded(circuit.num_qubits, items, numbers, _placement(circuit), after)


def decomposed(gate: Gate, whole: Callable[[Gate], bool]) -> list[Gate]:
    """A two-qubit gate as single-qubit gates, and two-qubit gates of which `whole` holds."""
    if len(gate.qubits) == 1:
        return [gate]
    if whole(gate):
        return [gate if is_clifford(gate) else replace(gate, pieces=tuple(decomposed(gate, is_clifford)))]
    return [piece for part in _parts(gate) for piece in decomposed(part, whole)]


def is_clifford(gate: Gate) -> bool:
    return conjugation(gate.matrix) is not None


def is_users(gate: Gate) -> bool:
    """Whether the user built the gate from others. OpenQASM files also define standard gates, such as ECR."""
    if is_library(gate.operation) or getattr(gate.operation, "definition", None) is None:
        return False
    return standard_operation(gate) is None


def is_single(gate: Gate) -> bool:
    """Whether this is a Clifford, and not one that the user built from several two-qubit gates."""
    if not is_clifford(gate):
        return False
    pairs = [part for part in _parts(gate) if len(part.qubits) == 2] if is_users(gate) else []
    return len(pairs) <= 1 and all(map(is_single, pairs))


def dressing(box: BoxOp) -> str | None:
    """The side of a box on which samplomatic puts its single-qubit gates, if it is twirled."""
    sides = (getattr(note, "dressing", None) for note in box.annotations)
    return next((str(getattr(side, "value", side)) for side in sides if side), None)


def injection(box: BoxOp) -> tuple[str | None, str | None]:
    """The reference and the site of a box's InjectNoise annotation, if it has one."""
    note = next((note for note in box.annotations if note.namespace == "samplomatic.inject_noise"), None)
    site = getattr(note, "site", None)
    return getattr(note, "ref", None), getattr(site, "value", site)


def _placement(circuit: QuantumCircuit) -> Placement | None:
    layout = circuit.layout
    if layout is None or len(layout.initial_layout) != circuit.num_qubits:
        return None
    initial = layout.initial_index_layout()
    try:
        routing, inputs = layout.routing_permutation(), len(layout.final_index_layout())
    except TypeError:  # the layout of OpenQASM 3's physical qubits has no more than their numbers
        routing, inputs = range(circuit.num_qubits), circuit.num_qubits
    return Placement(tuple(initial), tuple(routing[qubit] for qubit in initial), inputs, layout)


def _items(circuit: QuantumCircuit, numbers: QubitNumbers, final: bool) -> Iterator[CircuitItem]:
    measured: dict[int, str] = {}
    started: set[int] = set()
    for number, instruction in enumerate(circuit.data):
        qubits = tuple(numbers[qubit] for qubit in instruction.qubits)
        listed = ", ".join(map(str, qubits[:8])) + ", …" * (len(qubits) > 8)
        place = f"instruction {number} ({instruction.name} on qubit {listed})"
        for item in _unwrapped(instruction.operation, qubits, place):
            kind = item.kind if isinstance(item, Mark) else "delay" if item.unit else "gate"
            earlier = next((measured[qubit] for qubit in item.qubits if qubit in measured), None)
            if kind == "measure":
                if not final:
                    raise ValueError(f"Mid-circuit measurement is not supported: {place} has gates after it.")
                measured.setdefault(item.qubits[0], place)
            elif kind == "reset" and started.intersection(item.qubits):
                raise ValueError(
                    f"Reset is not supported once a gate has acted on the qubit: {place}. Qubits start in "
                    "|0⟩; prepare a state with gates."
                )
            elif kind == "gate":
                if earlier:
                    raise ValueError(
                        f"Mid-circuit measurement is not supported: {earlier} is followed by {place}."
                    )
                started.update(item.qubits)
            yield Mark("measure", item.qubits) if kind == "delay" and earlier else item


def _unwrapped(operation: Operation, qubits: tuple[int, ...], place: str) -> Iterator[CircuitItem]:
    """Refuse what is not unitary, and open up boxes, subcircuits and gates on many qubits."""
    if isinstance(operation, BoxOp):
        yield from _boxed(operation, qubits, place)
        return
    if isinstance(operation, ControlFlowOp):
        raise ValueError(f"Control flow is not supported: {place}. Unroll it or remove it.")
    unbound = {p.name for value in getattr(operation, "params", ()) for p in getattr(value, "parameters", ())}
    if unbound:
        raise ValueError(
            f"Unbound parameter {', '.join(sorted(unbound))} in {place}. Use assign_parameters first."
        )
    # A circuit that was appended as an instruction may hold barriers and measurements.
    is_subcircuit = type(operation).__name__ == "Instruction" or operation.name == "initialize"
    if operation.name in ("measure", "barrier", "reset"):
        yield Mark(operation.name, qubits)
    elif operation.name == "delay":
        unit = getattr(operation, "unit", "dt")
        yield from (Gate("delay", _angles(operation), _IDENTITY, (q,), operation, unit=unit) for q in qubits)
    elif len(qubits) in (1, 2) and not is_subcircuit:
        yield _gate(operation, qubits, place)
    elif qubits:
        for inner, targets in _definition(operation, qubits, place):
            yield from _unwrapped(inner, targets, place)


def _boxed(box: BoxOp, qubits: tuple[int, ...], place: str) -> list[CircuitItem]:
    items = [item for inner in _contents(box.body, qubits) for item in _unwrapped(*inner, place)]
    paired = {q for item in items if isinstance(item, Gate) and len(item.qubits) == 2 for q in item.qubits}
    if not paired or Mark("open") in items:
        return items
    # The gates of idle qubits belong to the dressing, wherever they were typed.
    paired.update(qubit for item in items if isinstance(item, Mark) for qubit in item.qubits)
    right = dressing(box) == "right"
    items.sort(key=lambda item: paired.isdisjoint(item.qubits) == right)
    return [Mark("open"), *items, Mark("close")]


def _parts(gate: Gate) -> Iterator[Gate]:
    place = f"the gate on qubits {gate.qubits[0]}, {gate.qubits[1]}"
    for operation, qubits in _definition(gate.operation, gate.qubits, place):
        if qubits and operation.name != "barrier":
            yield _gate(operation, qubits, place)


def _definition(
    operation: Operation, qubits: tuple[int, ...], place: str
) -> Iterator[tuple[Operation, tuple[int, ...]]]:
    definition = getattr(operation, "definition", None)
    if definition is None:
        raise ValueError(
            f"{operation.name} in {place} is not a gate with a known definition. Remove it, or use "
            "qiskit.transpile(circuit, basis_gates=['cx', 'u'])."
        )
    return _contents(definition, qubits)


def _contents(body: QuantumCircuit, qubits: tuple[int, ...]) -> Iterator[tuple[Operation, tuple[int, ...]]]:
    outer = dict(zip(body.qubits, qubits, strict=False))
    return ((inner.operation, tuple(outer[qubit] for qubit in inner.qubits)) for inner in body.data)


def _gate(operation: Operation, qubits: tuple[int, ...], place: str) -> Gate:
    try:
        matrix = Operator(operation).data
    except (QiskitError, TypeError):
        raise ValueError(f"{operation.name} in {place} is not a unitary gate with a known matrix.") from None
    if not np.isfinite(matrix).all():
        raise ValueError(f"An angle of {place} is not a finite number.")
    return Gate(operation.name, _angles(operation), matrix, qubits, operation)


def _angles(operation: Operation) -> tuple[float, ...]:
    values = getattr(operation, "params", ())
    return tuple(float(value) for value in values if isinstance(value, Real | ParameterExpression))
