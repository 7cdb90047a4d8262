"""Draws the figures from the replicates."""

from cv4q.study.figures.calibration import budget_figure, calibration_figure
from cv4q.study.jobs.gathering import read_datasets
from cv4q.study.jobs.job import Job
from cv4q.study.jobs.saving_figures import save
from cv4q.study.settings import Judging


def run(job: Job[Judging]) -> None:
    (calibration,) = read_datasets(job, "calibration")
    save(job, "calibration", calibration_figure(calibration))
    save(job, "budget", budget_figure(calibration))
