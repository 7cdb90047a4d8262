"""The gain over `mitiq.pec.combine_results`. This part moves itself into the environment of envs/mitiq.txt.

Mitiq makes the representations and fixes the order of the sites. The many instances are then drawn from that
QPD, which is the distribution that Mitiq draws from, without building their circuits.
"""

import itertools
import os
import subprocess
import sys

import numpy as np
from qiskit.quantum_info import pauli_basis

import cv4q
from benchmarks.gains import (
    apply_drawn_terms,
    draw_shot_means,
    gain_cell,
    pauli_position,
    transfer_matrix,
    zero_states,
)
from benchmarks.measuring import coverage, errors_and_bars, print_table
from cv4q.adapters.mitiq import sample
from support import ROOT

ENVIRONMENT = ROOT / ".venv-mitiq"
QUBITS, INSTANCES, SHOTS, NOISE = 2, 200, (1024, 1), 0.01
OBSERVABLES = {"Z0": "IZ", "Z0 Z1": "ZZ", "X0": "IX"}


def ising_circuit(steps):
    import cirq

    a, b = cirq.LineQubit.range(QUBITS)
    step = [cirq.rx(1.0)(a), cirq.rx(1.0)(b), cirq.CNOT(a, b), cirq.rz(-0.15)(b), cirq.CNOT(a, b)]
    return cirq.Circuit(step * steps)


def noiseless_matrix(circuit):
    import cirq

    return transfer_matrix(circuit.unitary(qubit_order=cirq.LineQubit.range(QUBITS)[::-1]))


def noisy_term_matrices(representation):
    """Return each term's matrix: the gate and its correction, then depolarizing noise on its qubits."""
    basis, qubits = pauli_basis(QUBITS), [qubit.x for qubit in representation.ideal.all_qubits()]
    fidelities = (1 - 4 * NOISE / 3) ** (basis.x | basis.z)[:, qubits].sum(axis=1)
    terms = representation.noisy_operations
    return [noiseless_matrix(term.circuit).toarray() * fidelities[:, None] for term in terms]


def final_states(circuit, representations, k):
    """Return the states [Pauli, instance] of the instances `k[instance, site]`."""
    matrices = {next(each.ideal.all_operations()): noisy_term_matrices(each) for each in representations}
    states = zero_states(QUBITS, len(k))
    for operation, terms in zip(circuit.all_operations(), k.T, strict=True):
        states = apply_drawn_terms(matrices[operation], terms, states)
    return states


def rows(steps, replicates, rng):
    from mitiq import pec

    circuit = ising_circuit(steps)
    representations = pec.represent_operations_in_circuit_with_local_depolarizing_noise(circuit, NOISE)
    qpd = sample(pec.sample_circuit, circuit, representations, 1, seed=0)[1]
    all_k = qpd.sample(replicates * INSTANCES, rng)
    positions = [pauli_position(label) for label in OBSERVABLES.values()]
    expectations = final_states(circuit, representations, all_k)[positions].T
    # x has a column for each number of shots and each observable.
    all_x = np.hstack([draw_shot_means(expectations, shots, rng) for shots in SHOTS])
    exact = np.tile((noiseless_matrix(circuit) @ zero_states(QUBITS, 1))[positions, 0], len(SHOTS))

    their_values, from_weights, from_k = [], [], []
    for k, x in zip(np.split(all_k, replicates), np.split(all_x, replicates), strict=True):
        weights = qpd.weights(k)
        their_values.append([pec.combine_results(means, qpd.gamma, np.sign(weights)) for means in x.T])
        from_weights.append(cv4q.estimate_from_weights(weights, x))
        from_k.append(cv4q.estimate(qpd, k, x))
    their_squares = (np.array(their_values) - exact) ** 2
    ours = {
        "finished run (cv1)": errors_and_bars(from_weights, exact),
        "with k (cv2)": errors_and_bars(from_k, exact),
    }
    for column, (shots, name) in enumerate(itertools.product(SHOTS, OBSERVABLES)):
        cells = {"steps": steps, "γ": f"{qpd.gamma:.2f}", "shots": shots, "observable": name}
        cells["exact"], coverages = f"{exact[column]:.2f}", []
        for route, (errors, bars) in ours.items():
            cells[route] = gain_cell(their_squares[:, column], errors[:, column] ** 2)
            coverages.append(f"{coverage(errors[:, column], bars[:, column]):.2f}")
        yield cells | {"coverage of both": ", ".join(coverages)}


def run_in_mitiq_environment(tiny):
    command = [ENVIRONMENT / "bin/python", "-m", "benchmarks", "gains_mitiq"]
    if tiny:
        command.append("--tiny")
    search_path = os.pathsep.join([str(ROOT / "tests"), str(ROOT / "workflow")])
    output = subprocess.check_output(
        command, cwd=ROOT, env=os.environ | {"PYTHONPATH": search_path}, text=True
    )
    print(output.removeprefix("\n## gains_mitiq\n\n"), end="")


def main(tiny):
    if not ENVIRONMENT.exists():
        print("Skipped: this part needs the environment .venv-mitiq, which .ci/run builds.")
    elif not ENVIRONMENT.samefile(sys.prefix):
        run_in_mitiq_environment(tiny)
    else:
        depths, replicates = ([1], 2) if tiny else ([3, 8], 1000)
        rng = np.random.default_rng(3)
        print_table(row for steps in depths for row in rows(steps, replicates, rng))
