"""A circuit as noiseless single-qubit gates and noisy layers of two-qubit Cliffords."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cv4q.quantum.noise import Gates, layer_gates


@dataclass(frozen=True)
class Gate:
    name: str
    angles: tuple[float, ...]
    matrix: np.ndarray  # in Qiskit's order of qubits
    qubits: tuple[int, ...]
    operation: Any = None  # the Qiskit operation, where the gate came from one
    pieces: tuple[
        "Gate", ...
    ] = ()  # if it is on two qubits and no Clifford: Cliffords and single-qubit gates

    @property
    def label(self) -> str:
        """The name with its angles, since rzz(π/2) and rzz(−π/2) are not the same gate."""
        return (
            f"{self.name}({','.join(f'{angle:.4f}' for angle in self.angles)})" if self.angles else self.name
        )


@dataclass(frozen=True)
class Layer:
    gates: tuple[Gate, ...]

    @cached_property
    def type(self) -> Gates:
        return layer_gates((gate.label, gate.qubits[0], gate.qubits[1]) for gate in self.gates)


@dataclass(frozen=True)
class LayeredCircuit:
    qubits: int
    steps: tuple[Gate | Layer, ...]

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
        gates = (gate for step in self.steps for gate in (step.gates if isinstance(step, Layer) else [step]))
        return sorted({qubit for gate in gates if gate.name != "delay" for qubit in gate.qubits})
