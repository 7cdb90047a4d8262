"""Looks inside Qiskit operations: what each is made of, and whether that is exact and of a bounded size.

A `place` is the text by which a message points to an instruction of the user's circuit.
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
MAX_MATRIX_QUBITS = 8  # a gate of this width that has only a matrix takes 30,000 CNOTs

OperationOnQubits = tuple[Operation, tuple[int, ...]]


def is_library_gate(operation: Operation) -> bool:
    """Return whether this is one of Qiskit's own gates."""
    gate_class = getattr(operation, "base_class", type(operation))
    return str(gate_class.__module__).startswith("qiskit.circuit.library")


def check_gate_count(circuit: QuantumCircuit) -> None:
    """Refuse a circuit whose definitions would unfold into too many gates, without unfolding them.

    Each definition is counted once. Qiskit builds a definition anew for each use, so two are taken for the
    same if their own names and their instructions' names agree.
    """
    known_counts: dict[tuple[str, ...], int] = {}

    def count_gates(body: QuantumCircuit, depth: int, outer_place: str | None) -> int:
        total = 0
        for index, instruction in enumerate(body.data):
            total += 1
            place = outer_place or f"instruction {index} ({instruction.name})"
            inner_circuits = [] if instruction.is_standard_gate() else _inner_circuits(instruction.operation)
            for inner in inner_circuits:
                if depth >= MAX_NESTING:
                    raise ValueError(
                        f"The definition of {place} is nested more than {MAX_NESTING} deep, or holds itself."
                    )
                names = (instruction.name, *(step.name for step in inner.data))
                if names not in known_counts:
                    known_counts[names] = count_gates(inner, depth + 1, place)
                total += known_counts[names]
            if total > MAX_GATES:
                raise ValueError(
                    f"The circuit unfolds into more than {MAX_GATES:,} gates, the limit, at {place}."
                )
        return total

    count_gates(circuit, 0, None)


def definition_of(operation: Operation, qubits: tuple[int, ...], place: str) -> Iterator[OperationOnQubits]:
    """Return the operations that make up this one, on its `qubits`.

    An operation without a definition, such as a `Clifford` or a vendor's gate that has only a matrix, is
    synthesized.
    """
    body = getattr(operation, "definition", None)
    if body is None:
        body = _synthesize(operation, place)
    return operations_of(body, qubits)


def operations_of(body: QuantumCircuit, qubits: tuple[int, ...]) -> Iterator[OperationOnQubits]:
    """Yield the operations of an inner circuit, with `qubits` in place of its own."""
    outer_qubits = dict(zip(body.qubits, qubits, strict=False))
    for instruction in body.data:
        yield instruction.operation, tuple(outer_qubits[qubit] for qubit in instruction.qubits)


def find_inexact_evolution(circuit: QuantumCircuit) -> str | None:
    """Return the place of the first evolution gate that unfolds into an approximation of its matrix."""
    for index, instruction in enumerate(circuit.data):
        if not instruction.is_standard_gate() and _holds_inexact_evolution(instruction.operation):
            return f"instruction {index} ({instruction.name})"
    return None


def _holds_inexact_evolution(operation: Operation) -> bool:
    if operation.num_qubits < 2:  # a single-qubit gate is taken by its matrix
        return False
    operation = _without_annotations(operation)
    if not isinstance(operation, PauliEvolutionGate):
        return any(find_inexact_evolution(inner) for inner in _inner_circuits(operation))
    if isinstance(operation.synthesis, MatrixExponential):
        return False
    return not (isinstance(operation.synthesis, SuzukiTrotter) and _terms_commute(operation))


def _terms_commute(gate: PauliEvolutionGate) -> bool:
    """Return whether the Hamiltonian's terms commute. With projectors, they must do so qubit by qubit."""
    operators = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    hamiltonian = sum(map(SparseObservable, operators), SparseObservable.zero(gate.num_qubits))
    paulis = hamiltonian.pauli_bases()[np.asarray(hamiltonian.coeffs) != 0]
    x, z = paulis.x.astype(np.float32), paulis.z.astype(np.float32)  # [term, qubit]
    projectors = set(hamiltonian.bit_terms) - {SparseObservable.BitTerm[letter] for letter in "XYZ"}
    if projectors:
        codes = x + 2 * z  # 0 for the identity
        return all(len(set(codes_on_qubit) - {0}) <= 1 for codes_on_qubit in codes.T)
    for rows in row_blocks(len(x), len(x)):
        anticommutes = (x[rows] @ z.T + z[rows] @ x.T) % 2
        if anticommutes.any():
            return False
    return True


def _synthesize(operation: Operation, place: str) -> QuantumCircuit:
    """Write an operation in CX and U gates.

    Qiskit's transpiler knows its own operations by name. Any other goes by its matrix, whatever its name.
    """
    circuit = QuantumCircuit(operation.num_qubits)
    try:
        if isinstance(operation, Instruction) and not is_library_gate(operation):
            if operation.num_qubits > MAX_MATRIX_QUBITS:
                raise ValueError(f"a matrix is not taken on more than {MAX_MATRIX_QUBITS} qubits")
            operation = UnitaryGate(Operator(operation))
        circuit.append(operation, circuit.qubits)
        return transpile(circuit, basis_gates=["cx", "u"], optimization_level=0, qubits_initially_zero=False)
    except (QiskitError, TypeError, ValueError) as error:
        raise ValueError(
            f"{operation.name} in {place} is not a gate with a known definition ({error!s:.100}). Remove it, "
            "or write it in other gates."
        ) from None


def _inner_circuits(operation: Operation) -> list[QuantumCircuit]:
    """Return an operation's blocks or its definition. Qiskit's gates on one or two qubits count as whole."""
    operation = _without_annotations(operation)
    if hasattr(operation, "blocks"):
        return list(operation.blocks)
    if operation.num_qubits <= 2 and is_library_gate(operation):
        return []
    try:
        definition = getattr(operation, "definition", None)
    except (ArithmeticError, ValueError) as error:
        raise ValueError(f"The definition of {operation.name} cannot be evaluated: {error}") from None
    return [] if definition is None else [definition]


def _without_annotations(operation: Operation) -> Operation:
    """Return the operation inside an `AnnotatedOperation`, or any other operation as it is."""
    while hasattr(operation, "base_op"):
        operation = operation.base_op
    return operation
