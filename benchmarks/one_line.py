"""`cv4q.Estimator(device)` without a noise model: its true error, its coverage and its device time.

Each replicate has a device of its own, with Pauli noise, damping, coherent errors, crosstalk and readout
errors. The time is set against the best fixed sizes in hindsight. Those are found on the first devices, by
running batches of several shapes with the noise that the Estimator learned there, and scaling each to the
precision by its error bars. They pay for the same learning, but for one job less.
"""

import itertools

import numpy as np
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp

import cv4q
from benchmarks.measuring import coverage, print_table, rms
from cv4q.public import inner, wrap_in_public
from cv4q.quantum.shot_time import SHOT_SECONDS
from cv4q.store.device_time import JOB_START_SECONDS, run_seconds
from support.estimator_cases import ISING, for_device
from support.rough_devices import RoughDevice

FIRST_SEED = 1000  # lower ones served while the Estimator was written
SHOTS_TRIED, CHECK_SHARES_TRIED = (16, 48, 144), (0.15, 0.4, 1.0)
CALIBRATION_SHARE = 0.06  # like those of the checks, it is of the instances


def full_pubs():
    ansatz = for_device(efficient_su2(3, reps=2, entanglement="linear"))
    angles = np.random.default_rng(1).uniform(-1, 1, ansatz.num_parameters)
    chain = for_device(cv4q.ising(4, 3, h=0.3, J=0.5))
    each_z = [SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], 4) for qubit in range(4)]
    return {
        "ansatz, an energy in two bases": (ansatz.assign_parameters(angles), [ISING], None, 0.015),
        "ansatz, one Pauli": (ansatz.assign_parameters(angles), [SparsePauliOp("IZZ")], None, 0.01),
        "three Ising steps, each Z": (chain, each_z, None, 0.015),
        "three Ising steps, the mean Z": (chain, [sum(each_z) / 4], None, 0.005),
    }


def fixed_seconds(batch, pub, device, seed):
    """Return the seconds that a batch of each shape would need, as a trial of about the right size shows."""
    _, observables, _, precision = pub
    batch_data = inner(batch)
    pec, bases = wrap_in_public(cv4q.PEC, batch_data.noisy_circuit), len(batch_data.bases)
    seconds = []
    for shots, check_share in itertools.product(SHOTS_TRIED, CHECK_SHARES_TRIED):
        run = run_seconds(shots, SHOT_SECONDS)
        instances = batch_data.seconds / run / (bases * (1 + check_share) + CALIBRATION_SHARE)
        checks, calibration = (
            max(round(share * instances), 30) for share in (check_share, CALIBRATION_SHARE)
        )
        trial = cv4q.Batch(
            pec, observables, max(round(instances), 30), shots, seed, checks=checks, calibration=calibration
        )
        bars = trial.estimate(device.run(trial.sampler_pubs()).result()).stderr
        seconds.append(inner(trial).seconds * (np.max(bars) / precision) ** 2)
    return seconds


def replicate(pub, seed, with_hindsight):
    circuit, observables, _, _ = pub
    exact = StatevectorEstimator().run([(circuit, observables)]).result()[0].data.evs
    device = RoughDevice(circuit.num_qubits, seed)
    result = cv4q.Estimator(device, seed=seed).run([pub]).result()
    data, (batch,) = result[0].data, result[0].metadata["batches"]
    learning = result.metadata["learning_seconds"]
    return {
        "errors": data.evs - exact,
        "bars": data.stds,
        "learning": learning,
        "seconds": learning + result[0].metadata["seconds"] + JOB_START_SECONDS * len(batch.jobs),
        "jobs": 1 + len(batch.jobs),
        "fixed": fixed_seconds(batch, pub, device, seed) if with_hindsight else None,
    }


def row(name, precision, runs):
    errors, bars = (np.array([run[key] for run in runs]) for key in ("errors", "bars"))
    compared = [run for run in runs if run["fixed"]]
    best_shape = np.mean([run["fixed"] for run in compared], axis=0).argmin()
    hindsight = sum(run["learning"] + JOB_START_SECONDS + run["fixed"][best_shape] for run in compared)
    return {
        "case": name,
        "runs": len(runs),
        "worst true error / precision": f"{rms(errors, axis=0).max() / precision:.2f}",
        "bar": f"{rms(bars, axis=0).max() / precision:.2f}",
        "covered": f"{coverage(errors, bars):.3f}",
        "seconds": f"{np.mean([run['seconds'] for run in runs]):.0f}",
        "learning": f"{np.mean([run['learning'] for run in runs]):.0f}",
        "most jobs": max(run["jobs"] for run in runs),
        "time / hindsight": f"{sum(run['seconds'] for run in compared) / hindsight:.2f}",
    }


def main(tiny):
    if tiny:
        pubs = {"one Ising step": (for_device(cv4q.ising(2, 1)), [SparsePauliOp("IZ")], None, 0.2)}
        replicates, compared = 1, 1
    else:
        pubs, replicates, compared = full_pubs(), 50, 3
    rows = []
    for number, (name, pub) in enumerate(pubs.items()):
        first_seed = FIRST_SEED + number * replicates
        runs = [replicate(pub, first_seed + place, place < compared) for place in range(replicates)]
        rows.append(row(name, pub[3], runs))
    print_table(rows)
