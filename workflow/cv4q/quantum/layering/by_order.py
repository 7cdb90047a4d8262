"""Ways to group a circuit's two-qubit gates into layers, where the noise does not name them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, pairwise, zip_longest
from typing import NamedTuple

from cv4q.quantum.circuits.from_qiskit import decomposed
from cv4q.quantum.circuits.items import CircuitItem, Mark
from cv4q.quantum.circuits.layered import Gate, Layer

Element = Gate | Layer | Mark
Grouping = Sequence[Sequence[int]]  # [layer] where its gates are in a list of items


class Span(NamedTuple):
    """A part of a circuit out of which no layer reaches."""

    items: list[CircuitItem]
    bounds: str | None  # "box", "barriers", or None if nothing says that it is meant as a layer


def is_pair(item: Element) -> bool:
    return isinstance(item, Gate) and len(item.qubits) == 2


def is_barrier(item: Element) -> bool:
    return isinstance(item, Mark) and item.kind == "barrier"


def spans(items: Sequence[CircuitItem]) -> list[Span]:
    """Cut at boxes, and at the barriers that span every qubit with a two-qubit gate."""
    paired = {qubit for item in items if is_pair(item) for qubit in item.qubits}
    end = len(items)
    if any(isinstance(item, Mark) and item.kind == "measure" for item in items):
        # The barrier that comes with `measure_all` says nothing about layers.
        end = max(
            (at for at, item in enumerate(items) if isinstance(item, Gate) and not item.unit), default=0
        )
    fences = {at for at, item in enumerate(items) if is_barrier(item) and paired.issubset(item.qubits)}
    outside = "barriers" if min(fences, default=end) < end else None
    found = [Span([], outside)]
    for at, item in enumerate(items):
        if isinstance(item, Mark) and item.kind in ("open", "close"):
            found.append(Span([], "box" if item.kind == "open" else outside))
        elif at in fences:
            found.append(Span([], found[-1].bounds))
        else:
            found[-1].items.append(item)
    return [span for span in found if span.items]


def as_typed(items: Iterable[CircuitItem]) -> Iterator[Element]:
    """A layer is a run of consecutive two-qubit gates on disjoint qubits."""
    run: list[Gate] = []
    busy: set[int] = set()
    for item in items:
        if run and not (is_pair(item) and busy.isdisjoint(item.qubits)):
            yield Layer(tuple(run))
            run, busy = [], set()
        if isinstance(item, Gate) and is_pair(item):
            run.append(item)
            busy.update(item.qubits)
        else:
            yield item
    if run:
        yield Layer(tuple(run))


def is_one_layer(span: Span) -> bool:
    return span.bounds is not None and len(earliest(span.items)) == 1


def as_fenced(span: Span) -> Iterator[Element]:
    """Disjoint gates in a box or between barriers are one layer. The others go as they were typed."""
    items = span.items
    if is_one_layer(span):
        yield from arranged(span, earliest(items))
        return
    cuts = [-1, *(at for at, item in enumerate(items) if is_barrier(item)), len(items)]
    for start, stop in pairwise(cuts):
        part = Span(items[start + 1 : stop], "barriers")
        sides = [items[at].qubits for at in (start, stop) if 0 <= at < len(items)]
        paired = {qubit for item in part.items if is_pair(item) for qubit in item.qubits}
        if sides and all(map(paired.issubset, sides)) and is_one_layer(part):
            yield from arranged(part, earliest(part.items))
        else:
            yield from as_typed(part.items)


def earliest(items: Sequence[CircuitItem]) -> Grouping:
    """Each gate in the first layer that the gates and barriers before it allow."""
    groups: list[list[int]] = []
    depth: dict[int, int] = defaultdict(int)
    for at, item in enumerate(items):
        if is_pair(item) or is_barrier(item):
            level = max((depth[qubit] for qubit in item.qubits), default=0)
            if is_pair(item):
                if level == len(groups):
                    groups.append([])
                groups[level].append(at)
            depth.update(dict.fromkeys(item.qubits, level + is_pair(item)))
    return groups


def arranged(span: Span, groups: Grouping) -> Iterator[Element]:
    """These layers. A single-qubit gate follows the layers that were typed before it, as far as it can."""
    items = span.items
    layer_of = {at: number for number, group in enumerate(groups) for at in group}
    busy = {qubit for item in items if isinstance(item, Gate) and not item.unit for qubit in item.qubits}
    latest, following = {}, dict.fromkeys(busy, len(groups))
    for at, item in reversed(list(enumerate(items))):
        if at in layer_of:
            following.update(dict.fromkeys(item.qubits, layer_of[at]))
        elif isinstance(item, Gate):
            latest[at] = following.get(item.qubits[0], len(groups))

    ends = list(accumulate(map(max, groups), max))
    gaps: list[list[Gate]] = [[] for _ in range(len(groups) + 1)]
    waiting: list[Gate] = []
    soonest: dict[int, int] = defaultdict(int)
    complete = 0
    for at, item in enumerate(items):
        while complete < len(ends) and ends[complete] < at:
            complete += 1
        if at in layer_of:
            soonest.update(dict.fromkeys(item.qubits, layer_of[at] + 1))
        elif isinstance(item, Gate):
            if span.bounds and len(groups) == 1 and item.qubits[0] not in busy:
                waiting.append(item)
            else:
                gaps[min(max(complete, soonest[item.qubits[0]]), latest[at])].append(item)
    for gap, group in zip(gaps, groups, strict=False):
        yield from gap
        yield Layer(
            tuple(item for at in sorted(group) if isinstance(item := items[at], Gate)), tuple(waiting)
        )
    yield from gaps[-1]


def opened(steps: Iterable[Element], whole: Callable[[Gate], bool]) -> Iterator[Element]:
    """Decompose the gates of which `whole` does not hold.

    Gates that stood side by side still do: their first two-qubit pieces form one layer, their second ones
    the next.
    """
    for step in steps:
        if not isinstance(step, Layer):
            yield step
            continue
        delays = step.delays
        for rounds in zip_longest(*(_rounds(decomposed(gate, whole)) for gate in step.gates), fillvalue=[]):
            decomposition = [piece for decomposition in rounds for piece in decomposition]
            yield from (piece for piece in decomposition if not is_pair(piece))
            if pairs := tuple(filter(is_pair, decomposition)):
                yield Layer(pairs, delays)
                delays = ()
        yield from delays


def _rounds(decomposition: Iterable[Gate]) -> list[list[Gate]]:
    """Each round has some single-qubit gates, and then one two-qubit gate."""
    rounds: list[list[Gate]] = [[]]
    for piece in decomposition:
        rounds[-1].append(piece)
        if is_pair(piece):
            rounds.append([])
    return rounds
