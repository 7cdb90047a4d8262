"""Gives a circuit file's parameters the values of one point, with the same layers at every point."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate as QiskitGate
from qiskit.exceptions import QiskitError

from cv4q.quantum.circuits.from_qiskit import Unfolded, decomposed, is_single, typical_angles, unfold
from cv4q.quantum.circuits.items import CircuitItem
from cv4q.quantum.circuits.layered import Gate
from cv4q.quantum.layering.by_order import is_pair


class FileCircuit:
    """`final` is as for `unfold`."""

    def __init__(self, circuit: QuantumCircuit, *, final: bool) -> None:
        circuit.global_phase = 0  # a parameter that stands only there needs no value
        self._circuit, self._final = circuit, final
        self.parameters: list[str] = [parameter.name for parameter in circuit.parameters]

    def at(self, values: Mapping[str, float]) -> Unfolded:
        """`values` may have those of other circuits too."""
        if not self.parameters:
            return self._fixed
        bound, typical = self._bound([values[name] for name in self.parameters]), self._typical
        if len(typical) != len(bound.items):
            return bound
        return replace(bound, items=list(map(_decomposing_like, bound.items, typical)))

    @cached_property
    def _fixed(self) -> Unfolded:
        return unfold(self._circuit, final=self._final)

    @cached_property
    def _typical(self) -> list[CircuitItem]:
        """Nothing if the circuit cannot take those values."""
        with suppress(ValueError):
            return self._bound(typical_angles(len(self.parameters))).items
        return []

    def _bound(self, values: list[float]) -> Unfolded:
        try:
            circuit = self._circuit.assign_parameters(list(map(float, values)))
        except (QiskitError, ArithmeticError, RuntimeError, TypeError) as error:
            cause = getattr(error, "message", error)
            raise ValueError(f"The circuit cannot take these values ({cause}).") from None
        return unfold(circuit, final=self._final)


def _decomposing_like(item: CircuitItem, typical: CircuitItem) -> CircuitItem:
    """RZZ(θ) is two layers of CNOTs, but at θ = 0 or π/2 it is a Clifford, and would count as one layer.

    The noise would then jump along the curve. So such a gate becomes one that is defined by its pieces.
    """
    if not (isinstance(item, Gate) and isinstance(typical, Gate) and is_pair(item)):
        return item
    if np.array_equal(item.matrix, typical.matrix) or (pairs := _pairs(typical)) == _pairs(item):
        return item
    operation = QiskitGate(item.name, 2, [])
    operation.definition = QuantumCircuit(2)
    for piece in decomposed(item, lambda gate: gate.label in (*pairs, "cx")):
        operation.definition.append(piece.operation, list(map(item.qubits.index, piece.qubits)))
    return replace(item, angles=(), operation=operation)


def _pairs(gate: Gate) -> list[str]:
    return [piece.label for piece in decomposed(gate, is_single) if is_pair(piece)]
