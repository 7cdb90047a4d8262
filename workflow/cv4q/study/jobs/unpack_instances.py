"""Copies the instances of a device's batch into the file that the `sample` job would write."""

import numpy as np

from cv4q.study.device_batches import read_unchanged
from cv4q.study.jobs.job import Job
from cv4q.study.jobs.sample import write_instances
from cv4q.study.settings import Sampling


def run(job: Job[Sampling]) -> None:
    settings = job.settings
    batch_data = read_unchanged(job.files["batch"][0], settings.batches[str(settings.n_trot)]["digest"])
    gains = np.take(batch_data.gains.values, batch_data.gain_numbers) if batch_data.gains else None
    write_instances(job, batch_data.noisy_circuit, np.asarray(batch_data.k), gains)
