"""Estimates the whole time of one shot, for plans and for splitting a batch into jobs.

IBM's guide https://quantum.cloud.ibm.com/docs/guides/estimate-job-run-time counts `rep_delay` plus the
circuit's length, and its quick formula takes 350 µs for the two.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from cv4q.arrays import real_number
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit, key_of_gate
from cv4q.quantum.noise.device import PULSES_PER_DRESSING, DeviceReport
from cv4q.quantum.noisy_circuit import NoisyCircuit

SHOT_SECONDS = 350e-6
# The cost of one more circuit, in shots. It is our own upper estimate, from one public notebook's timings.
INSTANCE_COST = 14
_USUAL_REP_DELAY = 250e-6
_USUAL_LENGTH = SHOT_SECONDS - _USUAL_REP_DELAY
_SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


class ShotTime(NamedTuple):
    seconds: float
    note: str = ""  # tells the user what the time is made of, if it comes from a backend


def shot_time(noisy_circuit: NoisyCircuit, given: float | None = None) -> ShotTime:
    """Return the user's `shot_seconds`, checked.

    If none is given, return the time on the backend that the noise came from, or else IBM's rule of thumb.
    """
    if given is not None:
        return ShotTime(real_number(given, "shot_seconds"))
    return shot_time_on(noisy_circuit.device, noisy_circuit.circuit)


def shot_time_on(
    device: DeviceReport | None, circuit: LayeredCircuit, rep_delay: float | None = None
) -> ShotTime:
    """Return the time of a shot on this backend. A sampler's `rep_delay` replaces the backend's default."""
    if device is None:
        return ShotTime(SHOT_SECONDS if rep_delay is None else rep_delay + _USUAL_LENGTH)
    length = _circuit_seconds(circuit, device)
    missing = []
    if rep_delay is None:
        rep_delay = device.rep_delay
    if rep_delay is None:
        rep_delay = _USUAL_REP_DELAY
        missing.append("rep_delay")
    if not device.reports_durations:
        missing.append("durations of some instructions")
    if not device.dt and any(gate.unit == "dt" for gate in circuit.delays()):
        missing.append("dt")
    if missing:
        seconds = rep_delay + max(length, _USUAL_LENGTH)
        return ShotTime(
            seconds,
            f"The backend reports no {' and no '.join(missing)}, so a shot is taken to last "
            f"{_microseconds(seconds)}. Give shot_seconds if you know better.",
        )
    seconds = rep_delay + length
    return ShotTime(
        seconds,
        f"A shot takes {_microseconds(seconds)}: the backend's rep_delay of {_microseconds(rep_delay)}, and "
        f"{_microseconds(length)} for the circuit.",
    )


def _circuit_seconds(circuit: LayeredCircuit, device: DeviceReport) -> float:
    """Return the circuit's length as a batch runs it.

    A dressing, which is a single-qubit gate on every qubit, comes before each layer and before the
    measurement. All qubits wait for each dressing and each layer.
    """
    used = circuit.used or range(circuit.qubits)
    dressing = PULSES_PER_DRESSING * max(device.pulse_duration(qubit).value for qubit in used)
    total = 0.0
    between_layers: list[Gate] = []
    for step in circuit.steps:
        if not isinstance(step, Layer):
            between_layers.append(step)
            continue
        native_gates = (device.gate(key_of_gate(gate)) for gate in step.gates)
        longest_gate = max((gate.repeats * gate.duration.value for gate in native_gates), default=0.0)
        layer = max(longest_gate, _longest_wait(step.delays, device))
        total += _longest_wait(between_layers, device) + dressing + layer
        between_layers = []
    readout = max(device.readout_duration(qubit).value for qubit in used)
    return total + _longest_wait(between_layers, device) + dressing + readout


def _longest_wait(gates: Sequence[Gate], device: DeviceReport) -> float:
    """Return the longest that a qubit spends on delays and on the pulses before them.

    A delay whose duration is a stretch adds nothing.
    """
    seconds: defaultdict[int, float] = defaultdict(float)
    pulses: defaultdict[int, int] = defaultdict(int)  # since each qubit's last delay
    for gate in gates:
        qubit = gate.qubits[0]
        if gate.unit:  # a delay, whose one "angle" is its duration
            unit = (device.dt or 0.0) if gate.unit == "dt" else _SECONDS_PER_UNIT.get(gate.unit, 0.0)
            before = min(pulses.pop(qubit, 0), PULSES_PER_DRESSING) * device.pulse_duration(qubit).value
            seconds[qubit] += before + unit * sum(gate.angles)
        elif gate.name != "rz":  # an RZ takes no pulse
            pulses[qubit] += 1
    return max(seconds.values(), default=0.0)


def _microseconds(seconds: float) -> str:
    return f"{seconds * 1e6:,.1f} µs"
