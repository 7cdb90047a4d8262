"""Light cones among a program's rotations. A set of rotations, or of qubits, is the bits of an integer.

A rotation matters to a later operator only through a chain of operators that anticommute. Those that
matter to it are its light cone; all others can wait until after it.
"""

import itertools
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from cv4q.arrays import Integers
from cv4q.quantum.engines.native.sparse import columns, generators
from cv4q.quantum.paulis.bit_sets import descending
from cv4q.quantum.paulis.packed import as_integers


class RotationCones:
    def __init__(self, rotations: Integers) -> None:
        self._half = 32 * rotations.shape[1]
        self._columns = columns(rotations, np.arange(len(rotations)))
        self._factors = factor_lists(rotations)
        self.moved = x_parts(rotations)  # [rotation] the qubits that it can take out of |0⟩

    def anticommuting(self, factors: Iterable[int]) -> int:
        """The rotations that anticommute with a product of generators."""
        rows = 0
        for factor in factors:
            rows ^= self._columns[factor - self._half]
        return rows

    def of_each(self, operators: Sequence[list[int]], among: Iterable[int]) -> tuple[list[int], list[int]]:
        """Each operator's cone among some rotations, given last first, and each rotation's operators."""
        # Above the rotations, a cone has one more bit, which stands for its own operator.
        count = len(self.moved)
        cones, owners = [1 << count + index for index in range(len(operators))], [0] * count
        flipped = list(self._columns)
        near = [0] * len(flipped)  # [generator] the cones that hold a Pauli with its partner as a factor
        for index, factors in enumerate(operators):
            for factor in factors:
                flipped[factor] |= cones[index]
                near[factor - self._half] |= 1 << index
        listed = lru_cache(1024)(lambda indices: list(descending(indices)))
        for row in among:
            factors, bit, others, candidates = self._factors[row], 1 << row, 0, 0
            for factor in factors:
                others ^= flipped[factor - self._half]
                candidates |= near[factor]
            for index in listed(candidates):
                if cones[index] & others:
                    cones[index] |= bit
                else:
                    candidates ^= 1 << index
            owners[row] = candidates
            for factor in factors:
                near[factor - self._half] |= candidates
        return [cone & (1 << count) - 1 for cone in cones], owners

    def joint(
        self, operators: Iterable[list[int]], limit: float = np.inf, among: int = -1
    ) -> list[int] | None:
        """The rotations in any of these cones, last first; None once they need over `limit` live qubits."""
        rows, due = [], 0
        span: dict[int, int] = {}
        for factors in operators:
            due |= self.anticommuting(factors)
        while due := due & among:
            rows.append(row := due.bit_length() - 1)
            due = (due | self.anticommuting(self._factors[row])) & (1 << row) - 1
            moved = self.moved[row] if limit < np.inf else 0
            while moved.bit_length() in span:
                moved ^= span[moved.bit_length()]
            if moved:
                span[moved.bit_length()] = moved
                if len(span) > limit:
                    return None
        return rows

    def in_order(self, pending: list[int], awake: int) -> tuple[list[int], int]:
        """Rotations in time order → an order that wakes qubits late, and the qubits awake after it."""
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
    """The generators of each of some Paulis [row, word]."""
    rows, found = generators(paulis)
    factors, bounds = found.tolist(), np.searchsorted(rows, np.arange(len(paulis) + 1)).tolist()
    return [factors[start:stop] for start, stop in itertools.pairwise(bounds)]


def x_parts(paulis: Integers) -> list[int]:
    return as_integers(paulis[:, : paulis.shape[1] // 2])
