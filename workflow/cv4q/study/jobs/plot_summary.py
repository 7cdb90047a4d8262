"""Draws the figures over all tasks."""

from cv4q.study import percentiles
from cv4q.study.figures.overview import residuals_figure, table_figure
from cv4q.study.figures.style import save
from cv4q.study.jobs.job import Job


def run(job: Job) -> None:
    table = next(job.read("estimates"))
    summary = percentiles.by_method(table["method"], table["daf"], table["ceiling_daf"])
    heading = f"Percentiles of the claimed DAF (and SORP) over {len(table['exact'])} tasks"
    save(job, "percentiles", table_figure(*percentiles.readable(summary, job.settings), heading))
    save(job, "residuals", residuals_figure(table, job.settings))
