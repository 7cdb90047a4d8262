"""PEC of one circuit, without Qiskit. `cv4q.PEC` and the study's jobs both work through it."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from cv4q.quantum.circuit import LayeredCircuit
from cv4q.quantum.lowering import lower
from cv4q.quantum.noise import Channel, inverse_qpd
from cv4q.quantum.observables import Observable
from cv4q.quantum.program import Program, Sites
from cv4q.statistics.qpd import QPD

if TYPE_CHECKING:
    from cv4q.quantum.surrogate.method import Surrogate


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

    def surrogate(self, observables: Sequence[Observable], terms: int) -> "Surrogate":
        from cv4q.quantum.surrogate.build import build_surrogate

        return build_surrogate(self.program, self.sites, observables, terms)
