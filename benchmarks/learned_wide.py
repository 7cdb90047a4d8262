"""The Estimator without a noise model on the wide kicked Ising circuit, beside a batch with the true model.

The device is a `cv4q.Simulator`. The batch with the true model gets as many shots as the Estimator took in
all, learning included, in the proportions that the Estimator chose for its own batch.
"""

import tempfile
from pathlib import Path

import numpy as np
from qiskit.quantum_info import SparsePauliOp

import cv4q
from benchmarks.cases import wide_lattice
from benchmarks.internals import exact_value
from benchmarks.measuring import coverage, print_table, rms
from cv4q.public import inner
from cv4q.store.device_time import JOB_START_SECONDS
from support.wide_cases import kicked_ising

READOUT, PREPARATION = (0.01, 0.025), 0.003


def term_errors_and_bars(terms, exact):
    return [[term.value - exact[term.pauli], term.stderr] for term in terms]


def replicate(lattice, steps, precision, exact, seed):
    pec = lattice.pec(steps)
    circuit = kicked_ising(lattice.layers, steps, qubits=inner(pec).circuit.qubits)
    terms = [("Z", [qubit], 1 / len(lattice.qubits)) for qubit in lattice.qubits]
    mean_z = SparsePauliOp.from_sparse_list(terms, circuit.num_qubits)
    device = cv4q.Simulator(lattice.noise, READOUT, PREPARATION, seed)
    with tempfile.TemporaryDirectory() as folder:
        result = (
            cv4q.Estimator(device, folder=folder, seed=seed)
            .run([(circuit, mean_z)], precision=precision)
            .result()
        )
        learning = inner(cv4q.Batch.load(next(Path(folder).glob("noise-*.nc"))))
    (estimate,), (batch,) = result[0].metadata["estimates"], result[0].metadata["batches"]

    sizes = batch.to_json()
    batch_shots = (sizes["instances"] + sizes["checks"] + sizes["calibration"]) * sizes["shots"]
    all_shots = batch_shots + len(learning.run_flips) * learning.shots
    scaled = {
        name: round(sizes[name] * all_shots / batch_shots) for name in ("instances", "checks", "calibration")
    }
    informed = cv4q.Batch(pec, lattice.mean_z, shots=sizes["shots"], seed=seed, **scaled)
    with_model = informed.estimate(informed.simulate(readout=READOUT, preparation=PREPARATION, seed=seed))

    truth = np.mean(list(exact.values()))
    seconds = result.metadata["learning_seconds"] + result[0].metadata["seconds"]
    return {
        "seconds": seconds + JOB_START_SECONDS * len(batch.jobs),
        "learning": result.metadata["learning_seconds"],
        "jobs": learning.job_count + len(batch.jobs),
        "learned": [
            [estimate.value[0] - truth, estimate.stderr[0]],
            *term_errors_and_bars(estimate.terms[0], exact),
        ],
        "true": [
            [with_model.value - truth, with_model.stderr],
            *term_errors_and_bars(with_model.terms, exact),
        ],
    }


def exact_values(lattice, steps):
    pec = lattice.pec(steps)
    return {label: exact_value(pec, {label: 1}) for label in lattice.mean_z}


def report(runs):
    for name in ("seconds", "learning", "jobs"):
        values = [run[name] for run in runs]
        print(f"{name}: {np.mean(values):.1f} on average, from {min(values):.1f} to {max(values):.1f}")
    rows = []
    for model in ("learned", "true"):
        errors, bars = np.transpose([run[model] for run in runs])  # each [the mean and then each qubit, run]
        row = {"noise": model, "runs": len(runs)}
        for name, part in (("the mean", slice(1)), ("a qubit", slice(1, None))):
            figures = (
                f"{rms(errors[part]):.4f}, {rms(bars[part]):.4f}, {coverage(errors[part], bars[part]):.2f}"
            )
            row[f"{name}: error, bar, covered"] = figures
        rows.append(row)
    print()
    print_table(rows)


def main(tiny):
    lattice = wide_lattice(tiny)
    steps, precision, replicates = (1, 0.05, 1) if tiny else (3, 0.002, 20)
    exact = exact_values(lattice, steps)
    report([replicate(lattice, steps, precision, exact, seed) for seed in range(100, 100 + replicates)])
