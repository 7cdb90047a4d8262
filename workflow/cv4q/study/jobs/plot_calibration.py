"""The job that draws the figures of the target `calibrate`, which repeats the study many times."""

from cv4q.study.figures.calibration import budget_figure, calibration_figure
from cv4q.study.jobs.gathering import read_datasets, write_figures
from cv4q.study.jobs.job import Job
from cv4q.study.settings import Judging


def run(job: Job[Judging]) -> None:
    (calibration,) = read_datasets(job, "calibration")
    write_figures(job, {"calibration": calibration_figure(calibration), "budget": budget_figure(calibration)})
