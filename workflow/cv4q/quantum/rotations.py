"""A circuit as Pauli rotations alone: the form that the native engine and the surrogate work on.

Moving every Clifford gate to the end turns each rotation, each noise generator and each measured operator
P into C†PC, with C the Clifford gates before it. All Paulis here are written in that frame, where the
state starts as |0…0⟩ and only rotations act. A Pauli error then negates the later rotations, and flips
the measurements, with which it anticommutes.

An array of Paulis has a last axis [word], as `paulis/packed.py` describes. Unpacked, it has the codes I = 0,
X = 1, Z = 2, Y = 3: bit 0 is the X part and bit 1 the Z part, so that, signs aside, a product is an XOR.
"""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.cliffords import conjugation
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.packed import CODES, Packed, from_integers, from_words, multiply, to_words

_ROUNDING = 1e-14
_QUARTER_TOLERANCE = 1e-10
_MAX_FRAME_BYTES = 2**31
Frame = list[list[Packed]]  # [qubit][X or Z], taken back through the Clifford gates so far


def image(pauli: Pauli, frame: Sequence[Sequence[Packed]]) -> Packed:
    """C†PC, where `frame[qubit]` holds C†XC and C†ZC."""
    result = (0, 0, 0)
    for qubit, letter in pauli:
        x, z = frame[qubit]
        result = multiply(result, multiply(x, z, 1) if letter == "Y" else x if letter == "X" else z)
    return result


@dataclass(frozen=True)
class Sites:
    """The noise generators of a whole circuit, in time order."""

    paulis: Integers  # [site, word]
    positions: Integers  # [site] how many rotations come before it
    rates: Floats  # [site] λ

    @classmethod
    def joined(cls, parts: Sequence["Sites"]) -> "Sites":
        """One part after the other, whatever their times."""
        return cls(*map(np.concatenate, zip(*((s.paulis, s.positions, s.rates) for s in parts), strict=True)))


@dataclass(frozen=True)
class RotationProgram:
    """Rotation r is exp(−i·angles[r]/2 · rotations[r]). No angle is a multiple of π/2."""

    rotations: Integers  # [rotation, word]
    angles: Floats  # [rotation]
    layer_types: Integers  # [layer]
    layer_positions: Integers  # [layer, before or after] how many rotations come earlier
    layer_frames: Integers  # [layer, before or after, qubit, X or Z, word] the generators there
    final_frame: Integers  # [qubit, X or Z, word] the generators at the end
    final_signs: Integers  # [qubit, X or Z]

    @property
    def qubits(self) -> int:
        return len(self.final_frame)

    def sites(self, channels: Sequence[Channel]) -> Sites:
        """The generators of `channels[type]` at every layer."""
        words, types = self.final_frame.shape[-1], self.layer_types.tolist()
        sizes = np.array([len(channels[number].rates) for number in types], dtype=int)
        sides = np.array([channels[number].after for number in types], dtype=int)
        paulis, rates = np.zeros((sizes.sum(), words), np.int64), np.zeros(sizes.sum())
        factors = [_factors(channel) for channel in channels]
        for layer, (number, start) in enumerate(zip(types, np.cumsum(sizes) - sizes, strict=True)):
            generators = self.layer_frames[layer, sides[layer]].reshape(-1, words)
            rates[start : start + sizes[layer]] = channels[number].rates
            for rows, columns in factors[number]:
                paulis[start + rows] ^= generators[columns]
        return Sites(paulis, np.repeat(self.layer_positions[np.arange(len(types)), sides], sizes), rates)

    def after_preparation(self, rates: Floats, later: Sites) -> Sites:
        """A site that flips each qubit at the start, with `rates[qubit]`, and then the later ones."""
        flips = to_words([(1 << qubit, 0, 0) for qubit in range(self.qubits)], self.qubits)[0]
        return Sites.joined([Sites(flips, np.zeros(self.qubits, dtype=np.int64), rates), later])

    def measured(self, paulis: Sequence[Pauli]) -> tuple[Integers, Integers]:
        """Paulis that are measured at the end, as [pauli, word], and their signs [pauli]."""
        return to_words([image(pauli, self._final) for pauli in paulis], self.qubits)

    @cached_property
    def _final(self) -> list[list[Packed]]:
        rows = self.final_frame.reshape(2 * self.qubits, -1)
        generators = from_words(rows, self.final_signs.ravel().tolist())
        return [generators[2 * qubit : 2 * qubit + 2] for qubit in range(self.qubits)]


def _factors(channel: Channel) -> list[Integers]:
    """Each Pauli's first factor, then its second and so on: [its row or the factor, Pauli that has one].

    Factor 2·qubit is X on that qubit, and the next is Z.
    """
    ranks: dict[int, list[tuple[int, int]]] = {}
    for row, pauli in enumerate(channel.paulis):
        factors = (
            2 * qubit + part for qubit, letter in pauli for part in (0, 1) if CODES[letter] >> part & 1
        )
        for rank, factor in enumerate(factors):
            ranks.setdefault(rank, []).append((row, factor))
    return [np.array(pairs).T for pairs in ranks.values()]


