"""Finds the signs that an observable of a circuit is not the quantity that the user means.

The usual causes are a layout that was not applied to the observable, a label read from the wrong end, and a
circuit that was transpiled with its final measurements. The functions here see each observable as its
`factors`: all the (qubit, letter) that it needs measured.
"""

from collections.abc import Sequence

from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import Observable
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind

_MOST_QUBITS_SHOWN = 6
_APPLY_LAYOUT = "For a transpiled circuit, use observable.apply_layout(circuit.layout)."


def check_observables(circuit: LayeredCircuit, observables: Sequence[Observable]) -> None:
    """Refuse an observable on a layout's ancillas, or one that the transpiler may have changed."""
    factors = [observable.factors for observable in observables]
    _refuse_any(_diagnose_ancillas(circuit, factors) + _diagnose_trimmed_qubits(circuit, factors))


def check_basis(circuit: LayeredCircuit, letters: str) -> None:
    """Refuse to measure X or Y where the transpiler may have changed them."""
    _refuse_any(_diagnose_trimmed_qubits(circuit, [tuple(enumerate(letters))]))


def observable_diagnostics(circuit: LayeredCircuit, observables: Sequence[Observable]) -> list[Diagnostic]:
    """Return all signs of a mix-up.

    They include those that `check_observables` refuses, since a stored batch that has them must still open.
    """
    factors = [observable.factors for observable in observables]
    return [
        *_diagnose_ancillas(circuit, factors),
        *_diagnose_qubits_without_gates(circuit, factors),
        *_diagnose_trimmed_qubits(circuit, factors),
    ]


def _refuse_any(diagnostics: Sequence[Diagnostic]) -> None:
    if diagnostics:
        raise ValueError(str(diagnostics[0]))


def _diagnose_trimmed_qubits(circuit: LayeredCircuit, factors: Sequence[Pauli]) -> list[Diagnostic]:
    """Report X or Y on a qubit before whose measurement the transpiler was free to drop diagonal gates."""
    in_x_or_y = {qubit for observable in factors for qubit, letter in observable if letter in "XY"}
    suspects = in_x_or_y & circuit.trimmed
    if not suspects:
        return []
    finding = (
        f"X or Y is asked of {_name_qubits(suspects)}, which the circuit itself measures. If it was "
        "transpiled with its final measurements, it has lost the diagonal gates just before them, such as RZ "
        "and CZ, and X and Y are not those of your circuit."
    )
    remedy = "Remove the measurements before you transpile, or put a barrier before them."
    return [Diagnostic(DiagnosticKind.TRANSPILED_WITH_MEASUREMENTS, finding, remedy)]


def _diagnose_ancillas(circuit: LayeredCircuit, factors: Sequence[Pauli]) -> list[Diagnostic]:
    """Report an observable on a qubit that the layout left idle.

    An ancilla counts as idle unless it stays in its place and has gates, which the user must have added.
    """
    layout = circuit.layout
    if layout is None:
        return []
    used = set(circuit.used)
    ancillas = zip(layout.initial[layout.inputs :], layout.final[layout.inputs :], strict=True)
    idle = {end for start, end in ancillas if end not in used or end != start}
    suspects = idle & {qubit for observable in factors for qubit, _ in observable}
    if not suspects:
        return []
    finding = (
        f"An observable lies on {_name_qubits(suspects)}, which the layout left idle, so it is not an "
        "observable of the circuit that was transpiled."
    )
    return [Diagnostic(DiagnosticKind.IDLE_QUBITS, finding, _APPLY_LAYOUT)]


def _diagnose_qubits_without_gates(circuit: LayeredCircuit, factors: Sequence[Pauli]) -> list[Diagnostic]:
    """Report an observable on a qubit without gates, in a circuit for which no layout names the ancillas.

    Unless such qubits are the majority they may be spectators that the user means. Then only an observable
    that lies on them alone is reported.
    """
    used = set(circuit.used)
    has_ancillas = circuit.layout is not None and circuit.layout.inputs < circuit.qubits
    if not used or has_ancillas:
        return []
    idle = set(range(circuit.qubits)) - used
    suspects: set[int] = set()
    for observable in factors:
        support = {qubit for qubit, _ in observable}
        if len(idle) > len(used) or support <= idle:
            suspects |= support & idle
    if not suspects:
        return []
    finding = (
        f"An observable lies on {_name_qubits(suspects)}, on which no gate acts, so it may not be the one "
        "that is meant."
    )
    remedy = f"{_APPLY_LAYOUT} A label of Qiskit's ends with qubit 0."
    return [Diagnostic(DiagnosticKind.IDLE_QUBITS, finding, remedy)]


def _name_qubits(qubits: set[int]) -> str:
    shown = ", ".join(map(str, sorted(qubits)[:_MOST_QUBITS_SHOWN]))
    if len(qubits) > _MOST_QUBITS_SHOWN:
        shown += ", …"
    return f"qubit {shown}" if len(qubits) == 1 else f"the qubits {shown}"
