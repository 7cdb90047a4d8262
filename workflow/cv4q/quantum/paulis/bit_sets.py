"""Sets of small numbers, each held as one Python integer: bit i is set if i is a member."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cv4q.arrays import Integers

_FEW_MEMBERS = 32  # a Python loop lists fewer members than this faster than NumPy does


def to_integer(bits: np.ndarray) -> int:
    """Return the set of the indices at which `bits` is not 0."""
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")


def members_descending(bits: int) -> Iterator[int]:
    while bits:
        highest = bits.bit_length() - 1
        yield highest
        bits ^= 1 << highest


def members_ascending(bits: int) -> list[int]:
    """List a set's members from the lowest. This is quicker than `members_descending` if they are many."""
    if bits.bit_count() < _FEW_MEMBERS:
        return list(members_descending(bits))[::-1]
    octets = np.frombuffer(bits.to_bytes(bits.bit_length() // 8 + 1, "little"), dtype=np.uint8)
    return np.flatnonzero(np.unpackbits(octets, bitorder="little").view(bool)).tolist()


def members(bits: int) -> Integers:
    """Return a set's members as an ascending array. Only the 64-bit words that hold one are unpacked."""
    word_count = (bits.bit_length() + 63) // 64
    words = np.frombuffer(bits.to_bytes(8 * word_count, "little"), np.uint64)
    (used_words,) = (words != 0).nonzero()
    (used_bits,) = np.unpackbits(words[used_words].view(np.uint8), bitorder="little").view(bool).nonzero()
    return 64 * used_words[used_bits >> 6] + (used_bits & 63)


def union(sets: Sequence[int], chosen: Iterable[int]) -> int:
    """Return the union of the sets whose indices are `chosen`."""
    bits = 0
    for index in chosen:
        bits |= sets[index]
    return bits


def membership(sets: Sequence[int], numbers: Integers) -> np.ndarray:
    """Return whether each set holds each number, [set, number]. No set may reach past the last number."""
    octet_count = int(numbers[-1]) // 8 + 1 if len(numbers) else 0
    raw = b"".join(bits.to_bytes(octet_count, "little") for bits in sets)
    octets = np.frombuffer(raw, np.uint8).reshape(len(sets), octet_count)
    masks = (1 << (numbers & 7)).astype(np.uint8)
    return (octets.take(numbers >> 3, axis=1) & masks) != 0
