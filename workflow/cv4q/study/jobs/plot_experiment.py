"""Draws one experiment's figures."""

from cv4q.study.figures.circuit import circuit_figure
from cv4q.study.figures.gains import daf_figure, instances_figure
from cv4q.study.figures.spirals import spirals_figure
from cv4q.study.figures.style import save
from cv4q.study.jobs.job import Job
from cv4q.study.settings import Plotting
from cv4q.study.tasks import estimates


def run(job: Job[Plotting]) -> None:
    table = estimates(job.read_each("series"), job.settings)
    save(job, "daf", daf_figure(table))
    save(job, "instances", instances_figure(table, job.settings.precision))
    save(job, "spirals", spirals_figure(table))
    circuit = circuit_figure(job.settings)
    save(job, "circuit", circuit, bbox_inches=circuit.get_tightbbox().padded(0.1))  # "tight" would draw twice
