"""A sweep as in IBM's tutorial: kicked Ising steps on a fake 156-qubit backend, and Z on each qubit."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeFez
from rustworkx import PyGraph, graph_bipartite_edge_color

import cv4q
from support.wide_cases import uneven_noise

OBSERVABLES = 149


def sweep(steps=3, angles=12):
    """Return a PUB of shape [observable, angle], noise as strong as ibm_strasbourg's, and the backend."""
    backend, graph = FakeFez(), PyGraph()
    working = {tuple(sorted(edge)) for edge, gate in backend.target["cz"].items() if gate.error < 0.1}
    graph.extend_from_edge_list(sorted(working))
    colours = graph_bipartite_edge_color(graph)
    layers = [[edge for n, edge in enumerate(graph.edge_list()) if colours[n] == c] for c in range(3)]
    circuit, theta = QuantumCircuit(backend.num_qubits), Parameter("theta")
    for _ in range(steps):
        circuit.rx(theta, circuit.qubits)
        for layer in layers:
            for a, b in layer:  # RZZ(−π/2)
                circuit.sdg([a, b])
                circuit.cz(a, b)
            circuit.barrier()
    circuit = transpile(circuit, backend, optimization_level=1, layout_method="trivial", seed_transpiler=1)
    rates = uneven_noise(layers, backend.num_qubits)
    noise = cv4q.Noise({name.replace("ecr", "cz"): layer_rates for name, layer_rates in rates.items()})
    qubits = backend.num_qubits
    observables = [[SparsePauliOp.from_sparse_list([("Z", [q], 1)], qubits)] for q in range(OBSERVABLES)]
    return (circuit, observables, np.linspace(0, np.pi / 2, angles)[:, None]), noise, backend
