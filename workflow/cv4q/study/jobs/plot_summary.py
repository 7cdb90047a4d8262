"""Draws the figures over all tasks."""

from cv4q.study.figures.overview import residuals_figure, table_figure
from cv4q.study.jobs.gathering import read_datasets
from cv4q.study.jobs.job import Job
from cv4q.study.jobs.saving_figures import save
from cv4q.study.settings import Summarizing
from cv4q.study.tables import summary


def run(job: Job[Summarizing]) -> None:
    (estimates,) = read_datasets(job, "estimates")
    save(job, "percentiles", table_figure(summary.gains(estimates, job.settings.published)))
    save(job, "residuals", residuals_figure(estimates))
