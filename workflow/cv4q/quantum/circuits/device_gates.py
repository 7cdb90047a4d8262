"""Which gates a circuit's device has, as far as the circuit shows it, and how gates are written in those.

PEC adds gates of its own, such as inserted Paulis and changes of basis. A transpiled circuit must get them in
its device's gates, since it is not transpiled again. An Euler basis is a set of single-qubit gates, under the
name that Qiskit's `OneQubitEulerDecomposer` has for it.
"""

from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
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

from cv4q.quantum.circuits.definitions import OperationOnQubits, is_library_gate
from cv4q.quantum.circuits.layered import Gate, LayeredCircuit, is_active_gate
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind

PAULIS: dict[str, list[Operation]] = {"X": [XGate()], "Y": [YGate()], "Z": [ZGate()]}
TO_Z_BASIS: dict[str, list[Operation]] = {"X": [HGate()], "Y": [SdgGate(), HGate()], "Z": []}

_STANDARD_GATES = get_standard_gate_name_mapping()
_DEVICE_ENTANGLERS = {"cx", "cz", "ecr", "iswap", "rxx", "rzz"}
_FRACTIONAL_DEVICE_GATES = {"rz", "sx", "x", "rx", "id", "delay", "rzz", "cz", "ecr"}
_ON_EVERY_DEVICE = {"barrier", "delay", "measure"}
# The single-qubit gates of known devices, each set with its Euler basis. The first that fits a circuit wins.
_DEVICE_GATE_SETS = (
    ("ZSXX", {"rz", "sx", "x"}),
    ("ZXZ", {"rz", "rx"}),
    ("ZSXX", {"rz", "sx", "x", "rx"}),
    ("RR", {"r"}),
    ("U", {"u"}),
    ("U3", {"u3"}),
    ("U321", {"u1", "u2", "u3"}),
    ("ZYZ", {"rz", "ry"}),
    ("XYX", {"rx", "ry"}),
    ("ZXZ", {"rz", "rx", "ry"}),
    ("PSX", {"p", "sx"}),
)
# Sets of gates in which any single-qubit gate can be written.
_UNIVERSAL_GATE_SETS = (("ZSX", {"rz", "sx"}), *_DEVICE_GATE_SETS)


class _CnotRecipe(NamedTuple):
    """A CNOT as a device's two-qubit gate, between single-qubit gates on (the control, the target)."""

    before: tuple[list[Operation], list[Operation]]
    entangler: Operation
    after: tuple[list[Operation], list[Operation]]


_CNOT_RECIPES = {
    "cz": _CnotRecipe(([], [HGate()]), CZGate(), ([], [HGate()])),
    "ecr": _CnotRecipe(([SdgGate()], [SXdgGate()]), ECRGate(), ([XGate()], [])),
}


def single_qubit_gate_names(circuit: LayeredCircuit) -> set[str]:
    """Return the names of the single-qubit gates.

    For a transpiled circuit, leave out those that only the decomposition of a two-qubit gate brought in.
    """
    names = _gate_names(circuit.gates(), width=1)
    return names & circuit.gate_set if circuit.gate_set else names


def euler_basis(circuit: LayeredCircuit) -> str | None:
    """Return the Euler basis of the circuit's device, or else one for which some of its gates suffice."""
    names = single_qubit_gate_names(circuit)
    device_basis, _ = _device_gate_set(names)
    if device_basis:
        return device_basis
    return next((basis for basis, gates in _UNIVERSAL_GATE_SETS if gates <= names), None)


def seem_transpiled(gates: Collection[Gate]) -> bool:
    """Return whether the gates of a circuit without a layout are a known device's, or some vendor's own."""
    if any(map(_is_vendor_gate, gates)):
        return True
    device_basis, _ = _device_gate_set(_gate_names(gates, width=1))
    has_device_entanglers = _gate_names(gates, width=2) <= _DEVICE_ENTANGLERS
    return has_device_entanglers and device_basis is not None and not _are_textbook_gates(gates)


def fractional_device_entangler(names: Collection[str], has_layout: bool) -> str | None:
    """Return the device's two-qubit Clifford, if the names are those of a device with fractional gates."""
    if not _FRACTIONAL_DEVICE_GATES.issuperset(names):
        return None
    if "ecr" in names:
        return "ecr"
    if has_layout or "sx" in names or "cz" in names:
        return "cz"
    return None


def gate_set_diagnostics(circuit: LayeredCircuit, made: Iterable[QuantumCircuit]) -> list[Diagnostic]:
    """Report gates that the device may lack, in the circuits that were `made` from a transpiled one."""
    if not circuit.gate_set:
        return []
    _, device_gates = _device_gate_set(single_qubit_gate_names(circuit))
    native_names = {*circuit.gate_set, *device_gates, circuit.entangler, *_ON_EVERY_DEVICE}
    used_names = {name for instance in made for name in instance.count_ops()}
    foreign_names = sorted(used_names - native_names)
    if not foreign_names:
        return []
    return [
        Diagnostic(
            DiagnosticKind.OTHER_GATES,
            f"These circuits have gates that yours has not: {', '.join(foreign_names)}.",
            "If the device lacks them, transpile the circuits to its gates with optimization_level=0, on the "
            "same qubits, and see that their barriers stay.",
        )
    ]


