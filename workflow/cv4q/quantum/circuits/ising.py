"""The Trotterized Ising circuits on which the paper tests its methods."""

from qiskit import QuantumCircuit

from cv4q.arrays import real_array, whole_number
from cv4q.quantum.circuits.definitions import MAX_GATES

_MAX_QUBITS = 10_000  # more than `PEC` takes, since the circuit has other uses


def ising(qubits: int, n_trot: int, h: float = 1.0, J: float = 0.15, dt: float = 0.5) -> QuantumCircuit:
    """Return `n_trot` Trotter steps of length `dt` of an open Ising chain with field `h`, coupling `J`."""
    qubits = whole_number(qubits, "qubits", 1, _MAX_QUBITS)
    n_trot = whole_number(n_trot, "n_trot", 0)
    gates_per_step = qubits + 3 * (qubits - 1)
    if n_trot * gates_per_step > MAX_GATES:
        raise ValueError(
            f"n_trot is {n_trot:,}, but the limit of {MAX_GATES:,} gates allows "
            f"{MAX_GATES // gates_per_step:,} steps on {qubits:,} qubits."
        )
    h = float(real_array(h, "h", ()))
    J = float(real_array(J, "J", ()))
    dt = float(real_array(dt, "dt", ()))
    circuit = QuantumCircuit(qubits)
    for _ in range(n_trot):
        circuit.rx(2 * h * dt, range(qubits))
        for first in (0, 1):  # the even bonds, and then the odd ones
            controls, targets = range(first, qubits - 1, 2), range(first + 1, qubits, 2)
            if controls:
                circuit.cx(controls, targets)
                circuit.rz(-2 * J * dt, targets)
                circuit.cx(controls, targets)
    return circuit
