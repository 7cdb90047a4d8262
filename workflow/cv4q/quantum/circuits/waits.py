"""Tells delays apart: a scheduler's padding, dynamical decoupling, and waits that the user meant.

The layers of a PEC instance lie between barriers, so each qubit waits for them anyway. Padding, which was
counted for the circuit without those barriers, would come on top, as idle time whose noise nobody learned.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from cv4q.quantum.circuits.layered import (
    CircuitItem,
    Gate,
    LayeredCircuit,
    Mark,
    flatten_layers,
    is_active_gate,
    is_delay,
    is_mark,
)
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind

# A scheduler may hold a gate back by less than this many dt, to start it on a tick of the clock.
_ALIGNMENT_DT = 16


def has_padded_ancillas(items: Sequence[CircuitItem], qubits: int) -> bool:
    """Return whether the qubits that do nothing all wait equally long, and longer than any other.

    A circuit that was read from a file shows in no other way that it was scheduled.
    """
    total_waits = [0.0] * qubits
    busy_qubits: set[int] = set()
    for item in items:
        if is_delay(item):
            total_waits[item.qubits[0]] += sum(item.angles)
        elif not is_mark(item, "barrier"):
            busy_qubits.update(item.qubits)
    ancilla_waits = {wait for qubit, wait in enumerate(total_waits) if qubit not in busy_qubits}
    if len(ancilla_waits) != 1 or not busy_qubits:
        return False
    return ancilla_waits.pop() > max(total_waits[qubit] for qubit in busy_qubits)


def with_padding_marked(items: Sequence[CircuitItem]) -> list[CircuitItem]:
    """Return a scheduled circuit's items, with marks in place of the delays that only fill time."""
    units = {item.unit for item in items if is_delay(item)}
    if len(units) != 1:
        return list(items)  # a scheduler writes all delays in one unit
    kept_delays = set(_delays_on_critical_path(items))
    for sequence in _decoupling_sequences(items):
        kept_delays.update(sequence)
    return [
        Mark("padding", item.qubits) if is_delay(item) and index not in kept_delays else item
        for index, item in enumerate(items)
    ]


def check_not_decoupled(circuit: LayeredCircuit) -> None:
    """Refuse a circuit with dynamical decoupling."""
    items = flatten_layers(circuit.steps)
    sequence = next(_decoupling_sequences(items), None)
    if sequence is not None:
        raise ValueError(
            f"Qubit {items[sequence[0]].qubits[0]} has dynamical decoupling: pulses between delays. They "
            "would run between the layers, where no noise is learned or cancelled, and a learner's box takes "
            "no delays. Use the circuit as it was before the decoupling pass."
        )


def wait_diagnostics(circuit: LayeredCircuit) -> list[Diagnostic]:
    """Report the delays whose noise PEC does not cancel.

    A delay does no harm before the circuit's first gate or on an idle qubit, and a stretch only fills time.
    """
    used_qubits = set(circuit.used)
    has_started = False
    waits = []
    for item in flatten_layers(circuit.steps):
        if is_active_gate(item):
            has_started = True
        elif is_delay(item) and has_started and item.qubits[0] in used_qubits and any(item.angles):
            waits.append(item)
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
    """A path through the circuit from its start, as a linked list of the delays on it."""

    total_wait: float = 0.0
    last_delay: int | None = None  # an index among the items
    earlier: "_Path | None" = None  # the path up to that delay


def _delays_on_critical_path(items: Sequence[CircuitItem]) -> Iterator[int]:
    """Yield the indices of the delays that make a padded circuit longer.

    Every path from the circuit's start to its end takes the same time. On the one that waits least, gates
    follow each other without a pause, except where the user asked for one.
    """
    paths: dict[int, _Path] = defaultdict(_Path)  # for each qubit, the path to it that has waited least
    for index, item in enumerate(items):
        if is_delay(item):
            path = paths[item.qubits[0]]
            paths[item.qubits[0]] = _Path(path.total_wait + sum(item.angles), index, path)
        elif len(item.qubits) > 1:
            path = _path_of_least_wait(paths[qubit] for qubit in item.qubits)
            paths.update(dict.fromkeys(item.qubits, path))
    busy_qubits = {qubit for item in items if is_active_gate(item) for qubit in item.qubits}
    path = _path_of_least_wait(paths[qubit] for qubit in sorted(busy_qubits))
    while path.last_delay is not None and path.earlier is not None:
        delay = items[path.last_delay]
        if is_delay(delay) and (delay.unit != "dt" or delay.angles[0] >= _ALIGNMENT_DT):
            yield path.last_delay
        path = path.earlier


def _path_of_least_wait(paths: Iterable[_Path]) -> _Path:
    return min(paths, key=lambda path: path.total_wait, default=_Path())


def _decoupling_sequences(items: Sequence[CircuitItem]) -> Iterator[list[int]]:
    """Yield the indices of the delays in each sequence of dynamical decoupling.

    Such a sequence has two or more delays on one qubit, and two or more half turns among or beside them.
    """
    for run in _single_qubit_runs(items):
        delay_positions = [position for position, (_, gate) in enumerate(run) if is_delay(gate)]
        if len(delay_positions) < 2:
            continue
        around_delays = run[max(delay_positions[0] - 1, 0) : delay_positions[-1] + 2]
        half_turns = sum(abs(gate.matrix[0, 0]) < 1e-9 for _, gate in around_delays)
        if half_turns >= 2:
            yield [index for index, gate in run if is_delay(gate)]


def _single_qubit_runs(items: Sequence[CircuitItem]) -> Iterator[list[tuple[int, Gate]]]:
    """Yield each unbroken run of one qubit's single-qubit gates and delays, with their indices."""
    open_runs: dict[int, list[tuple[int, Gate]]] = defaultdict(list)
    for index, item in enumerate(items):
        if isinstance(item, Gate) and len(item.qubits) == 1:
            open_runs[item.qubits[0]].append((index, item))
            continue
        for qubit in item.qubits:
            if qubit in open_runs:
                yield open_runs.pop(qubit)
    yield from open_runs.values()
