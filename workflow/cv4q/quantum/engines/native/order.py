"""Chooses the order in which to measure, so that few qubits are live at once.

A qubit wakes, and is live, when a rotation first takes it out of |0⟩. It retires when it is measured. The
search works on a model: a measurement wakes the qubits that its light cone moves and retires one, and each
new rotation is a pass over the live ones. Each order's schedule then gives its true cost.

A set of qubits, rotations or measurements is held as the bits of an integer.
"""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from cv4q.quantum.engines.native.rotation_cones import RotationCones
from cv4q.quantum.engines.native.steps import INDEX_BITS
from cv4q.quantum.paulis.bit_sets import members_ascending, members_descending, union

# How many orders the search keeps. On lattices of a hundred qubits, 16 times as many save under 5%.
_BEAM = 32
_DETOUR = 3  # how many more qubits than the thriftiest one a next measurement may wake
_OUTLOOK = 30  # an order is judged as if this many more passes were to follow at its present width


_Path = tuple[int, "_Path"] | tuple[()]  # the last measurement and the path before it


class _PartialOrder(NamedTuple):
    """The start of an order."""

    score: int  # the cost, and an outlook on what is to come
    cost: int
    awake: int  # the qubits that it has woken
    done: int  # the rotations that it has done
    near: int  # the measurements that share a qubit with one that is done
    path: _Path


class MeasurementOrder:
    """Finds orders for some measurements. The attribute `rows` lists the rotations in any of their cones.

    Args:
        measurements: Each measured Pauli, as the list of its generators (`rotation_cones.py`).
        moved: [measurement] the qubits on which it has an X or a Y.
        rows: The rotations that count, last first.
    """

    def __init__(
        self, cones: RotationCones, measurements: list[list[int]], moved: list[int], rows: Iterable[int]
    ) -> None:
        self._rotation_cones, self._moved = cones, moved
        self._cones, self._owners = cones.separate_cones(measurements, rows)
        self.rows = [row for row, owners in enumerate(self._owners) if owners]

    def with_rotations(self, order: Iterable[int]) -> Iterator[tuple[list[int], int]]:
        """Yield for each measurement the rotations of its cone that are still to do, and its index."""
        done = awake = 0
        for index in order:
            rows, awake = self._rotation_cones.waking_late(
                members_ascending(self._cones[index] & ~done), awake
            )
            done |= self._cones[index]
            yield rows, index

    def greedy_order(self) -> list[int]:
        """Return the order that always takes the measurement with the fewest rotations left to do."""
        rotations_left = {index: cone.bit_count() for index, cone in enumerate(self._cones)}
        queue = sorted((count, index) for index, count in rotations_left.items())
        order = []
        waiting = -1  # the rotations that are not done: at first all
        while rotations_left:
            _, index = heapq.heappop(queue)
            if index not in rotations_left:  # the queue still holds its earlier, larger counts
                continue
            order.append(index)
            del rotations_left[index]
            due = self._cones[index] & waiting
            waiting ^= due
            for other in members_descending(union(self._owners, members_ascending(due)) & ~(1 << index)):
                rotations_left[other] = (self._cones[other] & waiting).bit_count()
                heapq.heappush(queue, (rotations_left[other], other))
        return order

    def searched_order(self) -> Sequence[int] | None:
        """Return a cheap order from a beam search, or None if all orders are far too wide."""
        wakes = [
            union(self._rotation_cones.moved, members_ascending(cone)) | moved
            for cone, moved in zip(self._cones, self._moved, strict=True)
        ]
        return _search(tuple(self._cones), tuple(wakes))


@lru_cache(maxsize=16)
def _search(cones: tuple[int, ...], wakes: tuple[int, ...]) -> tuple[int, ...] | None:
    """Order one independent part of the measurements after another.

    Each measurement needs the rotations `cones[index]` and wakes the qubits `wakes[index]`. Neither depends
    on an angle or on the noise, so a plan and a sweep search only once.
    """
    waking = [0] * max(wakes).bit_length()  # [qubit] the measurements that wake it
    for index, qubits in enumerate(wakes):
        for qubit in members_descending(qubits):
            waking[qubit] |= 1 << index
    # [measurement] itself, and the others that wake one of its qubits
    near = [union(waking, members_descending(qubits)) | 1 << index for index, qubits in enumerate(wakes)]

    order, left = [], (1 << len(wakes)) - 1
    while left:
        part, new = 0, left & -left  # a part grows from the first measurement that is left
        while new:
            part |= new
            new = union(near, members_descending(new)) & ~part
        part_order = _beam_search(part, cones, wakes, near)
        if part_order is None:
            return None
        order += part_order
        left ^= part
    return tuple(order)


def _beam_search(part: int, cones: Sequence[int], wakes: Sequence[int], near: list[int]) -> list[int] | None:
    """Return a cheap order of the set of measurements `part`, or None if all are far too wide."""
    beam = {part: _PartialOrder(0, 0, 0, 0, 0, ())}  # by the measurements that are left
    for retired in range(part.bit_count()):
        longer: dict[int, _PartialOrder] = {}
        for left, (_, cost, awake, done, neighbours, path) in beam.items():
            candidates = neighbours & left
            if not candidates:
                candidates = left
            # An option is the number of qubits that are awake after a measurement, and that measurement.
            options = [
                ((awake | wakes[index]).bit_count(), index) for index in members_descending(candidates)
            ]
            fewest_woken, thriftiest = min(options)
            # A measurement that leaves the state no wider than it was has no reason to wait.
            if awake and fewest_woken <= awake.bit_count() + 1:
                options = [(fewest_woken, thriftiest)]
            for woken, index in options:
                if woken > min(fewest_woken + _DETOUR, retired + INDEX_BITS):
                    continue
                amplitudes = 1 << max(woken - retired, 0)
                total = cost + ((cones[index] & ~done).bit_count() + 2) * amplitudes
                rest = left ^ 1 << index
                if rest not in longer or total < longer[rest].cost:
                    longer[rest] = _PartialOrder(
                        total + _OUTLOOK * amplitudes,
                        total,
                        awake | wakes[index],
                        done | cones[index],
                        neighbours | near[index],
                        (index, path),
                    )
        if not longer:
            return None
        beam = dict(heapq.nsmallest(_BEAM, longer.items(), key=lambda item: item[1].score))
    order, path = [], beam[0].path
    while path:
        index, path = path
        order.append(index)
    return order[::-1]
