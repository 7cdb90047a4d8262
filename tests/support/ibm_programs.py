"""Three programs in the style of IBM's guides. Each takes the class of its Estimator and that one's options.

Each returns its values, their error bars and their exact values.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime import Session
from rustworkx import graph_bipartite_edge_color
from scipy.optimize import minimize


def for_backend(circuit, backend, **options):
    return generate_preset_pass_manager(1, backend, seed_transpiler=1, **options).run(circuit)


def each_z(qubits):
    return [SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], qubits) for qubit in range(qubits)]


def mirror(estimator_class, options, backend, qubits, mode=None):
    """An ansatz and its inverse, which leave every qubit's Z at 1."""
    circuit = efficient_su2(qubits, reps=2, entanglement="pairwise")
    circuit.assign_parameters(
        np.random.default_rng(1).uniform(-np.pi, np.pi, circuit.num_parameters), inplace=True
    )
    inverse = circuit.inverse()
    circuit.barrier()
    circuit.compose(inverse, inplace=True)
    placed = for_backend(circuit, backend)
    observables = [observable.apply_layout(placed.layout) for observable in each_z(qubits)]

    estimator = estimator_class(mode=mode or backend, options=options)
    data = estimator.run([(placed, observables)]).result()[0].data
    return data.evs, data.stds, np.ones(qubits)


def vqe(estimator_class, options, backend, qubits, calls):
    """A search for an Ising chain's ground state, in a Session. The exact value is at its last angles."""
    terms = [("ZZ", [qubit, qubit + 1], -1) for qubit in range(qubits - 1)]
    hamiltonian = SparsePauliOp.from_sparse_list([*terms, *(("X", [q], -0.6) for q in range(qubits))], qubits)
    ansatz = efficient_su2(qubits, su2_gates=["ry"], reps=1, entanglement="pairwise")
    placed = for_backend(ansatz, backend)
    observable = hamiltonian.apply_layout(placed.layout)

    with Session(backend=backend) as session:
        estimator = estimator_class(mode=session)
        estimator.options.update(**options)

        def energy(angles):
            return estimator.run([(placed, [observable], [angles])]).result()[0].data

        start = np.full(ansatz.num_parameters, 0.5)
        found = minimize(
            lambda x: energy(x).evs[0], start, method="cobyla", options={"maxiter": calls, "rhobeg": 0.4}
        )
        data = energy(found.x)
    exact = StatevectorEstimator().run([(ansatz, [hamiltonian], [found.x])]).result()[0].data.evs
    return data.evs, data.stds, exact


def kicked_ising_pub(backend, qubits, angles, steps=10):
    """Return the PUB of the mean Z on a connected part of the device, and the same before it was laid out.

    Pairs whose gate is out of order are left uncoupled.
    """
    broken = {frozenset(pair) for pair, gate in backend.target.get("cz", {}).items() if gate.error == 1}
    graph = backend.coupling_map.graph.to_undirected(multigraph=False)
    chosen = [0]
    for qubit in chosen:
        chosen += sorted(set(graph.neighbors(qubit)).difference(chosen))
    chosen = chosen[:qubits]
    layers = {}
    for edge, colour in sorted(graph_bipartite_edge_color(graph).items()):
        ends = graph.get_edge_endpoints_by_index(edge)
        if set(ends) <= set(chosen) and frozenset(ends) not in broken:
            layers.setdefault(colour, []).append([chosen.index(qubit) for qubit in ends])

    circuit, theta = QuantumCircuit(qubits), Parameter("theta")
    for _ in range(steps):
        circuit.rx(theta, range(qubits))
        for pairs in layers.values():
            circuit.sdg(np.ravel(pairs).tolist())
            circuit.barrier()
            circuit.cz(*np.transpose(pairs).tolist())
            circuit.barrier()
    mean_z, values = sum(each_z(qubits)) / qubits, np.reshape(angles, (-1, 1))
    placed = for_backend(circuit, backend, initial_layout=chosen)
    return (placed, mean_z.apply_layout(placed.layout), values), (circuit, mean_z, values)


def kicked_ising_sweep(estimator_class, options, backend, qubits, angles, mode=None):
    pub, unplaced = kicked_ising_pub(backend, qubits, angles)
    data = estimator_class(mode or backend, options=options).run([pub]).result()[0].data
    return data.evs, data.stds, StatevectorEstimator().run([unplaced]).result()[0].data.evs
