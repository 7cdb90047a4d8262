"""Rewrites a schedule to pass over memory less often. The arithmetic and its order stay the same.

Rotations whose X parts span d dimensions mix only amplitudes whose indices differ by a vector of that span.
So 2^d amplitudes can be taken through all of them at once: in the registers, and on wide states in a block
that is copied out to the cache and back.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Integers
from cv4q.quantum.engines.native.schedule import Schedule
from cv4q.quantum.engines.native.steps import (
    BLOCK_WIDTH,
    DIAGONAL_FORM,
    HELD_WIDTH,
    NEVER_SET,
    PASS_COLUMNS,
    SCALE_FORM,
    TURN_COLUMNS,
    PassKind,
    StepKind,
)

# Below these, copying costs more than it saves.
_MIN_WIDTH = 14
_MIN_TURNS = 8
MOST_TURNS = 256  # that share a pass or a block; their tangents must stay in the cache too

_Echelon = dict[int, int]  # a vector for each pivot, which is a bit that no other vector of the basis has


class Passes(NamedTuple):
    """What the kernel runs. `steps.py` describes the columns."""

    passes: Integers  # [pass, column]
    turns: Integers  # [turn, column]
    tangents: np.ndarray  # [turn]
    bases: Integers  # [block, vector]


class _Turn(NamedTuple):
    """One rotation, or a change of scale."""

    kind: int  # a `StepKind`
    x: int
    z: int
    bit: int
    tangent: float


def in_passes(schedule: Schedule) -> Passes:
    writer, waiting, live = _PassWriter(), list[_Turn](), 0
    rows = zip(schedule.steps.tolist(), schedule.tangents.tolist(), strict=True)
    for (kind, width, x, z, bit, z0, bit0), (tangent, tangent0) in rows:
        if kind in (StepKind.GROW, StepKind.MEASURE):
            writer.turn(waiting, live)
            writer.add(PassKind.GROW if kind == StepKind.GROW else PassKind.MEASURE, width, x, z, bit)
            waiting = []
            continue
        live = width
        if tangent0:
            waiting.append(_Turn(StepKind.DIAGONAL, 0, z0, bit0, tangent0))
        if tangent:
            waiting.append(_Turn(kind, x, z, NEVER_SET if kind == StepKind.SCALE else bit, tangent))
    writer.turn(waiting, live)
    return writer.tables()


class _PassWriter:
    def __init__(self) -> None:
        self._passes: list[list[int]] = []
        self._turns: list[tuple[int, ...]] = []
        self._tangents: list[float] = []
        self._bases: list[list[int]] = []

    def tables(self) -> Passes:
        return Passes(
            np.array(self._passes, np.int64).reshape(-1, PASS_COLUMNS),
            np.array(self._turns, np.int64).reshape(-1, TURN_COLUMNS),
            np.array(self._tangents, np.float32),
            np.array(self._bases, np.int64).reshape(-1, BLOCK_WIDTH),
        )

    def add(self, *columns: int) -> None:
        self._passes.append([*columns, *[0] * (PASS_COLUMNS - len(columns))])

    def turn(self, turns: Sequence[_Turn], width: int) -> None:
        """Some turns between which no qubit joins the state or leaves it."""
        if width < _MIN_WIDTH:
            self._in_registers(turns, width)
            return
        for run, pivots, vectors in _runs(turns, BLOCK_WIDTH):
            if len(run) < _MIN_TURNS:
                self._in_registers(run, width)
                continue
            header, first = len(self._passes), len(self._turns)
            self.add(PassKind.BLOCKED, width, sum(pivots), 0, len(self._bases), first, first + len(run))
            self._bases.append(vectors)
            # The kernel puts the block's place in the state above the index within the block.
            local = [
                _Turn(kind, _parities(x, pivots), _parities(z, vectors) | z << BLOCK_WIDTH, bit, tangent)
                for kind, x, z, bit, tangent in run
            ]
            self._in_registers(local, BLOCK_WIDTH)
            self._passes[header][3] = len(self._passes) - header - 1

    def _in_registers(self, turns: Sequence[_Turn], width: int) -> None:
        for run, pivots, vectors in _runs(turns, HELD_WIDTH):
            first = len(self._turns)
            self.add(PassKind.TURN, width, sum(pivots), 0, 0, first, first + len(run), *vectors)
            for kind, x, z, bit, tangent in run:
                form = 2 * _parities(x, pivots) + kind if x else _UNMIXED_FORMS[kind]
                self._turns.append((form, z, _PATTERNS[_parities(z, vectors)], bit))
                self._tangents.append(tangent)


def _runs(turns: Sequence[_Turn], dimensions: int) -> Iterator[tuple[Sequence[_Turn], list[int], list[int]]]:
    """Cut the turns into runs that span so many dimensions. Each comes with the pivots and the basis."""
    start = 0
    while start < len(turns):
        stop = start
        basis: _Echelon = {}
        while stop < min(len(turns), start + MOST_TURNS) and _extend(basis, turns[stop].x, dimensions):
            stop += 1
        bit = 1
        while len(basis) < dimensions:
            _extend(basis, bit, dimensions)
            bit *= 2
        pivots = sorted(basis)
        yield turns[start:stop], pivots, [basis[pivot] for pivot in pivots]
        start = stop


def _extend(basis: _Echelon, vector: int, dimensions: int) -> bool:
    """Make the basis span the vector too, unless that takes more dimensions."""
    for pivot, other in basis.items():
        if vector & pivot:
            vector ^= other
    if not vector or len(basis) == dimensions:
        return not vector
    new = 1 << vector.bit_length() - 1
    for pivot, other in basis.items():
        if other & new:
            basis[pivot] = other ^ vector
    basis[new] = vector
    return True


def _parities(mask: int, vectors: Sequence[int]) -> int:
    found = 0
    for position, vector in enumerate(vectors):
        found |= (mask & vector).bit_count() % 2 << position
    return found


_UNMIXED_FORMS: dict[int, int] = {StepKind.DIAGONAL: DIAGONAL_FORM, StepKind.SCALE: SCALE_FORM}
# [Z part] a bit for each held amplitude, which is set where that part reads −1
_PATTERNS = [_parities(z, range(1 << HELD_WIDTH)) for z in range(1 << HELD_WIDTH)]
