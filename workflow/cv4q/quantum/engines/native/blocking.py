"""Rewrites a schedule to pass over memory less often. The arithmetic and its order stay the same.

Rotations whose X parts span at most BLOCK_WIDTH dimensions mix only amplitudes whose indices differ by a
vector of that span. Each such block is copied out, taken through all of them, and copied back.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cv4q.arrays import Integers
from cv4q.quantum.engines.native.schedule import Schedule
from cv4q.quantum.engines.native.steps import (
    BIT,
    BIT0,
    BIT1,
    BLOCK_WIDTH,
    COLUMNS,
    KIND,
    OUTER,
    OUTER0,
    OUTER1,
    WIDTH,
    Z0,
    Z1,
    StepKind,
    X,
    Z,
)

# Below these, copying costs more than it saves.
_MIN_WIDTH = 15
_MIN_STEPS = 4

_Echelon = dict[int, int]  # a vector for each pivot, which is a bit that no other vector of the basis has


def _fused(schedule: Schedule) -> Schedule:
    """A diagonal rotation that has a pass to itself joins the next one. Its tangent is a third column."""
    steps, tangents = schedule.steps.copy(), np.pad(schedule.tangents, ((0, 0), (0, 1)))
    alone = (steps[:, KIND] == StepKind.DIAGONAL) & (tangents[:, 0] == 0)
    joining = np.flatnonzero(alone[:-1] & (steps[1:, KIND] <= StepKind.REAL))
    steps[joining + 1, Z1], steps[joining + 1, BIT1] = steps[joining, Z0], steps[joining, BIT0]
    tangents[joining + 1, 2] = tangents[joining, 1]
    return replace(schedule, steps=np.delete(steps, joining, 0), tangents=np.delete(tangents, joining, 0))


def blocked(schedule: Schedule) -> tuple[Schedule, Integers]:
    """The schedule with BLOCKED steps, and their bases [block, vector].

    In such a step X holds the pivots, and BIT the number of its basis.
    """
    schedule = _fused(schedule)
    if schedule.width < _MIN_WIDTH:
        return schedule, np.zeros((0, BLOCK_WIDTH), dtype=np.int64)
    steps, tangents = [], []
    bases: list[list[int]] = []
    for start, stop, basis in _groups(schedule.steps):
        group = schedule.steps[start:stop].tolist()
        if stop - start >= _MIN_STEPS:
            for position in range(group[0][WIDTH]):
                basis = _extended(basis, 1 << position) or basis
            pivots = sorted(basis)
            vectors = [basis[pivot] for pivot in pivots]
            header = {
                KIND: StepKind.BLOCKED,
                WIDTH: group[0][WIDTH],
                X: sum(pivots),
                Z: len(group),
                BIT: len(bases),
            }
            steps.append([header.get(column, 0) for column in range(COLUMNS)])
            tangents.append((0.0, 0.0, 0.0))
            bases.append(vectors)
            for step in group:
                step[WIDTH], step[X] = BLOCK_WIDTH, _parities(step[X], pivots)
                for z, outer in ((Z, OUTER), (Z0, OUTER0), (Z1, OUTER1)):
                    step[z], step[outer] = _parities(step[z], vectors), step[z]
        steps += group
        tangents += schedule.tangents[start:stop].tolist()
    return (
        replace(
            schedule,
            steps=np.array(steps, np.int64).reshape(-1, COLUMNS),
            tangents=np.reshape(tangents, (-1, 3)),
        ),
        np.array(bases, dtype=np.int64),
    )


def _groups(steps: Integers) -> Iterator[tuple[int, int, _Echelon]]:
    """Cut the steps into runs that fit a block, and single steps."""
    start = 0
    while start < len(steps):
        stop = start
        basis: _Echelon = {}
        while stop < len(steps) and steps[stop, KIND] <= StepKind.SCALE and steps[stop, WIDTH] >= _MIN_WIDTH:
            if (wider := _extended(basis, int(steps[stop, X]))) is None:
                break
            basis, stop = wider, stop + 1
        yield start, max(stop, start + 1), basis
        start = max(stop, start + 1)


def _extended(basis: _Echelon, vector: int) -> _Echelon | None:
    """A basis that spans the vector too; None if that would not fit a block."""
    for pivot, other in basis.items():
        if vector & pivot:
            vector ^= other
    if not vector:
        return basis
    if len(basis) == BLOCK_WIDTH:
        return None
    new = vector & -vector
    return {pivot: other ^ vector if other & new else other for pivot, other in basis.items()} | {new: vector}


def _parities(mask: int, vectors: list[int]) -> int:
    return sum((mask & vector).bit_count() % 2 << position for position, vector in enumerate(vectors))
