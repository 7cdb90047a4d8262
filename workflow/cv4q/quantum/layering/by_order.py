"""Groups a circuit's two-qubit gates into layers without looking at the noise.

A layer is a set of two-qubit gates on disjoint qubits. The functions here take a flat list of items (gates,
delays and marks) and give steps, in which `Layer`s have replaced the two-qubit gates. They group gates in
three ways: as they were typed, as boxes and barriers fence them in, or each as early as it can run.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, pairwise, zip_longest
from typing import NamedTuple

from cv4q.quantum.circuits.from_qiskit import decompose_gate
from cv4q.quantum.circuits.layered import (
    CircuitItem,
    Gate,
    Layer,
    is_active_gate,
    is_mark,
    is_two_qubit_gate,
)

ItemOrLayer = CircuitItem | Layer
Grouping = Sequence[Sequence[int]]  # [layer] the indices of its gates in a list of items


class Span(NamedTuple):
    """A part of a circuit out of which no layer reaches."""

    items: list[CircuitItem]
    fence: str | None  # "box", "barriers", or None if nothing says that the span is meant as a layer


def is_barrier(item: CircuitItem) -> bool:
    return is_mark(item, "barrier")


def qubits_with_two_qubit_gates(items: Iterable[CircuitItem]) -> set[int]:
    return {qubit for item in items if is_two_qubit_gate(item) for qubit in item.qubits}


def split_into_spans(items: Sequence[CircuitItem]) -> list[Span]:
    """Cut a circuit at its boxes, and at the barriers that span every qubit with a two-qubit gate."""
    entangled = qubits_with_two_qubit_gates(items)
    cuts = {index for index, item in enumerate(items) if is_barrier(item) and entangled.issubset(item.qubits)}
    end = len(items)
    if any(is_mark(item, "measure") for item in items):
        # The barrier that comes with `measure_all` says nothing about layers.
        end = max((index for index, item in enumerate(items) if is_active_gate(item)), default=0)
    fence_outside_boxes = "barriers" if any(index < end for index in cuts) else None
    spans = [Span([], fence_outside_boxes)]
    for index, item in enumerate(items):
        if is_mark(item, "open"):
            spans.append(Span([], "box"))
        elif is_mark(item, "close"):
            spans.append(Span([], fence_outside_boxes))
        elif index in cuts:
            spans.append(Span([], spans[-1].fence))
        else:
            spans[-1].items.append(item)
    return [span for span in spans if span.items]


def group_as_typed(items: Iterable[CircuitItem]) -> Iterator[ItemOrLayer]:
    """Make a layer of each run of consecutive two-qubit gates on disjoint qubits."""
    run: list[Gate] = []
    busy_qubits: set[int] = set()
    for item in items:
        continues_run = is_two_qubit_gate(item) and busy_qubits.isdisjoint(item.qubits)
        if run and not continues_run:
            yield Layer(tuple(run))
            run, busy_qubits = [], set()
        if is_two_qubit_gate(item):
            run.append(item)
            busy_qubits.update(item.qubits)
        else:
            yield item
    if run:
        yield Layer(tuple(run))


def is_one_layer(span: Span) -> bool:
    """Return whether a span is fenced in, and all its two-qubit gates can run at once."""
    return span.fence is not None and len(earliest_grouping(span.items)) == 1


def group_by_fences(span: Span) -> Iterator[ItemOrLayer]:
    """Make one layer of disjoint gates in a box or between barriers. The others go as they were typed."""
    items = span.items
    if is_one_layer(span):
        yield from arrange_layers(span, earliest_grouping(items))
        return
    # A barrier on only some qubits fences in a layer too, if it spans that layer's gates.
    cuts = [-1, *(index for index, item in enumerate(items) if is_barrier(item)), len(items)]
    for start, stop in pairwise(cuts):
        part = Span(items[start + 1 : stop], "barriers")
        barriers = [items[index] for index in (start, stop) if 0 <= index < len(items)]
        entangled = qubits_with_two_qubit_gates(part.items)
        is_fenced = barriers and all(entangled.issubset(barrier.qubits) for barrier in barriers)
        if is_fenced and is_one_layer(part):
            yield from arrange_layers(part, earliest_grouping(part.items))
        else:
            yield from group_as_typed(part.items)


def earliest_grouping(items: Sequence[CircuitItem]) -> Grouping:
    """Put each two-qubit gate into the first layer that the gates and barriers before it allow."""
    groups: list[list[int]] = []
    first_free_layer: dict[int, int] = defaultdict(int)  # by qubit
    for index, item in enumerate(items):
        if not is_two_qubit_gate(item) and not is_barrier(item):
            continue
        layer = max((first_free_layer[qubit] for qubit in item.qubits), default=0)
        if is_barrier(item):
            first_free_layer.update(dict.fromkeys(item.qubits, layer))
            continue
        if layer == len(groups):
            groups.append([])
        groups[layer].append(index)
        first_free_layer.update(dict.fromkeys(item.qubits, layer + 1))
    return groups


def arrange_layers(span: Span, groups: Grouping) -> Iterator[ItemOrLayer]:
    """Yield the given layers, with the span's single-qubit gates and delays in the gaps between them.

    Gap g lies just before layer g. A gate follows all the layers that were typed before it, as far as the
    order on its own qubit allows. In a fenced span of one layer, the delays of idle qubits join that layer.
    """
    items = span.items
    layer_by_index = {index: layer for layer, group in enumerate(groups) for index in group}
    latest_gaps = _latest_gaps(items, layer_by_index, len(groups))
    busy_qubits = {qubit for item in items if is_active_gate(item) for qubit in item.qubits}
    layer_ends = list(accumulate(map(max, groups), max))  # [layer] the index at which all up to it are typed

    gaps: list[list[Gate]] = [[] for _ in range(len(groups) + 1)]
    idle_delays: list[Gate] = []
    earliest_gaps: dict[int, int] = defaultdict(int)  # by qubit
    typed_layers = 0
    for index, item in enumerate(items):
        while typed_layers < len(groups) and layer_ends[typed_layers] < index:
            typed_layers += 1
        if index in layer_by_index:
            earliest_gaps.update(dict.fromkeys(item.qubits, layer_by_index[index] + 1))
        elif isinstance(item, Gate):
            qubit = item.qubits[0]
            if span.fence and len(groups) == 1 and qubit not in busy_qubits:
                idle_delays.append(item)
            else:
                wanted_gap = max(typed_layers, earliest_gaps[qubit])
                gaps[min(wanted_gap, latest_gaps[index])].append(item)

    for gap, group in zip(gaps[:-1], groups, strict=True):
        yield from gap
        gates = filter(is_two_qubit_gate, (items[index] for index in sorted(group)))
        yield Layer(tuple(gates), tuple(idle_delays))
    yield from gaps[-1]


def _latest_gaps(items: Sequence[CircuitItem], layer_by_index: dict[int, int], layers: int) -> dict[int, int]:
    """Map the index of each single-qubit gate to the gap just before the next layer on its qubit."""
    latest_gaps = {}
    next_layers: dict[int, int] = {}  # by qubit
    for index in reversed(range(len(items))):
        item = items[index]
        if index in layer_by_index:
            next_layers.update(dict.fromkeys(item.qubits, layer_by_index[index]))
        elif isinstance(item, Gate):
            latest_gaps[index] = next_layers.get(item.qubits[0], layers)
    return latest_gaps


def decompose_layers(
    steps: Iterable[ItemOrLayer], stays_whole: Callable[[Gate], bool]
) -> Iterator[ItemOrLayer]:
    """Decompose the layers' gates for which `stays_whole` is false.

    Gates that stood side by side still do: their first two-qubit parts form one layer, and their second ones
    the next. A layer's delays go with the first of these.
    """
    for step in steps:
        if not isinstance(step, Layer):
            yield step
            continue
        delays = step.delays
        stages_by_gate = [_split_into_stages(decompose_gate(gate, stays_whole)) for gate in step.gates]
        for simultaneous_stages in zip_longest(*stages_by_gate, fillvalue=[]):
            gates = [gate for stage in simultaneous_stages for gate in stage]
            yield from (gate for gate in gates if len(gate.qubits) == 1)
            two_qubit_gates = tuple(filter(is_two_qubit_gate, gates))
            if two_qubit_gates:
                yield Layer(two_qubit_gates, delays)
                delays = ()
        yield from delays


def _split_into_stages(decomposition: Iterable[Gate]) -> list[list[Gate]]:
    """Cut a decomposition after each of its two-qubit gates."""
    stages: list[list[Gate]] = [[]]
    for gate in decomposition:
        stages[-1].append(gate)
        if is_two_qubit_gate(gate):
            stages.append([])
    return stages
