"""What a backend reports of its gates and qubits, and the rough noise that follows from that.

Backends leave figures out. The median of the reported ones then stands in, and a `Figure` remembers it, so
that a warning names just the gaps that matter to the user's circuit.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple

from cv4q.quantum.circuits.layer_names import GateKey, LayerType, full_layer_name, qubits_of_gates
from cv4q.quantum.paulis.labels import Pauli, paulis_on

PULSES_PER_DRESSING = 2  # the single-qubit gates before a twirled layer become RZ·SX·RZ·SX·RZ on each qubit
# How many of the device's two-qubit gates these Cliffords take. The others take one.
_NATIVE_GATE_COUNTS = {"swap": 3, "iswap": 2, "dcx": 2}
_PULSE_NAMES = ("sx", "u2", "x", "rx", "r")  # the first that a backend has is its single-qubit pulse
_MOST_PLACES_SHOWN = 4

Qubits = tuple[int, ...]  # in ascending order; empty for an instruction that holds on all qubits


class Figure(NamedTuple):
    """An error, or a time in seconds."""

    value: float
    gap: str = ""  # what is missing and what stands in for it; empty if the backend reports the figure


class NativeGate(NamedTuple):
    """The device's two-qubit gate that carries out one of the circuit's."""

    name: str
    repeats: int  # how many of them make the circuit's gate
    error: Figure
    duration: Figure


class _InstructionReport(NamedTuple):
    """What a backend reports of one instruction on given qubits."""

    name: str
    error: float | None
    duration: float | None


class _Quantity:
    """A kind of figure, such as T1, that each qubit or pair should have.

    The median of the reported values stands in for a missing one. If none is reported, `neutral` does.
    """

    def __init__(self, name: str, values: Iterable[float | None], neutral: float = 0.0) -> None:
        reported = [value for value in values if value is not None]
        self.is_reported = bool(reported)
        if reported:
            median = statistics.median(reported)
            self._stand_in = Figure(median, f"{name} (the median, {median:.3g}, stands in)")
        else:
            self._stand_in = Figure(neutral, f"{name} (left out)")

    def figure(self, value: float | None) -> Figure:
        return self._stand_in if value is None else Figure(value)


class DeviceReport:
    """A `BackendV2` or its `Target`, as plain numbers. None, NaN and negative numbers count as missing."""

    def __init__(self, backend: Any) -> None:
        target = getattr(backend, "target", backend)
        if not hasattr(target, "operation_names_for_qargs"):
            raise ValueError(f"backend must be a BackendV2 or its Target, not {type(backend).__name__}.")
        configuration = backend.configuration() if hasattr(backend, "configuration") else backend
        self.rep_delay = _read_number(configuration, "default_rep_delay")
        self.dt = _read_number(target, "dt")
        self._qubits = target.num_qubits or math.inf

        self.gate_reports = _read_instructions(target, sorted(target.operation_names), width=2)
        gates = [report for reports in self.gate_reports.values() for report in reports]
        if all(gate.error is None for gate in gates):
            raise ValueError("This backend reports no error of a two-qubit gate. Use Noise.uniform.")
        self._gate_error = _Quantity("error", _errors_of_working(gates))
        self._gate_duration = _Quantity("duration", (gate.duration for gate in gates))

        self._pulses = _read_single_qubit_instruction(target, _PULSE_NAMES)
        pulses = self._pulses.values()
        self._pulse_error = _Quantity("single-qubit error", _errors_of_working(pulses))
        self._pulse_duration = _Quantity("single-qubit duration", (pulse.duration for pulse in pulses))

        self._readouts = _read_single_qubit_instruction(target, ["measure"])
        readouts = self._readouts.values()
        self._readout_duration = _Quantity("readout duration", (readout.duration for readout in readouts))

        self._t1_by_qubit, self._t2_by_qubit = _read_lifetimes(target, "t1"), _read_lifetimes(target, "t2")
        self._t1 = _Quantity("T1", self._t1_by_qubit.values(), neutral=math.inf)
        self._t2 = _Quantity("T2", self._t2_by_qubit.values(), neutral=math.inf)

    @property
    def reports_durations(self) -> bool:
        """Whether the backend reports some duration for each kind of instruction."""
        durations = self._gate_duration, self._pulse_duration, self._readout_duration
        return all(duration.is_reported for duration in durations)

    def gate(self, gate: GateKey) -> NativeGate:
        """Return the device's gate of this name on these qubits.

        If it has none, or reports no error for it, the pair's gate with the smallest error takes its place.
        """
        name, a, b = gate
        candidates = self.gate_reports.get((min(a, b), max(a, b)), []) + self.gate_reports.get((), [])
        if not candidates or max(a, b) >= self._qubits:
            raise ValueError(
                f"The backend reports no two-qubit gate on the qubits of {name} {a} {b}. Transpile the "
                "circuit for it first."
            )
        native = min(
            candidates, key=lambda other: (other.error is None, other.name != name, other.error or 0)
        )
        return NativeGate(
            name=native.name,
            repeats=1 if native.name == name else _NATIVE_GATE_COUNTS.get(name, 1),
            error=self._gate_error.figure(native.error),
            duration=self._gate_duration.figure(native.duration),
        )

    def pulse_error(self, qubit: int) -> Figure:
        return self._pulse_error.figure(_report_for(self._pulses, qubit).error)

    def pulse_duration(self, qubit: int) -> Figure:
        return self._pulse_duration.figure(_report_for(self._pulses, qubit).duration)

    def readout_duration(self, qubit: int) -> Figure:
        return self._readout_duration.figure(_report_for(self._readouts, qubit).duration)

    def readout_error(self, qubit: int) -> float | None:
        return _report_for(self._readouts, qubit).error

    def lifetimes(self, qubit: int) -> tuple[Figure, Figure]:
        """Return the qubit's T1 and T2."""
        return self._t1.figure(self._t1_by_qubit.get(qubit)), self._t2.figure(self._t2_by_qubit.get(qubit))


