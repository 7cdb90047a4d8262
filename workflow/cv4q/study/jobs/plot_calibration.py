"""Draws the figures from the replicates."""

from cv4q.study.figures.calibration import budget_figure, calibration_figure
from cv4q.study.jobs.job import Job
from cv4q.study.jobs.saving_figures import save
from cv4q.study.settings import Judging
from cv4q.study.tables.estimates import Calibration


def run(job: Job[Judging]) -> None:
    table = Calibration(**next(job.read("calibration")))
    save(job, "calibration", calibration_figure(table))
    save(job, "budget", budget_figure(table))
