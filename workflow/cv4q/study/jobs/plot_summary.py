"""Draws the figures over all tasks."""

from cv4q.study.figures.overview import residuals_figure, table_figure
from cv4q.study.jobs.job import Job
from cv4q.study.jobs.saving_figures import save
from cv4q.study.settings import Summarizing
from cv4q.study.tables import summary
from cv4q.study.tables.estimates import Estimates


def run(job: Job[Summarizing]) -> None:
    table = Estimates(**next(job.read("estimates")))
    header, sections = summary.readable(table, job.settings.published)
    save(job, "percentiles", table_figure(header, sections, summary.heading(table)))
    save(job, "residuals", residuals_figure(table))
