"""Over replicates: raw values, a connected correlator, and batches extended to four times their size."""

import numpy as np
from tabulate import tabulate

import cv4q
from support import departing_devices as devices

CIRCUIT, LABELS = cv4q.ising(6, 3, h=0.4, J=0.8), ["Z2 Z3", "Z2", "Z3"]
CASE = devices.Case(CIRCUIT, cv4q.PEC(CIRCUIT, cv4q.Noise.uniform(2e-3, 1e-3)), dict.fromkeys(LABELS, 1 / 3))


def covered(misses):
    return np.mean(np.abs(misses) < 1.96), np.sqrt(np.mean(np.square(misses)))


def rehearsed(batch, has_departed, rng):
    if not has_departed:
        return batch.simulate(readout=devices.SPAM["readout"], seed=rng)
    return batch.simulate(devices.as_noise(devices.departed(CASE.pec, rng)), seed=rng, **devices.SPAM)


def raw_and_connected(replicates):
    noisy, (both, first, second) = (
        devices.noisy_values(CASE, devices.scaled(CASE.pec, 1), LABELS),
        CASE.exact()[1].values(),
    )
    for checks, method in ((0, "surrogate"), (0, "cv2"), (125, "surrogate"), (125, "lightcone")):
        of_terms, of_sum, of_correlator = [], [], []
        for seed in range(replicates):
            batch = cv4q.Batch(
                CASE.pec,
                [*LABELS, CASE.observable],
                500,
                64,
                rng := np.random.default_rng(seed),
                checks=checks,
            )
            found = batch.estimate(rehearsed(batch, checks > 0, rng), method)
            of_terms.append((found.raw[:3] - noisy) / found.raw_stderr[:3])
            of_sum.append((found.raw[3] - noisy.mean()) / found.raw_stderr[3])
            value, error = devices.connected(found)
            of_correlator.append((value - (both - first * second)) / error)
        if (checks, method) == (0, "surrogate"):
            yield "raw, each term", *covered(of_terms)
            yield "raw, their mean", *covered(of_sum)
        yield f"connected, {method}{', checks on a departed device' * (checks > 0)}", *covered(of_correlator)


def extended(checks, has_departed, replicates):
    """One device serves all rounds, so what the checks cannot see of it is the same in each."""
    ratios, misses, alarms = [], [], 0
    for seed in range(replicates):
        rng = np.random.default_rng(seed)
        batch = cv4q.Batch(CASE.pec, CASE.observable, 500, 64, rng, checks=checks, job_shots=400 * 64)
        first = list(batch.jobs)
        batch.extend(1500, rng)
        rehearsal = rehearsed(batch, has_departed, rng)
        found, warnings = devices.with_warnings(batch.estimate, rehearsal)
        ratios.append(found.stderr / batch.estimate(rehearsal, jobs=first).stderr)
        misses.append((found.value - CASE.exact()[0]) / found.stderr)
        alarms += any("jobs disagree" in warning for warning in warnings)
    return checks, has_departed, np.mean(ratios), *covered(misses), alarms


def main(replicates=1000):
    print(
        tabulate(
            raw_and_connected(replicates), ["", "covered", "true error / bar"], "github", floatfmt=".3f"
        ),
        "\n",
    )
    rows = [extended(*setup, replicates // 2) for setup in ((0, False), (125, False), (125, True))]
    headers = ["checks", "departed", "bar after / before", "covered", "true error / bar", "false alarms"]
    print(tabulate(rows, headers, "github", floatfmt=".3f"))
