"""Which single-qubit gates a circuit's device has, as far as the circuit shows it."""

from collections.abc import Collection, Iterable

from qiskit import QuantumCircuit

from cv4q.quantum.circuits.definitions import is_library
from cv4q.quantum.circuits.layered import Gate, LayeredCircuit
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind

_ENTANGLERS = {"cx", "cz", "ecr", "iswap", "rxx", "rzz"}
_NO_GATES = {"barrier", "delay", "measure"}
# Devices' single-qubit gates, each set under the name that Qiskit's decomposer has for it.
_DEVICES = (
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
# Gates in which any single-qubit gate can be written.
_SUFFICIENT = (("ZSX", {"rz", "sx"}), *_DEVICES)


def device_basis(circuit: LayeredCircuit) -> str | None:
    """The name that Qiskit's decomposer has for the circuit's single-qubit gates, if they are a device's."""
    return _device(single_names(circuit))[0]


def euler_basis(circuit: LayeredCircuit) -> str | None:
    """The device's, or else one for which some of the circuit's gates suffice."""
    names = single_names(circuit)
    return _device(names)[0] or next((basis for basis, gates in _SUFFICIENT if gates <= names), None)


def single_names(circuit: LayeredCircuit) -> set[str]:
    """Without those that only the decomposition of a two-qubit gate brought in."""
    names = _names(circuit.gates(), 1)
    return names & circuit.gate_set if circuit.gate_set else names


def is_textbook(gates: Collection[Gate]) -> bool:
    """CNOTs and rotations are in many books, and on no device."""
    return "cx" in _names(gates, 2) and not _names(gates, 1).isdisjoint({"rx", "ry"})


def seem_transpiled(gates: Collection[Gate]) -> bool:
    """For a circuit without a layout: whether its gates are a known device's, or some vendor's own."""
    others = (gate for gate in gates if not gate.unit and not is_library(gate.operation))
    if any(getattr(gate.operation, "definition", ()) is None for gate in others):
        return True
    return _names(gates, 2) <= _ENTANGLERS and bool(_device(_names(gates, 1))[0]) and not is_textbook(gates)


def gate_set_diagnostics(circuit: LayeredCircuit, made: Iterable[QuantumCircuit]) -> list[Diagnostic]:
    """Of the circuits that were made from this one."""
    if not circuit.gate_set:
        return []
    written = {name for instance in made for name in instance.count_ops()}
    native = {*circuit.gate_set, *_device(single_names(circuit))[1], circuit.entangler, *_NO_GATES}
    if not (foreign := sorted(written - native)):
        return []
    return [
        Diagnostic(
            DiagnosticKind.OTHER_GATES,
            f"These circuits have gates that yours has not: {', '.join(foreign)}.",
            "If the device lacks them, transpile the circuits to its gates with optimization_level=0, on the "
            "same qubits, and see that their barriers stay.",
        )
    ]


def _device(names: set[str]) -> tuple[str | None, set[str]]:
    return next(((basis, gates) for basis, gates in _DEVICES if names <= gates), (None, set()))


def _names(gates: Iterable[Gate], qubits: int) -> set[str]:
    return {gate.name for gate in gates if len(gate.qubits) == qubits and not gate.unit} - {"id"}
