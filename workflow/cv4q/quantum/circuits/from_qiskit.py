"""Checks a Qiskit circuit, and unfolds it into a flat list of gates on one or two qubits, delays and marks.

Two-qubit gates stay whole at first, since the noise may name them. `decompose_gate` opens them later, when
the layers are chosen. A `place` is the text by which a message points to an instruction of the circuit.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, ControlFlowOp, Operation, Parameter, ParameterExpression
from qiskit.circuit import Gate as QiskitGate
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.quantum_info.operators.predicates import is_identity_matrix

from cv4q.quantum.circuits.definitions import (
    check_gate_count,
    definition_of,
    find_inexact_evolution,
    is_library_gate,
    operations_of,
)
from cv4q.quantum.circuits.device_gates import seem_transpiled, standard_matrix, standard_operation
from cv4q.quantum.circuits.layered import (
    CircuitItem,
    Gate,
    Mark,
    Placement,
    QubitNumbers,
    is_active_gate,
    is_mark,
    is_two_qubit_gate,
)
from cv4q.quantum.circuits.waits import has_padded_ancillas, with_padding_marked
from cv4q.quantum.paulis.cliffords import conjugation

MAX_QUBITS = 1000
_MOST_QUBITS_SHOWN = 8
_IDENTITY = np.eye(2, dtype=complex)
_TROTTER_WARNING = (
    "The evolution gate in {} is replaced by its Trotter formula, as a transpiler would do. Its terms may "
    "not commute, so the value is that of the formula, and not of the exact evolution. Set the formula with "
    "the gate's synthesis, and decompose or transpile the circuit to say that you mean it."
)


@dataclass(frozen=True)
class UnfoldedCircuit:
    """A checked circuit as a flat list of items, which are not yet grouped into layers."""

    qubits: int
    items: list[CircuitItem]
    numbers: QubitNumbers
    layout: Placement | None
    injects_after: bool  # whether samplomatic would put some box's noise after its gates
    is_transpiled: bool = False  # whether it has a layout, or only a device's gates
    warnings: tuple[str, ...] = ()


def unfold(circuit: QuantumCircuit, *, final: bool = True) -> UnfoldedCircuit:
    """Check and unfold a circuit. It may end in measurements only if it is `final`: no circuit follows it."""
    if not isinstance(circuit, QuantumCircuit):
        raise ValueError(f"The circuit must be a Qiskit QuantumCircuit, not a {type(circuit).__name__}.")
    if not 1 <= circuit.num_qubits <= MAX_QUBITS:
        raise ValueError(f"The circuit has {circuit.num_qubits} qubits; it may have 1 to {MAX_QUBITS}.")
    check_gate_count(circuit)
    numbers = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    items = list(_checked_items(circuit, numbers, final))
    layout = _placement(circuit)

    gates = [item for item in items if isinstance(item, Gate)]
    is_transpiled = layout is not None or (not _has_wide_gate(circuit) and seem_transpiled(gates))
    has_schedule = hasattr(circuit, "op_start_times")
    if has_schedule or (is_transpiled and has_padded_ancillas(items, circuit.num_qubits)):
        items = with_padding_marked(items)

    injections = [noise_injection(box.operation) for box in circuit.data if box.name == "box"]
    inexact_place = find_inexact_evolution(circuit)
    return UnfoldedCircuit(
        qubits=circuit.num_qubits,
        items=list(_without_gates_after_measurements(items)),
        numbers=numbers,
        layout=layout,
        injects_after=any(site == "after" for _, site in injections),
        is_transpiled=is_transpiled,
        warnings=(_TROTTER_WARNING.format(inexact_place),) if inexact_place else (),
    )


def typical_angles(count: int) -> list[float]:
    """Return values for unbound parameters that make no gate a Clifford by chance."""
    return [0.3 + math.sqrt(number + 0.1) % 0.4 for number in range(count)]


def measured_without_barrier(items: Sequence[CircuitItem]) -> set[int]:
    """Return the qubits that have no barrier between their last gate and a measurement."""
    behind_barrier: set[int] = set()
    qubits: set[int] = set()
    for item in items:
        if is_active_gate(item):
            behind_barrier.difference_update(item.qubits)
        elif is_mark(item, "barrier"):
            behind_barrier.update(item.qubits)
        elif is_mark(item, "measure") and item.qubits[0] not in behind_barrier:
            qubits.add(item.qubits[0])
    return qubits


def decompose_gate(gate: Gate, stays_whole: Callable[[Gate], bool]) -> list[Gate]:
    """Return a gate as single-qubit gates, and two-qubit gates for which `stays_whole` is true.

    A gate that stays whole but is no Clifford gets its `decomposition`, which the simulators need.
    """
    if len(gate.qubits) == 1:
        return [gate]
    if not stays_whole(gate):
        return [part for inner in _inner_gates(gate) for part in decompose_gate(inner, stays_whole)]
    if is_clifford(gate):
        return [gate]
    return [replace(gate, decomposition=tuple(decompose_gate(gate, is_clifford)))]


def is_clifford(gate: Gate) -> bool:
    """Return whether a two-qubit gate is a Clifford."""
    return conjugation(gate.matrix) is not None


def is_user_defined(gate: Gate) -> bool:
    """Return whether the user built the gate from others.

    OpenQASM files also define standard gates, such as ECR. Those do not count.
    """
    if is_library_gate(gate.operation) or getattr(gate.operation, "definition", None) is None:
        return False
    return standard_operation(gate) is None


def is_one_clifford(gate: Gate) -> bool:
    """Return whether a two-qubit gate is a Clifford, and not one that the user built from several such."""
    if not is_clifford(gate):
        return False
    if not is_user_defined(gate):
        return True
    two_qubit_gates = list(filter(is_two_qubit_gate, _inner_gates(gate)))
    return len(two_qubit_gates) <= 1 and all(map(is_one_clifford, two_qubit_gates))


def dressing_side(box: BoxOp) -> str | None:
    """Return where samplomatic puts a twirled box's single-qubit gates, "left" or "right", or else None."""
    for annotation in box.annotations:
        side = getattr(annotation, "dressing", None)
        if side:
            return str(getattr(side, "value", side))
    return None


