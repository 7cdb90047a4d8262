"""The types in which cv4q holds a circuit.

A Qiskit circuit is first unfolded into a flat list of items: gates on one or two qubits, delays, and marks
such as barriers. These are then grouped into a `LayeredCircuit`, whose steps are noiseless single-qubit gates
and noisy layers of two-qubit gates.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from cv4q.quantum.circuits.layer_names import GateKey, LayerType, gate_key, to_layer_type, with_angles

# The number of each of Qiskit's qubit objects. Qiskit is not imported here, since most of a study's jobs load
# this module and must start quickly.
QubitNumbers = Mapping[Hashable, int]


@dataclass(frozen=True)
class Gate:
    """A gate on one or two qubits. A delay is a gate too: the identity, whose one angle is its duration."""

    name: str
    angles: tuple[float, ...]
    matrix: np.ndarray  # in Qiskit's order of qubits
    qubits: tuple[int, ...]
    operation: Any = None  # the Qiskit operation, where the gate came from one
    # A two-qubit gate that is no Clifford is also given as two-qubit Cliffords and single-qubit gates.
    decomposition: tuple["Gate", ...] = ()
    unit: str = ""  # the unit of a delay's duration; empty for any other gate

    @property
    def label(self) -> str:
        """The name with its angles, since rzz(π/2) and rzz(−π/2) are not the same gate."""
        return with_angles(self.name, self.angles)


class Mark(NamedTuple):
    """An item of a circuit that is no gate, but ends a run of gates."""

    kind: str  # "barrier", "measure", "reset", a scheduler's "padding", or a box's "open" or "close"
    qubits: tuple[int, ...] = ()


CircuitItem = Gate | Mark


@dataclass(frozen=True)
class Layer:
    """Two-qubit gates on disjoint qubits, which run at the same time and share one noise channel."""

    gates: tuple[Gate, ...]
    delays: tuple[Gate, ...] = ()  # the delays of the qubits that wait meanwhile

    @cached_property
    def type(self) -> LayerType:
        return to_layer_type((gate.label, gate.qubits[0], gate.qubits[1]) for gate in self.gates)


@dataclass(frozen=True)
class Placement:
    """Where a transpiler put a circuit's qubits, at the start and after routing.

    Both tuples list first the circuit's own qubits, of which there are `inputs`, and then the ancillas.
    """

    initial: tuple[int, ...]
    final: tuple[int, ...]
    inputs: int
    source: object = None  # the Qiskit layout, where it came from one


@dataclass(frozen=True)
class LayeredCircuit:
    """A circuit as noiseless single-qubit gates and noisy layers, in time order."""

    qubits: int
    steps: tuple[Gate | Layer, ...]
    layout: Placement | None = None
    entangler: str | None = None  # the device's gate for the CNOTs into which RZZs were decomposed
    numbers: QubitNumbers = field(default_factory=dict)  # empty unless the circuit came from Qiskit
    # The last two are empty unless the circuit seems to be transpiled.
    gate_set: frozenset[str] = frozenset()  # the names of the gates that it came with
    trimmed: frozenset[int] = frozenset()  # the qubits before whose measurement gates may have been dropped

    @cached_property
    def types(self) -> list[LayerType]:
        """The layer types, in the order in which they first appear."""
        return list(dict.fromkeys(step.type for step in self.steps if isinstance(step, Layer)))

    @cached_property
    def layer_types(self) -> list[int]:
        """The index in `types` of each layer's type, in time order."""
        indices = {gates: index for index, gates in enumerate(self.types)}
        return [indices[step.type] for step in self.steps if isinstance(step, Layer)]

    @cached_property
    def used(self) -> list[int]:
        """The qubits on which some gate other than a delay acts, in ascending order."""
        return sorted({qubit for gate in self.gates() for qubit in gate.qubits})

    def basis_on_used_qubits(self, letters: str) -> str:
        """Return a basis's letters with I on the idle qubits. A circuit without gates keeps all letters."""
        used = set(self.used or range(self.qubits))
        return "".join(letter if qubit in used else "I" for qubit, letter in enumerate(letters))

    def gates(self) -> Iterator[Gate]:
        """Yield all gates but the delays, in time order."""
        for step in self.steps:
            if isinstance(step, Layer):
                yield from step.gates
            elif step.name != "delay":
                yield step

    def delays(self) -> Iterator[Gate]:
        """Yield the delays within layers and between them, in time order."""
        for step in self.steps:
            if isinstance(step, Layer):
                yield from filter(is_delay, step.delays)
            elif is_delay(step):
                yield step


def is_two_qubit_gate(step: CircuitItem | Layer) -> TypeGuard[Gate]:
    return isinstance(step, Gate) and len(step.qubits) == 2


def is_delay(step: CircuitItem | Layer) -> TypeGuard[Gate]:
    return isinstance(step, Gate) and step.unit != ""


def is_active_gate(step: CircuitItem | Layer) -> TypeGuard[Gate]:
    """Return whether this is a gate other than a delay."""
    return isinstance(step, Gate) and step.unit == ""


def is_mark(step: CircuitItem | Layer, kind: str) -> bool:
    return isinstance(step, Mark) and step.kind == kind


def key_of_gate(gate: Gate) -> GateKey:
    """Return a two-qubit gate as a layer's name lists it."""
    return gate_key(gate.label, gate.qubits[0], gate.qubits[1])


def flatten_layers(steps: Iterable[CircuitItem | Layer]) -> list[CircuitItem]:
    """Replace each layer by its gates and then its delays."""
    items: list[CircuitItem] = []
    for step in steps:
        if isinstance(step, Layer):
            items += [*step.gates, *step.delays]
        else:
            items.append(step)
    return items
