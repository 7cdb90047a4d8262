"""Readings of a batch's runs, right and wrong, from a model of a device that needs no simulator."""

import numpy as np
from qiskit import QuantumCircuit

import cv4q
from cv4q.batch.items import ItemRole
from cv4q.public import inner
from cv4q.quantum.shots.bits import unpack

GOOD, BAD, POOR, DEAD, STUCK = (0.01, 0.03), (0.15, 0.4), (0.3, 0.4), (0.5, 0.5), (0.0, 1.0)
# Each qubit's chances that 0 reads as 1 and that 1 reads as 0, by the width.
READOUTS = {
    "good": lambda width: [GOOD] * width,
    "all bad": lambda width: [BAD] * width,
    "all poor": lambda width: [POOR] * width,
    "one dead": lambda width: [DEAD] + [GOOD] * (width - 1),
    "one stuck": lambda width: [STUCK] + [GOOD] * (width - 1),
}


def batch_of(width, jobs, calibration, shots, seed):
    """Each job has 40 instances and so many calibration circuits."""
    pec = cv4q.PEC(QuantumCircuit(width), cv4q.Noise.uniform())
    sizes = {"calibration": calibration * jobs, "job_shots": (40 + calibration) * shots}
    return cv4q.Batch(pec, "Z" * width, 40 * jobs, shots, seed, checks=0, **sizes)


def read(batch, job, readout, rng, *, mean=0.0, drift=0.0):
    """Booleans [run, shot, bit], from instances in which each qubit's Z has this mean.

    With `drift`, each run's error rates have a lognormal factor of that width.
    """
    batch_data, runs = inner(batch), []
    for item in batch_data.jobs[job]:
        shape = item.size, batch_data.shots, len(readout)
        states = rng.random(shape) < (1 - mean) / 2 * (item.role == ItemRole.INSTANCES)
        states ^= unpack(item.flips, len(readout))[:, None]
        errors = np.where(states, *np.transpose(readout)[::-1])
        errors *= np.where(errors < 0.1, rng.lognormal(0, drift, (item.size, 1, len(readout))), 1)
        runs.append(states ^ (rng.random(shape) < errors))
    return np.concatenate(runs)


# From a batch, its job 0's true bits and a generator, to bits that are not that job's.
MISTAKES = {
    "other job": lambda batch, bits, rng: read(batch, 1, [GOOD] * bits.shape[2], rng),
    "shuffled": lambda batch, bits, rng: rng.permutation(bits),
    "reversed": lambda batch, bits, rng: bits[..., ::-1],
    "random": lambda batch, bits, rng: rng.random(bits.shape) < 0.5,
}
