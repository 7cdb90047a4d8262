"""A circuit in the form that can be twirled: a dressing on every qubit, then a layer, and so on.

A dressing is one single-qubit gate, which also takes up the twirls and PEC's insertions, so that every
instance runs the same pulses. Paulis are codes, as in `rotations.py`.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Operation

from cv4q.arrays import Bytes, Integers
from cv4q.quantum.circuits.device_gates import TO_Z_BASIS, DeviceGates, qiskit_operation, standard_operation
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.cliffords import images, pair_origins
from cv4q.quantum.paulis.packed import CODES

_IDENTITY = np.eye(2, dtype=complex)
# A twirl can pass these, so between delays they stay as they are.
_PASSABLE = {"id", "x", "y", "z", "h", "s", "sdg", "sx", "sxdg"}


class Dressing(NamedTuple):
    qubit: int
    matrix: np.ndarray
    cliffords: Bytes | None = None  # [check] what the checks have in its place, if there are any


class Stage(NamedTuple):
    """All from one layer to the next, or to the measurement."""

    waits: list[Gate | Dressing]  # each qubit's delays, and what comes before the last of them
    dressings: dict[int, np.ndarray]  # then, for each qubit that is twirled
    pairs: list[Gate]  # the layer's gates as the device has them
    delays: list[Gate]  # within the layer
    # The end of a dressing, if it makes the device's gate the circuit's, or turns into the basis.
    turns: dict[int, np.ndarray]
    leftovers: dict[int, np.ndarray]  # likewise the start of the stage, for the gates of the layer before
    cliffords: dict[int, Bytes] | None = None  # as a `Dressing` has them

    def dressing(self, qubit: int) -> Dressing:
        return Dressing(qubit, self.dressings[qubit], self.cliffords[qubit] if self.cliffords else None)


def stages(circuit: LayeredCircuit, measured: Sequence[int]) -> list[Stage]:
    """One for each layer, which spans the qubits in use, and the last, which spans `measured` too."""
    device, found, used = DeviceGates(circuit), [], set(circuit.used)
    gaps: dict[int, list[Gate]] = defaultdict(list)
    leftovers: dict[int, np.ndarray] = {}
    for step in circuit.steps:
        if not isinstance(step, Layer):
            gaps[step.qubits[0]].append(step)
            continue
        for gate in (gate for gate in step.delays if gate.qubits[0] not in used):
            gaps[gate.qubits[0]].append(gate)
        pairs, following, turns = [], defaultdict(list), dict[int, np.ndarray]()
        for gate in step.gates:
            for part in (parts := _written(gate, device))[: (at := [len(p.qubits) for p in parts].index(2))]:
                gaps[part.qubits[0]].append(part)
                turns[part.qubits[0]] = part.matrix @ turns.get(part.qubits[0], _IDENTITY)
            pairs.append(parts[at])
            for part in parts[at + 1 :]:
                following[part.qubits[0]].append(part)
        delays = [gate for gate in step.delays if gate.qubits[0] in used]
        found.append(Stage(*_merged(gaps, circuit.used), pairs, delays, turns, leftovers))
        gaps, leftovers = following, {qubit: _product(parts) for qubit, parts in following.items()}
    return [*found, Stage(*_merged(gaps, sorted(used.union(measured))), [], [], {}, leftovers)]


def with_basis(last: Stage, letters: str) -> Stage:
    turns = {
        letter: reduce(lambda matrix, gate: gate.to_matrix() @ matrix, gates, _IDENTITY)
        for letter, gates in {"I": [], **TO_Z_BASIS}.items()
    }
    return last._replace(
        dressings={qubit: turns[letters[qubit]] @ matrix for qubit, matrix in last.dressings.items()},
        turns={qubit: turns[letters[qubit]] for qubit in last.dressings},
    )


def at_rest(measured: Sequence[int]) -> Stage:
    """The only stage of the readout calibration."""
    return Stage([], dict.fromkeys(measured, _IDENTITY), [], [], {}, {})


def check_twirlable(circuit: LayeredCircuit) -> None:
    for gate in circuit.gates():
        if gate.decomposition:
            raise untwirlable(gate)


def untwirlable(gate: Gate) -> ValueError:
    return ValueError(
        f"{gate.label} on the qubits {gate.qubits[0]} and {gate.qubits[1]} is no Clifford gate. IBM's "
        "learners find the noise of Clifford layers alone, and a batch twirls no others. Transpile the "
        "circuit for a backend without fractional gates, or to CX, CZ or ECR."
    )


def insertions(
    circuit: LayeredCircuit, channels: Sequence[Channel], found: Sequence[Stage], k: Integers
) -> Integers:
    """The Paulis that k inserts, [stage, qubit, instance]: after a layer's dressing, but before the last.

    A Pauli after a layer is the same as its image before it. A qubit without gates gets all of its
    Paulis in the last stage.
    """
    codes = np.zeros((len(found), circuit.qubits, len(k)), np.uint8)
    layers, first = (step for step in circuit.steps if isinstance(step, Layer)), 0
    for inserted, stage, layer, number in zip(codes, found, layers, circuit.layer_types, strict=False):
        channel = channels[number]
        drawn = k[:, first : first + len(channel.paulis)].astype(np.uint8)
        for site in np.flatnonzero(drawn.any(axis=0)).tolist():
            for qubit, letter in channel.paulis[site]:
                inserted[qubit] ^= drawn[:, site] * np.uint8(CODES[letter])
        first += len(channel.paulis)
        if channel.after:
            move_before(layer.gates, inserted)
        for qubit, matrix in stage.turns.items():
            inserted[qubit] = images(matrix)[inserted[qubit]]
    idle = np.setdiff1d(np.arange(circuit.qubits), circuit.used)
    codes[-1, idle] = np.bitwise_xor.reduce(codes[:, idle], axis=0)
    return codes


def move_before(gates: Sequence[Gate], codes: Integers) -> None:
    """Replace the Paulis [qubit, instance] just after these gates by the equal ones just before them."""
    for gate in gates:
        a, b = gate.qubits
        moved = pair_origins(gate.matrix)[0][codes[a] + 4 * codes[b]]
        codes[a], codes[b] = moved & 3, moved >> 2


def operation(gate: Gate) -> Operation:
    """The standard gate where there is one, since an OpenQASM file defines gates such as ECR anew."""
    return (None if gate.unit else standard_operation(gate)) or qiskit_operation(gate)


def _written(gate: Gate, device: DeviceGates) -> list[Gate]:
    parts: list[tuple[Operation, tuple[int, ...]]] = list(device.written(gate, None))
    return [gate] if len(parts) == 1 else [Gate(op.name, (), op.to_matrix(), on, op) for op, on in parts]


def _merged(
    gaps: dict[int, list[Gate]], twirled: Sequence[int]
) -> tuple[list[Gate | Dressing], dict[int, np.ndarray]]:
    """No gate passes a delay, except an RZ, which takes no time."""
    waits: list[Gate | Dressing] = []
    dressings = dict.fromkeys(twirled, _IDENTITY)
    for qubit, gates in gaps.items():
        run: list[Gate] = []
        for gate in gates:
            if not gate.unit:
                run.append(gate)
                continue
            if all(earlier.name in _PASSABLE and standard_operation(earlier) for earlier in run):
                waits.extend(run)
                run = []
            elif any(earlier.name != "rz" for earlier in run):
                waits.append(Dressing(qubit, _product(run)))
                run = []
            waits.append(gate)
        if run:
            dressings[qubit] = _product(run)
    return waits, dressings


def _product(gates: Sequence[Gate]) -> np.ndarray:
    return reduce(lambda matrix, gate: gate.matrix @ matrix, gates, _IDENTITY)
