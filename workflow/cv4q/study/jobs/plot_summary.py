"""Draws the figures over all tasks."""

from cv4q.study import percentiles
from cv4q.study.figures.overview import residuals_figure, table_figure
from cv4q.study.figures.style import save
from cv4q.study.jobs.job import Job
from cv4q.study.settings import Summary
from cv4q.study.tasks import Estimates


def run(job: Job[Summary]) -> None:
    table = Estimates(**next(job.read("estimates")))
    header, sections = percentiles.readable(table, job.settings.published)
    save(job, "percentiles", table_figure(header, sections, percentiles.heading(table)))
    save(job, "residuals", residuals_figure(table))
