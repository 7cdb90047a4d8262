"""The job that draws the figures over all of a study's tasks."""

from cv4q.study.figures.calibration import residuals_figure
from cv4q.study.figures.gains import percentiles_figure
from cv4q.study.jobs.gathering import read_datasets, write_figures, write_layouts
from cv4q.study.jobs.job import Job
from cv4q.study.settings import Summarizing
from cv4q.study.tables.summary import gains_table, why_no_daf


def run(job: Job[Summarizing]) -> None:
    (estimates,) = read_datasets(job, "estimates")
    figures = {
        "percentiles": percentiles_figure(
            gains_table(estimates, job.settings.published), why_no_daf(estimates)
        ),
        "residuals": residuals_figure(estimates),
    }
    write_figures(job, figures)
    write_layouts(job, figures)
