"""Splits a Qiskit circuit into noiseless single-qubit gates and noisy layers of two-qubit Cliffords."""

from collections.abc import Iterable, Iterator
from itertools import zip_longest
from numbers import Real

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ControlFlowOp, Operation, ParameterExpression
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from cv4q.quantum.circuit import Gate, Layer, LayeredCircuit
from cv4q.quantum.cliffords import conjugation

MAX_QUBITS = 1000


def split_layers(circuit: QuantumCircuit, *, final: bool = True) -> LayeredCircuit:
    """Check a circuit and find its layers. Measurements at its end are dropped, if it is `final`."""
    if not isinstance(circuit, QuantumCircuit):
        raise ValueError(f"The circuit must be a Qiskit QuantumCircuit, not a {type(circuit).__name__}.")
    if not 1 <= circuit.num_qubits <= MAX_QUBITS:
        raise ValueError(f"The circuit has {circuit.num_qubits} qubits; it may have 1 to {MAX_QUBITS}.")
    return LayeredCircuit(circuit.num_qubits, tuple(_steps(_gates(circuit, final))))


def _gates(circuit: QuantumCircuit, final: bool) -> Iterator[Gate | None]:
    """The circuit's gates on one or two qubits, with None for whatever else ends a layer."""
    measured: dict[int, str] = {}
    for number, instruction in enumerate(circuit.data):
        qubits = tuple(circuit.find_bit(qubit).index for qubit in instruction.qubits)
        place = f"instruction {number} ({instruction.name} on qubit {', '.join(map(str, qubits))})"
        for operation, targets in _unwrapped(instruction.operation, qubits, place):
            if operation.name == "measure":
                measured.setdefault(targets[0], place)
                if not final:
                    raise ValueError(f"Mid-circuit measurement is not supported: {place} has gates after it.")
            if operation.name in ("measure", "barrier", "delay"):
                yield None
                continue
            for qubit in measured.keys() & targets:
                raise ValueError(
                    f"Mid-circuit measurement is not supported: {measured[qubit]} is followed by {place}."
                )
            yield _gate(operation, targets, place)


def _unwrapped(
    operation: Operation, qubits: tuple[int, ...], place: str
) -> Iterator[tuple[Operation, tuple[int, ...]]]:
    """Refuse what is not unitary, and open up gates on many qubits and subcircuits."""
    if isinstance(operation, ControlFlowOp):
        raise ValueError(f"Control flow is not supported: {place}. Unroll it or remove it.")
    if operation.name in ("reset", "initialize"):
        raise ValueError(f"Reset is not supported: {place}. Qubits start in |0⟩; prepare a state with gates.")
    unbound = {p.name for value in getattr(operation, "params", ()) for p in getattr(value, "parameters", ())}
    if unbound:
        raise ValueError(
            f"Unbound parameter {', '.join(sorted(unbound))} in {place}. Use assign_parameters first."
        )
    if operation.name in ("measure", "barrier", "delay") or (
        len(qubits) in (1, 2) and not _is_subcircuit(operation)
    ):
        yield operation, qubits
    elif qubits:
        for inner, targets in _definition(operation, qubits, place):
            yield from _unwrapped(inner, targets, place)


def _is_subcircuit(operation: Operation) -> bool:
    """Whether this is a circuit appended as an instruction, which may hold barriers and measurements."""
    return type(operation).__name__ == "Instruction"


def _definition(
    operation: Operation, qubits: tuple[int, ...], place: str
) -> Iterator[tuple[Operation, tuple[int, ...]]]:
    definition = getattr(operation, "definition", None)
    if definition is None:
        raise ValueError(
            f"{operation.name} in {place} is not a gate with a known definition. Remove it, or use "
            "qiskit.transpile(circuit, basis_gates=['cx', 'u'])."
        )
    for inner in definition.data:
        yield inner.operation, tuple(qubits[definition.find_bit(qubit).index] for qubit in inner.qubits)


def _gate(operation: Operation, qubits: tuple[int, ...], place: str) -> Gate:
    try:
        matrix = Operator(operation).data
    except (QiskitError, TypeError):
        raise ValueError(f"{operation.name} in {place} is not a unitary gate with a known matrix.") from None
    if not np.isfinite(matrix).all():
        raise ValueError(f"An angle of {place} is not a finite number.")
    angles = tuple(
        float(p) for p in getattr(operation, "params", ()) if isinstance(p, Real | ParameterExpression)
    )
    return Gate(operation.name, angles, matrix, qubits, operation)


def _steps(gates: Iterable[Gate | None]) -> Iterator[Gate | Layer]:
    run: list[Gate] = []
    busy: set[int] = set()
    for gate in (*gates, None):
        is_pair = gate is not None and len(gate.qubits) == 2
        if gate is None or not is_pair or busy.intersection(gate.qubits):
            # Gates that stood side by side still do once they are decomposed: their first Cliffords
            # form one layer, their second ones the next.
            for rounds in zip_longest(*map(_rounds, run), fillvalue=[]):
                pieces = [piece for pieces in rounds for piece in pieces]
                yield from (piece for piece in pieces if len(piece.qubits) == 1)
                if pairs := tuple(piece for piece in pieces if len(piece.qubits) == 2):
                    yield Layer(pairs)
            run, busy = [], set()
        if gate is not None and is_pair:
            run.append(gate)
            busy.update(gate.qubits)
        elif gate is not None:
            yield gate


def _rounds(gate: Gate) -> list[list[Gate]]:
    """Decompose a two-qubit gate into rounds, each some single-qubit gates and then one Clifford."""
    rounds: list[list[Gate]] = [[]]
    for piece in _pieces(gate):
        rounds[-1].append(piece)
        if len(piece.qubits) == 2:
            rounds.append([])
    return rounds


def _pieces(gate: Gate) -> Iterator[Gate]:
    if len(gate.qubits) == 1 or conjugation(gate.matrix):
        yield gate
        return
    place = f"the gate on qubits {gate.qubits[0]}, {gate.qubits[1]}"
    for operation, qubits in _definition(gate.operation, gate.qubits, place):
        if qubits and operation.name != "barrier":
            yield from _pieces(_gate(operation, qubits, place))
