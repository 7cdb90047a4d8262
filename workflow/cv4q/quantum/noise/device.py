"""What a backend reports of its gates and qubits, and what stands in where it reports nothing."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

from cv4q.quantum.circuits.layer_names import GateKey

PULSES_PER_DRESSING = 2  # a twirled layer's single-qubit gates become RZ·SX·RZ·SX·RZ
# How many of the device's two-qubit gates these Cliffords take. The others take one.
_GATE_COUNTS = {"swap": 3, "iswap": 2, "dcx": 2}
_PULSES = ("sx", "u2", "x", "rx", "r")  # the first that a backend has is its single pulse

Qubits = tuple[int, ...]  # in ascending order; none for an instruction that holds on all


class Figure(NamedTuple):
    """An error, or a time in seconds."""

    value: float
    gap: str = ""  # if the backend does not report it: what is missing, and what stands in


class NativeGate(NamedTuple):
    name: str
    repeats: int  # how many of them make the circuit's gate
    error: Figure
    duration: Figure


class _Entry(NamedTuple):
    name: str
    error: float | None
    duration: float | None


class _Quantity:
    """One number for each qubit or pair. The median of those that are reported stands in for the others."""

    def __init__(self, name: str, values: Iterable[float | None], neutral: float = 0.0) -> None:
        known = [value for value in values if value is not None]
        self.is_reported = bool(known)
        self._stand_in = (
            Figure(median := statistics.median(known), f"{name} (the median, {median:.3g}, stands in)")
            if known
            else Figure(neutral, f"{name} (left out)")
        )

    def of(self, value: float | None) -> Figure:
        return self._stand_in if value is None else Figure(value)


class Device:
    """A `BackendV2` or its `Target`, as plain numbers. None, NaN and negative numbers count as missing."""

    def __init__(self, backend: Any) -> None:
        target = getattr(backend, "target", backend)
        if not hasattr(target, "operation_names_for_qargs"):
            raise ValueError(f"backend must be a BackendV2 or its Target, not {type(backend).__name__}.")
        configuration = backend.configuration() if hasattr(backend, "configuration") else backend
        self.rep_delay = _reported(configuration, "default_rep_delay")
        self.dt = _reported(target, "dt")
        self._qubits = target.num_qubits or math.inf

        self._pairs = _entries(target, sorted(target.operation_names), 2)
        pairs = [entry for entries in self._pairs.values() for entry in entries]
        if all(entry.error is None for entry in pairs):
            raise ValueError("This backend reports no error of a two-qubit gate. Use Noise.uniform.")
        self._gate_error = _Quantity("error", _working(pairs))
        self._gate_duration = _Quantity("duration", (entry.duration for entry in pairs))

        self._pulses = _entries(target, [name for name in _PULSES if name in target][:1], 1)
        pulses = [entry for (entry,) in self._pulses.values()]
        self._pulse_error = _Quantity("single-qubit error", _working(pulses))
        self._pulse_duration = _Quantity("single-qubit duration", (entry.duration for entry in pulses))

        self._measurements = _entries(target, ["measure"] * ("measure" in target), 1)
        self._readout = _Quantity("readout duration", (e.duration for (e,) in self._measurements.values()))

        self._lives = {
            name: {q: _reported(row, name) or None for q, row in enumerate(target.qubit_properties or ())}
            for name in ("t1", "t2")
        }
        self._life = {n: _Quantity(n.upper(), lives.values(), math.inf) for n, lives in self._lives.items()}

    @property
    def reports_durations(self) -> bool:
        """Whether it has some duration of each kind of instruction."""
        return all(kind.is_reported for kind in (self._gate_duration, self._pulse_duration, self._readout))

    def gate(self, gate: GateKey) -> NativeGate:
        """A gate of another name, or one without an error, gets the pair's best."""
        name, a, b = gate
        known = self._pairs.get((min(a, b), max(a, b)), []) + self._pairs.get((), [])
        if not known or max(a, b) >= self._qubits:
            raise ValueError(
                f"The backend reports no two-qubit gate on the qubits of {name} {a} {b}. Transpile the "
                "circuit for it first."
            )
        native = min(known, key=lambda entry: (entry.error is None, entry.name != name, entry.error or 0))
        count = 1 if native.name == name else _GATE_COUNTS.get(name, 1)
        error, duration = self._gate_error.of(native.error), self._gate_duration.of(native.duration)
        return NativeGate(native.name, count, error, duration)

    def pulse_error(self, qubit: int) -> Figure:
        return self._pulse_error.of(_on(self._pulses, qubit).error)

    def pulse_duration(self, qubit: int) -> Figure:
        return self._pulse_duration.of(_on(self._pulses, qubit).duration)

    def readout_duration(self, qubit: int) -> Figure:
        return self._readout.of(_on(self._measurements, qubit).duration)

    def readout_error(self, qubit: int) -> float | None:
        return _on(self._measurements, qubit).error

    def lifetimes(self, qubit: int) -> list[Figure]:
        """T1 and T2."""
        return [self._life[name].of(lives.get(qubit)) for name, lives in self._lives.items()]


def _reported(properties: object, name: str) -> float | None:
    value = getattr(properties, name, None)
    return float(value) if isinstance(value, Real) and 0 <= float(value) < math.inf else None


def _entries(target: Any, names: Iterable[str], width: int) -> dict[Qubits, list[_Entry]]:
    """Of those of these instructions that act on `width` qubits."""
    found = defaultdict(list)
    for name in names:
        if getattr(target.operation_from_name(name), "num_qubits", None) == width:
            for qubits, properties in target[name].items():
                entry = _Entry(name, _reported(properties, "error"), _reported(properties, "duration"))
                found[tuple(sorted(qubits or ()))].append(entry)
    return dict(found)


def _working(entries: Iterable[_Entry]) -> list[float]:
    """IBM reports the error 1 for a gate that is out of order."""
    return [entry.error for entry in entries if entry.error is not None and entry.error < 1]


def _on(entries: dict[Qubits, list[_Entry]], qubit: int) -> _Entry:
    return (entries.get((qubit,)) or entries.get(()) or [_Entry("", None, None)])[0]
