"""Rewrites a schedule's steps as passes and turns (`steps.py`), so that memory is passed over less often.

Rotations whose X parts span d dimensions mix only amplitudes whose indices differ by a vector of that span.
So 2^d amplitudes can be taken through all of them at once: in the registers, and on wide states in a block
that stays in the cache.

Joining and leaving the state take no pass of their own. A live qubit keeps one bit of the index, its slot,
and a measured one leaves its slot to the next that joins. A set of slots is the bits of an integer.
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
    GROUP_WIDTH,
    INNER,
    MEASUREMENT,
    NEVER_SET,
    PASS_COLUMNS,
    SCALE_FORM,
    TURN_COLUMNS,
    WEIGH_FORM,
    StepKind,
)
from cv4q.quantum.paulis.bit_sets import members_descending

# With fewer live qubits or fewer turns than these, a block costs more than it saves.
_MIN_WIDTH = 14
_MIN_TURNS = 8
MAX_TURNS = 256  # that share a pass or a block; their tangents must stay in the cache too
_FEW_TURNS = 2  # so many are not worth a pass of their own before the state doubles
# Rotations leave out their factor cos(angle/2). The state is scaled before its square nears float32's range.
_MAX_SQUARED_NORM = 2.0**80
_MAX_PRODUCT = 0.7  # of two tangents that merge; at 1 the tangent of their sum is infinite

# A basis, with a vector for each pivot. A pivot is a bit that no other vector of the basis has.
_Echelon = dict[int, int]


class Passes(NamedTuple):
    """The tables that the kernel runs. `steps.py` describes their columns."""

    passes: Integers  # [pass, column]
    turns: Integers  # [turn, column]
    tangents: np.ndarray  # [turn, first or second rotation]
    bases: Integers  # [block, vector]


class _Turn(NamedTuple):
    """One or two rotations about X^x·Z^z, unless `form` makes it a weighing or a change of scale."""

    x: int = 0
    z: int = 0
    bits: tuple[int, int] = (NEVER_SET, NEVER_SET)  # the sign bit of each rotation
    tangents: tuple[float, float] = (0.0, 0.0)
    form: int = 0  # the X and Z parts in a pass's basis are added to it later


def in_passes(schedule: Schedule) -> Passes:
    writer = _PassWriter()
    turns: list[_Turn] = []  # since the last measurement
    slots: list[int] = []  # for each bit of the schedule's index, the bit of the kernel's

    def on_slots(mask: int) -> int:
        return sum(slots[position] for position in members_descending(mask))

    rows = zip(schedule.steps.tolist(), schedule.tangents.tolist(), strict=True)
    for (kind, _, x, z, bit, z0, bit0), (tangent, tangent0) in rows:
        if kind == StepKind.GROW:
            slots.append(_lowest_free(sum(slots)))
        elif kind == StepKind.MEASURE:
            writer.write_turns([*turns, _Turn(z=on_slots(z), form=WEIGH_FORM)])
            writer.measure(bit, on_slots(z), slots.pop(x.bit_length() - 1))
            turns = []
        elif kind != StepKind.SCALE:  # the passes get their own changes of scale
            if tangent0:
                turns.append(_Turn(0, on_slots(z0), (bit0, NEVER_SET), (tangent0, 0.0)))
            if tangent or x:
                turns.append(_Turn(on_slots(x), on_slots(z), (bit, NEVER_SET), (tangent, 0.0)))
    writer.write_turns(turns)
    return writer.tables()


class _PassWriter:
    """Collects the rows of `Passes`."""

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

    def write_turns(self, turns: Sequence[_Turn]) -> None:
        """Write the passes for the turns from one measurement to the next."""
        for stretch in _cut_at_growth(_insert_scalings(_merge_diagonals(turns)), self._live):
            is_wide = (self._live | _moved_slots(stretch)).bit_count() >= _MIN_WIDTH
            runs = _cut_by_dimensions(stretch, BLOCK_WIDTH) if is_wide else [(stretch, {})]
            for run, basis in runs:
                if (
                    len(basis) > GROUP_WIDTH  # so the block's first pass is not also its last
                    and len(run) >= _MIN_TURNS
                    and (self._live | _moved_slots(run)).bit_count() > BLOCK_WIDTH
                ):
                    self._write_block(run, basis)
                else:
                    for part, group_basis in _cut_by_dimensions(run, GROUP_WIDTH):
                        self._write_register_pass(part, group_basis)

    def measure(self, number: int, z: int, slot: int) -> None:
        """Decide the measurement whose two results the last pass has weighed."""
        self._last_state_pass[MEASUREMENT] = number
        self._live ^= slot
        self._dropped, self._dropped_z = slot, z

    def _write_register_pass(self, turns: Sequence[_Turn], basis: _Echelon) -> None:
        self._last_state_pass = self._begin_state_pass(turns, basis, GROUP_WIDTH)
        self._append_turns(self._last_state_pass, turns, basis)

    def _write_block(self, turns: Sequence[_Turn], basis: _Echelon) -> None:
        """Write a pass over the state's blocks, and then the inner passes that run over each block."""
        self._last_state_pass = self._begin_state_pass(turns, basis, BLOCK_WIDTH)
        self._last_state_pass += [len(self._bases)] * GROUP_WIDTH
        pivots = sorted(basis)  # in order, so that neighbours are copied together
        vectors = [basis[pivot] for pivot in pivots]
        self._bases.append(vectors)
        # The kernel puts the block's place in the state above the index within the block.
        block_turns = [
            turn._replace(x=_parities(turn.x, pivots), z=_parities(turn.z, vectors) | turn.z << BLOCK_WIDTH)
            for turn in turns
        ]
        block_slots = (1 << BLOCK_WIDTH) - 1
        for part, group_basis in _cut_by_dimensions(block_turns, GROUP_WIDTH):
            _fill_basis(group_basis, block_slots, GROUP_WIDTH)
            inner_pass = self._append_pass(len(part), free=block_slots & ~sum(group_basis))
            self._append_turns(inner_pass, part, group_basis)
            self._last_state_pass[INNER] += 1

    def _begin_state_pass(self, turns: Sequence[_Turn], basis: _Echelon, dimensions: int) -> list[int]:
        """Fill the basis up, and begin a pass that also does a collapse and clears the slots that are new."""
        live = self._live | _moved_slots(turns)
        # A group must not write where another has yet to read.
        if live & self._dropped and not _extend_basis(basis, self._dropped, dimensions):
            self._write_register_pass([], {})
        touched = _fill_basis(basis, live, dimensions)
        row = self._append_pass(
            len(turns), touched & ~sum(basis), touched & ~self._live, self._dropped, self._dropped_z
        )
        self._live, self._dropped = live, 0
        return row

    def _append_pass(
        self, turns: int, free: int, fresh: int = 0, dropped: int = 0, dropped_z: int = 0
    ) -> list[int]:
        """Add a pass of so many turns, and return its row, which still lacks the columns from VECTORS on."""
        first = len(self._turns)
        self._passes.append([first, first + turns, free, fresh, dropped, dropped_z, -1, 0])
        return self._passes[-1]

    def _append_turns(self, row: list[int], turns: Sequence[_Turn], basis: _Echelon) -> None:
        """Complete a pass's row with its basis, and add its turns as they act in that basis."""
        pivots, vectors = list(basis), list(basis.values())
        row += vectors
        for x, z, bits, tangents, form in turns:
            self._turns.append(
                (form + (_parities(x, pivots) << GROUP_WIDTH) + _parities(z, vectors), z, *bits)
            )
            self._tangents.append(tangents)