def _read_number(properties: object, name: str) -> float | None:
    value = getattr(properties, name, None)
    return float(value) if isinstance(value, Real) and 0 <= float(value) < math.inf else None


def _read_lifetimes(target: Any, name: str) -> dict[int, float | None]:
    """Return "t1" or "t2" by qubit. A lifetime of 0 counts as missing."""
    qubit_properties = target.qubit_properties or ()
    return {
        qubit: _read_number(properties, name) or None for qubit, properties in enumerate(qubit_properties)
    }


def _read_instructions(
    target: Any, names: Iterable[str], width: int
) -> dict[Qubits, list[_InstructionReport]]:
    """Return the reports of those named instructions that act on `width` qubits, by their qubits."""
    reports = defaultdict(list)
    for name in names:
        if getattr(target.operation_from_name(name), "num_qubits", None) != width:
            continue
        for qubits, properties in target[name].items():
            error, duration = _read_number(properties, "error"), _read_number(properties, "duration")
            reports[tuple(sorted(qubits or ()))].append(_InstructionReport(name, error, duration))
    return dict(reports)


def _read_single_qubit_instruction(target: Any, names: Iterable[str]) -> dict[Qubits, _InstructionReport]:
    """Return the reports of the first of these instructions that the target has, by their qubit."""
    available = [name for name in names if name in target]
    return {
        qubits: report for qubits, (report,) in _read_instructions(target, available[:1], width=1).items()
    }


def _report_for(reports: dict[Qubits, _InstructionReport], qubit: int) -> _InstructionReport:
    """Return the qubit's own report, else the one for all qubits, else an empty one."""
    return reports.get((qubit,)) or reports.get(()) or _InstructionReport("", None, None)


def _errors_of_working(reports: Iterable[_InstructionReport]) -> list[float]:
    """Return the reported errors, without the 1 by which IBM marks a gate that is out of order."""
    return [report.error for report in reports if report.error is not None and report.error < 1]


def rough_rates(device: DeviceReport, types: Sequence[LayerType]) -> list[dict[Pauli, float]]:
    """Return each layer type's rates: gates depolarise as reported, and waiting qubits decay by T1 and T2."""
    used_qubits = _used_qubits(types)
    return [_layer_rates(device, layer, used_qubits) for layer in types]


