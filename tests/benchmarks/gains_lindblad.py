"""Against the plain signed mean, on samples of `PauliLindbladMap.parity_sample_with_history`."""

import numpy as np
from gains_chain import OBSERVABLES, exact_values, outcome_probabilities, sample_layers
from gains_common import coverage, gain, header, row, squared_errors

import cv4q
from cv4q.adapters import lindblad

RUNS, INSTANCES = 400, 200
METHODS = ("cv1", "cv2", "cv4")


def main():
    rng = np.random.default_rng(1)
    header("steps", "γ", "shots", "observable", "exact", *METHODS, "coverage of cv2")
    outcome_values = np.column_stack([o.to_matrix().diagonal().real for o in OBSERVABLES.values()])
    for steps in (3, 8, 13):
        maps, samples = sample_layers(steps, RUNS * INSTANCES, rng)
        qpd, k = lindblad.read(maps, samples)
        probabilities, exact = outcome_probabilities(samples), exact_values(steps)
        cases = [(shots, name) for shots in (1024, 1) for name in enumerate(OBSERVABLES)]
        x = np.hstack([rng.multinomial(shots, probabilities) @ outcome_values / shots for shots in (1024, 1)])
        runs = list(zip(np.split(k, RUNS), np.split(x, RUNS), strict=True))
        estimates = {m: [cv4q.estimate(qpd, *run, m) for run in runs] for m in ("basic", *METHODS)}
        squares = {method: squared_errors(found, np.tile(exact, 2)).T for method, found in estimates.items()}
        for column, (shots, (number, name)) in enumerate(cases):
            gains = [gain(squares["basic"][column], squares[method][column]) for method in METHODS]
            covered = coverage(squares["cv2"][column], [e.variance[column] for e in estimates["cv2"]])
            row(steps, f"{qpd.gamma:.2f}", shots, name, f"{exact[number]:.2f}", *gains, covered)


if __name__ == "__main__":
    main()
