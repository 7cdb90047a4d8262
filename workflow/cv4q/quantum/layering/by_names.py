"""Shares out a circuit's two-qubit gates among the layers that its noise names, by their dependencies.

A layer can come next if each of its gates is the next on both its qubits. Mostly that leaves no choice.
Where named layers have gates in common, a depth-first search tries each choice, and goes on after the
first success to learn whether there is another.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cv4q.quantum.circuits.items import CircuitItem
from cv4q.quantum.circuits.layer_names import (
    Names,
    brief,
    covers,
    describe,
    without_angles,
)
from cv4q.quantum.circuits.layered import Gate, key_of
from cv4q.quantum.layering.by_order import is_barrier, is_pair

Frontier = tuple[int, ...]  # [qubit] how many of its gates and barriers are done
Group = tuple[int, ...]  # where a layer's gates are among the items
# Sums of hashes that tell ways apart: by which gates share a layer, and by how often each layer occurs.
Signature = tuple[int, int]

_SPARE_WORK, _WORK_PER_GATE = 500_000, 50


class Match(NamedTuple):
    groups: list[Group] | None  # one way to share out the gates, in time order
    # Why there is none, or how else it could be done.
    remark: str | None = None
    counts_differ: bool = False  # whether another way has other numbers of the layers


@dataclass
class _Node:
    state: Frontier
    group: Group  # the layer that led here
    before: Signature  # of the layers up to here
    choices: Iterator[Group]


class Matcher:
    def __init__(self, items: Sequence[CircuitItem], names: Names) -> None:
        self._names = names
        self._keys = {
            at: key_of(item) for at, item in enumerate(items) if isinstance(item, Gate) and is_pair(item)
        }
        paired = sorted({qubit for key in self._keys.values() for qubit in key[1:]})
        fenced = sorted({qubit for item in items if is_barrier(item) for qubit in item.qubits})
        self._lane = {qubit: lane for lane, qubit in enumerate(dict.fromkeys(paired + fenced))}
        # For each qubit its gates and barriers, and then None. For each of those, its place in its queues.
        self._queues: list[list[int | None]] = [[] for _ in self._lane]
        self._places: dict[int, list[tuple[int, int]]] = {}
        for at, item in enumerate(items):
            if at in self._keys or (is_barrier(item) and item.qubits):
                lanes = [self._lane[qubit] for qubit in item.qubits]
                self._places[at] = [(lane, len(self._queues[lane])) for lane in lanes]
                for lane in lanes:
                    self._queues[lane].append(at)
        self._goal = tuple(map(len, self._queues))
        for queue in self._queues:
            queue.append(None)
        self._work = 0

    def search(self) -> Match:
        start = self._advanced([0] * len(self._queues), list(range(len(self._queues))))
        path = [_Node(start, (), (0, 0), iter(self._choices(start)))]
        # For each state that was reached: the signature of a way from there to the end, if one is known.
        onward: dict[Frontier, Signature | None] = {start: None, self._goal: (0, 0)}
        best, first, furthest = Match([] if start == self._goal else None), (0, 0), (0, start)
        while path:
            if self._work > _SPARE_WORK + _WORK_PER_GATE * len(self._keys) * max(1, len(self._names.layers)):
                remark = best.remark or "The named layers have too many gates in common to try every way."
                return best._replace(remark=remark)
            node = path[-1]
            if (group := next(node.choices, None)) is None:
                path.pop()
                continue
            state, total = self._after(node.state, group), _sum(node.before, self._signature(group))
            if state not in onward:
                onward[state], furthest = None, max(furthest, (sum(state), state))
                path.append(_Node(state, group, total, iter(self._choices(state))))
            elif (rest := onward[state]) is not None:
                total = _sum(total, rest)
                for earlier in reversed(path):
                    if onward[earlier.state] is not None:
                        break
                    onward[earlier.state] = _sum(total, earlier.before, -1)
                if best.groups is None:
                    best, first = Match([*(earlier.group for earlier in path[1:]), group]), total
                elif total[1] != first[1] or (total != first and best.remark is None):
                    remark = self._rivals(best.groups, [*(earlier.group for earlier in path[1:]), group])
                    best = Match(best.groups, remark, total[1] != first[1])
                    if best.counts_differ:
                        break
        return best if best.groups is not None else Match(None, self._obstacle(furthest[1]))

    def _choices(self, state: Frontier) -> list[Group]:
        """The layers that can come next, without those that could as well come after any of these.

        That leaves the layers which can take the first open gate, those which stand in their way, and
        those which compete with them for a gate.
        """
        first = self._first(state)
        pending = [] if first is None else list(self._names.holders(self._keys[first]))
        seen, groups = set(pending), set()
        while pending:
            group, blocker = self._attempt(state, pending.pop())
            if group:
                groups.add(group)
            for at in group or ([] if blocker is None else [blocker]):
                holders = self._names.holders(self._keys[at])
                self._work += len(holders)
                pending.extend(number for number in holders if number not in seen)
                seen.update(holders)
        return sorted(groups, key=lambda group: (min(group), -len(group), group))

    def _first(self, state: Frontier) -> int | None:
        self._work += 1 + len(state) // 64
        return min(self._fronts(state), default=None)

    def _fronts(self, state: Frontier) -> set[int]:
        """The gates that are next on one of their qubits."""
        return self._keys.keys() & map(list.__getitem__, self._queues, state)

    def _attempt(self, state: Frontier, number: int) -> tuple[Group, int | None]:
        """The layer's gates if it can come next. Else a gate that must precede it, if it can come at all."""
        group = []
        for name in self._names.layers[number]:
            lane = self._lane.get(name[1])
            at = None if lane is None else self._queues[lane][state[lane]]
            if at is None:
                return (), None
            ready = self._ready(state, at)
            if ready != at or not covers(name, self._keys[at]):
                return (), ready
            group.append(at)
        return tuple(group), None

    def _ready(self, state: Frontier, at: int) -> int:
        """This gate if it waits for no other, or else such a gate for which it waits."""
        while True:
            self._work += 1
            lane = next((lane for lane, place in self._places[at] if state[lane] != place), None)
            if lane is None:
                return at
            at = self._queues[lane][state[lane]] or 0

    def _after(self, state: Frontier, group: Group) -> Frontier:
        done, lanes = list(state), [lane for at in group for lane, _ in self._places[at]]
        for lane in lanes:
            done[lane] += 1
        return self._advanced(done, lanes)

    def _advanced(self, done: list[int], changed: list[int]) -> Frontier:
        """Pass the barriers that all their qubits have reached."""
        while changed:
            lane = changed.pop()
            at = self._queues[lane][done[lane]]
            if at is not None and at not in self._keys and all(done[q] == n for q, n in self._places[at]):
                for lane, _ in self._places[at]:
                    done[lane] += 1
                    changed.append(lane)
        return tuple(done)

    def _signature(self, group: Group) -> Signature:
        # The hash of a tuple of integers is too nearly linear for sums of them to tell sets apart.
        return hash(repr(group)), hash(repr([without_angles(self._keys[at]) for at in group]))

    def _gates(self, group: Group) -> str:
        return brief(tuple(self._keys[at] for at in group))

    def _rivals(self, one: Sequence[Group], other: Sequence[Group]) -> str:
        home = {at: group for group in one for at in group}
        at, group = next(((at, g) for g in other for at in g if home[at] != g), (other[-1][0], other[-1]))
        return (
            f"The noise's layers fit the circuit in more than one way: a gate {describe((self._keys[at],))} "
            f"can belong to [{self._gates(home[at])}] or to another layer, [{self._gates(group)}]."
        )

    def _obstacle(self, state: Frontier) -> str:
        first = self._first(state) or 0
        key = self._keys[first]
        count = sum(self._keys[at] == key for at in self._keys if at <= first)
        ready = [self._keys[at] for at in self._fronts(state) if self._ready(state, at) == at]
        present = {*ready, *map(without_angles, ready)}
        layers = [self._names.layers[number] for number in self._names.holders(key)]
        layer = min(layers, key=lambda gates: len(set(gates) - present))
        return (
            f"The circuit's gates do not form the noise's layers. Occurrence {count} of {describe((key,))} "
            f"would belong to [{brief(layer)}], but [{brief(tuple(g for g in layer if g not in present))}] "
            "cannot act with it: a gate or barrier is in the way, or a gate is missing. A transpiler may "
            "have cancelled one; barriers around the layers prevent that."
        )


def _sum(one: Signature, other: Signature, sign: int = 1) -> Signature:
    return one[0] + sign * other[0], one[1] + sign * other[1]