def noise_injection(box: BoxOp) -> tuple[str | None, str | None]:
    """Return the reference and the site, "before" or "after", of a box's InjectNoise annotation, if any."""
    for annotation in box.annotations:
        if annotation.namespace == "samplomatic.inject_noise":
            site = getattr(annotation, "site", None)
            return getattr(annotation, "ref", None), getattr(site, "value", site)
    return None, None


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


class _MeasuredQubits:
    """Refuses gates that change a qubit's state after its measurement.

    Single-qubit pulses may follow a measurement if they undo each other, as those of dynamical decoupling do.
    """

    def __init__(self) -> None:
        self._measurement_places: dict[int, str] = {}
        # For each qubit with pulses since it was last measured: the first one's place, and their product.
        self._pulses: dict[int, tuple[str, np.ndarray]] = {}

    def add_gate(self, gate: Gate, place: str) -> None:
        for qubit in self._measurement_places.keys() & gate.qubits:
            first_place, product = self._pulses.get(qubit, (place, _IDENTITY))
            if len(gate.qubits) > 1:
                raise self._mid_circuit_error(qubit, first_place)
            self._pulses[qubit] = first_place, gate.matrix @ product

    def add_measurement(self, qubit: int, place: str) -> None:
        self._check_pulses_cancel(qubit)
        self._measurement_places.setdefault(qubit, place)

    def check_at_end(self) -> None:
        for qubit in list(self._pulses):
            self._check_pulses_cancel(qubit)

    def _check_pulses_cancel(self, qubit: int) -> None:
        if qubit in self._pulses:
            first_place, product = self._pulses.pop(qubit)
            if not is_identity_matrix(product, ignore_phase=True):
                raise self._mid_circuit_error(qubit, first_place)

    def _mid_circuit_error(self, qubit: int, gate_place: str) -> ValueError:
        measurement = self._measurement_places[qubit]
        return ValueError(
            f"Mid-circuit measurement is not supported: {measurement} is followed by {gate_place}."
        )


def _checked_items(circuit: QuantumCircuit, numbers: QubitNumbers, final: bool) -> Iterator[CircuitItem]:
    """Yield the circuit's items, and refuse measurements and resets in the midst of its gates."""
    measured = _MeasuredQubits()
    qubits_with_gates: set[int] = set()
    for index, instruction in enumerate(circuit.data):
        qubits = tuple(numbers[qubit] for qubit in instruction.qubits)
        place = _describe_place(index, instruction.name, qubits)
        for item in _unfold_operation(instruction.operation, qubits, place):
            if is_active_gate(item):
                measured.add_gate(item, place)
                qubits_with_gates.update(item.qubits)
            elif is_mark(item, "measure"):
                if not final:
                    raise ValueError(f"Mid-circuit measurement is not supported: {place} has gates after it.")
                measured.add_measurement(item.qubits[0], place)
            elif is_mark(item, "reset") and qubits_with_gates.intersection(item.qubits):
                raise ValueError(
                    f"Reset is not supported once a gate has acted on the qubit: {place}. Qubits start in "
                    "|0⟩; prepare a state with gates."
                )
            yield item
    measured.check_at_end()