def lower(circuit: LayeredCircuit) -> RotationProgram:
    n, layers = circuit.qubits, len(circuit.layer_types)
    words = 2 * -(-n // 64)
    if (size := 32 * layers * n * words) > _MAX_FRAME_BYTES:
        raise ValueError(
            f"{layers:,} layers on {n} qubits would need {size / 2**30:.1f} GiB; the limit is "
            f"{_MAX_FRAME_BYTES / 2**30:.0f} GiB. Remove idle qubits, or group the gates into fewer layers."
        )
    frame: Frame = [[(1 << qubit, 0, 0), (0, 1 << qubit, 0)] for qubit in range(n)]
    rotations: list[Packed] = []
    angles: list[float] = []
    positions, frames = np.zeros((layers, 2), np.int64), np.zeros((layers, 2, n, 2, words), np.int64)
    euler: dict[bytes, list[tuple[str, float]]] = {}

    def apply(gate: Gate) -> None:
        if gate.decomposition:
            for piece in gate.decomposition:
                apply(piece)
            return
        if len(gate.qubits) == 2:
            _apply_clifford(frame, gate)
            return
        (qubit,), key = gate.qubits, gate.matrix.tobytes()
        if key not in euler:
            euler[key] = list(euler_rotations(gate))
        for axis, angle in euler[key]:
            quarters = round(angle / (math.pi / 2))
            if abs(angle - quarters * math.pi / 2) > _QUARTER_TOLERANCE:
                # Half turns are Paulis and go into the frame, which keeps tan(angle/2) within ±1.
                quarters = 2 * round(angle / math.pi)
                rotations.append(image(((qubit, axis),), frame))
                angles.append(angle - quarters * math.pi / 2)
            for _ in range(quarters % 4):
                _apply_quarter_turn(frame, qubit, axis)

    layer = 0
    for step in circuit.steps:
        if not isinstance(step, Layer):
            apply(step)
            continue
        positions[layer, 0], frames[layer, 0] = len(rotations), _snapshot(frame)
        for gate in step.gates:
            apply(gate)
        positions[layer, 1], frames[layer, 1] = len(rotations), _snapshot(frame)
        layer += 1
    paulis, signs = to_words(rotations, n)
    final_signs = to_words([generator for generators in frame for generator in generators], n)[1]
    types = np.array(circuit.layer_types, dtype=np.int64)
    return RotationProgram(
        paulis,
        signs * np.array(angles),
        types,
        positions,
        frames,
        _snapshot(frame),
        final_signs.reshape(n, 2),
    )


def euler_rotations(gate: Gate) -> Iterator[tuple[str, float]]:
    """A single-qubit gate as rotations, from its matrix: a file may define its own gate under any name."""
    (a, b), (c, d) = gate.matrix / np.sqrt(np.linalg.det(gate.matrix))
    along = {"X": -(b + c).imag / 2, "Y": (c - b).real / 2, "Z": (d - a).imag / 2}
    axes = [axis for axis, sine in along.items() if abs(sine) > _ROUNDING]
    if len(axes) <= 1:
        yield from ((axis, 2 * math.atan2(along[axis], (a + d).real / 2)) for axis in axes)
    else:
        # RZ(φ)·RY(θ)·RZ(λ) has d = cos(θ/2)·exp(i(φ + λ)/2) and c = sin(θ/2)·exp(i(φ − λ)/2).
        half_difference = cmath.phase(c)
        half_sum = cmath.phase(d) if abs(d) > _ROUNDING else half_difference
        yield "Z", half_sum - half_difference
        yield "Y", 2 * math.atan2(abs(c), abs(d))
        yield "Z", half_sum + half_difference


def _apply_quarter_turn(frame: Frame, qubit: int, axis: str) -> None:
    """With U = exp(−iπ/4·P), U†QU is iPQ for the generators Q that anticommute with P."""
    pauli = image(((qubit, axis),), frame)
    frame[qubit] = [
        generator if letter == axis else multiply(pauli, generator, 1)
        for letter, generator in zip("XZ", frame[qubit], strict=True)
    ]


def _apply_clifford(frame: Frame, gate: Gate) -> None:
    local = [frame[qubit] for qubit in gate.qubits]
    table = conjugation(gate.matrix) or ()
    images = [multiply(image(pauli, local), (0, 0, 2 * negated)) for pauli, negated in table]
    frame[gate.qubits[0]], frame[gate.qubits[1]] = images[:2], images[2:]


def _snapshot(frame: Frame) -> np.ndarray:
    half = -(-len(frame) // 64)
    generators = [x | z << 64 * half for generators in frame for x, z, _ in generators]
    return from_integers(generators, 2 * half).reshape(len(frame), 2, -1)
