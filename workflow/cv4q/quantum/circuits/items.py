"""The items of an unfolded circuit: gates on one or two qubits, delays, and marks."""

from collections.abc import Iterable
from typing import NamedTuple

from cv4q.quantum.circuits.layered import Gate, Layer


class Mark(NamedTuple):
    """What is no gate, but ends a run of them."""

    kind: str  # "barrier", "measure", "reset", a scheduler's "padding", or a box's "open" or "close"
    qubits: tuple[int, ...] = ()


CircuitItem = Gate | Mark


def flattened(steps: Iterable[CircuitItem | Layer]) -> list[CircuitItem]:
    return [
        item
        for step in steps
        for item in ((*step.gates, *step.delays) if isinstance(step, Layer) else [step])
    ]