def _describe_place(index: int, name: str, qubits: tuple[int, ...]) -> str:
    shown = ", ".join(map(str, qubits[:_MOST_QUBITS_SHOWN]))
    if len(qubits) > _MOST_QUBITS_SHOWN:
        shown += ", …"
    return f"instruction {index} ({name} on qubit {shown})"


def _without_gates_after_measurements(items: Iterable[CircuitItem]) -> Iterator[CircuitItem]:
    """Turn the gates and delays that follow a qubit's measurement into padding: they change no result."""
    measured: set[int] = set()
    for item in items:
        if is_mark(item, "measure"):
            measured.update(item.qubits)
        if isinstance(item, Gate) and item.qubits[0] in measured:
            yield Mark("padding", item.qubits)
        else:
            yield item


def _unfold_operation(operation: Operation, qubits: tuple[int, ...], place: str) -> Iterator[CircuitItem]:
    """Refuse what is not unitary, and open up boxes, subcircuits and gates on many qubits."""
    if isinstance(operation, BoxOp):
        yield from _unfold_box(operation, qubits, place)
        return
    if isinstance(operation, ControlFlowOp):
        raise ValueError(f"Control flow is not supported: {place}. Unroll it or remove it.")
    unbound_names = {parameter.name for parameter in unbound_parameters(operation)}
    if unbound_names:
        raise ValueError(
            f"Unbound parameter {', '.join(sorted(unbound_names))} in {place}. Use assign_parameters first."
        )
    # A circuit that was appended as an instruction may hold barriers and measurements.
    is_subcircuit = type(operation).__name__ == "Instruction" or operation.name == "initialize"
    if operation.name in ("measure", "barrier", "reset"):
        yield Mark(operation.name, qubits)
    elif operation.name == "delay":
        unit = getattr(operation, "unit", "dt")
        for qubit in qubits:
            yield Gate("delay", _angles(operation), _IDENTITY, (qubit,), operation, unit=unit)
    elif len(qubits) in (1, 2) and not is_subcircuit:
        yield _to_gate(operation, qubits, place)
    elif qubits:
        for inner, inner_qubits in definition_of(operation, qubits, place):
            yield from _unfold_operation(inner, inner_qubits, place)


def _unfold_box(box: BoxOp, qubits: tuple[int, ...], place: str) -> list[CircuitItem]:
    """Return a box's items, between the marks "open" and "close" if it is an innermost box of a layer."""
    items: list[CircuitItem] = []
    for inner, inner_qubits in operations_of(box.body, qubits):
        items += _unfold_operation(inner, inner_qubits, place)
    if not any(map(is_two_qubit_gate, items)) or Mark("open") in items:
        return items
    # The gates of idle qubits belong to the dressing, wherever they were typed.
    busy_qubits: set[int] = set()
    for item in items:
        if is_two_qubit_gate(item) or isinstance(item, Mark):
            busy_qubits.update(item.qubits)
    on_idle_qubits = [item for item in items if busy_qubits.isdisjoint(item.qubits)]
    on_busy_qubits = [item for item in items if not busy_qubits.isdisjoint(item.qubits)]
    if dressing_side(box) == "right":
        return [Mark("open"), *on_busy_qubits, *on_idle_qubits, Mark("close")]
    return [Mark("open"), *on_idle_qubits, *on_busy_qubits, Mark("close")]


def _inner_gates(gate: Gate) -> Iterator[Gate]:
    """Yield the gates in the definition of a two-qubit gate."""
    place = f"the gate on qubits {gate.qubits[0]}, {gate.qubits[1]}"
    for operation, qubits in definition_of(gate.operation, gate.qubits, place):
        if qubits and operation.name != "barrier":
            yield _to_gate(operation, qubits, place)


def _to_gate(operation: Operation, qubits: tuple[int, ...], place: str) -> Gate:
    try:
        matrix = standard_matrix(operation, _angles(operation))
        if matrix is None:
            matrix = Operator(operation).data
    except (QiskitError, TypeError):
        raise ValueError(f"{operation.name} in {place} is not a unitary gate with a known matrix.") from None
    if not np.isfinite(matrix).all():
        raise ValueError(f"An angle of {place} is not a finite number.")
    if isinstance(operation, PauliEvolutionGate) and len(qubits) == 1:
        operation = UnitaryGate(matrix)  # a transpiler would replace the evolution gate by a Trotter formula
    return Gate(operation.name, _angles(operation), matrix, qubits, operation)


def unbound_parameters(operation: Operation) -> set[Parameter]:
    values = getattr(operation, "params", ())
    return {parameter for value in values for parameter in getattr(value, "parameters", ())}


def _angles(operation: Operation) -> tuple[float, ...]:
    values = getattr(operation, "params", ())
    return tuple(float(value) for value in values if isinstance(value, Real | ParameterExpression))
