"""Random layered circuits, and what a transpiler or a user may do to them."""

import numpy as np
from qiskit import QuantumCircuit


def random_layers(rng, qubits, types):
    """Return layer types as lists of pairs of qubits. No two have a pair in common."""
    pairs = [(a, b) for a in range(qubits) for b in range(a)]
    pairs = [pairs[n][:: rng.choice([1, -1])] for n in rng.permutation(len(pairs))]
    layers = []
    for _ in range(types):
        layer, busy_qubits = [], set()
        for pair in list(pairs):
            if busy_qubits.isdisjoint(pair) and (not layer or rng.random() < 0.8):
                layer.append(pair)
                busy_qubits.update(pair)
                pairs.remove(pair)
        layers.append(layer)
    return layers


def layered_circuit(rng, qubits, layers, gate="cx", barriers=False):
    circuit = QuantumCircuit(qubits)
    for layer in layers:
        for qubit in range(qubits):
            circuit.u(*rng.uniform(0.2, 2.9, 3), qubit)
        if barriers:
            circuit.barrier()
        for pair in layer:
            getattr(circuit, gate)(*pair)
        if barriers:
            circuit.barrier()
    return circuit


def reordered(rng, circuit):
    """Return the same circuit, in a random one of the orders that its dependencies allow."""
    result, left = circuit.copy_empty_like(), list(circuit.data)
    while left:
        free, blocked = [], set()
        for number, instruction in enumerate(left):
            if blocked.isdisjoint(instruction.qubits):
                free.append(number)
            blocked.update(instruction.qubits)
        result.append(left.pop(rng.choice(free)))
    return result


def name(gate, layer):
    return ", ".join(f"{gate} {a} {b}" for a, b in layer)


def pairs_of(pec):
    return [sorted(tuple(sorted(gate[1:])) for gate in layer) for layer in pec.layers]


def flip_probability(rate):
    return -np.expm1(-2 * rate) / 2
