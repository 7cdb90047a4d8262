"""Against `executor_expectation_values` of qiskit-mitigation, with γ given and with γ estimated.

The results are put together from exact distributions. Twirling is left out, since it does not change the
outcomes' distribution under Pauli noise.
"""

import numpy as np
from gains_chain import (
    NOISE,
    OBSERVABLES,
    QUBITS,
    exact_values,
    outcome_bits,
    outcome_probabilities,
    sample_layers,
    trotter_step,
)
from gains_common import coverage, gain, header, row, squared_errors
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli
from qiskit_ibm_runtime import QuantumProgram
from qiskit_mitigation.utils.expectation_values import executor_expectation_values
from samplomatic import InjectNoise, Twirl, build

from cv4q.adapters import executor

RUNS, RANDOMIZATIONS = 400, 200


def program_item(steps):
    circuit = QuantumCircuit(QUBITS, QUBITS)
    for name, gates, cnots in trotter_step() * steps:
        with circuit.box([Twirl(), InjectNoise(name, name, site="before")]):
            circuit.compose(gates.compose(cnots), inplace=True)
            circuit.noop(range(QUBITS))
    with circuit.box([Twirl()]):
        circuit.measure(range(QUBITS), range(QUBITS))
    template, samplex = build(circuit)
    arguments = {"pauli_lindblad_maps": NOISE, "noise_scales": dict.fromkeys(NOISE, -1.0)}
    program = QuantumProgram(shots=1)
    program.append_samplex_item(
        template, samplex=samplex, samplex_arguments=arguments, shape=(RANDOMIZATIONS,)
    )
    return program.items[0]


def ibm(result, gamma):
    """[value or variance, observable]"""
    bases = {Pauli("Z" * QUBITS): list(OBSERVABLES.values())}
    signs = result["pauli_signs"]
    return np.transpose(
        executor_expectation_values(result["c"], bases, avg_axis=0, pauli_signs=signs, gamma_factor=gamma)
    )


def main():
    rng = np.random.default_rng(2)
    gains = ("over γ given", "over γ estimated")
    header("steps", "γ", "shots", "observable", "exact", *gains, "coverage: cv2", "IBM, γ given")
    no_flips = {"measurement_flips.c": np.zeros((RANDOMIZATIONS, 1, QUBITS), dtype=bool)}
    for steps in (3, 8, 13):
        maps, samples = sample_layers(steps, RUNS * RANDOMIZATIONS, rng)
        signs = np.column_stack([sample[0] for sample in samples])
        probabilities, exact, item = outcome_probabilities(samples), exact_values(steps), program_item(steps)
        gamma = float(np.prod([layer.gamma() for layer in maps]))
        for shots in (64, 1):
            ours, given, estimated = [], [], []
            for rows in np.split(np.arange(len(signs)), RUNS):
                counts = rng.multinomial(shots, probabilities[rows])
                outcomes = np.repeat(np.indices(counts.shape)[1], counts.ravel()).reshape(-1, shots)
                result = {"c": outcome_bits()[outcomes], "pauli_signs": signs[rows], **no_flips}
                ours.append(executor.estimate(result, item, list(OBSERVABLES.values())))
                given.append(ibm(result, gamma))
                estimated.append(ibm(result, None))
            squares = squared_errors(ours, exact)
            theirs = [(np.array(ibm_runs)[:, 0] - exact) ** 2 for ibm_runs in (given, estimated)]
            for column, name in enumerate(OBSERVABLES):
                row(
                    *(steps, f"{gamma:.2f}", shots, name, f"{exact[column]:.2f}"),
                    *(gain(ibm_squares[:, column], squares[:, column]) for ibm_squares in theirs),
                    coverage(squares[:, column], [estimate.variance[column] for estimate in ours]),
                    coverage(theirs[0][:, column], np.array(given)[:, 1, column]),
                )


if __name__ == "__main__":
    main()
