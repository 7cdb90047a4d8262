"""Small circuits in many gate sets, and the runs that a batch makes of them."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Statevector

from cv4q.public import inner
from cv4q.quantum.shots.bits import unpack

OBSERVABLE = {"Z0 Z1": 1.0, "Y0 X1": 0.5, "X1 Y4": 0.3}  # 2 is never measured, 3 and 4 have no gates


def textbook():
    circuit = QuantumCircuit(5)
    for angle in (0.4, 1.1):
        circuit.u(angle, 0.3, -angle, [0, 1, 2])
        circuit.cx(1, 0)
        circuit.ry(0.7, 1)
        circuit.ecr(1, 2)
        circuit.cz(0, 1)
        circuit.rzz(np.pi / 2, 1, 2)
    circuit.rx(0.5, [0, 2])
    return circuit


def in_gates(*names):
    return transpile(textbook(), basis_gates=list(names), optimization_level=1)


def fractional(entangler):
    """cv4q writes this RZZ as two of the device's gates."""
    circuit = in_gates("rz", "sx", "x", entangler)
    circuit.rzz(0.6, 0, 1)
    return circuit


def waiting():
    circuit = QuantumCircuit(5)
    stretch = circuit.add_stretch("gap")
    circuit.ry(0.8, [0, 1, 2])
    circuit.delay(16, [0, 3, 4])
    circuit.barrier()
    circuit.cx(0, 1)
    circuit.delay(32, [2, 3])
    circuit.barrier()
    for gate in (circuit.x, circuit.sx, lambda q: circuit.rz(0.3, q), lambda q: circuit.ry(0.9, q)):
        gate(1)
        circuit.delay(48, 1)
    circuit.delay(expr.mul(stretch, 2), 0)
    circuit.barrier()
    circuit.cx(2, 1)
    circuit.delay(stretch, 0)
    circuit.barrier()
    circuit.ry(0.2, 0)
    circuit.delay(64, [0, 2])
    return circuit


CIRCUITS = {
    "textbook": textbook,
    "ecr": lambda: in_gates("rz", "sx", "x", "ecr"),
    "rx": lambda: in_gates("rz", "rx", "cz"),
    "r": lambda: in_gates("r", "cz"),
    "u": lambda: in_gates("u", "cx"),
    "rzz as cz": lambda: fractional("cz"),
    "rzz as ecr": lambda: fractional("ecr"),
    "delays": waiting,
}


def probabilities(circuit, qubits, flips=0):
    """The chances of the outcomes on these qubits, after the flips. It is quicker than Qiskit's own way."""
    width = circuit.num_qubits
    state = np.eye(1, 2**width, dtype=complex).reshape((2,) * width)  # axis q is qubit q
    for step in circuit.data:
        if step.name not in ("measure", "delay", "barrier"):
            axes = [circuit.find_bit(qubit).index for qubit in reversed(step.qubits)]
            order = axes + [axis for axis in range(width) if axis not in axes]
            matrix = step.operation.to_matrix()
            turned = matrix @ state.transpose(order).reshape(len(matrix), -1)
            state = turned.reshape(state.shape).transpose(np.argsort(order))
    table = Statevector(state.T.ravel()).probabilities(qubits)
    return table[np.arange(len(table)) ^ int(np.sum(flips * 2 ** np.arange(len(qubits))))]


def sampler_runs(batch):
    batch_data = inner(batch)
    for item, (circuit, angles, _) in zip(batch_data.jobs[0], batch.sampler_pubs(), strict=True):
        flips = unpack(item.flips, len(batch.qubits))
        yield [(circuit.assign_parameters(row), flipped) for row, flipped in zip(angles, flips, strict=True)]


def executor_runs(batch):
    rng = np.random.default_rng(1)
    for item in batch.executor_program().items:
        arguments = item.samplex_arguments
        drawn = [
            item.samplex.sample(arguments[run] if arguments.ndim else arguments, rng=rng, max_workers=1)
            for run in range(item.size())
        ]
        yield [
            (
                item.circuit.assign_parameters(draw["parameter_values"][0]),
                draw["measurement_flips.meas"][0, 0],
            )
            for draw in drawn
        ]
