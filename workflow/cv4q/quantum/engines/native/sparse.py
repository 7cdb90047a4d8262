"""Sets of bits, held so that a local Pauli costs little however wide the circuit is.

A generator is X or Z on one qubit. Its number is its bit in a packed Pauli (`paulis/packed.py`).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Integers


class Masks(NamedTuple):
    """Strings of bits. String s has the entries from starts[s] to starts[s + 1]; its other words are 0."""

    starts: Integers  # [string + 1]
    entries: Integers  # [entry, which word or its 32 bits]


def sparse_masks(strings: Sequence[int]) -> Masks:
    starts, entries = [0], []
    for string in strings:
        while string:
            word = (string.bit_length() - 1) // 32
            entries.append((word, string >> 32 * word))
            string &= (1 << 32 * word) - 1
        starts.append(len(entries))
    return Masks(np.array(starts, dtype=np.int64), np.array(entries, dtype=np.int64).reshape(-1, 2))


def generators(paulis: Integers) -> tuple[Integers, Integers]:
    """The factors of Paulis [row, word]: each one's row and generator, in order of rows."""
    rows, words = np.nonzero(paulis)
    octets = paulis[rows, words].astype("<i8").view(np.uint8)
    found, bits = np.divmod(np.flatnonzero(np.unpackbits(octets, bitorder="little").view(bool)), 64)
    return rows[found], 64 * words[found] + bits


def columns(paulis: Integers, places: Integers) -> list[int]:
    """For each generator the Paulis [row, word] that have it as a factor, with row r as bit places[r]."""
    rows, factors = generators(paulis)
    table = np.zeros((64 * paulis.shape[1], places.max(initial=0) // 8 + 1), dtype=np.uint8)
    np.bitwise_or.at(table, (factors, places[rows] // 8), (1 << places[rows] % 8).astype(np.uint8))
    strings = [0] * len(table)
    for factor in np.flatnonzero(np.bincount(factors)).tolist():
        strings[factor] = int.from_bytes(table[factor], "little")
    return strings
