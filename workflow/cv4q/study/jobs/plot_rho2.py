"""Draws the one figure that depends on no result."""

from cv4q.study.figures.theory import rho2_figure
from cv4q.study.jobs.job import Job
from cv4q.study.jobs.saving_figures import save
from cv4q.study.settings import Settings


def run(job: Job[Settings]) -> None:
    save(job, "rho2", rho2_figure())
