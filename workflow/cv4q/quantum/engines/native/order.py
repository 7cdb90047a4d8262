"""The order in which to measure, so that few qubits are live at once.

The search works on a model: a measurement wakes the qubits that its cone moves and retires one, and each
new rotation is a pass over the live ones. Each order's schedule then gives its true cost.
"""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from cv4q.quantum.engines.native.rotation_cones import RotationCones
from cv4q.quantum.engines.native.steps import INDEX_BITS
from cv4q.quantum.paulis.bit_sets import ascending, descending, union

_BEAM = 32  # on lattices of a hundred qubits, 16 times as many orders save under 5%
_DETOUR = 3  # how many more qubits than the thriftiest one a next measurement may wake
_OUTLOOK = 30  # an order is judged as if this many more passes were to follow at its present width


_Path = tuple[int, "_Path"] | tuple[()]  # the last measurement and the path before it


class _Partial(NamedTuple):
    """The start of an order."""

    score: int
    cost: int
    awake: int  # qubits
    done: int  # rotations
    near: int  # the measurements that share a qubit with one that is done
    path: _Path


class MeasurementOrder:
    """Measurements, as lists of generators and as X parts, and the rotations that count, last first."""

    def __init__(
        self, cones: RotationCones, measurements: list[list[int]], moved: list[int], rows: Iterable[int]
    ) -> None:
        self._all, self._moved = cones, moved
        self._cones, self._owners = cones.of_each(measurements, rows)
        self.rows = [row for row, owners in enumerate(self._owners) if owners]

    def with_rotations(self, order: Iterable[int]) -> Iterator[tuple[list[int], int]]:
        """Each measurement, after those rotations of its cone that have not been done yet."""
        done = awake = 0
        for index in order:
            rows, awake = self._all.in_order(ascending(self._cones[index] & ~done), awake)
            done |= self._cones[index]
            yield rows, index

    def greedy(self) -> list[int]:
        """Always the measurement with the fewest rotations left to do."""
        left = {index: cone.bit_count() for index, cone in enumerate(self._cones)}
        queue, order, waiting = sorted((count, index) for index, count in left.items()), [], -1
        while left:
            if (index := heapq.heappop(queue)[1]) in left:
                order.append(index)
                del left[index]
                due = self._cones[index] & waiting
                waiting ^= due
                for other in descending(union(self._owners, ascending(due)) & ~(1 << index)):
                    left[other] = (self._cones[other] & waiting).bit_count()
                    heapq.heappush(queue, (left[other], other))
        return order

    def searched(self) -> Sequence[int] | None:
        """A cheap order, one independent part after another; None if all are far too wide."""
        wakes = [
            union(self._all.moved, ascending(cone)) | moved
            for cone, moved in zip(self._cones, self._moved, strict=True)
        ]
        return _searched(tuple(self._cones), tuple(wakes))


@lru_cache(maxsize=16)
def _searched(cones: tuple[int, ...], wakes: tuple[int, ...]) -> tuple[int, ...] | None:
    """It depends on no angle or noise, so a plan and a sweep need it once."""
    waking = [0] * max(wakes).bit_length()
    for index, qubits in enumerate(wakes):
        for qubit in descending(qubits):
            waking[qubit] |= 1 << index
    near = [union(waking, descending(qubits)) | 1 << index for index, qubits in enumerate(wakes)]

    order, left = [], (1 << len(wakes)) - 1
    while left:
        part, new = 0, left & -left
        while new:
            part |= new
            new = union(near, descending(new)) & ~part
        if (found := _beam_search(part, cones, wakes, near)) is None:
            return None
        order += found
        left ^= part
    return tuple(order)


def _beam_search(part: int, cones: Sequence[int], wakes: Sequence[int], near: list[int]) -> list[int] | None:
    beam = {part: _Partial(0, 0, 0, 0, 0, ())}  # by the measurements that are left
    for retired in range(part.bit_count()):
        longer: dict[int, _Partial] = {}
        for left, (_, cost, awake, done, close, path) in beam.items():
            options = [((awake | wakes[i]).bit_count(), i) for i in descending(close & left or left)]
            fewest = min(options)
            # A measurement that leaves the state no wider than it was has no reason to wait.
            for woken, index in [fewest] if awake and fewest[0] <= awake.bit_count() + 1 else options:
                if woken > min(fewest[0] + _DETOUR, retired + INDEX_BITS):
                    continue
                size, rest = 1 << max(woken - retired, 0), left ^ 1 << index
                total = cost + ((cones[index] & ~done).bit_count() + 2) * size
                if rest not in longer or total < longer[rest].cost:
                    longer[rest] = _Partial(
                        total + _OUTLOOK * size,
                        total,
                        awake | wakes[index],
                        done | cones[index],
                        close | near[index],
                        (index, path),
                    )
        if not longer:
            return None
        beam = dict(heapq.nsmallest(_BEAM, longer.items(), key=lambda item: item[1].score))
    order, path = [], beam[0].path
    while path:
        order.append(path[0])
        path = path[1]
    return order[::-1]
