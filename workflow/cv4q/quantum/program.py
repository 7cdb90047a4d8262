"""A circuit as Pauli rotations alone: the form that the native engine and the surrogate work on.

Moving every Clifford gate to the end turns each rotation, each noise generator and each measured operator
P into C†PC, with C the Clifford gates before it. All Paulis here are written in that frame, where the
state starts as |0…0⟩ and only rotations act. A Pauli error then negates the later rotations, and flips
the measurements, with which it anticommutes.

An array of Paulis has a last axis [qubit] with the codes I = 0, X = 1, Z = 2, Y = 3: bit 0 is the X part
and bit 1 the Z part, so that, signs aside, a product is an XOR.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cv4q.quantum.noise import Channel
from cv4q.quantum.paulis import Pauli
from cv4q.statistics.validation import Floats, Integers

CODES = {"X": 1, "Z": 2, "Y": 3}

# i^phase · X^x · Z^z as (x, z, phase), with one bit of x and z per qubit.
Packed = tuple[int, int, int]


def multiply(first: Packed, second: Packed, phase: int = 0) -> Packed:
    """i^phase · first · second."""
    (x1, z1, phase1), (x2, z2, phase2) = first, second
    return x1 ^ x2, z1 ^ z2, (phase + phase1 + phase2 + 2 * (z1 & x2).bit_count()) % 4


def image(pauli: Pauli, frame: Sequence[Sequence[Packed]]) -> Packed:
    """C†PC, where `frame[qubit]` holds C†XC and C†ZC."""
    result = (0, 0, 0)
    for qubit, letter in pauli:
        x, z = frame[qubit]
        result = multiply(result, multiply(x, z, 1) if letter == "Y" else x if letter == "X" else z)
    return result


def to_codes(paulis: Sequence[Packed], qubits: int) -> tuple[Integers, Integers]:
    """Hermitian Paulis as codes [pauli, qubit] and signs [pauli], ±1."""
    size = (qubits + 7) // 8
    raw = b"".join(part.to_bytes(size, "little") for pauli in paulis for part in pauli[:2])
    bits = np.unpackbits(
        np.frombuffer(raw, np.uint8).reshape(-1, 2, size), axis=2, count=qubits, bitorder="little"
    )
    signs = [1 - (phase - (x & z).bit_count()) % 4 for x, z, phase in paulis]
    return bits[:, 0] | bits[:, 1] << 1, np.array(signs, dtype=np.int8)


def to_integer(bits: np.ndarray) -> int:
    """The integer whose bit i is set where bits[i] is not 0."""
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")


@dataclass(frozen=True)
class Sites:
    """The noise generators of a whole circuit, in time order."""

    paulis: Integers  # [site, qubit]
    positions: Integers  # [site] how many rotations come before it
    rates: Floats  # [site] λ


@dataclass(frozen=True)
class Program:
    """Rotation r is exp(−i·angles[r]/2 · rotations[r]). No angle is a multiple of π/2."""

    rotations: Integers  # [rotation, qubit]
    angles: Floats  # [rotation]
    layer_types: Integers  # [layer]
    layer_positions: Integers  # [layer] how many rotations come before it
    layer_frames: Integers  # [layer, qubit, X or Z, qubit] the generators just before the layer
    final_frame: Integers  # [qubit, X or Z, qubit] the generators at the end
    final_signs: Integers  # [qubit, X or Z]

    @property
    def qubits(self) -> int:
        return len(self.final_frame)

    def sites(self, channels: Sequence[Channel]) -> Sites:
        """The generators of `channels[type]` at every layer."""
        sizes = np.array([len(channel.rates) for channel in channels], dtype=int)[self.layer_types]
        starts = np.cumsum(sizes) - sizes
        paulis, rates = np.zeros((sizes.sum(), self.qubits), np.uint8), np.zeros(sizes.sum())
        for number, channel in enumerate(channels):
            layers = np.flatnonzero(self.layer_types == number)
            for row, (pauli, rate) in enumerate(zip(channel.paulis, channel.rates, strict=True)):
                rates[starts[layers] + row] = rate
                for qubit, letter in pauli:
                    for part in (0, 1):
                        if CODES[letter] >> part & 1:
                            paulis[starts[layers] + row] ^= self.layer_frames[layers, qubit, part]
        return Sites(paulis, np.repeat(self.layer_positions, sizes), rates)

    def measured(self, paulis: Sequence[Pauli]) -> tuple[Integers, Integers]:
        """Paulis that are measured at the end, as codes [pauli, qubit] and signs [pauli]."""
        frame = [
            [_packed(codes, sign) for codes, sign in zip(*generators, strict=True)]
            for generators in zip(self.final_frame, self.final_signs, strict=True)
        ]
        return to_codes([image(pauli, frame) for pauli in paulis], self.qubits)


def _packed(codes: Integers, sign: int) -> Packed:
    x, z = to_integer(codes & 1), to_integer(codes & 2)
    return x, z, ((x & z).bit_count() + 1 - int(sign)) % 4
