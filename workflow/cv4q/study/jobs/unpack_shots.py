"""Copies one basis's shots of a device's batch, with the twirl undone, into a simulation's kind of file."""

from cv4q.study.device_batches import read_unchanged, serving_basis
from cv4q.study.jobs.job import Job
from cv4q.study.settings import Unpacking
from cv4q.study.shots_file import shot_variables


def run(job: Job[Unpacking]) -> None:
    batch_data = read_unchanged(job.files["batch"][0], job.settings.batch)
    basis = serving_basis(batch_data, job.settings.letters)
    if basis is None:
        raise ValueError(f"{job.files['batch'][0]} does not measure basis {job.settings.basis}.")
    job.write("shots", shot_variables(batch_data.measurements([basis])))
