"""The coverage of raw values, of a connected correlator, and of batches extended to four times their size.

A raw value is the one without PEC. A departed device has noise that differs at random from the model.
"""

import numpy as np

import cv4q
from benchmarks.measuring import coverage, print_table, rms
from support import departing_devices as devices

LABELS = ["Z2 Z3", "Z2", "Z3"]
SHOTS = 64


def ising_case(qubits, steps):
    circuit = cv4q.ising(qubits, steps, h=0.4, J=0.8)
    pec = cv4q.PEC(circuit, cv4q.Noise.uniform(2e-3, 1e-3))
    return devices.Case(circuit, pec, dict.fromkeys(LABELS, 1 / 3))


def coverage_cells(z_scores):
    """Summarise true errors that are given in units of their error bars."""
    return {"covered": f"{coverage(z_scores, 1):.3f}", "true error / bar": f"{rms(z_scores):.3f}"}


def rehearse(case, batch, has_departed, rng):
    if has_departed:
        return batch.simulate(devices.as_noise(devices.departed(case.pec, rng)), seed=rng, **devices.SPAM)
    return batch.simulate(readout=devices.SPAM["readout"], seed=rng)


def replicate_estimates(case, instances, checks, method, replicates):
    """Return each replicate's estimate of `LABELS` and their mean. With checks, the device has departed."""
    estimates = []
    for seed in range(replicates):
        rng = np.random.default_rng(seed)
        batch = cv4q.Batch(case.pec, [*LABELS, case.observable], instances, SHOTS, rng, checks=checks)
        estimates.append(batch.estimate(rehearse(case, batch, checks > 0, rng), method))
    return estimates


def raw_rows(case, estimates):
    noisy = devices.noisy_values(case, devices.scaled(case.pec, 1), LABELS)
    z_scores = np.array([(each.raw - [*noisy, noisy.mean()]) / each.raw_stderr for each in estimates])
    yield {"value": "raw, each term"} | coverage_cells(z_scores[:, :-1])
    yield {"value": "raw, their mean"} | coverage_cells(z_scores[:, -1])


def correlator_row(name, case, estimates):
    _, exact_terms = case.exact()
    both, first, second = exact_terms.values()
    values, bars = np.transpose([devices.connected(estimate) for estimate in estimates])
    return {"value": f"connected, {name}"} | coverage_cells((values - (both - first * second)) / bars)


def value_rows(case, instances, replicates):
    for method in ("surrogate", "cv2"):
        estimates = replicate_estimates(case, instances, 0, method, replicates)
        if method == "surrogate":  # the raw values are the same for every method
            yield from raw_rows(case, estimates)
        yield correlator_row(method, case, estimates)
    for method in ("surrogate", "lightcone"):
        estimates = replicate_estimates(case, instances, instances // 4, method, replicates)
        yield correlator_row(f"{method}, checks on a departed device", case, estimates)


def extension_row(case, instances, checks, has_departed, replicates):
    """Extend batches on one device, so that what the checks cannot see of it is the same in both rounds."""
    exact, _ = case.exact()
    bar_ratios, z_scores, alarms = [], [], 0
    for seed in range(replicates):
        rng = np.random.default_rng(seed)
        batch = cv4q.Batch(
            case.pec, case.observable, instances, SHOTS, rng, checks=checks, job_shots=400 * SHOTS
        )
        first_jobs = list(batch.jobs)
        batch.extend(3 * instances, rng)
        rehearsal = rehearse(case, batch, has_departed, rng)
        estimate, warnings = devices.with_warnings(batch.estimate, rehearsal)
        bar_ratios.append(estimate.stderr / batch.estimate(rehearsal, jobs=first_jobs).stderr)
        z_scores.append((estimate.value - exact) / estimate.stderr)
        if any("jobs disagree" in warning for warning in warnings):
            alarms += 1
    return {
        "checks": checks,
        "departed": has_departed,
        "bar after / before": f"{np.mean(bar_ratios):.3f}",
        **coverage_cells(z_scores),
        "false alarms": alarms,
    }


def main(tiny):
    if tiny:
        case, instances, replicates, extensions = ising_case(4, 1), 120, 1, 1
    else:
        case, instances, replicates, extensions = ising_case(6, 3), 500, 1000, 500
    print_table(value_rows(case, instances, replicates))
    setups = [(0, False), (instances // 4, False), (instances // 4, True)]
    print_table(
        extension_row(case, instances, checks, has_departed, extensions) for checks, has_departed in setups
    )
