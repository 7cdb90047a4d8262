"""PEC of one circuit, without Qiskit. `cv4q.PEC` and the study's jobs both work through it."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from cv4q.quantum.circuit import LayeredCircuit
from cv4q.quantum.lowering import lower
from cv4q.quantum.noise import Channel, inverse_qpd
from cv4q.quantum.observables import Observable
from cv4q.quantum.program import Program, Sites
from cv4q.statistics.public import inner
from cv4q.statistics.qpd import QPD
from cv4q.statistics.validation import whole_number

if TYPE_CHECKING:
    from cv4q.quantum.surrogate.cone_sum import ConeSum
    from cv4q.quantum.surrogate.library import Library
    from cv4q.quantum.surrogate.method import Surrogate

MAX_TERMS = 2**20


class Core:
    """A circuit, and for each of its layer types the channel that PEC inverts."""

    def __init__(self, circuit: LayeredCircuit, channels: Sequence[Channel]) -> None:
        self.circuit, self.channels = circuit, channels

    @cached_property
    def qpd(self) -> QPD:
        return inverse_qpd([self.channels[number] for number in self.circuit.layer_types])

    @cached_property
    def program(self) -> Program:
        return lower(self.circuit)

    @cached_property
    def sites(self) -> Sites:
        return self.program.sites(self.channels)

    def cone_sum(self, observable: Observable, terms: int | None) -> "ConeSum":
        """The surrogate with this budget, or `lightcone` with none. It is built once."""
        return self._library.cone_sum(observable, None if terms is None else self._budget(terms))

    def surrogate(self, observables: Sequence[Observable], terms: int) -> "Surrogate":
        """For `cv4q.estimate`, which gives each observable one weight."""
        from cv4q.quantum.surrogate.method import Surrogate

        return Surrogate(self._library, observables, self._budget(terms))

    @cached_property
    def _library(self) -> "Library":
        from cv4q.quantum.surrogate.library import Library

        return Library(self.program, self.sites, inner(self.qpd))

    def _budget(self, terms: int) -> int:
        terms = min(whole_number(terms, "terms", 1), 4**self.circuit.qubits)
        if terms > MAX_TERMS:
            raise ValueError(f"terms is {terms:,}; the limit is {MAX_TERMS:,}.")
        return terms
