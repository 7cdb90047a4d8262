"""Draws the planned device time."""

from cv4q.study.figures.plans import plan_figure
from cv4q.study.figures.style import save
from cv4q.study.jobs.job import Job
from cv4q.study.plans import plans
from cv4q.study.settings import Summary


def run(job: Job[Summary]) -> None:
    save(job, "plan", plan_figure(plans(job.read_each("plans")), job.settings.precision))
