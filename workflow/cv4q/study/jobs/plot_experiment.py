"""Draws one experiment's figures."""

from cv4q.quantum.encoding import decode_circuit
from cv4q.study.figures.circuit import circuit_figure
from cv4q.study.figures.costs import instances_figure, seconds_figure
from cv4q.study.figures.departures import departures_figure
from cv4q.study.figures.gains import daf_figure
from cv4q.study.figures.profiles import profile_figure
from cv4q.study.figures.spirals import spirals_figure
from cv4q.study.figures.terms import map_figure
from cv4q.study.figures.values import values_figure
from cv4q.study.jobs.gathering import read_datasets
from cv4q.study.jobs.job import Job
from cv4q.study.jobs.saving_figures import save
from cv4q.study.settings import Plotting
from cv4q.study.tables.estimates import gather_departures, gather_estimates, gather_terms
from cv4q.study.tables.sweeps import as_curves


def run(job: Job[Plotting]) -> None:
    settings, files = job.settings, list(read_datasets(job, "series"))
    experiment, terms = as_curves(gather_estimates(files, settings)), gather_terms(files)
    circuit = decode_circuit(settings.circuit, 1)
    save(job, "values", values_figure(experiment))
    save(job, "profile", profile_figure(experiment, terms))
    save(job, "seconds", seconds_figure(experiment, settings.precision))
    save(job, "map", map_figure(experiment, terms, circuit))
    save(job, "departures", departures_figure(experiment, terms, gather_departures(files), circuit))
    save(job, "daf", daf_figure(experiment))
    save(job, "instances", instances_figure(experiment, settings.precision))
    save(job, "spirals", spirals_figure(experiment))
    save(job, "circuit", circuit_figure(settings))
