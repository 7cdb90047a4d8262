"""Against `mitiq.pec.combine_results`. Runs in the environment of envs/mitiq.txt.

Mitiq makes the representations and fixes the order of the sites. The many instances are then drawn from that
QPD, which is the distribution that Mitiq draws from, without building their circuits.
"""

import numpy as np
from gains_common import (
    apply_drawn,
    coverage,
    gain,
    header,
    position,
    row,
    shot_means,
    squared_errors,
    transfer_matrix,
    zero_state,
)
from qiskit.quantum_info import pauli_basis

import cv4q
from cv4q.adapters.mitiq import sample

RUNS, INSTANCES, NOISE = 1000, 200, 0.01
QUBITS = 2
OBSERVABLES = {"Z0": "IZ", "Z0 Z1": "ZZ", "X0": "IX"}


def ising(steps):
    import cirq

    a, b = cirq.LineQubit.range(QUBITS)
    step = [cirq.rx(1.0)(a), cirq.rx(1.0)(b), cirq.CNOT(a, b), cirq.rz(-0.15)(b), cirq.CNOT(a, b)]
    return cirq.Circuit(step * steps)


def ideal(circuit):
    import cirq

    return transfer_matrix(circuit.unitary(qubit_order=cirq.LineQubit.range(QUBITS)[::-1]))


def noisy_terms(representation):
    """Each term's matrix: the gate and its correction, then depolarizing noise on the gate's qubits."""
    basis = pauli_basis(QUBITS)
    touched = (basis.x | basis.z)[:, [qubit.x for qubit in representation.ideal.all_qubits()]].sum(axis=1)
    fidelities = (1 - 4 * NOISE / 3) ** touched
    return [ideal(term.circuit).toarray() * fidelities[:, None] for term in representation.noisy_operations]


def main():
    from mitiq import pec

    rng = np.random.default_rng(3)
    header(
        "steps", "γ", "shots", "observable", "exact", "finished run (cv1)", "with k (cv2)", "coverage of both"
    )
    places = [position(label) for label in OBSERVABLES.values()]
    for steps in (3, 8):
        circuit = ising(steps)
        representations = pec.represent_operations_in_circuit_with_local_depolarizing_noise(circuit, NOISE)
        qpd = sample(pec.sample_circuit, circuit, representations, 1, seed=0)[1]
        k = qpd.sample(RUNS * INSTANCES, rng)
        terms = {next(r.ideal.all_operations()): noisy_terms(r) for r in representations}
        states = zero_state(QUBITS, len(k))
        for operation, drawn in zip(circuit.all_operations(), k.T, strict=True):
            states = apply_drawn(terms[operation], drawn, states)
        exact = np.tile((ideal(circuit) @ zero_state(QUBITS, 1))[places, 0], 2)
        x = np.hstack([shot_means(states[places].T, shots, rng) for shots in (1024, 1)])
        runs = list(zip(np.split(k, RUNS), np.split(qpd.weights(k), RUNS), np.split(x, RUNS), strict=True))
        ours = [
            [cv4q.estimate_from_weights(w, means) for _, w, means in runs],
            [cv4q.estimate(qpd, drawn, means) for drawn, _, means in runs],
        ]
        squares = [squared_errors(estimates, exact) for estimates in ours]
        for column, (shots, name) in enumerate((s, name) for s in (1024, 1) for name in OBSERVABLES):
            theirs = np.array(
                [pec.combine_results(means[:, column], qpd.gamma, np.sign(w)) for _, w, means in runs]
            )
            covered = [
                coverage(our_squares[:, column], [estimate.variance[column] for estimate in estimates])
                for our_squares, estimates in zip(squares, ours, strict=True)
            ]
            gains = [gain((theirs - exact[column]) ** 2, our_squares[:, column]) for our_squares in squares]
            row(steps, f"{qpd.gamma:.2f}", shots, name, f"{exact[column]:.2f}", *gains, ", ".join(covered))


if __name__ == "__main__":
    main()