def _layer_rates(device: DeviceReport, layer: LayerType, used_qubits: set[int]) -> dict[Pauli, float]:
    rates = {pauli: 0.0 for qubit in sorted(used_qubits) for pauli in paulis_on(qubit)}
    layer_seconds = 0.0
    for name, a, b in layer:
        native = device.gate((name, a, b))
        rate = native.repeats * _depolarising_rate(native.error.value, 2, f"{native.name} {a} {b}")
        rates |= dict.fromkeys((*paulis_on(a), *paulis_on(b), *paulis_on(a, b)), rate)
        layer_seconds = max(layer_seconds, native.repeats * native.duration.value)
    busy_qubits = qubits_of_gates(layer)
    for qubit in used_qubits:
        decay_rates = _decay_rates(device, qubit, 0.0 if qubit in busy_qubits else layer_seconds)
        pulse_rate = _depolarising_rate(device.pulse_error(qubit).value, 1, f"sx {qubit}")
        for pauli, decay_rate in zip(paulis_on(qubit), decay_rates, strict=True):
            rates[pauli] += decay_rate + PULSES_PER_DRESSING * pulse_rate
    return rates


def missing_figure_warnings(device: DeviceReport, types: Sequence[LayerType]) -> list[str]:
    """Return one warning if `rough_rates` needs figures that the backend does not report, or else none."""
    places_by_gap = defaultdict(list)
    for place, figures in _needed_figures(device, types).items():
        for gap in dict.fromkeys(figure.gap for figure in figures if figure.gap):
            places_by_gap[gap].append(place)
    if not places_by_gap:
        return []
    clauses = []
    for gap, places in places_by_gap.items():
        clause = f"no {gap} for {', '.join(places[:_MOST_PLACES_SHOWN])}"
        if len(places) > _MOST_PLACES_SHOWN:
            clause += f" and {len(places) - _MOST_PLACES_SHOWN} more"
        clauses.append(clause)
    return [f"The backend reports {'; '.join(clauses)}."]


def _needed_figures(device: DeviceReport, types: Sequence[LayerType]) -> dict[str, list[Figure]]:
    """Return the figures on which the layers' rates depend, by the name of their gate or qubit."""
    used_qubits = _used_qubits(types)
    figures: dict[str, list[Figure]] = defaultdict(list)
    for layer in types:
        waiting_qubits = used_qubits - qubits_of_gates(layer)
        for gate in layer:
            native, place = device.gate(gate), full_layer_name([gate])
            figures[place].append(native.error)
            if waiting_qubits:
                figures[place].append(native.duration)
        for qubit in sorted(used_qubits):
            place = f"qubit {qubit}"
            figures[place].append(device.pulse_error(qubit))
            if qubit in waiting_qubits:
                figures[place].extend(device.lifetimes(qubit))
    return figures


def _used_qubits(types: Sequence[LayerType]) -> set[int]:
    return qubits_of_gates(gate for layer in types for gate in layer)


def _decay_rates(device: DeviceReport, qubit: int, seconds: float) -> tuple[float, float, float]:
    """Return the rates of X, Y and Z that shrink ⟨Z⟩ by exp(−t/T1), and ⟨X⟩ and ⟨Y⟩ by exp(−t/T2)."""
    t1, t2 = device.lifetimes(qubit)
    relaxation, dephasing = seconds / t1.value, seconds / t2.value
    return relaxation / 4, relaxation / 4, max(dephasing / 2 - relaxation / 4, 0)


def _depolarising_rate(infidelity: float, qubits: int, gate: str) -> float:
    """Return the rate that all Paulis share in the channel with this average gate infidelity."""
    depolarised_share = infidelity / (1 - 2**-qubits)
    if not 0 <= depolarised_share < 1:
        raise ValueError(
            f"The backend reports the error {infidelity:g} for {gate}, so that gate is out of order. Lay the "
            "circuit out on other qubits."
        )
    return -math.log1p(-depolarised_share) / 4**qubits