def _merge_diagonals(turns: Sequence[_Turn]) -> list[_Turn]:
    """Join two diagonal rotations about one axis into one turn, unless one between them anticommutes."""
    kept: list[_Turn] = []
    unpaired: dict[int, int] = {}  # by Z part, where in `kept` a diagonal rotation waits for a second one
    for turn in turns:
        if turn.x:
            unpaired = {z: at for z, at in unpaired.items() if not (z & turn.x).bit_count() % 2}
        elif not turn.form:
            at = unpaired.pop(turn.z, None)
            if at is not None and abs(kept[at].tangents[0] * turn.tangents[0]) <= _MAX_PRODUCT:
                bits, tangents = (kept[at].bits[0], turn.bits[0]), (kept[at].tangents[0], turn.tangents[0])
                kept[at] = _Turn(0, turn.z, bits, tangents)
                continue
            unpaired[turn.z] = len(kept)
        kept.append(turn)
    return kept


def _insert_scalings(turns: Sequence[_Turn]) -> list[_Turn]:
    """Return the turns with a change of scale wherever some trajectory may need one."""
    kept, squared_norm = [], 1.0
    for turn in turns:
        kept.append(turn)
        first, second = map(abs, turn.tangents)
        squared_norm *= 1 + ((first + second) / (1 - first * second)) ** 2
        if squared_norm > _MAX_SQUARED_NORM:
            kept.append(_Turn(form=SCALE_FORM))
            squared_norm = 1.0
    return kept


