"""Draws the figures from the replicates."""

from cv4q.study.figures.calibration import budget_figure, calibration_figure
from cv4q.study.figures.style import save
from cv4q.study.jobs.job import Job


def run(job: Job) -> None:
    table = next(job.read("calibration"))
    save(job, "calibration", calibration_figure(table, job.settings))
    save(job, "budget", budget_figure(table, job.settings))
