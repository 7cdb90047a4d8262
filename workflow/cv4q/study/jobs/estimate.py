"""Estimates one observable in one basis, at every n_trot and by every method."""

import warnings
from typing import Any

import numpy as np

from cv4q.files.netcdf import Variables
from cv4q.quantum.observables import Observable, shot_moments
from cv4q.quantum.surrogate.method import Surrogate
from cv4q.statistics.diagnostics import ReliabilityWarning, problems, sample_weights
from cv4q.statistics.products import Whitened
from cv4q.statistics.sample import Sample
from cv4q.study.analysis import analyse, observable, study_methods, weighted_moments
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Controlling, Estimation


def run(job: Job[Estimation]) -> None:
    settings = job.settings
    controls = {Controlling(**made).control_set: data for data, made in job.read_each("controls")}
    rows = []
    for row, (n_trot, instances, shots) in enumerate(
        zip(settings.depths, job.read("instances", "k"), job.read("shots"), strict=True)
    ):
        core = settings.core(n_trot)
        measured = observable(core, settings.basis, settings.terms)
        sets = {name: _whitened(data, row) for name, data in controls.items()}
        sample = Sample(core.qpd, instances["k"], settings.stream("controls", n_trot), sets)
        methods = study_methods(settings, core, [measured])
        with warnings.catch_warnings(record=True, action="always", category=ReliabilityWarning) as caught:
            results = analyse(sample, shots["outcome"], [measured], methods)
        # The whole circuit's trouble, if there is any, is its light cones' too.
        doubts = problems(sample, "each method") or [
            str(w.message).replace("observable 0", "the observable") for w in caught
        ]
        if warning := " ".join(doubts):
            log.warning("Warning at n_trot = %d: %s", n_trot, warning)
        about = {"gamma": core.qpd.gamma, "instances": len(sample.w), "warning": warning}
        whole = sample_weights(sample.qpd)
        weights = [m.weights(sample.qpd)[0] if isinstance(m, Surrogate) else whole for m in methods]
        about["fewest_instances"] = [own.fewest_instances for own in weights]
        rows.append(
            {name: values[0] for name, values in results.items()} | _references(measured, shots) | about
        )

    log.info("Applied %s at %d values of n_trot.", ", ".join(settings.methods), len(rows))
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    variables = {name: ("n_trot" + " method" * (data.ndim == 2), data) for name, data in columns.items()}
    labels: Variables = {"n_trot": ("n_trot", settings.depths), "method": ("method", settings.methods)}
    job.write("series", {**labels, **variables})


def _whitened(data: dict[str, Any], row: int) -> Whitened:
    rank = data["rank"][row]
    return Whitened(data["value"][row, :, :rank], data["weight_covariance"][row, :rank])


def _references(measured: Observable, shots: dict[str, Any]) -> dict[str, float]:
    """The exact value, and the runs without PEC with the variances of their means."""
    values, counts = measured.values(shots["state"]), shots["noiseless_count"]
    noiseless, spread = weighted_moments(values, counts)
    noisy, noisy_spread = shot_moments([measured], shots["noisy_outcome"][None, :])
    return {
        "exact": weighted_moments(values, shots["exact_probability"])[0],
        "noiseless": noiseless,
        "noiseless_variance": spread / (counts.sum() - 1),
        "noisy": noisy.item(),
        "noisy_variance": noisy_spread.item() / len(shots["noisy_outcome"]),
    }
