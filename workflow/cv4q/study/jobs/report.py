"""Writes the report: one HTML file that needs nothing else."""

from pathlib import Path

from cv4q.study.jobs.gathering import read_datasets
from cv4q.study.jobs.job import Job
from cv4q.study.page.report import page
from cv4q.study.settings import Reporting
from cv4q.study.tables.estimates import gather_departures, gather_terms


def run(job: Job[Reporting]) -> None:
    (estimates,) = read_datasets(job, "estimates")
    files = list(read_datasets(job, "series"))
    paths = {path.stem: path for path in map(Path, job.files["figures"])}
    paths |= {f"{path.parent.name}/{path.stem}": path for path in map(Path, job.files["experiment_figures"])}
    pngs = {name: path.read_bytes() for name, path in paths.items()}
    job.write_file("page", page(estimates, gather_terms(files), gather_departures(files), pngs, job.settings))
