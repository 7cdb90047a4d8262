"""Copies a measured batch's shots in one basis, with the twirl undone, to where simulated ones would be."""

from cv4q.study.device_batches import measured_run, read_unchanged
from cv4q.study.jobs.job import Job
from cv4q.study.settings import Unpacking


def run(job: Job[Unpacking]) -> None:
    record = read_unchanged(job.files["batch"][0], job.settings.batch)
    job.write("shots", measured_run(record, job.settings.letters).variables())
