"""Finds light cones among a program's rotations.

A rotation matters to a later operator only through a chain of operators that anticommute. The rotations that
matter to it are its light cone, and all others can wait until after it.

A set of rotations, or of qubits, is held as the bits of an integer, so that a local Pauli costs little
however wide the circuit is. A generator is X or Z on one qubit, and its number is its bit in a packed Pauli
(`paulis/packed.py`). An operator is given as the list of the generators that are its factors.
"""

import itertools
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from cv4q.arrays import Integers
from cv4q.quantum.paulis.bit_sets import members_descending
from cv4q.quantum.paulis.packed import as_integers


class RotationCones:
    """The light cones among the packed Paulis `rotations[row, word]`, which are in time order."""

    def __init__(self, rotations: Integers) -> None:
        # A generator anticommutes only with its partner, the other one on its qubit. In a list by generator,
        # the partner of g has the index g − half, which wraps around where that is negative.
        self._half = 32 * rotations.shape[1]
        self._rows_with = rows_by_generator(rotations, np.arange(len(rotations)))
        self._factors = factor_lists(rotations)
        self.moved = x_parts(rotations)  # [rotation] the qubits that it can take out of |0⟩

    def anticommuting(self, factors: Iterable[int]) -> int:
        """Return the rotations that anticommute with a product of generators."""
        rows = 0
        for factor in factors:
            rows ^= self._rows_with[factor - self._half]
        return rows

    def separate_cones(
        self, operators: Sequence[list[int]], among: Iterable[int]
    ) -> tuple[list[int], list[int]]:
        """Return each operator's cone, and for each rotation the set of operators whose cone holds it.

        Only the rotations `among` count, which must be given last first.
        """
        # Above the rotations, a cone has one more bit, which stands for its own operator.
        count = len(self.moved)
        cones = [1 << count + index for index in range(len(operators))]
        owners = [0] * count
        # For each generator, the rotations and operators that have it as a factor
        paulis_with = list(self._rows_with)
        near = [0] * len(paulis_with)  # [generator] the cones that hold a Pauli with its partner as a factor
        for index, factors in enumerate(operators):
            for factor in factors:
                paulis_with[factor] |= cones[index]
                near[factor - self._half] |= 1 << index
        members = lru_cache(1024)(lambda indices: list(members_descending(indices)))
        for row in among:
            factors, bit = self._factors[row], 1 << row
            anticommuting = candidates = 0
            for factor in factors:
                anticommuting ^= paulis_with[factor - self._half]
                candidates |= near[factor]
            for index in members(candidates):
                if cones[index] & anticommuting:
                    cones[index] |= bit
                else:
                    candidates ^= 1 << index
            owners[row] = candidates
            for factor in factors:
                near[factor - self._half] |= candidates
        return [cone & (1 << count) - 1 for cone in cones], owners

    def joint_cone(
        self, operators: Iterable[list[int]], limit: float = np.inf, among: int = -1
    ) -> list[int] | None:
        """Return the rotations in any of the operators' cones, last first. Only the set `among` counts.

        Return None as soon as they need more than `limit` live qubits.
        """
        rows, due = [], 0
        # Each live qubit adds a dimension to the span of the X parts. This is its basis, by leading bit.
        span: dict[int, int] = {}
        for factors in operators:
            due |= self.anticommuting(factors)
        due &= among
        while due:
            row = due.bit_length() - 1
            rows.append(row)
            earlier = (1 << row) - 1
            due = (due | self.anticommuting(self._factors[row])) & earlier & among
            moved = self.moved[row] if limit < np.inf else 0
            while moved.bit_length() in span:
                moved ^= span[moved.bit_length()]
            if moved:
                span[moved.bit_length()] = moved
                if len(span) > limit:
                    return None
        return rows

    def waking_late(self, pending: list[int], awake: int) -> tuple[list[int], int]:
        """Reorder some rotations, given in time order, so that they take qubits out of |0⟩ late.

        `awake` is the set of qubits that have left |0⟩. Return the order, and that set after it.
        """
        order = []
        # Each round wakes the qubits of the first pending rotation, then does all it can without others.
        while pending:
            awake |= self.moved[pending[0]]
            asleep, blocked, postponed = ~awake, 0, []
            for row in pending:
                if self.moved[row] & asleep or blocked >> row & 1:
                    blocked |= self.anticommuting(self._factors[row])
                    postponed.append(row)
                else:
                    order.append(row)
            pending = postponed
        return order, awake


def factor_lists(paulis: Integers) -> list[list[int]]:
    """Return the generators that are factors of each of the packed Paulis [row, word]."""
    rows, generators = _factors(paulis)
    factors = generators.tolist()
    bounds = np.searchsorted(rows, np.arange(len(paulis) + 1)).tolist()
    return [factors[start:stop] for start, stop in itertools.pairwise(bounds)]


def x_parts(paulis: Integers) -> list[int]:
    """Return the set of qubits on which each of the packed Paulis [row, word] has an X or a Y."""
    return as_integers(paulis[:, : paulis.shape[1] // 2])


def rows_by_generator(paulis: Integers, row_bits: Integers) -> list[int]:
    """Return for each generator the set of Paulis [row, word] that have it as a factor.

    Row r is the bit `row_bits[r]` of a set.
    """
    rows, generators = _factors(paulis)
    table = np.zeros((64 * paulis.shape[1], row_bits.max(initial=0) // 8 + 1), dtype=np.uint8)
    np.bitwise_or.at(table, (generators, row_bits[rows] // 8), (1 << row_bits[rows] % 8).astype(np.uint8))
    sets = [0] * len(table)
    for generator in np.flatnonzero(np.bincount(generators)).tolist():
        sets[generator] = int.from_bytes(table[generator], "little")
    return sets


def _factors(paulis: Integers) -> tuple[Integers, Integers]:
    """Return the row and the generator of every factor of the packed Paulis [row, word], in order of rows."""
    rows, words = np.nonzero(paulis)
    octets = paulis[rows, words].astype("<i8").view(np.uint8)
    entries, bits = np.divmod(np.flatnonzero(np.unpackbits(octets, bitorder="little").view(bool)), 64)
    return rows[entries], 64 * words[entries] + bits
