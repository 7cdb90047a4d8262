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
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.cliffords import conjugation
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.packed import (
    PAULI_CODES,
    PackedPauli,
    from_integers,
    from_words,
    multiply,
    to_words,
    words_per_part,
)

_ROUNDING = 1e-14  # a smaller part of a gate's matrix counts as 0
_QUARTER_TOLERANCE = 1e-10  # an angle this close to a multiple of π/2 makes a Clifford
_MAX_FRAME_BYTES = 2**31
# C†XC and C†ZC for each qubit, [qubit][X or Z], where C is the Clifford gates so far.
Frame = list[list[PackedPauli]]


def _in_frame(pauli: Pauli, frame: Frame) -> PackedPauli:
    """Return C†PC for the frame's Clifford C."""
    product = (0, 0, 0)
    for qubit, letter in pauli:
        x, z = frame[qubit]
        if letter == "X":
            factor = x
        elif letter == "Z":
            factor = z
        else:
            factor = multiply(x, z, phase=1)  # Y = iXZ
        product = multiply(product, factor)
    return product


@dataclass(frozen=True)
class Sites:
    """The noise of a whole circuit, in time order. A site is one generator at one layer."""

    paulis: Integers  # [site, word]
    positions: Integers  # [site] how many rotations come before it
    rates: Floats  # [site] λ

    @classmethod
    def joined(cls, parts: Sequence["Sites"]) -> "Sites":
        """List the sites of one part after those of the other, whatever their times."""
        return cls(
            paulis=np.concatenate([part.paulis for part in parts]),
            positions=np.concatenate([part.positions for part in parts]),
            rates=np.concatenate([part.rates for part in parts]),
        )


@dataclass(frozen=True)
class RotationProgram:
    """A circuit as rotations: number r is exp(−i·angles[r]/2 · rotations[r]). No angle is a multiple of π/2.

    A frame holds C†XC and C†ZC for each qubit, where C is the Clifford gates up to that point.
    """

    rotations: Integers  # [rotation, word]
    angles: Floats  # [rotation]
    layer_types: Integers  # [layer]
    layer_positions: Integers  # [layer, before or after] how many rotations come earlier
    layer_frames: Integers  # [layer, before or after, qubit, X or Z, word]
    final_frame: Integers  # [qubit, X or Z, word]
    final_signs: Integers  # [qubit, X or Z] the signs of the final frame's Paulis

    @property
    def qubits(self) -> int:
        return len(self.final_frame)

    def sites(self, channels: Sequence[Channel]) -> Sites:
        """Return the generators of `channels[layer type]` at every layer."""
        words, types = self.final_frame.shape[-1], self.layer_types.tolist()
        sizes = np.array([len(channels[layer_type].rates) for layer_type in types], dtype=int)
        sides = np.array([channels[layer_type].after for layer_type in types], dtype=int)
        starts = np.cumsum(sizes) - sizes
        factor_tables = [_factor_tables(channel) for channel in channels]
        paulis, rates = np.zeros((sizes.sum(), words), np.int64), np.zeros(sizes.sum())
        for layer, (layer_type, start) in enumerate(zip(types, starts, strict=True)):
            frame = self.layer_frames[layer, sides[layer]].reshape(-1, words)
            rates[start : start + sizes[layer]] = channels[layer_type].rates
            for generators, frame_rows in factor_tables[layer_type]:
                paulis[start + generators] ^= frame[frame_rows]
        positions = np.repeat(self.layer_positions[np.arange(len(types)), sides], sizes)
        return Sites(paulis, positions, rates)

    def with_preparation_sites(self, rates: Floats, later: Sites) -> Sites:
        """Return a site that flips each qubit at the start, with `rates[qubit]`, and then the later sites."""
        flips, _ = to_words([(1 << qubit, 0, 0) for qubit in range(self.qubits)], self.qubits)
        return Sites.joined([Sites(flips, np.zeros(self.qubits, dtype=np.int64), rates), later])

    def measured(self, paulis: Sequence[Pauli]) -> tuple[Integers, Integers]:
        """Return Paulis measured at the end, in the frame: [pauli, word], and their signs [pauli]."""
        return to_words([_in_frame(pauli, self._signed_final_frame) for pauli in paulis], self.qubits)

    @cached_property
    def _signed_final_frame(self) -> Frame:
        rows = self.final_frame.reshape(2 * self.qubits, -1)
        paulis = from_words(rows, self.final_signs.ravel().tolist())
        return [paulis[2 * qubit : 2 * qubit + 2] for qubit in range(self.qubits)]


def _factor_tables(channel: Channel) -> list[Integers]:
    """Write each of a channel's generators as a product of Xs and Zs, so that all can be built at once.

    Table n has two rows: the generators that have an n-th factor, and that factor. Factor 2·qubit is X on
    that qubit, and the next is Z. No generator occurs twice in one table.
    """
    tables: dict[int, list[tuple[int, int]]] = {}
    for generator, pauli in enumerate(channel.paulis):
        factors = [
            2 * qubit + part
            for qubit, letter in pauli
            for part in (0, 1)
            if PAULI_CODES[letter] & (1 << part)
        ]
        for n, factor in enumerate(factors):
            tables.setdefault(n, []).append((generator, factor))
    return [np.array(table).T for table in tables.values()]


