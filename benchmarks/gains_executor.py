"""The gain over `executor_expectation_values` of qiskit-mitigation, with γ given and with γ estimated.

The Executor's results are put together from exact distributions. Twirling is left out, since under Pauli
noise it does not change them.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli
from qiskit_ibm_runtime import QuantumProgram
from qiskit_mitigation.utils.expectation_values import executor_expectation_values
from samplomatic import InjectNoise, Twirl, build

from benchmarks.gains import (
    NOISE,
    OBSERVABLES,
    OUTCOME_BITS,
    QUBITS,
    exact_chain_values,
    gain_cell,
    outcome_probabilities,
    sample_layers,
    trotter_step,
)
from benchmarks.measuring import coverage, errors_and_bars, print_table
from cv4q.adapters import executor

RANDOMIZATIONS = 200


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


def draw_result(probabilities, signs, shots, rng):
    """Return an item's result, from `probabilities[randomization, outcome]` and `signs[…, layer]`."""
    counts = rng.multinomial(shots, probabilities)
    outcomes = np.repeat(np.indices(counts.shape)[1], counts.ravel()).reshape(-1, shots)
    no_flips = np.zeros((RANDOMIZATIONS, 1, QUBITS), dtype=bool)
    return {"c": OUTCOME_BITS[outcomes], "pauli_signs": signs, "measurement_flips.c": no_flips}


def ibm_values_and_variances(result, gamma):
    """Return [observable, value or variance]. If `gamma` is None, qiskit-mitigation estimates it."""
    bases = {Pauli("Z" * QUBITS): list(OBSERVABLES.values())}
    signs = result["pauli_signs"]
    return executor_expectation_values(result["c"], bases, avg_axis=0, pauli_signs=signs, gamma_factor=gamma)


def rows(steps, replicates, rng):
    inverses, samples = sample_layers(steps, replicates * RANDOMIZATIONS, rng)
    signs = np.split(np.column_stack([sample[0] for sample in samples]), replicates)
    probabilities = np.split(outcome_probabilities(samples), replicates)
    exact, item = exact_chain_values(steps), program_item(steps)
    gamma = float(np.prod([inverse.gamma() for inverse in inverses]))
    for shots in (64, 1):
        results = [draw_result(*run, shots, rng) for run in zip(probabilities, signs, strict=True)]
        estimates = [executor.estimate(result, item, list(OBSERVABLES.values())) for result in results]
        errors, bars = errors_and_bars(estimates, exact)
        given = np.array([ibm_values_and_variances(result, gamma) for result in results])
        estimated = np.array([ibm_values_and_variances(result, None) for result in results])
        for column, name in enumerate(OBSERVABLES):
            our_squares = errors[:, column] ** 2
            given_errors, given_bars = given[:, column, 0] - exact[column], np.sqrt(given[:, column, 1])
            yield {
                "steps": steps,
                "γ": f"{gamma:.2f}",
                "shots": shots,
                "observable": name,
                "exact": f"{exact[column]:.2f}",
                "over γ given": gain_cell(given_errors**2, our_squares),
                "over γ estimated": gain_cell((estimated[:, column, 0] - exact[column]) ** 2, our_squares),
                "coverage: cv2": f"{coverage(errors[:, column], bars[:, column]):.2f}",
                "IBM, γ given": f"{coverage(given_errors, given_bars):.2f}",
            }


def main(tiny):
    depths, replicates = ([1], 2) if tiny else ([3, 8, 13], 400)
    rng = np.random.default_rng(2)
    print_table(row for steps in depths for row in rows(steps, replicates, rng))
