"""Shares out a circuit's two-qubit gates among the layers that its noise names, by their dependencies.

Each qubit has a queue of its two-qubit gates and barriers. A layer can come next if each of its gates is at
the front of both its queues. Mostly that leaves no choice. Where named layers have gates in common, a
depth-first search tries each choice, and goes on after the first success to learn whether there is another.

Gates and barriers are referred to by their indices among the circuit's items.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cv4q.quantum.circuits.layer_names import (
    NamedLayers,
    brief_layer_name,
    full_layer_name,
    stands_for,
    without_angles,
)
from cv4q.quantum.circuits.layered import CircuitItem, is_two_qubit_gate, key_of_gate
from cv4q.quantum.layering.by_order import is_barrier, qubits_with_two_qubit_gates

Frontier = tuple[int, ...]  # [queue] how many of its gates and barriers are done
Group = tuple[int, ...]  # the gates of one layer

# The search gives up after this many steps, plus so many for each gate and named layer.
_BASE_WORK = 500_000
_WORK_PER_GATE = 50
_END = -1  # closes each queue, so that a finished one still has a front


class LayerMatch(NamedTuple):
    """The result of the search."""

    groups: list[Group] | None  # one way to share out the gates, in time order, or None if none was found
    remark: str | None = None  # why there is no way, or how else it could be done
    counts_differ: bool = False  # whether some layer occurs more or less often in another way


class _Signature(NamedTuple):
    """Sums of hashes over some layers, which tell two ways of sharing out the same gates apart."""

    grouping: int = 0  # changes with which gates share a layer
    counts: int = 0  # changes only with how often each named layer occurs

    def plus(self, other: "_Signature") -> "_Signature":
        return _Signature(self.grouping + other.grouping, self.counts + other.counts)

    def minus(self, other: "_Signature") -> "_Signature":
        return _Signature(self.grouping - other.grouping, self.counts - other.counts)


@dataclass
class _Node:
    """A frontier on the search's current path."""

    frontier: Frontier
    last_group: Group  # the layer that led here
    signature: _Signature  # covers all the layers that led here
    untried_groups: Iterator[Group]