def to_rotation_program(circuit: LayeredCircuit) -> RotationProgram:
    qubits, layers = circuit.qubits, len(circuit.layer_types)
    words = 2 * words_per_part(qubits)
    frames_shape = (layers, 2, qubits, 2, words)
    frames_bytes = 8 * math.prod(frames_shape)
    if frames_bytes > _MAX_FRAME_BYTES:
        raise ValueError(
            f"{layers:,} layers on {qubits} qubits would need {frames_bytes / 2**30:.1f} GiB; the limit is "
            f"{_MAX_FRAME_BYTES / 2**30:.0f} GiB. Remove idle qubits, or group the gates into fewer layers."
        )
    positions, frames = np.zeros((layers, 2), np.int64), np.zeros(frames_shape, np.int64)
    tracker = _FrameTracker(qubits)
    layer = 0
    for step in circuit.steps:
        if not isinstance(step, Layer):
            tracker.apply(step)
            continue
        positions[layer, 0], frames[layer, 0] = len(tracker.rotations), tracker.frame_as_words()
        for gate in step.gates:
            tracker.apply(gate)
        positions[layer, 1], frames[layer, 1] = len(tracker.rotations), tracker.frame_as_words()
        layer += 1
    rotations, rotation_signs = to_words(tracker.rotations, qubits)
    _, final_signs = to_words([pauli for x_and_z in tracker.frame for pauli in x_and_z], qubits)
    return RotationProgram(
        rotations=rotations,
        angles=rotation_signs * np.array(tracker.angles),
        layer_types=np.array(circuit.layer_types, dtype=np.int64),
        layer_positions=positions,
        layer_frames=frames,
        final_frame=tracker.frame_as_words(),
        final_signs=final_signs.reshape(qubits, 2),
    )


class _FrameTracker:
    """Takes gates in time order. Their Clifford parts go into `frame`, and the rest into `rotations`."""

    def __init__(self, qubits: int) -> None:
        self.frame: Frame = [[(1 << qubit, 0, 0), (0, 1 << qubit, 0)] for qubit in range(qubits)]
        self.rotations: list[PackedPauli] = []
        self.angles: list[float] = []
        self._euler_rotations_by_matrix: dict[bytes, list[tuple[str, float]]] = {}

    def apply(self, gate: Gate) -> None:
        if gate.decomposition:
            for part in gate.decomposition:
                self.apply(part)
        elif len(gate.qubits) == 2:
            self._apply_two_qubit_clifford(gate)
        else:
            matrix = gate.matrix.tobytes()
            if matrix not in self._euler_rotations_by_matrix:
                self._euler_rotations_by_matrix[matrix] = euler_rotations(gate)
            for axis, angle in self._euler_rotations_by_matrix[matrix]:
                self._apply_rotation(gate.qubits[0], axis, angle)

    def frame_as_words(self) -> Integers:
        """Return the frame without its signs, [qubit, X or Z, word]."""
        half = words_per_part(len(self.frame))
        integers = [x | (z << 64 * half) for x_and_z in self.frame for x, z, _ in x_and_z]
        return from_integers(integers, 2 * half).reshape(len(self.frame), 2, -1)

    def _apply_rotation(self, qubit: int, axis: str, angle: float) -> None:
        quarter_turns = round(angle / (math.pi / 2))
        if abs(angle - quarter_turns * math.pi / 2) > _QUARTER_TOLERANCE:
            # Half turns are Paulis and go into the frame, which keeps tan(angle/2) within ±1.
            quarter_turns = 2 * round(angle / math.pi)
            self.rotations.append(_in_frame(((qubit, axis),), self.frame))
            self.angles.append(angle - quarter_turns * math.pi / 2)
        for _ in range(quarter_turns % 4):
            self._apply_quarter_turn(qubit, axis)

    def _apply_quarter_turn(self, qubit: int, axis: str) -> None:
        """Apply U = exp(−iπ/4·P), for which U†QU is iPQ if Q anticommutes with P, and otherwise Q."""
        axis_pauli = _in_frame(((qubit, axis),), self.frame)
        self.frame[qubit] = [
            pauli if letter == axis else multiply(axis_pauli, pauli, phase=1)
            for letter, pauli in zip("XZ", self.frame[qubit], strict=True)
        ]

    def _apply_two_qubit_clifford(self, gate: Gate) -> None:
        first, second = gate.qubits
        local_frame = [self.frame[first], self.frame[second]]
        images = []  # X and Z of the first qubit, and then of the second
        for pauli, is_negated in conjugation(gate.matrix) or ():
            image = _in_frame(pauli, local_frame)
            images.append(multiply(image, (0, 0, 2)) if is_negated else image)
        self.frame[first], self.frame[second] = images[:2], images[2:]


def euler_rotations(gate: Gate) -> list[tuple[str, float]]:
    """Return a single-qubit gate as up to three rotations (axis, angle), in time order.

    They are found from the gate's matrix, since a file may define its own gate under any name.
    """
    (a, b), (c, d) = gate.matrix / np.sqrt(np.linalg.det(gate.matrix))
    sines = {"X": -(b + c).imag / 2, "Y": (c - b).real / 2, "Z": (d - a).imag / 2}
    axes = [axis for axis, sine in sines.items() if abs(sine) > _ROUNDING]
    if len(axes) <= 1:
        return [(axis, 2 * math.atan2(sines[axis], (a + d).real / 2)) for axis in axes]
    # RZ(φ)·RY(θ)·RZ(λ) has d = cos(θ/2)·exp(i(φ + λ)/2) and c = sin(θ/2)·exp(i(φ − λ)/2).
    half_difference = cmath.phase(c)
    half_sum = cmath.phase(d) if abs(d) > _ROUNDING else half_difference
    return [
        ("Z", half_sum - half_difference),
        ("Y", 2 * math.atan2(abs(c), abs(d))),
        ("Z", half_sum + half_difference),
    ]
