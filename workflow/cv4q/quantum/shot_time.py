"""The whole time of one shot, for plans and for splitting a batch into jobs.

IBM's guide https://quantum.cloud.ibm.com/docs/guides/estimate-job-run-time counts `rep_delay` plus the
circuit's length, and its quick formula takes 350 µs for the two.
"""

from collections import defaultdict
from typing import NamedTuple

from cv4q.arrays import real_number
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit, key_of
from cv4q.quantum.noise.device import PULSES_PER_DRESSING, Device
from cv4q.quantum.noisy_circuit import NoisyCircuit


class _NotGiven(float):
    """A default that a signature shows as its number, and that no number of a caller's can pass for."""


SHOT_SECONDS = _NotGiven(350e-6)
INSTANCE_COST = 14  # in shots: our own upper estimate, from the timings in one public notebook
_USUAL_REP_DELAY = 250e-6
_USUAL_LENGTH = SHOT_SECONDS - _USUAL_REP_DELAY
_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


class ShotTime(NamedTuple):
    seconds: float
    note: str = ""  # what it is made of, if it comes from a backend


def shot_time(noisy_circuit: NoisyCircuit, given: float | None) -> ShotTime:
    """The user's `shot_seconds`, checked; or else the backend's, if the noise came from one; or IBM's."""
    if given is not None and not isinstance(given, _NotGiven):
        return ShotTime(real_number(given, "shot_seconds"))
    return shot_time_on(noisy_circuit.device, noisy_circuit.circuit)


def shot_time_on(device: Device | None, circuit: LayeredCircuit, rep_delay: float | None = None) -> ShotTime:
    """Return the time of a shot on this backend. A sampler's `rep_delay` replaces the backend's default."""
    if device is None:
        return ShotTime(float(SHOT_SECONDS) if rep_delay is None else rep_delay + _USUAL_LENGTH)
    length = circuit_seconds(circuit, device)
    known_delay = device.rep_delay if rep_delay is None else rep_delay
    rep_delay = _USUAL_REP_DELAY if known_delay is None else known_delay
    lacks = {
        "rep_delay": known_delay is None,
        "durations of some instructions": not device.reports_durations,
        "dt": not device.dt and any(gate.unit == "dt" for gate in circuit.delays()),
    }
    if not any(lacks.values()):
        parts = f"the backend's rep_delay of {_micro(rep_delay)}, and {_micro(length)} for the circuit"
        return ShotTime(rep_delay + length, f"A shot takes {_micro(rep_delay + length)}: {parts}.")
    seconds = rep_delay + max(length, _USUAL_LENGTH)
    missing = " and no ".join(name for name, is_missing in lacks.items() if is_missing)
    return ShotTime(
        seconds,
        f"The backend reports no {missing}, so a shot is taken to last {_micro(seconds)}. Give shot_seconds "
        "if you know better.",
    )


def circuit_seconds(circuit: LayeredCircuit, device: Device) -> float:
    """As a batch runs it: all qubits wait for each dressing and each layer, and then are measured."""
    used = circuit.used or range(circuit.qubits)
    pulse = max(device.pulse_duration(qubit).value for qubit in used)
    dressing, total, between = PULSES_PER_DRESSING * pulse, 0.0, list[Gate]()
    for step in circuit.steps:
        if not isinstance(step, Layer):
            between.append(step)
            continue
        natives = (device.gate(key_of(gate)) for gate in step.gates)
        longest = max((native.repeats * native.duration.value for native in natives), default=0.0)
        total += _waits(between, device) + dressing + max(longest, _waits(list(step.delays), device))
        between = []
    readout = max(device.readout_duration(qubit).value for qubit in used)
    return total + _waits(between, device) + dressing + readout


def _waits(gates: list[Gate], device: Device) -> float:
    """The longest that a qubit spends on delays and on the pulses before them. A stretch adds nothing."""
    seconds, pulses = defaultdict[int, float](float), defaultdict[int, int](int)
    for gate in gates:
        qubit = gate.qubits[0]
        if gate.unit:
            unit = (device.dt or 0.0) if gate.unit == "dt" else _UNITS.get(gate.unit, 0.0)
            before = min(pulses.pop(qubit, 0), PULSES_PER_DRESSING) * device.pulse_duration(qubit).value
            seconds[qubit] += before + unit * sum(gate.angles)
        else:
            pulses[qubit] += gate.name != "rz"
    return max(seconds.values(), default=0.0)


def _micro(seconds: float) -> str:
    return f"{seconds * 1e6:,.1f} µs"
