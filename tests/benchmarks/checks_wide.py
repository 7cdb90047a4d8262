"""Checks on the kicked Ising circuit of over 100 qubits, on a device with other noise than its model's.

CV4Q_LEARNED_NOISE and CV4Q_DEVICE_NOISE may name two NoiseLearner files of the same layers. Otherwise the
model is the made-up noise of the Eagle lattice, and the device departs from it at random.
"""

import os
from collections import Counter
from itertools import chain

import numpy as np
from tabulate import tabulate

import cv4q
from cv4q.public import inner
from cv4q.quantum.engines.native.exact import exact_values
from support import departing_devices as devices
from support import wide_cases


def model_and_device(steps):
    if not (path := os.environ.get("CV4Q_DEVICE_NOISE")):
        layers = wide_cases.eagle_layers()
        pec = cv4q.PEC(wide_cases.kicked_ising(layers, steps), wide_cases.uneven_noise(layers))
        return pec, devices.as_noise(devices.departed(pec, np.random.default_rng(0), triples=0))
    learned = os.environ["CV4Q_LEARNED_NOISE"]
    circuit = wide_cases.kicked_ising(wide_cases.learned_layers(learned), steps)
    return cv4q.PEC(circuit, cv4q.read_noise(learned)), cv4q.read_noise(path)


def rows(steps, replicates):
    """The terms that any of the first three runs finds lost are left out of all."""
    pec, device = model_and_device(steps)
    used = inner(pec).circuit.used
    values = exact_values(inner(pec).program, [((qubit, "Z"),) for qubit in used])
    exact = {f"Z{qubit}": value for qubit, value in zip(used, values, strict=True)}

    def rehearsed(seed):
        batch = cv4q.Batch(pec, dict.fromkeys(exact, 1.0), 1000, 64, seed, checks=250)
        rehearsal = batch.simulate(device, seed=seed)
        return (
            batch,
            rehearsal,
            [term.pauli for term in batch.estimate(rehearsal).terms if term.signal < 0.25],
        )

    firsts, lost, runs = list(map(rehearsed, range(3))), Counter(), {False: [], True: []}
    kept = sorted(set(exact).difference(*(erased for _, _, erased in firsts)))
    others = dict.fromkeys(kept, 1 / len(kept))
    for batch, rehearsal, erased in chain(firsts, map(rehearsed, range(3, replicates))):
        lost.update(erased)
        for correct, found in runs.items():
            found.append(batch.estimate(rehearsal, observables=others, correct=correct))
    print(f"Lost at {steps} steps, in so many of {replicates} runs: {dict(lost)}", flush=True)
    for correct, found in runs.items():
        whole, terms = devices.scores(found, np.mean([exact[label] for label in others]), exact)
        yield steps, correct, *whole, *terms[1:]


def main(replicates=((3, 100), (4, 40))):
    headers = ["steps", "corrected", "mean: bias", "true error", "bar", "covered"]
    headers += ["qubits: true error", "bar", "covered"]
    table = [row for steps, count in replicates for row in rows(steps, count)]
    print(tabulate(table, headers, "github", floatfmt=".4f"))
