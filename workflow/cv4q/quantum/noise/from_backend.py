"""Rough noise from the errors that a device reports."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from cv4q.quantum.circuits.layer_names import Gates
from cv4q.quantum.noise.device import PULSES_PER_DRESSING, Device, Figure
from cv4q.quantum.paulis.labels import Pauli, paulis_on

_MOST_NAMED = 4


def reported_rates(device: Device, types: Sequence[Gates]) -> Iterator[dict[Pauli, float]]:
    """For each layer type: gates depolarise as much as is reported, and waiting qubits decay by T1 and T2."""
    used = _paired(types)
    for layer in types:
        rates = {pauli: 0.0 for qubit in sorted(used) for pauli in paulis_on(qubit)}
        duration = 0.0
        for gate in layer:
            (_, a, b), native = gate, device.gate(gate)
            rate = native.repeats * _depolarising(native.error.value, 2, f"{native.name} {a} {b}")
            rates |= dict.fromkeys((*paulis_on(a), *paulis_on(b), *paulis_on(a, b)), rate)
            duration = max(duration, native.repeats * native.duration.value)
        waiting = used - _paired([layer])
        for qubit in used:
            decay = _decay(device, qubit, duration * (qubit in waiting))
            pulses = PULSES_PER_DRESSING * _depolarising(device.pulse_error(qubit).value, 1, f"sx {qubit}")
            for pauli, rate in zip(paulis_on(qubit), decay, strict=True):
                rates[pauli] += rate + pulses
        yield rates


def stand_ins(device: Device, types: Sequence[Gates]) -> list[str]:
    """A warning, if the rates of these layers need figures that the backend does not report."""
    used, figures = _paired(types), dict[str, list[Figure]]()
    for layer in types:
        waiting = used - _paired([layer])
        for gate in layer:
            native = device.gate(gate)
            needed = [native.error, native.duration] if waiting else [native.error]
            figures.setdefault(" ".join(map(str, gate)), []).extend(needed)
        for qubit in sorted(used):
            needed = [device.pulse_error(qubit), *(device.lifetimes(qubit) if qubit in waiting else ())]
            figures.setdefault(f"qubit {qubit}", []).extend(needed)
    places = defaultdict(list)
    for place, needed in figures.items():
        for gap in dict.fromkeys(figure.gap for figure in needed if figure.gap):
            places[gap].append(place)
    gaps = [
        f"no {gap} for {', '.join(names[:_MOST_NAMED])}"
        + f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        for gap, names in places.items()
    ]
    return [f"The backend reports {'; '.join(gaps)}."] if gaps else []


def _paired(types: Sequence[Gates]) -> set[int]:
    return {qubit for gates in types for _, a, b in gates for qubit in (a, b)}


def _decay(device: Device, qubit: int, seconds: float) -> tuple[float, float, float]:
    """For X, Y and Z: ⟨Z⟩ shrinks by exp(−t/T1), and ⟨X⟩ and ⟨Y⟩ by exp(−t/T2)."""
    relaxed, dephased = (seconds / lifetime.value for lifetime in device.lifetimes(qubit))
    return relaxed / 4, relaxed / 4, max(dephased / 2 - relaxed / 4, 0)


def _depolarising(infidelity: float, qubits: int, gate: str) -> float:
    """The rate that all Paulis share in the channel with this average gate infidelity."""
    lost = infidelity / (1 - 2**-qubits)
    if not 0 <= lost < 1:
        raise ValueError(
            f"The backend reports the error {infidelity:g} for {gate}, so that gate is out of order. Lay the "
            "circuit out on other qubits."
        )
    return -math.log1p(-lost) / 4**qubits
