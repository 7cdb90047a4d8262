"""Circuits whose results are nearly certain, so that their errors come from rare events."""

from qiskit import QuantumCircuit


def pair(angle):
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    circuit.rx(angle, 0)
    return circuit


def ghz(qubits):
    circuit = QuantumCircuit(qubits)
    circuit.h(0)
    for qubit in range(qubits - 1):
        circuit.cx(qubit, qubit + 1)
        circuit.barrier()
    return circuit


def tilted_ghz(angle):
    """The three qubits agree in every shot."""
    circuit = QuantumCircuit(3)
    circuit.ry(angle, 0)
    circuit.cx(0, 1)
    circuit.cx(1, 2)
    return circuit
