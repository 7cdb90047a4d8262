"""Follows a plan with checks, by rehearsals."""

import warnings

import numpy as np

import cv4q
from cv4q.public import inner
from cv4q.quantum.engines.device import with_rate_spread
from cv4q.quantum.planning.check_trials import PREPARATION, SPREAD


def rehearsed_plan(pec, observable, plan, options, count, rng):
    """Return `count` values and their error bars, each from a new batch on a device such as plans expect."""
    noisy_circuit, estimates = inner(pec), []
    for _ in range(count):
        sizes = {"calibration": plan.calibration, "checks": plan.checks}
        batch = cv4q.Batch(pec, observable, plan.instances, plan.shots, rng, **sizes)
        channels = with_rate_spread(noisy_circuit.channels, noisy_circuit.circuit.types, SPREAD, rng)
        noise = cv4q.Noise(channels, "after" if channels[0].after else "before")
        rehearsal = batch.simulate(noise, options.get("readout"), PREPARATION, rng)
        with warnings.catch_warnings(action="ignore", category=cv4q.ReliabilityWarning):
            estimate = batch.estimate(rehearsal, plan.method, options.get("terms", 256))
        estimates.append((estimate.value, estimate.stderr))
    return np.transpose(estimates)
