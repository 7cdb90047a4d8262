"""The job that gathers the plans of all observables into tables for programs, and a page for people."""

from cv4q.study.jobs.gathering import read_datasets, write_csv_table, write_table
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Summarizing
from cv4q.study.tables.plans import COLUMNS, COUNTS, gather_plans, plan_page
from cv4q.study.tables.tasks import AXES
from cv4q.study.tables.text import as_markdown


def run(job: Job[Summarizing]) -> None:
    plans = gather_plans(read_datasets(job, "plans"))
    log.info("Gathered %d tasks × %d methods.", *plans.seconds.shape)
    write_table(job, "plan", plans)
    columns = [*COLUMNS, "extrapolation_stderr"] if "extrapolation_stderr" in plans else COLUMNS
    write_csv_table(job, "plan_csv", plans, AXES, columns, COUNTS)
    job.write_file("plan_md", as_markdown(plan_page(plans, job.settings)))
