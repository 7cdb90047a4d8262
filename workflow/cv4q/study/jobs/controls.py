"""The job that evaluates one of the paper's sets of control variates on an experiment's instances.

All of the experiment's observables then share the values.
"""

import numpy as np

from cv4q.statistics.sample import Sample
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Controlling


def run(job: Job[Controlling]) -> None:
    settings = job.settings
    by_depth = []
    for n_trot, instances in zip(settings.depths, job.read("instances", "k"), strict=True):
        qpd = settings.noisy_circuit(n_trot).qpd
        sample = Sample(qpd, instances["k"], settings.stream("controls", n_trot))
        by_depth.append(sample.controls(settings.control_set))

    ranks = [len(controls.weight_covariance) for controls in by_depth]
    log.info("Independent controls in %s at each n_trot: %s.", settings.control_set, ranks)
    # The depths differ in rank, and a device's batches may differ in size, so zeros pad the arrays.
    values = np.zeros((len(by_depth), max(len(controls.values) for controls in by_depth), max(ranks)))
    covariances = np.zeros((len(by_depth), max(ranks)))
    for row, (controls, rank) in enumerate(zip(by_depth, ranks, strict=True)):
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
