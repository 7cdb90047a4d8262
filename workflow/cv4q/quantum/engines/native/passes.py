"""Rewrites a schedule to pass over memory less often.

Rotations whose X parts span d dimensions mix only amplitudes whose indices differ by a vector of that span.
So 2^d amplitudes can be taken through all of them at once: in the registers, and on wide states in a block
that stays in the cache.

Joining and leaving the state take no pass of their own. A live qubit keeps one bit of the index, its slot,
and a measured one leaves its slot to the next that joins.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Integers
from cv4q.quantum.engines.native.schedule import Schedule
from cv4q.quantum.engines.native.steps import (
    BLOCK_WIDTH,
    HELD_WIDTH,
    INNER,
    MEASUREMENT,
    NEVER_SET,
    PASS_COLUMNS,
    SCALE_FORM,
    TURN_COLUMNS,
    WEIGH_FORM,
    StepKind,
)
from cv4q.quantum.paulis.bit_sets import descending

# Below these, a block costs more than it saves.
_MIN_WIDTH = 14
_MIN_TURNS = 8
MOST_TURNS = 256  # that share a pass or a block; their tangents must stay in the cache too
_FEW_TURNS = 2  # so many are not worth a pass of their own before the state doubles
# Rotations leave out their factor cos(angle/2). The state is scaled before its square nears float32's range.
_MOST_SQUARED_NORM = 2.0**80
_MOST_PRODUCT = 0.7  # of two tangents that merge; at 1 the tangent of their sum is infinite

_Echelon = dict[int, int]  # a vector for each pivot, which is a bit that no other vector of the basis has


class Passes(NamedTuple):
    """What the kernel runs. `steps.py` describes the columns."""

    passes: Integers  # [pass, column]
    turns: Integers  # [turn, column]
    tangents: np.ndarray  # [turn, first or second rotation]
    bases: Integers  # [block, vector]


class _Turn(NamedTuple):
    """One or two rotations about X^x·Z^z, or what its form says."""

    x: int = 0
    z: int = 0
    bits: tuple[int, int] = (NEVER_SET, NEVER_SET)
    tangents: tuple[float, float] = (0.0, 0.0)
    form: int = 0  # to which the kernel's X and Z parts are added


def in_passes(schedule: Schedule) -> Passes:
    writer, turns, slots = _PassWriter(), list[_Turn](), list[int]()

    def placed(mask: int) -> int:
        return sum(slots[position] for position in descending(mask))

    rows = zip(schedule.steps.tolist(), schedule.tangents.tolist(), strict=True)
    for (kind, _, x, z, bit, z0, bit0), (tangent, tangent0) in rows:
        if kind == StepKind.GROW:
            slots.append(_lowest_free(sum(slots)))
        elif kind == StepKind.MEASURE:
            writer.turn([*turns, _Turn(z=placed(z), form=WEIGH_FORM)])
            writer.measure(bit, placed(z), slots.pop(x.bit_length() - 1))
            turns = []
        elif kind != StepKind.SCALE:
            if tangent0:
                turns.append(_Turn(0, placed(z0), (bit0, NEVER_SET), (tangent0, 0.0)))
            if tangent or x:
                turns.append(_Turn(placed(x), placed(z), (bit, NEVER_SET), (tangent, 0.0)))
    writer.turn(turns)
    return writer.tables()


class _PassWriter:
    def __init__(self) -> None:
        self._passes: list[list[int]] = []
        self._turns: list[tuple[int, ...]] = []
        self._tangents: list[tuple[float, float]] = []
        self._bases: list[list[int]] = []
        self._live = 0  # the slots that hold amplitudes
        self._dropped = self._dropped_z = 0  # of a measurement whose collapse is still to be done

    def tables(self) -> Passes:
        return Passes(
            np.array(self._passes, np.int64).reshape(-1, PASS_COLUMNS),
            np.array(self._turns, np.int64).reshape(-1, TURN_COLUMNS),
            np.array(self._tangents, np.float32),
            np.array(self._bases, np.int64).reshape(-1, BLOCK_WIDTH),
        )

    def turn(self, turns: Sequence[_Turn]) -> None:
        """The turns from one measurement to the next."""
        for stretch in _stretches(_scaled(_merged(turns)), self._live):
            is_wide = (self._live | _moved(stretch)).bit_count() >= _MIN_WIDTH
            for run, basis in _runs(stretch, BLOCK_WIDTH) if is_wide else [(stretch, {})]:
                if (
                    len(basis) > HELD_WIDTH  # so the block's first pass is not also its last
                    and len(run) >= _MIN_TURNS
                    and (self._live | _moved(run)).bit_count() > BLOCK_WIDTH
                ):
                    self._in_block(run, basis)
                    continue
                for part, held in _runs(run, HELD_WIDTH):
                    self._in_registers(part, held)

    def measure(self, number: int, z: int, slot: int) -> None:
        """Decide the measurement whose two results the last pass has weighed."""
        self._last[MEASUREMENT] = number
        self._live ^= slot
        self._dropped, self._dropped_z = slot, z

    def _in_registers(self, turns: Sequence[_Turn], basis: _Echelon) -> None:
        self._last = self._over_state(turns, basis, HELD_WIDTH)
        self._hold(self._last, turns, basis)

    def _in_block(self, turns: Sequence[_Turn], basis: _Echelon) -> None:
        self._last = self._over_state(turns, basis, BLOCK_WIDTH)
        self._last += [len(self._bases)] * HELD_WIDTH
        pivots, every = (
            sorted(basis),
            (1 << BLOCK_WIDTH) - 1,
        )  # in order, so that neighbours are copied together
        self._bases.append(vectors := [basis[pivot] for pivot in pivots])
        # The kernel puts the block's place in the state above the index within the block.
        local = [
            turn._replace(x=_parities(turn.x, pivots), z=_parities(turn.z, vectors) | turn.z << BLOCK_WIDTH)
            for turn in turns
        ]
        for part, held in _runs(local, HELD_WIDTH):
            _fill(held, every, HELD_WIDTH)
            self._hold(self._add(len(part), every & ~sum(held)), part, held)
            self._last[INNER] += 1

    def _over_state(self, turns: Sequence[_Turn], basis: _Echelon, dimensions: int) -> list[int]:
        """Fill the basis up, and begin a pass that also does a collapse and clears the slots that are new."""
        live = self._live | _moved(turns)
        # A group must not write where another has yet to read.
        if live & self._dropped and not _extend(basis, self._dropped, dimensions):
            self._in_registers([], {})
        touched = _fill(basis, live, dimensions)
        row = self._add(
            len(turns), touched & ~sum(basis), touched & ~self._live, self._dropped, self._dropped_z
        )
        self._live, self._dropped = live, 0
        return row

    def _add(self, turns: int, free: int, fresh: int = 0, dropped: int = 0, dropped_z: int = 0) -> list[int]:
        first = len(self._turns)
        self._passes.append([first, first + turns, free, fresh, dropped, dropped_z, -1, 0])
        return self._passes[-1]

    def _hold(self, row: list[int], turns: Sequence[_Turn], basis: _Echelon) -> None:
        pivots, vectors = list(basis), list(basis.values())
        row += vectors
        for x, z, bits, tangents, form in turns:
            self._turns.append(
                (form + (_parities(x, pivots) << HELD_WIDTH) + _parities(z, vectors), z, *bits)
            )
            self._tangents.append(tangents)


def _merged(turns: Sequence[_Turn]) -> list[_Turn]:
    """Two diagonal rotations about one axis become one turn, unless one between them anticommutes."""
    kept: list[_Turn] = []
    single: dict[int, int] = {}  # [Z part] where in `kept` its turn is
    for turn in turns:
        if turn.x:
            single = {z: at for z, at in single.items() if not (z & turn.x).bit_count() % 2}
        elif not turn.form:
            at = single.pop(turn.z, None)
            if at is not None and abs(kept[at].tangents[0] * turn.tangents[0]) <= _MOST_PRODUCT:
                bits, tangents = (kept[at].bits[0], turn.bits[0]), (kept[at].tangents[0], turn.tangents[0])
                kept[at] = _Turn(0, turn.z, bits, tangents)
                continue
            single[turn.z] = len(kept)
        kept.append(turn)
    return kept


def _scaled(turns: Sequence[_Turn]) -> list[_Turn]:
    """With a change of scale wherever some lane may need one."""
    kept, squared_norm = [], 1.0
    for turn in turns:
        kept.append(turn)
        first, second = map(abs, turn.tangents)
        squared_norm *= 1 + ((first + second) / (1 - first * second)) ** 2
        if squared_norm > _MOST_SQUARED_NORM:
            kept.append(_Turn(form=SCALE_FORM))
            squared_norm = 1.0
    return kept


def _stretches(turns: Sequence[_Turn], live: int) -> Iterator[Sequence[_Turn]]:
    """Cut the turns where the state doubles."""
    start = doubled = 0
    for at, turn in enumerate(turns):
        if turn.x & ~live:
            if at - doubled > _FEW_TURNS:
                yield turns[start:at]
                start = at
            live, doubled = live | turn.x, at
    yield turns[start:]


def _runs(turns: Sequence[_Turn], dimensions: int) -> list[tuple[Sequence[_Turn], _Echelon]]:
    """Cut the turns into runs of at most so many dimensions. The last, on the widest state, are full."""
    runs, stop = [], len(turns)
    while stop:
        start = stop
        basis: _Echelon = {}
        while start > max(0, stop - MOST_TURNS) and _extend(basis, turns[start - 1].x, dimensions):
            start -= 1
        runs.append((turns[start:stop], basis))
        stop = start
    return runs[::-1]


def _fill(basis: _Echelon, slots: int, dimensions: int) -> int:
    """Give the basis all its dimensions, from these slots or else from others too. Returns the slots."""
    left = slots
    while len(basis) < dimensions:
        slot = left & -left or _lowest_free(slots)
        left, slots = left & ~slot, slots | slot
        _extend(basis, slot, dimensions)
    return slots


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


def _moved(turns: Sequence[_Turn]) -> int:
    return reduce(or_, (turn.x for turn in turns), 0)


def _lowest_free(slots: int) -> int:
    return ~slots & slots + 1


def _parities(mask: int, vectors: Sequence[int]) -> int:
    found = 0
    for position, vector in enumerate(vectors):
        found |= (mask & vector).bit_count() % 2 << position
    return found
