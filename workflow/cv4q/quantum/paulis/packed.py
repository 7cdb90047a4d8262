"""Paulis as bits: a row of words holds the X parts of all qubits, then their Z parts."""

from collections.abc import Iterable, Sequence

import numpy as np

from cv4q.arrays import Integers

CODES = {"X": 1, "Z": 2, "Y": 3}
# i^phase · X^x · Z^z as (x, z, phase), with one bit of x and z per qubit.
Packed = tuple[int, int, int]


def packed(codes: Integers) -> Integers:
    """Codes [..., qubit] → int64 [..., word]."""
    *shape, qubits = codes.shape
    half = -(-qubits // 64)
    octets = np.zeros((*shape, 2, 8 * half), dtype=np.uint8)
    for part in (0, 1):
        octets[..., part, : -(-qubits // 8)] = np.packbits(codes & 1 << part, axis=-1, bitorder="little")
    return octets.view("<i8").reshape(*shape, 2 * half)


def anticommute(first: Integers, second: Integers) -> np.ndarray:
    """Whether Paulis [..., word] anticommute. The other axes broadcast."""
    words = first.shape[-1]
    overlap = first[..., 0] & second[..., words // 2]
    for word in range(1, words):
        overlap ^= first[..., word] & second[..., (word + words // 2) % words]
    return np.bitwise_count(overlap.view(np.uint64)) & 1 != 0


def as_integers(paulis: Integers) -> list[int]:
    """Each row of words as one Python integer."""
    return [int.from_bytes(row.tobytes(), "little") for row in paulis]


def from_integers(integers: list[int], words: int) -> Integers:
    raw = b"".join(integer.to_bytes(8 * words, "little") for integer in integers)
    return np.frombuffer(raw, "<i8").reshape(-1, words)


def multiply(first: Packed, second: Packed, phase: int = 0) -> Packed:
    """i^phase · first · second."""
    (x1, z1, phase1), (x2, z2, phase2) = first, second
    return x1 ^ x2, z1 ^ z2, (phase + phase1 + phase2 + 2 * (z1 & x2).bit_count()) % 4


def to_words(paulis: Sequence[Packed], qubits: int) -> tuple[Integers, Integers]:
    """Hermitian Paulis as [pauli, word], and their signs [pauli], ±1."""
    half = -(-qubits // 64)
    signs = [1 - (phase - (x & z).bit_count()) % 4 for x, z, phase in paulis]
    return from_integers([x | z << 64 * half for x, z, _ in paulis], 2 * half), np.array(signs, dtype=np.int8)


def from_words(paulis: Integers, signs: Iterable[int]) -> list[Packed]:
    """Hermitian Paulis [pauli, word] with their signs, ±1."""
    half = paulis.shape[1] // 2
    parts = zip(as_integers(paulis[:, :half]), as_integers(paulis[:, half:]), signs, strict=True)
    return [(x, z, ((x & z).bit_count() + 1 - sign) % 4) for x, z, sign in parts]
