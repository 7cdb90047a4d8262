"""What the parts gains_*.py share: an exact simulator of many instances at once, and the ratio of errors.

A gain is another tool's mean squared error over cv4q's, at equal circuits and shots. The figures are
statistical and seeded, so they do not depend on the machine or its load.

A state is its vector of Pauli expectation values, in Qiskit's order of the Pauli basis. Shots are drawn from
each instance's exact distribution, which is what running its circuit on a simulator amounts to.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    PTM,
    Operator,
    Pauli,
    PauliLindbladMap,
    SparsePauliOp,
    Statevector,
    pauli_basis,
)
from scipy import sparse
from scipy.linalg import hadamard

from benchmarks.cases import PAPER_J, paper_circuit, paper_rates


def gain_cell(their_squares, our_squares, *, paired=True):
    """Format the gain and its standard error, from each run's squared error."""
    theirs, ours = their_squares / their_squares.mean(), our_squares / our_squares.mean()
    if paired:
        relative_variance = np.var(theirs - ours) / len(theirs)
    else:
        relative_variance = np.var(theirs) / len(theirs) + np.var(ours) / len(ours)
    gain = their_squares.mean() / our_squares.mean()
    error = gain * np.sqrt(relative_variance)
    digits = int(np.clip(-np.floor(np.log10(max(error, 0.01 * gain))), 0, 6))
    return f"{gain:.{digits}f} ± {max(error, 10.0**-digits):.{digits}f}"


def transfer_matrix(circuit):
    matrix = PTM(Operator(circuit)).data.real
    return sparse.csr_array(np.where(np.abs(matrix) > 1e-13, matrix, 0))


def zero_states(qubits, instances):
    """Return |0…0⟩ for each instance, as [Pauli, instance]."""
    return np.repeat(~pauli_basis(qubits).x.any(axis=1)[:, None], instances, axis=1).astype(float)


def pauli_position(label):
    """Return where a Pauli, given in Qiskit's order, stands in a state."""
    return list(pauli_basis(len(label))).index(Pauli(label))


def apply_drawn_terms(matrices, terms, states):
    """Apply `matrices[terms[instance]]` to each of `states[Pauli, instance]`."""
    result = np.empty_like(states)
    for term, matrix in enumerate(matrices):
        result[:, terms == term] = matrix @ states[:, terms == term]
    return result


def draw_shot_means(expectations, shots, rng):
    """Return the mean of `shots` results of ±1 for each expectation value."""
    return 2 * rng.binomial(shots, np.clip((1 + expectations) / 2, 0, 1)) / shots - 1


# The rest is the paper's 4-qubit Ising chain under ibm_hanoi's noise, for the tools that take such noise.
QUBITS = 4
OBSERVABLES = {
    "mean Z": SparsePauliOp(["IIIZ", "IIZI", "IZII", "ZIII"], [0.25] * 4),
    "Z1 Z2": SparsePauliOp("IZZI"),
}
NOISE = {
    name: PauliLindbladMap.from_list([(label[::-1], rate) for label, rate in rates.items()])
    for name, rates in zip(("layer_1", "layer_2"), paper_rates(QUBITS), strict=True)
}
OUTCOME_BITS = (np.arange(2**QUBITS)[:, None] >> np.arange(QUBITS) & 1).astype(bool)  # [outcome, qubit]


def trotter_step():
    """Return each noisy layer's name, the one-qubit gates ahead of its noise, and its CNOTs."""
    layers = []
    for name, controls in (("layer_1", [0, 2]), ("layer_2", [1])):
        targets = [control + 1 for control in controls]
        first, second, cnots = (QuantumCircuit(QUBITS) for _ in range(3))
        if name == "layer_1":
            first.rx(1.0, range(QUBITS))
        second.rz(-PAPER_J[QUBITS], targets)
        cnots.cx(controls, targets)
        layers += [(name, first, cnots), (name, second, cnots)]
    return layers


def exact_chain_values(steps):
    state = Statevector(paper_circuit(QUBITS, steps))
    return np.array([state.expectation_value(observable).real for observable in OBSERVABLES.values()])


def sample_layers(steps, instances, rng):
    """Return the inverse of each layer's noise, and Qiskit's sample from each."""
    inverses = [NOISE[name].inverse() for name, _, _ in trotter_step()] * steps
    samples = [
        inverse.parity_sample_with_history(instances, int(rng.integers(2**63))) for inverse in inverses
    ]
    return inverses, samples


def outcome_probabilities(samples):
    """Return the distributions [instance, outcome] of the noisy chain, with each layer's sampled Paulis."""
    basis = pauli_basis(QUBITS)
    commutation_signs = np.array([1.0 - 2 * basis.anticommutes(pauli) for pauli in basis])
    matrices, insertion_signs = [], []  # for each layer of a step
    for name, gates, cnots in trotter_step():
        generators = NOISE[name].get_qubit_sparse_pauli_list_copy().to_pauli_list()
        fidelities = np.exp([-2 * NOISE[name].rates @ generators.anticommutes(pauli) for pauli in basis])
        matrices.append(transfer_matrix(cnots) @ (transfer_matrix(gates) * fidelities[:, None]))
        # An insertion ahead of the CNOTs negates the Paulis that they map its anticommuting ones to.
        insertion_signs.append(abs(transfer_matrix(cnots)) @ commutation_signs)

    # The sampled Paulis are in Qiskit's encoding I, Z, X, Y, while the basis runs I, X, Y, Z.
    insertions = [
        np.array([0, 3, 1, 2])[paulis.to_dense_array()] @ 4 ** np.arange(QUBITS) for _, paulis, *_ in samples
    ]
    distinct, row_of_instance = np.unique(np.column_stack(insertions), axis=0, return_inverse=True)
    z_strings = [pauli_position(Pauli((bits, [0] * QUBITS)).to_label()) for bits in OUTCOME_BITS]
    expectations = []
    for block in np.array_split(distinct, len(distinct) // 256 + 1):
        states = zero_states(QUBITS, len(block))
        for layer, inserted in enumerate(block.T):
            states = matrices[layer % len(matrices)] @ states
            hit = np.flatnonzero(inserted)
            states[:, hit] *= insertion_signs[layer % len(matrices)][:, inserted[hit]]
        expectations.append(states[z_strings].T)
    return np.clip(np.concatenate(expectations) @ hadamard(2**QUBITS) / 2**QUBITS, 0, 1)[row_of_instance]