def _gate_names(gates: Iterable[Gate], width: int) -> set[str]:
    """Return the names of the gates on `width` qubits, without delays and identities."""
    return {gate.name for gate in gates if len(gate.qubits) == width and is_active_gate(gate)} - {"id"}


def _device_gate_set(names: set[str]) -> tuple[str | None, set[str]]:
    """Return the Euler basis and the gates of the first known device that has these single-qubit gates."""
    for basis, gates in _DEVICE_GATE_SETS:
        if names <= gates:
            return basis, gates
    return None, set()


def _is_vendor_gate(gate: Gate) -> bool:
    """Return whether a gate has no definition and is not Qiskit's, as is usual for a vendor's native gate."""
    if not is_active_gate(gate) or is_library_gate(gate.operation):
        return False
    return hasattr(gate.operation, "definition") and gate.operation.definition is None


def _are_textbook_gates(gates: Collection[Gate]) -> bool:
    """Return whether CNOTs come with RX or RY, as they do in many books and on no device."""
    return "cx" in _gate_names(gates, width=2) and not _gate_names(gates, width=1).isdisjoint({"rx", "ry"})


def standard_matrix(operation: Operation, angles: tuple[float, ...]) -> np.ndarray | None:
    """Return the matrix of one of Qiskit's standard gates, or None for any other. Equal gates share one."""
    standard: Operation = _STANDARD_GATES.get(operation.name)
    if not hasattr(standard, "__array__"):
        return None
    if standard.base_class is not getattr(operation, "base_class", None):
        return None
    if len(angles) != len(standard.params):
        return None
    return _cached_standard_matrix(operation.name, angles)


@lru_cache(maxsize=4096)
def _cached_standard_matrix(name: str, angles: tuple[float, ...]) -> np.ndarray:
    # The matrix is shared, but must stay writable: Aer takes a read-only matrix for its transpose.
    return _STANDARD_GATES[name].base_class(*angles).to_matrix().astype(complex)


def standard_operation(gate: Gate) -> Operation | None:
    """Return Qiskit's standard gate of this name, unless a file has defined another gate under that name."""
    standard: Operation = _STANDARD_GATES.get(gate.name)
    if not hasattr(standard, "__array__"):
        return None
    if len(standard.params) != len(gate.angles) or standard.num_qubits != len(gate.qubits):
        return None
    matrix = _cached_standard_matrix(gate.name, gate.angles)
    if matrix is gate.matrix or matrix_equal(matrix, gate.matrix, ignore_phase=True, rtol=0, atol=1e-12):
        return standard.base_class(*gate.angles)
    return None


def qiskit_operation(gate: Gate, known_gates: set[str] | None = None) -> Operation:
    """Return the gate's own operation, else the standard gate of its name, else a gate with its matrix.

    `known_gates` are the names that a simulator knows. If they are given, any other gate becomes its matrix.
    """
    if known_gates is None and gate.operation is not None:
        return gate.operation
    if gate.unit:
        # A stretch has no duration before the circuit is scheduled.
        return Delay(gate.angles[0], gate.unit) if gate.angles else IGate()
    is_known = known_gates is None or gate.name in known_gates
    standard = standard_operation(gate) if is_known else None
    return standard or UnitaryGate(gate.matrix, check_input=False)


class DeviceGates:
    """Writes gates in the gate set of a circuit's device, or leaves them if the circuit shows no device."""

    def __init__(self, circuit: LayeredCircuit) -> None:
        self._entangler = circuit.entangler
        self._decomposer: OneQubitEulerDecomposer | None = None
        if circuit.layout or circuit.entangler or not _are_textbook_gates(list(circuit.gates())):
            basis, _ = _device_gate_set(single_qubit_gate_names(circuit))
            if basis:
                self._decomposer = OneQubitEulerDecomposer(basis)

    def write_sequence(self, operations: list[Operation]) -> list[Operation]:
        """Return the device's gates for single-qubit gates that follow each other on one qubit."""
        if self._decomposer is None:
            return operations
        matrix = np.eye(2, dtype=complex)
        for operation in operations:
            matrix = operation.to_matrix() @ matrix
        return [instruction.operation for instruction in self._decomposer(matrix).data]

    def write_gate(self, gate: Gate, known_gates: set[str] | None) -> list[OperationOnQubits]:
        """Return the operations for one of the circuit's gates. `known_gates` is as for `qiskit_operation`.

        Only a CNOT that came from decomposing a fractional gate is rewritten, with the device's entangler.
        """
        if gate.name != "cx" or self._entangler is None:
            return [(qiskit_operation(gate, known_gates), gate.qubits)]
        recipe = _CNOT_RECIPES[self._entangler]
        return [
            *self._write_sequences(recipe.before, gate.qubits),
            (recipe.entangler, gate.qubits),
            *self._write_sequences(recipe.after, gate.qubits),
        ]

    def _write_sequences(
        self, sequences: Iterable[list[Operation]], qubits: tuple[int, ...]
    ) -> list[OperationOnQubits]:
        return [
            (operation, (qubit,))
            for qubit, sequence in zip(qubits, sequences, strict=True)
            for operation in self.write_sequence(sequence)
        ]
