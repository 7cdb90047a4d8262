"""Paulis as bits, in the two forms that fast code works on.

- In an array, a Pauli is a row of 64-bit words, the axis [word]. The first half of the words has a bit for
  each qubit's X part, and the second half for its Z part. The sign is kept apart.
- A `PackedPauli` is three Python integers, and includes the phase.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from cv4q.arrays import Integers

# Bit 0 of a code is the X part and bit 1 the Z part, so I has the code 0.
PAULI_CODES = {"X": 1, "Z": 2, "Y": 3}
# i^phase · X^x · Z^z as (x, z, phase), with one bit of x and z per qubit.
PackedPauli = tuple[int, int, int]


def words_per_part(qubits: int) -> int:
    """Return how many words a Pauli's X part takes. Its Z part takes as many."""
    return (qubits + 63) // 64


def pack_codes(codes: Integers) -> Integers:
    """Turn Paulis given as codes [..., qubit] into int64 [..., word]."""
    *shape, qubits = codes.shape
    half, used_octets = words_per_part(qubits), (qubits + 7) // 8
    octets = np.zeros((*shape, 2, 8 * half), dtype=np.uint8)
    for part in (0, 1):
        octets[..., part, :used_octets] = np.packbits(codes & (1 << part), axis=-1, bitorder="little")
    return octets.view("<i8").reshape(*shape, 2 * half)


def anticommute(first: Integers, second: Integers) -> np.ndarray:
    """Return whether Paulis [..., word] anticommute. The other axes broadcast."""
    words = first.shape[-1]
    overlap = first[..., 0] & second[..., words // 2]
    for word in range(1, words):
        overlap ^= first[..., word] & second[..., (word + words // 2) % words]
    return (np.bitwise_count(overlap.view(np.uint64)) & 1) != 0


def as_integers(paulis: Integers) -> list[int]:
    """Join the words of each Pauli [pauli, word] into one Python integer."""
    raw, size = paulis.tobytes(), 8 * paulis.shape[1]
    return [int.from_bytes(raw[start : start + size], "little") for start in range(0, len(raw), size)]


def from_integers(integers: list[int], words: int) -> Integers:
    """Split Python integers into Paulis [pauli, word]. This undoes `as_integers`."""
    raw = b"".join(integer.to_bytes(8 * words, "little") for integer in integers)
    return np.frombuffer(raw, "<i8").reshape(-1, words)


def multiply(first: PackedPauli, second: PackedPauli, phase: int = 0) -> PackedPauli:
    """Return i^phase · first · second."""
    (x1, z1, phase1), (x2, z2, phase2) = first, second
    return x1 ^ x2, z1 ^ z2, (phase + phase1 + phase2 + 2 * (z1 & x2).bit_count()) % 4


def to_words(paulis: Sequence[PackedPauli], qubits: int) -> tuple[Integers, Integers]:
    """Return Hermitian Paulis as [pauli, word], and their signs [pauli], ±1."""
    half = words_per_part(qubits)
    # Each Y = i·X·Z accounts for one factor i. What is left of the phase is 0 or 2.
    signs = [1 - (phase - (x & z).bit_count()) % 4 for x, z, phase in paulis]
    words = from_integers([x | (z << 64 * half) for x, z, _ in paulis], 2 * half)
    return words, np.array(signs, dtype=np.int8)


def from_words(paulis: Integers, signs: Iterable[int]) -> list[PackedPauli]:
    """Join Hermitian Paulis [pauli, word] with their signs, ±1. This undoes `to_words`."""
    half = paulis.shape[1] // 2
    x_parts, z_parts = as_integers(paulis[:, :half]), as_integers(paulis[:, half:])
    return [
        (x, z, ((x & z).bit_count() + 1 - sign) % 4)
        for x, z, sign in zip(x_parts, z_parts, signs, strict=True)
    ]
