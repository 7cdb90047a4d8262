"""Writes the report: one HTML file that needs nothing else."""

from pathlib import Path

from cv4q.study.jobs.job import Job
from cv4q.study.page.report import page
from cv4q.study.settings import Reporting
from cv4q.study.tables.estimates import Estimates, terms


def run(job: Job[Reporting]) -> None:
    table = Estimates(**next(job.read("estimates")))
    paths = {path.stem: path for path in map(Path, job.files["figures"])}
    paths |= {f"{path.parent.name}/{path.stem}": path for path in map(Path, job.files["experiment_figures"])}
    pngs = {name: path.read_bytes() for name, path in paths.items()}
    job.write_file("page", page(table, terms(job.read_each("series")), pngs, job.settings))
