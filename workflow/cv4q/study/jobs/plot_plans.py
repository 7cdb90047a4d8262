"""Draws the planned device time."""

from cv4q.study.figures.costs import plan_figure
from cv4q.study.jobs.gathering import read_datasets
from cv4q.study.jobs.job import Job
from cv4q.study.jobs.saving_figures import save
from cv4q.study.settings import Summarizing
from cv4q.study.tables.plans import gather_plans


def run(job: Job[Summarizing]) -> None:
    save(job, "plan", plan_figure(gather_plans(read_datasets(job, "plans")), job.settings.precision))