def _cut_at_growth(turns: Sequence[_Turn], live: int) -> Iterator[Sequence[_Turn]]:
    """Cut the turns where the state doubles, so that the earlier ones run on the smaller state."""
    start = doubled = 0
    for at, turn in enumerate(turns):
        if turn.x & ~live:
            if at - doubled > _FEW_TURNS:
                yield turns[start:at]
                start = at
            live, doubled = live | turn.x, at
    yield turns[start:]


def _cut_by_dimensions(turns: Sequence[_Turn], dimensions: int) -> list[tuple[Sequence[_Turn], _Echelon]]:
    """Cut the turns into runs whose X parts span at most so many dimensions. Return each with its basis.

    The cutting starts at the end, so that the last runs, which have the widest state, are full.
    """
    runs, stop = [], len(turns)
    while stop:
        start = stop
        basis: _Echelon = {}
        while start > max(0, stop - MAX_TURNS) and _extend_basis(basis, turns[start - 1].x, dimensions):
            start -= 1
        runs.append((turns[start:stop], basis))
        stop = start
    return runs[::-1]


def _fill_basis(basis: _Echelon, slots: int, dimensions: int) -> int:
    """Give the basis all its dimensions, from these slots or else from new ones. Return old and new slots."""
    left = slots
    while len(basis) < dimensions:
        slot = left & -left if left else _lowest_free(slots)
        left, slots = left & ~slot, slots | slot
        _extend_basis(basis, slot, dimensions)
    return slots


def _extend_basis(basis: _Echelon, vector: int, dimensions: int) -> bool:
    """Make the basis span the vector too, unless that takes more dimensions. Return whether it does."""
    for pivot, other in basis.items():
        if vector & pivot:
            vector ^= other
    if not vector:
        return True
    if len(basis) == dimensions:
        return False
    new_pivot = 1 << vector.bit_length() - 1
    for pivot, other in basis.items():
        if other & new_pivot:
            basis[pivot] = other ^ vector
    basis[new_pivot] = vector
    return True


def _moved_slots(turns: Sequence[_Turn]) -> int:
    return reduce(or_, (turn.x for turn in turns), 0)


def _lowest_free(slots: int) -> int:
    return ~slots & (slots + 1)


def _parities(mask: int, vectors: Sequence[int]) -> int:
    """Return the integer whose bit i is the parity of `mask & vectors[i]`."""
    parities = 0
    for position, vector in enumerate(vectors):
        parities |= (mask & vector).bit_count() % 2 << position
    return parities
