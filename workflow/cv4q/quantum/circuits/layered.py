"""A circuit as noiseless single-qubit gates and noisy layers of two-qubit Cliffords."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cv4q.quantum.circuits.layer_names import (
    GateKey,
    Gates,
    gate_key,
    layer_gates,
    with_angles,
)

# Qiskit is not imported here even for types, or its upgrade would run all of a study's jobs again.
QubitNumbers = Mapping[Hashable, int]  # of Qiskit's qubits


@dataclass(frozen=True)
class Gate:
    """A delay is a gate too: the identity, whose one angle is its duration."""

    name: str
    angles: tuple[float, ...]
    matrix: np.ndarray  # in Qiskit's order of qubits
    qubits: tuple[int, ...]
    operation: Any = None  # the Qiskit operation, where the gate came from one
    # If it is on two qubits and no Clifford: Cliffords and single-qubit gates.
    decomposition: tuple["Gate", ...] = ()
    unit: str = ""  # of a delay's duration

    @property
    def label(self) -> str:
        """The name with its angles, since rzz(π/2) and rzz(−π/2) are not the same gate."""
        return with_angles(self.name, self.angles)


@dataclass(frozen=True)
class Layer:
    gates: tuple[Gate, ...]
    delays: tuple[Gate, ...] = ()  # of the qubits that wait for it

    @cached_property
    def type(self) -> Gates:
        return layer_gates((gate.label, gate.qubits[0], gate.qubits[1]) for gate in self.gates)


@dataclass(frozen=True)
class Placement:
    """Where a transpiler put a circuit's qubits: first its `inputs` own ones, then the ancillas."""

    initial: tuple[int, ...]
    final: tuple[int, ...]
    inputs: int
    source: object = None  # the Qiskit layout, where it came from one


@dataclass(frozen=True)
class LayeredCircuit:
    qubits: int
    steps: tuple[Gate | Layer, ...]
    layout: Placement | None = None
    entangler: str | None = None  # the device's gate for the CNOTs into which its RZZs were decomposed
    numbers: QubitNumbers = field(default_factory=dict)  # where it came from Qiskit
    # If it seems to be transpiled: the names of the gates that it came with, and the qubits before whose
    # measurement the transpiler was free to drop gates.
    gate_set: frozenset[str] = frozenset()
    trimmed: frozenset[int] = frozenset()

    @cached_property
    def types(self) -> list[Gates]:
        """The layer types, in the order in which they first appear."""
        return list(dict.fromkeys(step.type for step in self.steps if isinstance(step, Layer)))

    @cached_property
    def layer_types(self) -> list[int]:
        """The number of each layer's type, in time order."""
        numbers = {gates: number for number, gates in enumerate(self.types)}
        return [numbers[step.type] for step in self.steps if isinstance(step, Layer)]

    @cached_property
    def used(self) -> list[int]:
        """The qubits on which some gate other than a delay acts, in ascending order."""
        return sorted({qubit for gate in self.gates() for qubit in gate.qubits})

    def in_use(self, letters: str) -> str:
        """A basis's letters, with I on the idle qubits."""
        used = set(self.used or range(self.qubits))
        return "".join(letter if qubit in used else "I" for qubit, letter in enumerate(letters))

    def gates(self) -> Iterator[Gate]:
        """All but the delays."""
        gates = (gate for step in self.steps for gate in (step.gates if isinstance(step, Layer) else [step]))
        return (gate for gate in gates if gate.name != "delay")

    def delays(self) -> Iterator[Gate]:
        """Those within layers and those between them, in time order."""
        gates = (gate for step in self.steps for gate in (step.delays if isinstance(step, Layer) else [step]))
        return (gate for gate in gates if gate.unit)


def key_of(gate: Gate) -> GateKey:
    return gate_key(gate.label, gate.qubits[0], gate.qubits[1])
