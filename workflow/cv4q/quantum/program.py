"""A circuit as Pauli rotations alone: the form that the native engine and the surrogate work on.

Moving every Clifford gate to the end turns each rotation, each noise generator and each measured operator
P into C†PC, with C the Clifford gates before it. All Paulis here are written in that frame, where the
state starts as |0…0⟩ and only rotations act. A Pauli error then negates the later rotations, and flips
the measurements, with which it anticommutes.

An array of Paulis has a last axis [word], as `bits.py` describes. Unpacked, it has the codes I = 0, X = 1,
Z = 2, Y = 3: bit 0 is the X part and bit 1 the Z part, so that, signs aside, a product is an XOR.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cv4q.quantum.bits import as_integers, from_integers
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


def to_words(paulis: Sequence[Packed], qubits: int) -> tuple[Integers, Integers]:
    """Hermitian Paulis as [pauli, word], and their signs [pauli], ±1."""
    half = -(-qubits // 64)
    signs = [1 - (phase - (x & z).bit_count()) % 4 for x, z, phase in paulis]
    return from_integers([x | z << 64 * half for x, z, _ in paulis], 2 * half), np.array(signs, dtype=np.int8)


def to_integer(bits: np.ndarray) -> int:
    """The integer whose bit i is set where bits[i] is not 0."""
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")


@dataclass(frozen=True)
class Sites:
    """The noise generators of a whole circuit, in time order."""

    paulis: Integers  # [site, word]
    positions: Integers  # [site] how many rotations come before it
    rates: Floats  # [site] λ


@dataclass(frozen=True)
class Program:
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

    def measured(self, paulis: Sequence[Pauli]) -> tuple[Integers, Integers]:
        """Paulis that are measured at the end, as [pauli, word], and their signs [pauli]."""
        return to_words([image(pauli, self._final) for pauli in paulis], self.qubits)

    @cached_property
    def _final(self) -> list[list[Packed]]:
        rows = self.final_frame.reshape(2 * self.qubits, 2, -1)
        generators = [
            (x, z, ((x & z).bit_count() + 1 - sign) % 4)
            for x, z, sign in zip(
                as_integers(rows[:, 0]),
                as_integers(rows[:, 1]),
                self.final_signs.ravel().tolist(),
                strict=True,
            )
        ]
        return [generators[2 * qubit : 2 * qubit + 2] for qubit in range(self.qubits)]


def _factors(channel: Channel) -> list[Integers]:
    """Each Pauli's first factor, then its second and so on: [its row or the factor, Pauli that has one].

    Factor 2·qubit is X on that qubit, and the next is Z.
    """
    ranks: dict[int, list[tuple[int, int]]] = {}
    for row, pauli in enumerate(channel.paulis):
        own = (2 * qubit + part for qubit, letter in pauli for part in (0, 1) if CODES[letter] >> part & 1)
        for rank, factor in enumerate(own):
            ranks.setdefault(rank, []).append((row, factor))
    return [np.array(pairs).T for pairs in ranks.values()]
