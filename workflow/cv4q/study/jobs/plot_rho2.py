"""The job that draws how much the weight alone gains in theory, the one figure that needs no result."""

from cv4q.study.figures.gains import rho2_figure
from cv4q.study.jobs.gathering import write_figures, write_layouts
from cv4q.study.jobs.job import Job
from cv4q.study.settings import Settings


def run(job: Job[Settings]) -> None:
    figures = {"rho2": rho2_figure()}
    write_figures(job, figures)
    write_layouts(job, figures)
