"""Signs that an observable of a circuit is not the quantity that the user means."""

from collections.abc import Sequence

from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import Observable
from cv4q.statistics.doubts import Doubt, DoubtKind

_MOST_LISTED = 6


def observable_doubts(circuit: LayeredCircuit, observables: Sequence[Observable]) -> list[Doubt]:
    factors = [observable.factors for observable in observables]
    return _idle_doubts(circuit, factors) + trimming_doubts(circuit, factors)


def trimming_doubts(circuit: LayeredCircuit, measured: Sequence[Pauli]) -> list[Doubt]:
    turned = {qubit for factors in measured for qubit, letter in factors if letter in "XY"}
    if not (qubits := turned & circuit.trimmed):
        return []
    return [
        Doubt(
            DoubtKind.TRANSPILED_WITH_MEASUREMENTS,
            f"X or Y is asked of {_listed(qubits)}, which the circuit itself measures. If it was transpiled "
            "with its final measurements, it has lost the diagonal gates just before them, such as RZ and "
            "CZ, and X and Y are not those of your circuit.",
            "Remove the measurements before you transpile, or put a barrier before them.",
        )
    ]


def _idle_doubts(circuit: LayeredCircuit, measured: Sequence[Pauli]) -> list[Doubt]:
    """Without a layout, a qubit without gates may be a spectator, if it is one among few."""
    used, layout = set(circuit.used), circuit.layout
    supports = [{qubit for qubit, _ in factors} for factors in measured]
    if layout and layout.inputs < circuit.qubits:
        ancillas = list(zip(layout.initial, layout.final, strict=True))[layout.inputs :]
        idle = {end for start, end in ancillas if end not in used or end != start}
        state = "which the layout left idle"
    else:
        idle = set(range(circuit.qubits)) - used if used else set()
        if len(idle) <= len(used):
            supports = [support for support in supports if support <= idle]
        state = "on which no gate acts"
    if not (qubits := idle & set().union(*supports)):
        return []
    return [
        Doubt(
            DoubtKind.IDLE_QUBITS,
            f"An observable lies on {_listed(qubits)}, {state}, so it may not be the one that is meant.",
            "For a transpiled circuit, use observable.apply_layout(circuit.layout). A label in a string or a "
            "dict starts with qubit 0; give one in Qiskit's order as a SparsePauliOp.",
        )
    ]


def _listed(qubits: set[int]) -> str:
    shown = ", ".join(map(str, sorted(qubits)[:_MOST_LISTED])) + ", …" * (len(qubits) > _MOST_LISTED)
    return f"qubit {shown}" if len(qubits) == 1 else f"the qubits {shown}"
