"""Finds the signs that an observable of a circuit is not the quantity that the user means."""

from collections.abc import Sequence

from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import Observable
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind

_MOST_LISTED = 6
_LAY_OUT = "For a transpiled circuit, use observable.apply_layout(circuit.layout)."


def check_observables(circuit: LayeredCircuit, observables: Sequence[Observable]) -> None:
    """Refuse an observable on a layout's ancillas, or one that the transpiler may have changed."""
    factors = [observable.factors for observable in observables]
    _refuse(_on_ancillas(circuit, factors) + _on_trimmed_qubits(circuit, factors))


def check_basis(circuit: LayeredCircuit, letters: str) -> None:
    """Refuse to measure X or Y where the transpiler may have changed them."""
    _refuse(_on_trimmed_qubits(circuit, [tuple(enumerate(letters))]))


def observable_diagnostics(circuit: LayeredCircuit, observables: Sequence[Observable]) -> list[Diagnostic]:
    """Return all signs of a mix-up.

    They include those that `check_observables` refuses, since a stored batch that has them must still open.
    """
    factors = [observable.factors for observable in observables]
    finders = _on_ancillas, _on_qubits_without_gates, _on_trimmed_qubits
    return [diagnostic for find in finders for diagnostic in find(circuit, factors)]


def _refuse(diagnostics: Sequence[Diagnostic]) -> None:
    if diagnostics:
        raise ValueError(str(diagnostics[0]))


def _on_trimmed_qubits(circuit: LayeredCircuit, measured: Sequence[Pauli]) -> list[Diagnostic]:
    turned = {qubit for factors in measured for qubit, letter in factors if letter in "XY"}
    if not (qubits := turned & circuit.trimmed):
        return []
    finding = (
        f"X or Y is asked of {_listed(qubits)}, which the circuit itself measures. If it was transpiled "
        "with its final measurements, it has lost the diagonal gates just before them, such as RZ and "
        "CZ, and X and Y are not those of your circuit."
    )
    remedy = "Remove the measurements before you transpile, or put a barrier before them."
    return [Diagnostic(DiagnosticKind.TRANSPILED_WITH_MEASUREMENTS, finding, remedy)]


def _on_ancillas(circuit: LayeredCircuit, measured: Sequence[Pauli]) -> list[Diagnostic]:
    """An ancilla counts as idle unless it stays in its place and has gates, which the user then added."""
    if not (layout := circuit.layout):
        return []
    used, ancillas = set(circuit.used), list(zip(layout.initial, layout.final, strict=True))[layout.inputs :]
    idle = {end for start, end in ancillas if end not in used or end != start}
    if not (qubits := idle & {qubit for factors in measured for qubit, _ in factors}):
        return []
    finding = (
        f"An observable lies on {_listed(qubits)}, which the layout left idle, so it is not an observable "
        "of the circuit that was transpiled."
    )
    return [Diagnostic(DiagnosticKind.IDLE_QUBITS, finding, _LAY_OUT)]


def _on_qubits_without_gates(circuit: LayeredCircuit, measured: Sequence[Pauli]) -> list[Diagnostic]:
    """If no layout names the ancillas, a qubit without gates may be a spectator, if it is one among few."""
    used = set(circuit.used)
    if not used or (circuit.layout and circuit.layout.inputs < circuit.qubits):
        return []
    idle, supports = set(range(circuit.qubits)) - used, [{qubit for qubit, _ in pauli} for pauli in measured]
    if len(idle) <= len(used):
        supports = [support for support in supports if support <= idle]
    if not (qubits := idle & set().union(*supports)):
        return []
    finding = (
        f"An observable lies on {_listed(qubits)}, on which no gate acts, so it may not be the one that is "
        "meant."
    )
    return [
        Diagnostic(DiagnosticKind.IDLE_QUBITS, finding, f"{_LAY_OUT} A label of Qiskit's ends with qubit 0.")
    ]


def _listed(qubits: set[int]) -> str:
    shown = ", ".join(map(str, sorted(qubits)[:_MOST_LISTED]))
    if len(qubits) > _MOST_LISTED:
        shown += ", …"
    return f"qubit {shown}" if len(qubits) == 1 else f"the qubits {shown}"