class LayerMatcher:
    """One search for the named layers among a list of items. Every two-qubit gate must be in some layer."""

    def __init__(self, items: Sequence[CircuitItem], named_layers: NamedLayers) -> None:
        self._named_layers = named_layers
        self._gates = {
            index: key_of_gate(item) for index, item in enumerate(items) if is_two_qubit_gate(item)
        }
        barrier_qubits = {qubit for item in items if is_barrier(item) for qubit in item.qubits}
        qubits = dict.fromkeys(sorted(qubits_with_two_qubit_gates(items)) + sorted(barrier_qubits))
        self._queue_by_qubit = {qubit: queue for queue, qubit in enumerate(qubits)}
        self._queues: list[list[int]] = [[] for _ in qubits]
        # For each gate and barrier: each queue that it is in, with its position there.
        self._positions: dict[int, list[tuple[int, int]]] = {}
        for index, item in enumerate(items):
            if index in self._gates or is_barrier(item):
                queues = [self._queue_by_qubit[qubit] for qubit in item.qubits]
                self._positions[index] = [(queue, len(self._queues[queue])) for queue in queues]
                for queue in queues:
                    self._queues[queue].append(index)
        self._goal = tuple(map(len, self._queues))
        for entries in self._queues:
            entries.append(_END)
        self._work = 0
        self._work_limit = _BASE_WORK + _WORK_PER_GATE * len(self._gates) * max(1, len(named_layers.layers))

    def search(self) -> LayerMatch:
        """Find a way to share out the gates, and whether there is another."""
        start = self._pass_barriers([0] * len(self._queues), list(range(len(self._queues))))
        path = [_Node(start, (), _Signature(), iter(self._next_groups(start)))]
        # For each frontier that was reached: the signature of a way from there to the end, if one is known.
        ways_to_end: dict[Frontier, _Signature | None] = {start: None, self._goal: _Signature()}
        match = LayerMatch([] if start == self._goal else None)
        match_signature = _Signature()
        furthest = (0, start)  # the frontier with the most done, after that count
        while path:
            if self._work > self._work_limit:
                remark = match.remark or "The named layers have too many gates in common to try every way."
                return match._replace(remark=remark)
            node = path[-1]
            group = next(node.untried_groups, None)
            if group is None:
                path.pop()
                continue
            frontier = self._advance(node.frontier, group)
            signature = node.signature.plus(self._signature_of(group))
            if frontier not in ways_to_end:
                ways_to_end[frontier] = None
                furthest = max(furthest, (sum(frontier), frontier))
                path.append(_Node(frontier, group, signature, iter(self._next_groups(frontier))))
                continue
            rest = ways_to_end[frontier]
            if rest is None:  # a dead end that was explored before
                continue

            signature = signature.plus(rest)
            _record_way_to_end(path, signature, ways_to_end)
            if match.groups is None:
                match, match_signature = LayerMatch(_groups_along(path, group)), signature
                continue
            counts_differ = signature.counts != match_signature.counts
            if counts_differ or (signature != match_signature and match.remark is None):
                remark = self._explain_ambiguity(match.groups, _groups_along(path, group))
                match = LayerMatch(match.groups, remark, counts_differ)
            if counts_differ:
                break
        if match.groups is None:
            return LayerMatch(None, self._explain_dead_end(furthest[1]))
        return match

    def _next_groups(self, frontier: Frontier) -> list[Group]:
        """Return the layers that can come next, without those that could as well come after any of these.

        That leaves the layers which can take the first open gate, those which stand in their way, and those
        which compete with them for a gate.
        """
        first_gate = self._first_open_gate(frontier)
        if first_gate is None:
            return []
        pending_layers = self._named_layers.layers_with(self._gates[first_gate])
        seen_layers = set(pending_layers)
        groups = set()
        while pending_layers:
            can_come_next, gates = self._try_layer(frontier, pending_layers.pop())
            if can_come_next:
                groups.add(gates)
            for gate in gates:
                layers = self._named_layers.layers_with(self._gates[gate])
                self._work += len(layers)
                pending_layers.extend(layer for layer in layers if layer not in seen_layers)
                seen_layers.update(layers)
        return sorted(groups, key=lambda group: (min(group), -len(group), group))

    def _first_open_gate(self, frontier: Frontier) -> int | None:
        self._work += 1 + len(frontier) // 64
        return min(self._front_gates(frontier), default=None)

    def _front_gates(self, frontier: Frontier) -> set[int]:
        """Return the gates that are at the front of at least one of their queues."""
        # Written with `map`, since this runs over all qubits at each step of the search.
        return self._gates.keys() & map(list.__getitem__, self._queues, frontier)

    def _try_layer(self, frontier: Frontier, layer: int) -> tuple[bool, Group]:
        """Return whether a named layer can come next, and the gates that decide it.

        If it can, those are its own gates. If not, they are one gate that must precede it, or none if it can
        never come again.
        """
        group = []
        for named_gate in self._named_layers.layers[layer]:
            queue = self._queue_by_qubit.get(named_gate[1])
            front = _END if queue is None else self._queues[queue][frontier[queue]]
            if front == _END:
                return False, ()
            ready_gate = self._ready_gate_for(frontier, front)
            if ready_gate != front or not stands_for(named_gate, self._gates[front]):
                return False, (ready_gate,)
            group.append(front)
        return True, tuple(group)

    def _ready_gate_for(self, frontier: Frontier, index: int) -> int:
        """Return this gate if it waits for no other, or else a gate that it waits for and that is ready."""
        while True:
            self._work += 1
            for queue, position in self._positions[index]:
                if frontier[queue] != position:
                    index = self._queues[queue][frontier[queue]]
                    break
            else:
                return index

    def _advance(self, frontier: Frontier, group: Group) -> Frontier:
        """Return the frontier after a layer."""
        done = list(frontier)
        queues = [queue for gate in group for queue, _ in self._positions[gate]]
        for queue in queues:
            done[queue] += 1
        return self._pass_barriers(done, queues)

    def _pass_barriers(self, done: list[int], changed_queues: list[int]) -> Frontier:
        """Move on past each barrier that all its queues have reached. Both lists are used up."""
        while changed_queues:
            changed = changed_queues.pop()
            front = self._queues[changed][done[changed]]
            if front == _END or front in self._gates:
                continue
            if all(done[queue] == position for queue, position in self._positions[front]):
                for queue, _ in self._positions[front]:
                    done[queue] += 1
                    changed_queues.append(queue)
        return tuple(done)

    def _signature_of(self, group: Group) -> _Signature:
        # The hash of a tuple of integers is too nearly linear for sums of them to tell sets apart.
        layer_type = [without_angles(self._gates[gate]) for gate in group]
        return _Signature(hash(repr(group)), hash(repr(layer_type)))

    def _name_of(self, group: Group) -> str:
        return brief_layer_name([self._gates[gate] for gate in group])

    def _explain_ambiguity(self, way: Sequence[Group], other_way: Sequence[Group]) -> str:
        """Return a message that names a gate which the two ways put into different layers."""
        group_by_gate = {gate: group for group in way for gate in group}
        disputed = ((gate, group) for group in other_way for gate in group if group_by_gate[gate] != group)
        gate, other_group = next(disputed, (other_way[-1][0], other_way[-1]))
        return (
            f"The noise's layers fit the circuit in more than one way: a gate {self._name_of((gate,))} can "
            f"belong to [{self._name_of(group_by_gate[gate])}] or to another layer, "
            f"[{self._name_of(other_group)}]."
        )

    def _explain_dead_end(self, frontier: Frontier) -> str:
        """Return a message that names the first open gate, and what the nearest layer for it lacks."""
        first_gate = self._first_open_gate(frontier) or 0
        key = self._gates[first_gate]
        occurrence = sum(other == key for gate, other in self._gates.items() if gate <= first_gate)
        ready_keys = set()
        for gate in self._front_gates(frontier):
            if self._ready_gate_for(frontier, gate) == gate:
                ready_keys |= {self._gates[gate], without_angles(self._gates[gate])}
        layers = [self._named_layers.layers[layer] for layer in self._named_layers.layers_with(key)]
        nearest_layer = min(layers, key=lambda layer: len(set(layer) - ready_keys))
        lacking = [named_gate for named_gate in nearest_layer if named_gate not in ready_keys]
        return (
            f"The circuit's gates do not form the noise's layers. Occurrence {occurrence} of "
            f"{full_layer_name([key])} would belong to [{brief_layer_name(nearest_layer)}], but "
            f"[{brief_layer_name(lacking)}] cannot act with it: a gate or barrier is in the way, or a gate "
            "is missing. A transpiler may have cancelled one; barriers around the layers prevent that."
        )


def _record_way_to_end(
    path: Sequence[_Node], whole_way: _Signature, ways_to_end: dict[Frontier, _Signature | None]
) -> None:
    """Note the rest of a complete way for each frontier on the path that knew none so far."""
    for node in reversed(path):
        if ways_to_end[node.frontier] is not None:
            break
        ways_to_end[node.frontier] = whole_way.minus(node.signature)


def _groups_along(path: Sequence[_Node], next_group: Group) -> list[Group]:
    return [*(node.last_group for node in path[1:]), next_group]
