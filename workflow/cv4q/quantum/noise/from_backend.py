"""Rough noise from the errors that a device reports."""

import math
from typing import Any, Protocol

from cv4q.quantum.circuits.layer_names import GateKey, Gates
from cv4q.quantum.paulis.labels import Pauli, paulis_on

# How many of the device's two-qubit gates these Cliffords take. The others take one.
_GATE_COUNTS = {"swap": 3, "iswap": 2, "dcx": 2}
_PULSES_PER_LAYER = 2  # a twirled layer's single-qubit gates become RZ·SX·RZ·SX·RZ


class _Reported(Protocol):
    """Qiskit's `InstructionProperties`, where it has an error."""

    error: float
    duration: float | None


class ReportedNoise:
    """Gates depolarise as much as a `Target` says, and qubits that wait for a layer decay by T1 and T2."""

    def __init__(self, backend: Any) -> None:
        self._target = target = getattr(backend, "target", backend)
        if not hasattr(target, "operation_names_for_qargs"):
            raise ValueError(f"backend must be a BackendV2 or its Target, not {type(backend).__name__}.")
        self._pairs: dict[frozenset[int], list[tuple[str, _Reported]]] = {}
        for name in sorted(target.operation_names):
            for qubits, reported in target[name].items():
                if qubits and len(qubits) == 2 and reported and reported.error is not None:
                    self._pairs.setdefault(frozenset(qubits), []).append((name, reported))
        if not self._pairs:
            raise ValueError("This backend reports no error of a two-qubit gate. Use Noise.uniform.")

    def rates(self, layer: Gates, used: set[int]) -> dict[Pauli, float]:
        """The generators of one layer, in a circuit whose layers act on the qubits `used`."""
        rates = {pauli: 0.0 for qubit in sorted(used) for pauli in paulis_on(qubit)}
        duration = 0.0
        for gate in layer:
            (_, a, b), (rate, gate_duration) = gate, self._gate(gate)
            for pauli in (*paulis_on(a), *paulis_on(b), *paulis_on(a, b)):
                rates[pauli] = rate
            duration = max(duration, gate_duration)
        waiting = used.difference(*(gate[1:] for gate in layer))
        for qubit in used:
            decay = self._decay(qubit, duration * (qubit in waiting))
            for pauli, rate in zip(paulis_on(qubit), decay, strict=True):
                rates[pauli] += rate + _PULSES_PER_LAYER * self._pulse(qubit)
        return rates

    def _gate(self, gate: GateKey) -> tuple[float, float]:
        """Its 15 Paulis' rate, and its duration. A gate of another name gets the pair's best."""
        name, a, b = gate
        if not (known := self._pairs.get(frozenset((a, b)))):
            raise ValueError(
                f"The backend reports no two-qubit gate on the qubits of {name} {a} {b}. Transpile the "
                "circuit for it first."
            )
        native, reported = min(known, key=lambda candidate: (candidate[0] != name, candidate[1].error))
        count = 1 if native == name else _GATE_COUNTS.get(name, 1)
        rate = _depolarising(reported.error, 2, f"{native} {a} {b}")
        return count * rate, count * (reported.duration or 0.0)

    def _pulse(self, qubit: int) -> float:
        reported = self._target["sx"].get((qubit,)) if "sx" in self._target else None
        return _depolarising(reported.error or 0.0, 1, f"sx {qubit}") if reported else 0.0

    def _decay(self, qubit: int, seconds: float) -> tuple[float, float, float]:
        """For X, Y and Z: ⟨Z⟩ shrinks by exp(−t/T1), and ⟨X⟩ and ⟨Y⟩ by exp(−t/T2)."""
        properties = self._target.qubit_properties[qubit] if self._target.qubit_properties else None
        relaxed, dephased = (seconds / (getattr(properties, name, None) or math.inf) for name in ("t1", "t2"))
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
