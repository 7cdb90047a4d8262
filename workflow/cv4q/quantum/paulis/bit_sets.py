"""Sets of small numbers, each held as the bits of one Python integer."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cv4q.arrays import Integers


def to_integer(bits: np.ndarray) -> int:
    """The integer whose bit i is set where bits[i] is not 0."""
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")


def descending(bits: int) -> Iterator[int]:
    """The positions of the set bits, from the highest."""
    while bits:
        yield (top := bits.bit_length() - 1)
        bits ^= 1 << top


def ascending(bits: int) -> list[int]:
    """The positions of the set bits, from the lowest. Quicker than `descending` if they are many."""
    if bits.bit_count() < 32:
        return list(descending(bits))[::-1]
    octets = np.frombuffer(bits.to_bytes(bits.bit_length() // 8 + 1, "little"), dtype=np.uint8)
    return np.flatnonzero(np.unpackbits(octets, bitorder="little").view(bool)).tolist()


def union(sets: Sequence[int], chosen: Iterable[int]) -> int:
    bits = 0
    for index in chosen:
        bits |= sets[index]
    return bits


def members(bits: int) -> Integers:
    """The places of an integer's ones, in order."""
    words = np.frombuffer(bits.to_bytes(-(-bits.bit_length() // 64) * 8, "little"), np.uint64)
    (used,) = (words != 0).nonzero()
    (places,) = np.unpackbits(words[used].view(np.uint8), bitorder="little").view(bool).nonzero()
    return 64 * used[places >> 6] + (places & 63)


def membership(sets: Sequence[int], places: Integers) -> np.ndarray:
    """[set, place] whether the set holds that place. The last place is the highest of any set."""
    size = int(places[-1]) // 8 + 1 if len(places) else 0
    octets = np.frombuffer(b"".join(bits.to_bytes(size, "little") for bits in sets), np.uint8)
    return (
        octets.reshape(len(sets), size).take(places >> 3, axis=1) & (1 << (places & 7)).astype(np.uint8) != 0
    )
