"""Tells delays apart: a scheduler's padding, dynamical decoupling, and waits that the user meant.

The layers of an instance lie between barriers, so each qubit waits for them anyway. Padding, which was
counted for the circuit without those barriers, would come on top, as idle time whose noise nobody learned.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from cv4q.quantum.circuits.items import CircuitItem, Mark, flattened
from cv4q.quantum.circuits.layered import Gate, LayeredCircuit
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind

_ALIGNMENT = 16  # in dt. A scheduler may hold a gate back by less, to start it on a tick of the clock.


def has_padded_ancillas(items: Sequence[CircuitItem], qubits: int) -> bool:
    """Whether the qubits that do nothing all wait equally long, and longer than any other.

    A circuit that was read from a file shows in no other way that it was scheduled.
    """
    waited, busy = [0.0] * qubits, set[int]()
    for item in items:
        if isinstance(item, Gate) and item.unit:
            waited[item.qubits[0]] += sum(item.angles)
        elif isinstance(item, Gate) or item.kind != "barrier":
            busy.update(item.qubits)
    of_ancillas = {total for qubit, total in enumerate(waited) if qubit not in busy}
    return len(of_ancillas) == 1 and min(of_ancillas) > max(
        (waited[qubit] for qubit in busy), default=math.inf
    )


def with_padding_marked(items: Sequence[CircuitItem]) -> list[CircuitItem]:
    """A scheduled circuit, with marks in place of the delays that only fill time."""
    if len({item.unit for item in items if isinstance(item, Gate) and item.unit}) != 1:
        return list(items)  # a scheduler writes all delays in one unit
    kept = {*_unavoidable(items), *(at for sequence in _decoupling(items) for at in sequence)}
    return [
        Mark("padding", item.qubits) if isinstance(item, Gate) and item.unit and at not in kept else item
        for at, item in enumerate(items)
    ]


def check_not_decoupled(circuit: LayeredCircuit) -> None:
    gates = flattened(circuit.steps)
    for sequence in _decoupling(gates):
        raise ValueError(
            f"Qubit {gates[sequence[0]].qubits[0]} has dynamical decoupling: pulses between delays. They "
            "would run between the layers, where no noise is learned or cancelled, and a learner's box takes "
            "no delays. Use the circuit as it was before the decoupling pass."
        )


def wait_diagnostics(circuit: LayeredCircuit) -> list[Diagnostic]:
    """A stretch only fills time, and a wait does no harm before the first gate."""
    used, started, waits = set(circuit.used), False, []
    for gate in (item for item in flattened(circuit.steps) if isinstance(item, Gate)):
        started = started or not gate.unit
        if gate.unit and started and gate.qubits[0] in used and any(gate.angles):
            waits.append(gate)
    if not waits:
        return []
    longest = max(waits, key=lambda gate: gate.angles[0])
    return [
        Diagnostic(
            DiagnosticKind.UNCANCELLED_WAIT,
            f"The circuit has {len(waits):,} {'delay' if len(waits) == 1 else 'delays'}, such as "
            f"{longest.angles[0]:g} {longest.unit} on qubit {longest.qubits[0]}. PEC does not cancel the "
            "noise of a wait that the learned layers lack, and checks correct only its Pauli part, so on a "
            "device the value may be biased.",
            "Remove the delays, or use the circuit as it was before it was scheduled.",
        )
    ]


class _Path(NamedTuple):
    """A way through the circuit, by its delays."""

    waited: float = 0.0
    last: int | None = None  # where its last delay is among the items
    before: "_Path | None" = None


def _unavoidable(items: Sequence[CircuitItem]) -> Iterator[int]:
    """Where the delays are that make a padded circuit longer.

    Every path from its start to its end takes the same time. On the one that waits least, gates follow each
    other without a pause, except where the user asked for one.
    """
    paths: dict[int, _Path] = defaultdict(_Path)
    for at, item in enumerate(items):
        if isinstance(item, Gate) and item.unit:
            path = paths[item.qubits[0]]
            paths[item.qubits[0]] = _Path(path.waited + sum(item.angles), at, path)
        elif len(item.qubits) > 1:
            paths.update(dict.fromkeys(item.qubits, _shortest(paths[qubit] for qubit in item.qubits)))
    busy = {qubit for item in items if isinstance(item, Gate) and not item.unit for qubit in item.qubits}
    path = _shortest(paths[qubit] for qubit in sorted(busy))
    while path.last is not None and path.before is not None:
        delay = items[path.last]
        if isinstance(delay, Gate) and (delay.unit != "dt" or delay.angles[0] >= _ALIGNMENT):
            yield path.last
        path = path.before


def _shortest(paths: Iterable[_Path]) -> _Path:
    return min(paths, key=lambda path: path.waited, default=_Path())


def _decoupling(items: Sequence[CircuitItem]) -> Iterator[list[int]]:
    """Where the delays of each sequence are. It has two or more, and as many half turns beside them."""
    for run in _runs(items):
        delays = [n for n, (_, gate) in enumerate(run) if gate.unit]
        if len(delays) > 1:
            beside = run[max(delays[0] - 1, 0) : delays[-1] + 2]
            if sum(abs(gate.matrix[0, 0]) < 1e-9 for _, gate in beside) > 1:
                yield [run[n][0] for n in delays]


def _runs(items: Sequence[CircuitItem]) -> Iterator[list[tuple[int, Gate]]]:
    """Each qubit's single-qubit gates and delays between its other items, with their places."""
    runs: dict[int, list[tuple[int, Gate]]] = defaultdict(list)
    for at, item in enumerate(items):
        if isinstance(item, Gate) and len(item.qubits) == 1:
            runs[item.qubits[0]].append((at, item))
        else:
            yield from (runs.pop(qubit) for qubit in item.qubits if qubit in runs)
    yield from runs.values()
