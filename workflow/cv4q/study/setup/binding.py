"""Gives a circuit file's parameters the values of one point of a sweep."""

from collections.abc import Mapping
from functools import cached_property

from qiskit import QuantumCircuit

from cv4q.quantum.circuits.binding import SweptCircuit
from cv4q.quantum.circuits.from_qiskit import Unfolded, unfold


class FileCircuit:
    """A study's `step` or `prepare`. Measurements may only end one that is `final`."""

    def __init__(self, circuit: QuantumCircuit, *, final: bool) -> None:
        circuit.global_phase = 0  # a parameter that stands only there needs no value
        self._circuit, self._final = circuit, final
        self._swept = SweptCircuit(circuit, final=final)
        self.parameters: list[str] = [parameter.name for parameter in circuit.parameters]

    def at(self, values: Mapping[str, float]) -> Unfolded:
        """Return the circuit at one point. `values` may have those of other circuits too."""
        if not self.parameters:
            return self._fixed
        return self._swept.with_typical_layers(self._swept.bound([values[name] for name in self.parameters]))

    @cached_property
    def _fixed(self) -> Unfolded:
        return unfold(self._circuit, final=self._final)
