"""The correction by checks on the wide kicked Ising circuit, on a device whose noise is not the model's.

CV4Q_LEARNED_NOISE and CV4Q_DEVICE_NOISE may name two NoiseLearner files of the same layers, as the model and
the device. Without the second, the model is made up and the device departs from it at random.
"""

import os
from collections import Counter
from itertools import chain

import numpy as np

import cv4q
from benchmarks.cases import made_up_lattice, wide_lattice
from benchmarks.internals import exact_z_values
from benchmarks.measuring import print_table
from support import departing_devices as devices

SHOTS = 64
LOST_SIGNAL = 0.25  # a term is lost if the device leaves less than this share of the model's value
PILOT_RUNS = 3  # the terms that are lost in any of these first runs are left out of all


def model_and_device(steps, tiny=False):
    """Return the qubits in use, the PEC of the model, and the device's noise."""
    device_file = os.environ.get("CV4Q_DEVICE_NOISE")
    if device_file and not tiny:
        lattice = wide_lattice()
        if not lattice.noise_file:
            raise ValueError("CV4Q_DEVICE_NOISE needs the model's file as CV4Q_LEARNED_NOISE.")
        return lattice.qubits, lattice.pec(steps), cv4q.read_noise(device_file)
    lattice = made_up_lattice(tiny)
    pec = lattice.pec(steps)
    return lattice.qubits, pec, devices.as_noise(devices.departed(pec, np.random.default_rng(0), triples=0))


def rows(steps, qubits, pec, device, replicates, instances, checks):
    labels = [f"Z{qubit}" for qubit in qubits]
    exact = dict(zip(labels, exact_z_values(pec, qubits), strict=True))

    def rehearse(seed):
        batch = cv4q.Batch(pec, dict.fromkeys(labels, 1.0), instances, SHOTS, seed, checks=checks)
        rehearsal = batch.simulate(device, seed=seed)
        lost = [term.pauli for term in batch.estimate(rehearsal).terms if term.signal < LOST_SIGNAL]
        return batch, rehearsal, lost

    pilots = [rehearse(seed) for seed in range(PILOT_RUNS)]
    kept = sorted(set(labels).difference(*(lost for _, _, lost in pilots)))
    mean_z = dict.fromkeys(kept, 1 / len(kept))
    losses, estimates = Counter(), {False: [], True: []}
    for batch, rehearsal, lost in chain(pilots, map(rehearse, range(PILOT_RUNS, replicates))):
        losses.update(lost)
        for correct in estimates:
            estimates[correct].append(batch.estimate(rehearsal, observables=mean_z, correct=correct))
    print(f"Lost at {steps} steps, in so many of {replicates} runs: {dict(losses)}\n", flush=True)

    exact_mean = np.mean([exact[label] for label in kept])
    for correct in estimates:
        mean, terms = devices.scores(estimates[correct], exact_mean, exact)
        yield {
            "steps": steps,
            "corrected": correct,
            "mean: bias": f"{mean.bias:.4f}",
            "true error": f"{mean.error:.4f}",
            "bar": f"{mean.bar:.4f}",
            "covered": f"{mean.covered:.4f}",
            "qubits: true error": f"{terms.error:.4f}",
            "their bar": f"{terms.bar:.4f}",
            "qubits covered": f"{terms.covered:.4f}",
        }


def main(tiny):
    replicates_by_steps = {1: PILOT_RUNS} if tiny else {3: 100, 4: 40}
    instances, checks = (60, 40) if tiny else (1000, 250)
    table = []
    for steps, replicates in replicates_by_steps.items():
        table += rows(steps, *model_and_device(steps, tiny), replicates, instances, checks)
    print_table(table)
