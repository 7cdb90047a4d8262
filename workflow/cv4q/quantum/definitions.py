"""Refuses gate definitions that unfold without end, before anything unfolds them."""

from typing import Any

from qiskit import QuantumCircuit

MAX_GATES = 5_000_000
MAX_NESTING = 100


def is_library(operation: Any) -> bool:
    """Whether this is one of Qiskit's own gates."""
    kind = getattr(operation, "base_class", type(operation))
    return str(kind.__module__).startswith("qiskit.circuit.library")


def check_size(circuit: QuantumCircuit) -> None:
    """Count the gates from the sizes of the definitions.

    Qiskit builds a definition anew for each use, so two are taken for the same if their own names and
    their instructions' names agree.
    """
    sizes: dict[tuple[Any, ...], int] = {}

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


def _bodies(operation: Any) -> list[QuantumCircuit]:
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
