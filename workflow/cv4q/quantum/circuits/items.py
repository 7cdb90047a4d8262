"""The items of an unfolded circuit: gates on one or two qubits, delays, and marks."""

from typing import NamedTuple

from cv4q.quantum.circuits.layered import Gate


class Mark(NamedTuple):
    """What is no gate, but ends a run of them."""

    kind: str  # "barrier", "measure", "reset", a scheduler's "padding", or a box's "open" or "close"
    qubits: tuple[int, ...] = ()


CircuitItem = Gate | Mark
