"""Gives a circuit's parameters their values, so that it has the same layers at every point of a sweep."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate as QiskitGate
from qiskit.exceptions import QiskitError

from cv4q.quantum.circuits.from_qiskit import (
    UnfoldedCircuit,
    decompose_gate,
    is_one_clifford,
    typical_angles,
    unfold,
)
from cv4q.quantum.circuits.layered import CircuitItem, Gate, is_two_qubit_gate


class SweptCircuit:
    """A circuit with parameters. It may end in measurements only if it is `final`: no circuit follows it."""

    def __init__(self, circuit: QuantumCircuit, *, final: bool = True) -> None:
        self._circuit, self._final = circuit, final

    def bound(self, values: list[float]) -> UnfoldedCircuit:
        """Return the circuit's gates at these values, which are in the order of its parameters."""
        try:
            circuit = self._circuit.assign_parameters(list(map(float, values)))
        except (QiskitError, ArithmeticError, RuntimeError, TypeError) as error:
            cause = getattr(error, "message", error)
            raise ValueError(f"The circuit cannot take these values ({cause}).") from None
        return unfold(circuit, final=self._final)

    def with_typical_layers(self, bound: UnfoldedCircuit) -> UnfoldedCircuit:
        """Make each gate of the bound circuit decompose as it does at a typical angle.

        RZZ(θ) is two layers of CNOTs, but at θ = 0 or π/2 it is a Clifford and would count as one layer. The
        noise would then jump along the swept curve.
        """
        if not self._circuit.num_parameters or len(self._typical_items) != len(bound.items):
            return bound
        return replace(bound, items=list(map(_with_typical_definition, bound.items, self._typical_items)))

    @cached_property
    def _typical_items(self) -> list[CircuitItem]:
        """The circuit's items at typical angles, or none if it cannot take those values."""
        try:
            return self.bound(typical_angles(self._circuit.num_parameters)).items
        except ValueError:
            return []


def _with_typical_definition(item: CircuitItem, typical: CircuitItem) -> CircuitItem:
    """Return the item, redefined in the two-qubit gates of `typical` if it would decompose into others."""
    if not is_two_qubit_gate(item) or not isinstance(typical, Gate):
        return item
    if np.array_equal(item.matrix, typical.matrix):
        return item
    typical_labels = _two_qubit_labels(typical)
    if _two_qubit_labels(item) == typical_labels:
        return item
    operation = QiskitGate(item.name, 2, [])
    operation.definition = QuantumCircuit(2)
    for part in decompose_gate(item, lambda gate: gate.label in (*typical_labels, "cx")):
        operation.definition.append(part.operation, [item.qubits.index(qubit) for qubit in part.qubits])
    return replace(item, angles=(), operation=operation)


def _two_qubit_labels(gate: Gate) -> list[str]:
    """Return the labels of the two-qubit Cliffords into which a gate decomposes."""
    return [part.label for part in decompose_gate(gate, is_one_clifford) if len(part.qubits) == 2]
