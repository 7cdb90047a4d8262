"""The job that draws the planned device time."""

from cv4q.study.figures.costs import plan_figure
from cv4q.study.jobs.gathering import read_datasets, write_figures
from cv4q.study.jobs.job import Job
from cv4q.study.settings import Summarizing
from cv4q.study.tables.plans import gather_plans


def run(job: Job[Summarizing]) -> None:
    plans = gather_plans(read_datasets(job, "plans"))
    write_figures(job, {"plan": plan_figure(plans, job.settings.precision)})
