"""What CrossFit and the surrogate gain where the paper's controls gain little.

Every DAF is a true one: the variance of `basic` over independent replicates, divided by the method's.
"""

import time
import warnings

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from tabulate import tabulate

import cv4q

INSTANCES = 200
NOISE = cv4q.Noise.uniform(one_qubit=0.0005, two_qubit=0.0005)


def noiseless(circuit, observable):
    """The exact value of a dict of sparse labels, from Qiskit."""
    terms = [
        ("".join(factor[0] for factor in label.split()), [int(factor[1:]) for factor in label.split()], c)
        for label, c in observable.items()
    ]
    operator = SparsePauliOp.from_sparse_list(terms, circuit.num_qubits)
    return Statevector(circuit).expectation_value(operator).real


def replicates_of(pec, replicates, shots, seed, observables):
    """Each replicate's k and x."""
    for replicate in range(replicates):
        k = pec.qpd.sample(INSTANCES, seed=[seed, replicate, 0])
        yield k, cv4q.expectation_values(pec.simulate(k, "z", shots, seed=[seed, replicate, 1]), observables)


def judged(results, exact):
    """True DAF, coverage of the 95% interval, and bias in standard errors, for each method."""
    basic = np.var([result.value for result in results["basic"]], ddof=1)
    rows = {}
    for method, estimates in results.items():
        values, stderrs = np.array([(result.value, result.stderr) for result in estimates]).T
        bias = (values.mean() - exact) / values.std(ddof=1) * np.sqrt(len(values))
        rows[method] = basic / values.var(ddof=1), np.mean(abs(values - exact) <= 1.96 * stderrs), bias
    return rows


def show(title, rows):
    headers = "method", "true DAF", "coverage", "bias / its standard error"
    print(f"\n{title}\n")
    print(
        tabulate([(name, *row) for name, row in rows.items()], headers, "github", floatfmt=".2f"), flush=True
    )


def hopping_chain(qubits, steps, angle):
    """An XY chain that starts with a pair of neighbours in cos|00⟩ + sin|11⟩. It conserves the sum of Z."""
    circuit = QuantumCircuit(qubits)
    circuit.ry(np.pi / 2, 0)
    circuit.cx(0, 1)
    for _ in range(steps):
        for first in (1, 0):
            left, right = range(first, qubits - 1, 2), range(first + 1, qubits, 2)
            circuit.rx(np.pi / 2, [*left, *right])
            circuit.cx(left, right)
            circuit.rx(angle, left)
            circuit.rz(angle, right)
            circuit.cx(left, right)
            circuit.rx(-np.pi / 2, [*left, *right])
    return circuit


def auxiliary_observable(replicates=400, seed=11):
    """One shot per instance. The target is Z summed over half a chain, the auxiliary Z summed over all."""
    circuit = hopping_chain(qubits=6, steps=2, angle=0.5)
    half, total = ({f"Z{qubit}": 1.0 for qubit in range(qubits)} for qubits in (3, 6))
    pec, results, basic = cv4q.PEC(circuit, NOISE), {}, []
    surrogate = pec.surrogate(half, terms=4**6)
    for k, x in replicates_of(pec, replicates, 1, seed, [half, total]):
        methods = {name: name for name in ("basic", "cv2")}
        methods |= {"surrogate, all terms": surrogate, "CrossFit": cv4q.CrossFit(x[:, 1], mean=4.0)}
        for name, method in methods.items():
            results.setdefault(name, []).append(cv4q.estimate(pec.qpd, k, x[:, 0], method))
        basic.append(results["basic"][-1].value)

    # One shot has no variance of its own, so the ceiling comes from other instances with many shots.
    k = pec.qpd.sample(10_000, seed=[seed, replicates, 0])
    outcomes = pec.simulate(k, "z", 32, seed=[seed, replicates, 1])
    shots = cv4q.expectation_values(outcomes.reshape(-1, 1), half).reshape(outcomes.shape)
    floor = np.mean(pec.qpd.weights(k) ** 2 * shots.var(axis=1, ddof=1)) / INSTANCES
    rows = judged(results, noiseless(circuit, half)) | {
        "ceiling": (np.var(basic, ddof=1) / floor, None, None)
    }
    show(f"One shot per instance, 6 qubits, γ = {pec.qpd.gamma:.2f}, {replicates} replicates", rows)
    return rows


