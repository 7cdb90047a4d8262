"""What the surrogate's budget does to an extrapolation's error and time."""

from functools import partial

import numpy as np

import cv4q
from benchmarks import deep_circuits
from benchmarks.measuring import coverage, print_table, rms, timed

FIRST_SEED = 200
SHOTS = 32


def main(tiny):
    if tiny:
        families, budgets, instances, qubits = [deep_circuits.echo], [16], 200, 4
    else:
        families, qubits = deep_circuits.TUNED + deep_circuits.HELD_OUT, deep_circuits.QUBITS
        budgets, instances = [128, 1024, 8192, 32768], 10_000
    runs = {budget: [] for budget in budgets}
    for family in families:
        case = deep_circuits.make_case(family, FIRST_SEED, qubits)
        batch = cv4q.Batch(case.pec, case.labels, instances, SHOTS, FIRST_SEED, gains=(1, 2))
        rehearsal = batch.simulate(deep_circuits.as_noise(case.drifted_channels), 0.02, seed=FIRST_SEED)
        for budget in budgets:
            seconds, estimate = timed(partial(batch.estimate, rehearsal, terms=budget))
            errors = estimate.classical - case.truth, estimate.value - case.truth
            runs[budget].append((*errors, estimate.stderr, np.full(len(case.truth), seconds)))
    rows = []
    for budget, results in runs.items():
        classical, errors, bars, seconds = np.concatenate(results, axis=1)
        rows.append(
            {
                "terms": f"{budget:,}",
                "surrogate alone": f"{rms(classical):.3f}",
                "error": f"{rms(errors):.4f}",
                "bar / error": f"{rms(bars) / rms(errors):.2f}",
                "covered": f"{coverage(errors, bars):.2f}",
                "seconds": f"{seconds.mean():.1f}",
            }
        )
    print_table(rows)
