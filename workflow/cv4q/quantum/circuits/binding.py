"""Gives a circuit's parameters their values, so that it has the same layers at every point of a sweep."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate as QiskitGate
from qiskit.exceptions import QiskitError

from cv4q.quantum.circuits.from_qiskit import Unfolded, decomposed, is_single, typical_angles, unfold
from cv4q.quantum.circuits.items import CircuitItem
from cv4q.quantum.circuits.layered import Gate


class SweptCircuit:
    """A circuit with parameters. Measurements may only end one that is `final`."""

    def __init__(self, circuit: QuantumCircuit, *, final: bool = True) -> None:
        self._circuit, self._final = circuit, final

    def bound(self, values: list[float]) -> Unfolded:
        """Return the circuit's gates at these values, which are in the order of its parameters."""
        try:
            circuit = self._circuit.assign_parameters(list(map(float, values)))
        except (QiskitError, ArithmeticError, RuntimeError, TypeError) as error:
            cause = getattr(error, "message", error)
            raise ValueError(f"The circuit cannot take these values ({cause}).") from None
        return unfold(circuit, final=self._final)

    def with_typical_layers(self, bound: Unfolded) -> Unfolded:
        """Make each gate of the bound circuit decompose as it does at a typical angle."""
        if not self._circuit.num_parameters or len(self._typical) != len(bound.items):
            return bound
        return replace(bound, items=list(map(_decomposing_like, bound.items, self._typical)))

    @cached_property
    def _typical(self) -> list[CircuitItem]:
        """The circuit's items at typical angles, or none if it cannot take those values."""
        try:
            return self.bound(typical_angles(self._circuit.num_parameters)).items
        except ValueError:
            return []


def _decomposing_like(item: CircuitItem, typical: CircuitItem) -> CircuitItem:
    """RZZ(θ) is two layers of CNOTs, but at θ = 0 or π/2 it is a Clifford, and would count as one layer.

    The noise would then jump along the curve. So such a gate becomes one that is defined by its pieces.
    """
    if not (isinstance(item, Gate) and isinstance(typical, Gate) and len(item.qubits) == 2):
        return item
    if np.array_equal(item.matrix, typical.matrix) or (pairs := _pairs(typical)) == _pairs(item):
        return item
    operation = QiskitGate(item.name, 2, [])
    operation.definition = QuantumCircuit(2)
    for piece in decomposed(item, lambda gate: gate.label in (*pairs, "cx")):
        operation.definition.append(piece.operation, list(map(item.qubits.index, piece.qubits)))
    return replace(item, angles=(), operation=operation)


def _pairs(gate: Gate) -> list[str]:
    return [piece.label for piece in decomposed(gate, is_single) if len(piece.qubits) == 2]
