"""Draws one experiment's figures."""

from cv4q.quantum.encoding import decode_circuit
from cv4q.study.figures.circuit import circuit_figure
from cv4q.study.figures.costs import instances_figure, seconds_figure
from cv4q.study.figures.gains import daf_figure
from cv4q.study.figures.spirals import spirals_figure
from cv4q.study.figures.terms import map_figure
from cv4q.study.figures.values import values_figure
from cv4q.study.jobs.job import Job
from cv4q.study.jobs.saving_figures import save
from cv4q.study.settings import Plotting
from cv4q.study.tables.estimates import estimates, terms


def run(job: Job[Plotting]) -> None:
    settings, series = job.settings, list(job.read_each("series"))
    table = estimates(series, settings)
    save(job, "values", values_figure(table))
    save(job, "seconds", seconds_figure(table, settings.precision))
    save(job, "map", map_figure(table, terms(series), decode_circuit(settings.circuit, 1)))
    save(job, "daf", daf_figure(table))
    save(job, "instances", instances_figure(table, settings.precision))
    save(job, "spirals", spirals_figure(table))
    save(job, "circuit", circuit_figure(settings))
