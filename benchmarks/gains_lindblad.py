"""The gain over the plain signed mean, on samples of `PauliLindbladMap.parity_sample_with_history`."""

import itertools

import numpy as np

import cv4q
from benchmarks.gains import OBSERVABLES, exact_chain_values, gain_cell, outcome_probabilities, sample_layers
from benchmarks.measuring import coverage, errors_and_bars, print_table
from cv4q.adapters import lindblad

INSTANCES, SHOTS = 200, (1024, 1)
METHODS = ("cv1", "cv2", "cv4")


def rows(steps, replicates, rng):
    inverses, samples = sample_layers(steps, replicates * INSTANCES, rng)
    qpd, k = lindblad.read(inverses, samples)
    probabilities = outcome_probabilities(samples)
    outcome_values = np.column_stack([each.to_matrix().diagonal().real for each in OBSERVABLES.values()])
    # x has a column for each number of shots and each observable.
    x = np.hstack([rng.multinomial(shots, probabilities) @ outcome_values / shots for shots in SHOTS])
    exact = np.tile(exact_chain_values(steps), len(SHOTS))
    runs = list(zip(np.split(k, replicates), np.split(x, replicates), strict=True))
    errors, bars = {}, {}
    for method in ("basic", *METHODS):
        estimates = [cv4q.estimate(qpd, *run, method) for run in runs]
        errors[method], bars[method] = errors_and_bars(estimates, exact)
    for column, (shots, name) in enumerate(itertools.product(SHOTS, OBSERVABLES)):
        squares = {method: errors[method][:, column] ** 2 for method in errors}
        yield {
            "steps": steps,
            "γ": f"{qpd.gamma:.2f}",
            "shots": shots,
            "observable": name,
            "exact": f"{exact[column]:.2f}",
            **{method: gain_cell(squares["basic"], squares[method]) for method in METHODS},
            "coverage of cv2": f"{coverage(errors['cv2'][:, column], bars['cv2'][:, column]):.2f}",
        }


def main(tiny):
    depths, replicates = ([1], 2) if tiny else ([3, 8, 13], 400)
    rng = np.random.default_rng(1)
    print_table(row for steps in depths for row in rows(steps, replicates, rng))
