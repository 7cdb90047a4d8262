"""What a Qiskit operation is made of.

Definitions that unfold without end are refused before anything unfolds them.
"""

from collections.abc import Iterator

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Instruction, Operation
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator, SparseObservable
from qiskit.synthesis import MatrixExponential, SuzukiTrotter

from cv4q.arrays import row_blocks

MAX_GATES = 5_000_000
MAX_NESTING = 100
MAX_MATRIX_QUBITS = 8  # such a gate takes 30,000 CNOTs

Contents = Iterator[tuple[Operation, tuple[int, ...]]]


def is_library(operation: Operation) -> bool:
    """Whether this is one of Qiskit's own gates."""
    kind = getattr(operation, "base_class", type(operation))
    return str(kind.__module__).startswith("qiskit.circuit.library")


def check_gate_count(circuit: QuantumCircuit) -> None:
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


def definition(operation: Operation, qubits: tuple[int, ...], place: str) -> Contents:
    """One that has none, such as a `Clifford` or a vendor's gate with only a matrix, is synthesized."""
    body = getattr(operation, "definition", None)
    return contents(_synthesized(operation, place) if body is None else body, qubits)


def contents(body: QuantumCircuit, qubits: tuple[int, ...]) -> Contents:
    outer = dict(zip(body.qubits, qubits, strict=False))
    return ((inner.operation, tuple(outer[qubit] for qubit in inner.qubits)) for inner in body.data)


def approximated_evolution(circuit: QuantumCircuit) -> str | None:
    """Where the first evolution gate is whose definition is not its matrix, and is used in its place."""
    for number, instruction in enumerate(circuit.data):
        if not instruction.is_standard_gate() and _is_approximated(instruction.operation):
            return f"instruction {number} ({instruction.name})"
    return None


def _is_approximated(operation: Operation) -> bool:
    if operation.num_qubits < 2:
        return False
    while hasattr(operation, "base_op"):  # an annotated operation
        operation = operation.base_op
    if not isinstance(operation, PauliEvolutionGate):
        return any(map(approximated_evolution, _bodies(operation)))
    if isinstance(operation.synthesis, MatrixExponential):
        return False
    return not (isinstance(operation.synthesis, SuzukiTrotter) and _terms_commute(operation))


def _terms_commute(gate: PauliEvolutionGate) -> bool:
    """Terms with projectors count only if they commute qubit by qubit."""
    operators = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    total = sum(map(SparseObservable, operators), SparseObservable.zero(gate.num_qubits))
    paulis = total.pauli_bases()[np.asarray(total.coeffs) != 0]
    x, z = paulis.x.astype(np.float32), paulis.z.astype(np.float32)
    if set(total.bit_terms) - {SparseObservable.BitTerm[letter] for letter in "XYZ"}:
        return all(len(set(column) - {0}) <= 1 for column in (x + 2 * z).T)
    return not any(((x[rows] @ z.T + z[rows] @ x.T) % 2).any() for rows in row_blocks(len(x), len(x)))


def _synthesized(operation: Operation, place: str) -> QuantumCircuit:
    """Qiskit knows its own operations by name. Any other is known only by its matrix, whatever its name."""
    holder = QuantumCircuit(operation.num_qubits)
    try:
        if isinstance(operation, Instruction) and not is_library(operation):
            if operation.num_qubits > MAX_MATRIX_QUBITS:
                raise ValueError(f"a matrix is not taken on more than {MAX_MATRIX_QUBITS} qubits")
            operation = UnitaryGate(Operator(operation))
        holder.append(operation, holder.qubits)
        return transpile(holder, basis_gates=["cx", "u"], optimization_level=0, qubits_initially_zero=False)
    except (QiskitError, TypeError, ValueError) as error:
        raise ValueError(
            f"{operation.name} in {place} is not a gate with a known definition ({error!s:.100}). Remove it, "
            "or write it in other gates."
        ) from None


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
