"""Checks a Qiskit circuit, and lists it as gates on one or two qubits."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, ControlFlowOp, Operation, ParameterExpression
from qiskit.circuit import Gate as QiskitGate
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.quantum_info.operators.predicates import is_identity_matrix

from cv4q.quantum.circuits.definitions import (
    approximated_evolution,
    check_gate_count,
    contents,
    definition,
    is_library,
)
from cv4q.quantum.circuits.device_gates import standard_matrix, standard_operation
from cv4q.quantum.circuits.gate_sets import seem_transpiled
from cv4q.quantum.circuits.items import CircuitItem, Mark
from cv4q.quantum.circuits.layered import Gate, Placement, QubitNumbers
from cv4q.quantum.circuits.waits import has_padded_ancillas, with_padding_marked
from cv4q.quantum.paulis.cliffords import conjugation

MAX_QUBITS = 1000
_IDENTITY = np.eye(2, dtype=complex)
_TROTTERIZED = (
    "The evolution gate in {} is replaced by its Trotter formula, as a transpiler would do. Its terms may "
    "not commute, so the value is that of the formula, and not of the exact evolution. Set the formula with "
    "the gate's synthesis, and decompose or transpile the circuit to say that you mean it."
)


@dataclass(frozen=True)
class Unfolded:
    qubits: int
    items: list[CircuitItem]
    numbers: QubitNumbers
    layout: Placement | None
    injects_after: bool  # whether samplomatic would put some box's noise after its gates
    is_transpiled: bool = False  # as far as can be told
    warnings: tuple[str, ...] = ()


def unfold(circuit: QuantumCircuit, *, final: bool = True) -> Unfolded:
    """Measurements may only end a circuit that is `final`."""
    if not isinstance(circuit, QuantumCircuit):
        raise ValueError(f"The circuit must be a Qiskit QuantumCircuit, not a {type(circuit).__name__}.")
    if not 1 <= circuit.num_qubits <= MAX_QUBITS:
        raise ValueError(f"The circuit has {circuit.num_qubits} qubits; it may have 1 to {MAX_QUBITS}.")
    check_gate_count(circuit)
    numbers = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    after = any(injection(box.operation)[1] == "after" for box in circuit.data if box.name == "box")
    items, layout = list(_items(circuit, numbers, final)), _placement(circuit)
    gates = [item for item in items if isinstance(item, Gate)]
    is_transpiled = bool(layout) or (not _has_wide_gate(circuit) and seem_transpiled(gates))
    if hasattr(circuit, "op_start_times") or (
        is_transpiled and has_padded_ancillas(items, circuit.num_qubits)
    ):
        items = with_padding_marked(items)
    warnings = tuple(_TROTTERIZED.format(place) for place in [approximated_evolution(circuit)] if place)
    return Unfolded(
        circuit.num_qubits, list(_until_measured(items)), numbers, layout, after, is_transpiled, warnings
    )


def typical_angles(count: int) -> list[float]:
    """Values for unbound parameters that make no gate a Clifford by chance."""
    return [0.3 + math.sqrt(number + 0.1) % 0.4 for number in range(count)]


def measured_at_once(items: Sequence[CircuitItem]) -> set[int]:
    """The qubits with no barrier between their last gate and a measurement."""
    shielded: set[int] = set()
    found: set[int] = set()
    for item in items:
        if isinstance(item, Gate):
            shielded.difference_update(() if item.unit else item.qubits)
        elif item.kind == "barrier":
            shielded.update(item.qubits)
        elif item.kind == "measure" and item.qubits[0] not in shielded:
            found.add(item.qubits[0])
    return found


def decomposed(gate: Gate, whole: Callable[[Gate], bool]) -> list[Gate]:
    """A two-qubit gate as single-qubit gates, and two-qubit gates of which `whole` holds."""
    if len(gate.qubits) == 1:
        return [gate]
    if whole(gate):
        return [
            gate if is_clifford(gate) else replace(gate, decomposition=tuple(decomposed(gate, is_clifford)))
        ]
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


def _has_wide_gate(circuit: QuantumCircuit) -> bool:
    """Return whether a gate acts on over two qubits. A transpiler leaves none, whatever it unfolds into."""
    return any(len(step.qubits) > 2 and isinstance(step.operation, QiskitGate) for step in circuit.data)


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
    """Pulses may follow a measurement if they undo each other, as those of dynamical decoupling do."""
    measured: dict[int, str] = {}
    since: dict[int, tuple[str, np.ndarray]] = {}  # the first such pulse's place, and their product
    started: set[int] = set()

    def refuse_unless_undone(qubit: int) -> None:
        place, product = since.pop(qubit, ("", _IDENTITY))
        if not is_identity_matrix(product, ignore_phase=True):
            raise _mid_circuit(measured[qubit], place)

    for number, instruction in enumerate(circuit.data):
        qubits = tuple(numbers[qubit] for qubit in instruction.qubits)
        listed = ", ".join(map(str, qubits[:8])) + ", …" * (len(qubits) > 8)
        place = f"instruction {number} ({instruction.name} on qubit {listed})"
        for item in _unwrapped(instruction.operation, qubits, place):
            if isinstance(item, Gate) and not item.unit:
                for qubit in measured.keys() & item.qubits:
                    first, product = since.get(qubit, (place, _IDENTITY))
                    if len(item.qubits) > 1:
                        raise _mid_circuit(measured[qubit], first)
                    since[qubit] = first, item.matrix @ product
                started.update(item.qubits)
            elif isinstance(item, Mark) and item.kind == "measure":
                if not final:
                    raise ValueError(f"Mid-circuit measurement is not supported: {place} has gates after it.")
                refuse_unless_undone(item.qubits[0])
                measured.setdefault(item.qubits[0], place)
            elif isinstance(item, Mark) and item.kind == "reset" and started.intersection(item.qubits):
                raise ValueError(
                    f"Reset is not supported once a gate has acted on the qubit: {place}. Qubits start in "
                    "|0⟩; prepare a state with gates."
                )
            yield item
    for qubit in list(since):
        refuse_unless_undone(qubit)


def _mid_circuit(measurement: str, gate: str) -> ValueError:
    return ValueError(f"Mid-circuit measurement is not supported: {measurement} is followed by {gate}.")


def _until_measured(items: Iterable[CircuitItem]) -> Iterator[CircuitItem]:
    """What follows a qubit's measurement changes no result."""
    measured: set[int] = set()
    for item in items:
        if isinstance(item, Mark) and item.kind == "measure":
            measured.update(item.qubits)
        yield Mark("padding", item.qubits) if isinstance(item, Gate) and item.qubits[0] in measured else item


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
        for inner, targets in definition(operation, qubits, place):
            yield from _unwrapped(inner, targets, place)


def _boxed(box: BoxOp, qubits: tuple[int, ...], place: str) -> list[CircuitItem]:
    items = [item for inner in contents(box.body, qubits) for item in _unwrapped(*inner, place)]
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
    for operation, qubits in definition(gate.operation, gate.qubits, place):
        if qubits and operation.name != "barrier":
            yield _gate(operation, qubits, place)


def _gate(operation: Operation, qubits: tuple[int, ...], place: str) -> Gate:
    try:
        if (matrix := standard_matrix(operation, _angles(operation))) is None:
            matrix = Operator(operation).data
    except (QiskitError, TypeError):
        raise ValueError(f"{operation.name} in {place} is not a unitary gate with a known matrix.") from None
    if not np.isfinite(matrix).all():
        raise ValueError(f"An angle of {place} is not a finite number.")
    if isinstance(operation, PauliEvolutionGate) and len(qubits) == 1:
        operation = UnitaryGate(matrix)  # or a transpiler would replace it by a Trotter formula
    return Gate(operation.name, _angles(operation), matrix, qubits, operation)


def _angles(operation: Operation) -> tuple[float, ...]:
    values = getattr(operation, "params", ())
    return tuple(float(value) for value in values if isinstance(value, Real | ParameterExpression))
