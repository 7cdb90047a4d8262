"""Gates as Qiskit operations, and PEC's own gates in the gate set of the circuit's device."""

from collections.abc import Collection
from functools import lru_cache

import numpy as np
from qiskit.circuit import Delay, Operation
from qiskit.circuit.library import (
    CZGate,
    ECRGate,
    HGate,
    IGate,
    SdgGate,
    SXdgGate,
    UnitaryGate,
    XGate,
    YGate,
    ZGate,
    get_standard_gate_name_mapping,
)
from qiskit.quantum_info.operators.predicates import matrix_equal
from qiskit.synthesis import OneQubitEulerDecomposer

from cv4q.quantum.circuits.gate_sets import device_basis, is_textbook
from cv4q.quantum.circuits.layered import Gate, LayeredCircuit

_STANDARD = get_standard_gate_name_mapping()
PAULIS: dict[str, list[Operation]] = {"X": [XGate()], "Y": [YGate()], "Z": [ZGate()]}
TO_Z_BASIS: dict[str, list[Operation]] = {"X": [HGate()], "Y": [SdgGate(), HGate()], "Z": []}
_Singles = tuple[list[Operation], list[Operation]]
# A CNOT is these gates on its control and its target, the device's gate, and then these.
_CNOT: dict[str, tuple[_Singles, Operation, _Singles]] = {
    "cz": (([], [HGate()]), CZGate(), ([], [HGate()])),
    "ecr": (([SdgGate()], [SXdgGate()]), ECRGate(), ([XGate()], [])),
}


def standard_matrix(operation: Operation, angles: tuple[float, ...]) -> np.ndarray | None:
    """If it is one of Qiskit's own gates. Equal gates share theirs."""
    standard: Operation = _STANDARD.get(operation.name)
    if not hasattr(standard, "__array__") or standard.base_class is not getattr(
        operation, "base_class", None
    ):
        return None
    return _standard_matrix(operation.name, angles) if len(angles) == len(standard.params) else None


@lru_cache(maxsize=4096)
def _standard_matrix(name: str, angles: tuple[float, ...]) -> np.ndarray:
    """It stays writable, since Aer takes a read-only matrix for its transpose."""
    return _STANDARD[name].base_class(*angles).to_matrix().astype(complex)


def standard_operation(gate: Gate) -> Operation | None:
    """The standard gate of this name, unless a file has defined a gate of its own under it."""
    standard: Operation = _STANDARD.get(gate.name)
    if hasattr(standard, "__array__") and (len(standard.params), standard.num_qubits) == (
        len(gate.angles),
        len(gate.qubits),
    ):
        matrix = _standard_matrix(gate.name, gate.angles)
        if matrix is gate.matrix or matrix_equal(matrix, gate.matrix, ignore_phase=True, rtol=0, atol=1e-12):
            return standard.base_class(*gate.angles)
    return None


def qiskit_operation(gate: Gate, known_gates: set[str] | None = None) -> Operation:
    """The gate's own operation, else the standard gate of its name, else its matrix."""
    if known_gates is None and gate.operation is not None:
        return gate.operation
    if gate.unit:
        # A stretch has no duration before the circuit is scheduled.
        return Delay(gate.angles[0], gate.unit) if gate.angles else IGate()
    standard = standard_operation(gate) if known_gates is None or gate.name in known_gates else None
    return standard or UnitaryGate(gate.matrix, check_input=False)


def entangler(names: Collection[str], laid_out: bool) -> str | None:
    """If these gates are those of a device with fractional gates, its two-qubit Clifford."""
    if set(names) - {"rz", "sx", "x", "rx", "id", "delay", "rzz", "cz", "ecr"}:
        return None
    return "ecr" if "ecr" in names else "cz" if laid_out or {"sx", "cz"}.intersection(names) else None


class DeviceGates:
    """Writes gates in those of the circuit, if these are a device's, and otherwise as they are."""

    def __init__(self, circuit: LayeredCircuit) -> None:
        is_for_device = circuit.layout or circuit.entangler or not is_textbook(list(circuit.gates()))
        basis = device_basis(circuit) if is_for_device else None
        self._decompose = basis and OneQubitEulerDecomposer(basis)
        self._entangler = circuit.entangler

    def single(self, operations: list[Operation]) -> list[Operation]:
        """Single-qubit gates that follow each other."""
        if not self._decompose:
            return operations
        matrix = np.eye(2, dtype=complex)
        for operation in operations:
            matrix = operation.to_matrix() @ matrix
        return [instruction.operation for instruction in self._decompose(matrix).data]

    def written(self, gate: Gate, known_gates: set[str] | None) -> list[tuple[Operation, tuple[int, ...]]]:
        if gate.name != "cx" or self._entangler is None:
            return [(qiskit_operation(gate, known_gates), gate.qubits)]
        before, middle, after = _CNOT[self._entangler]
        first, last = (
            [
                (op, (qubit,))
                for qubit, singles in zip(gate.qubits, side, strict=True)
                for op in self.single(singles)
            ]
            for side in (before, after)
        )
        return [*first, (middle, gate.qubits), *last]
