"""The job that writes the report: one HTML file that needs nothing else."""

import json
from pathlib import Path

from cv4q.study.jobs.gathering import read_datasets
from cv4q.study.jobs.job import Job
from cv4q.study.page.report import FigureImage, report_html
from cv4q.study.settings import Reporting
from cv4q.study.tables.estimates import gather_departures, gather_terms


def run(job: Job[Reporting]) -> None:
    (estimates,) = read_datasets(job, "estimates")
    files = list(read_datasets(job, "series"))
    terms, departures = gather_terms(files), gather_departures(files)
    job.write_file("page", report_html(estimates, terms, departures, _read_figures(job), job.settings))


def _read_figures(job: Job[Reporting]) -> dict[str, FigureImage]:
    """Return the figures by their paths under figures/, with no suffix."""
    layouts = {}  # by the path of the PNG file
    for path in map(Path, job.files["layouts"]):
        for name, layout in json.loads(path.read_text("utf-8")).items():
            layouts[path.with_name(f"{name}.png")] = layout
    paths = {path.stem: path for path in map(Path, job.files["figures"])}
    for path in map(Path, job.files["experiment_figures"]):
        paths[f"{path.parent.name}/{path.stem}"] = path
    return {name: FigureImage(path.read_bytes(), **layouts[path]) for name, path in paths.items()}
