"""Evaluates one CV set on an experiment's instances."""

import numpy as np

from cv4q.statistics.sample import Sample
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Controlling


def run(job: Job[Controlling]) -> None:
    settings = job.settings
    sets = []
    for n_trot, instances in zip(settings.depths, job.read("instances", "k"), strict=True):
        qpd = settings.noisy_circuit(n_trot).qpd
        sample = Sample(qpd, instances["k"], settings.stream("controls", n_trot))
        sets.append(sample.controls(settings.control_set))

    ranks = [len(controls.weight_covariance) for controls in sets]
    log.info("Independent controls in %s at each n_trot: %s.", settings.control_set, ranks)
    # Measured batches may differ in size.
    values = np.zeros((len(sets), max(len(controls.values) for controls in sets), max(ranks)))
    covariances = np.zeros((len(sets), max(ranks)))
    for row, (controls, rank) in enumerate(zip(sets, ranks, strict=True)):
        values[row, : len(controls.values), :rank] = controls.values
        covariances[row, :rank] = controls.weight_covariance
    job.write(
        "controls",
        {
            "n_trot": ("n_trot", settings.depths),
            "instance": ("instance", np.arange(values.shape[1])),
            "control": ("control", np.arange(max(ranks))),
            "rank": ("n_trot", ranks),
            "value": ("n_trot instance control", values),
            "weight_covariance": ("n_trot control", covariances),
        },
    )
