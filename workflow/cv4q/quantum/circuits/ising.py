"""The paper's circuits."""

from qiskit import QuantumCircuit

from cv4q.arrays import real_array, whole_number
from cv4q.quantum.circuits.definitions import MAX_GATES

_MAX_QUBITS = 10_000  # more than `PEC` takes, since the circuit has other uses


def ising(qubits: int, n_trot: int, h: float = 1.0, J: float = 0.15, dt: float = 0.5) -> QuantumCircuit:
    """`n_trot` Trotter steps of length `dt` for an open Ising chain with field `h` and coupling `J`."""
    qubits, n_trot = whole_number(qubits, "qubits", 1, _MAX_QUBITS), whole_number(n_trot, "n_trot", 0)
    if n_trot * (per_step := qubits + 3 * (qubits - 1)) > MAX_GATES:
        raise ValueError(
            f"n_trot is {n_trot:,}, but the limit of {MAX_GATES:,} gates allows {MAX_GATES // per_step:,} "
            f"steps on {qubits:,} qubits."
        )
    h, J, dt = (float(real_array(value, name, ())) for name, value in (("h", h), ("J", J), ("dt", dt)))
    circuit = QuantumCircuit(qubits)
    for _ in range(n_trot):
        circuit.rx(2 * h * dt, range(qubits))
        for first in (0, 1):
            if controls := range(first, qubits - 1, 2):
                targets = range(first + 1, qubits, 2)
                circuit.cx(controls, targets)
                circuit.rz(-2 * J * dt, targets)
                circuit.cx(controls, targets)
    return circuit