def wide_chain(replicates=100, seed=12):
    """Z in the middle of a 50-qubit Ising chain. The simulation is of the whole chain."""
    pec, results = cv4q.PEC(cv4q.ising(50, n_trot=3, J=0.5), NOISE), {}
    pec.surrogate("Z0", terms=1)  # compiles the kernels, if this is their first use
    start = time.process_time()
    methods = {name: name for name in ("basic", "cv2")} | {"surrogate": pec.surrogate("Z25", terms=32)}
    seconds = time.process_time() - start
    for k, x in replicates_of(pec, replicates, 128, seed, "Z25"):
        for name, method in methods.items():
            start = time.process_time()
            results.setdefault(name, []).append(cv4q.estimate(pec.qpd, k, x, method))
            seconds += (time.process_time() - start) / replicates * (name == "surrogate")
    # Three steps reach three qubits to either side, so a short chain has the same exact value.
    rows = judged(results, noiseless(cv4q.ising(11, n_trot=3, J=0.5), {"Z5": 1.0}))
    show(f"50 qubits, 32 terms, 128 shots, γ = {pec.qpd.gamma:.1f}, {replicates} replicates", rows)
    print(f"\nBuilding the surrogate and one estimate take {seconds:.2f} CPU-seconds.")
    return rows


def qaoa_ring(qubits, gammas, betas):
    circuit = QuantumCircuit(qubits)
    circuit.h(range(qubits))
    for gamma, beta in zip(gammas, betas, strict=True):
        for first in (0, 1):
            left = range(first, qubits, 2)
            right = [(qubit + 1) % qubits for qubit in left]
            circuit.cx(left, right)
            circuit.rz(gamma, right)
            circuit.cx(left, right)
        circuit.rx(beta, range(qubits))
    return circuit


def ecr_ansatz(qubits, layers, seed):
    """A hardware-efficient ansatz with random angles."""
    circuit, rng = QuantumCircuit(qubits), np.random.default_rng(seed)
    for layer in range(layers + 1):
        for qubit in range(qubits):
            circuit.ry(rng.uniform(-np.pi, np.pi), qubit)
            circuit.rz(rng.uniform(-np.pi, np.pi), qubit)
        if layer < layers:
            circuit.ecr(range(layer % 2, qubits - 1, 2), range(layer % 2 + 1, qubits, 2))
    return circuit


def other_circuits(replicates=200, seed=13):
    """The sum of ZZ over a ring of 8 qubits, after circuits that are not Ising chains."""
    circuits = {
        "QAOA on a ring, 3 rounds": qaoa_ring(8, (0.4, 0.7, 0.9), (-0.9, -0.6, -0.3)),
        "random ansatz A, 6 ECR layers": ecr_ansatz(8, 6, seed=3),
        "random ansatz B, 6 ECR layers": ecr_ansatz(8, 6, seed=13),
    }
    energy, budgets, rows = {f"Z{qubit} Z{(qubit + 1) % 8}": 1.0 for qubit in range(8)}, (16, 128, 1024), {}
    for title, circuit in circuits.items():
        pec, results = cv4q.PEC(circuit, NOISE), {}
        methods = {name: name for name in ("basic", "cv2", "auto")}
        methods |= {f"{terms} terms": pec.surrogate(energy, terms) for terms in budgets}
        for k, x in replicates_of(pec, replicates, 1024, seed, energy):
            for name, method in methods.items():
                results.setdefault(name, []).append(cv4q.estimate(pec.qpd, k, x, method))
        rows[title] = judged(results, noiseless(circuit, energy))
        show(f"{title}, 8 qubits, 1,024 shots, γ = {pec.qpd.gamma:.2f}, {replicates} replicates", rows[title])
    return rows


def main():
    auxiliary_observable()
    # At 50 qubits the weights are too large for `basic` and cv2, which is the point.
    with warnings.catch_warnings(action="ignore", category=cv4q.ReliabilityWarning):
        wide_chain()
    other_circuits()
