"""Circuits as qiskit-addon-slc takes them: named Cliffords, Pauli rotations and empty boxes for noise."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Clifford, QubitSparsePauliList
from samplomatic import InjectNoise

from cv4q.quantum.circuit import Gate, Layer
from cv4q.quantum.core import Core
from cv4q.quantum.lowering import euler_rotations
from cv4q.quantum.paulis import Pauli
from cv4q.statistics.validation import Floats, Integers

_STANDARD = get_standard_gate_name_mapping()
_PAIRS = ("cx", "cy", "cz", "ecr", "swap")  # the add-on knows these, and their inverses
_QUARTER_TURNS = {"X": ["sx"], "Y": ["z", "h"], "Z": ["s"]}


class Operation(NamedTuple):
    gate: Any
    qubits: tuple[int, ...]


class Errors(NamedTuple):
    """A layer's noise."""

    first_site: int
    paulis: tuple[Pauli, ...]


Step = Operation | Errors


def gates_and_layers(core: Core) -> list[Step]:
    steps: list[Step] = []
    types, site = iter(core.circuit.layer_types), 0
    for step in core.circuit.steps:
        if isinstance(step, Layer):
            channel = core.channels[next(types)]
            gates = [operation for gate in step.gates for operation in _operations(gate)]
            errors = Errors(site, channel.paulis)
            steps += [*gates, errors] if channel.after else [errors, *gates]
            site += len(channel.paulis)
        else:
            steps += _operations(step)
    return steps


@dataclass(frozen=True)
class Boxed:
    """A circuit with a box for each layer that has some of the sites in question, named by its number."""

    circuit: QuantumCircuit
    qubits: list[int]  # [qubit] its number in the whole circuit
    errors: dict[str, QubitSparsePauliList]
    boxes: Integers  # [site]
    places: Integers  # [site] among its box's errors

    @classmethod
    def whole(cls, steps: Sequence[Step], qubits: int, sites: Integers) -> Self:
        """Each site is an error of its own."""
        return cls._made(steps, list(range(qubits)), sites, speed_limit=False)

    @classmethod
    def around(cls, pauli: Pauli, steps: Sequence[Step], sites: Integers) -> Self:
        """Only the gates from which `pauli` can be reached, and the part of each error that is among them."""
        reached, kept = {qubit for qubit, _ in pauli}, list[Step]()
        for step in reversed(steps):
            if isinstance(step, Errors):
                parts = tuple(tuple(f for f in error if f[0] in reached) for error in step.paulis)
                kept.append(Errors(step.first_site, parts))
            elif reached.intersection(step.qubits):
                reached.update(step.qubits)
                kept.append(step)
        return cls._made(kept[::-1], sorted(reached), sites, speed_limit=True)

    def by_site(self, by_box: Mapping[str, Floats]) -> Floats:
        return np.concatenate([by_box[box][self.places[self.boxes == int(box)]] for box in self.errors])

    @classmethod
    def _made(cls, steps: Sequence[Step], qubits: list[int], sites: Integers, speed_limit: bool) -> Self:
        circuit, numbers = QuantumCircuit(len(qubits)), {qubit: n for n, qubit in enumerate(qubits)}
        errors: dict[str, QubitSparsePauliList] = {}
        boxes: list[int] = []
        places: list[int] = []
        for step in steps:
            if isinstance(step, Operation):
                circuit.append(step.gate, [numbers[qubit] for qubit in step.qubits])
                continue
            start, stop = sites.searchsorted([step.first_site, step.first_site + len(step.paulis)])
            own = listed = [step.paulis[site - step.first_site] for site in sites[start:stop]]
            if not own:
                continue
            if speed_limit:  # it works through X, Y and Z on each of an error's qubits
                singles = (((qubit, letter),) for error in own for qubit, _ in error for letter in "XYZ")
                listed = list(dict.fromkeys([*own, *singles]))
            place = {error: number for number, error in enumerate(listed)}
            places += [place[error] for error in own] if speed_limit else range(len(own))
            boxes += [len(errors)] * len(own)
            name, sparse = str(len(errors)), [_sparse(error, numbers) for error in listed]
            errors[name] = QubitSparsePauliList.from_sparse_list(sparse, len(qubits))
            box = BoxOp(QuantumCircuit(circuit.qubits), annotations=[InjectNoise(name, name, site="after")])
            circuit.append(box, circuit.qubits)
        return cls(circuit, qubits, errors, np.array(boxes, np.int64), np.array(places, np.int64))


def _sparse(error: Pauli, numbers: Mapping[int, int]) -> tuple[str, list[int]]:
    return "".join(letter for _, letter in error), [numbers[qubit] for qubit, _ in error]


def _operations(gate: Gate) -> Iterator[Operation]:
    """By its matrix, since a file may define its own gate under any name."""
    if gate.pieces:
        for piece in gate.pieces:
            yield from _operations(piece)
    elif len(gate.qubits) == 1:
        for axis, angle in euler_rotations(gate):
            quarters = angle / (math.pi / 2)
            if abs(quarters - round(quarters)) > 1e-10:
                yield Operation(_STANDARD[f"r{axis.lower()}"].base_class(angle), gate.qubits)
            else:
                names = _QUARTER_TURNS[axis] * (round(quarters) % 4)
                yield from (Operation(_STANDARD[name], gate.qubits) for name in names)
    elif gate.name in _PAIRS and np.allclose(gate.matrix, _STANDARD[gate.name].to_matrix(), 0, 1e-12):
        yield Operation(_STANDARD[gate.name], gate.qubits)
    else:
        own = Clifford.from_matrix(gate.matrix).to_circuit()
        for part in own.data:
            yield Operation(part.operation, tuple(gate.qubits[own.find_bit(q).index] for q in part.qubits))
