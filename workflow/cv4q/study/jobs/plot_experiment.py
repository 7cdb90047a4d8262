"""The job that draws one experiment's figures, over all points of its sweep."""

from cv4q.quantum.encoding import decode_circuit
from cv4q.study.figures.circuit import circuit_figure
from cv4q.study.figures.costs import instances_figure, seconds_figure
from cv4q.study.figures.extrapolation import extrapolation_figure
from cv4q.study.figures.gains import daf_figure
from cv4q.study.figures.maps import departures_figure, map_figure
from cv4q.study.figures.profiles import profile_figure
from cv4q.study.figures.spirals import spirals_figure
from cv4q.study.figures.values import values_figure
from cv4q.study.jobs.gathering import read_datasets, write_figures, write_layouts
from cv4q.study.jobs.job import Job
from cv4q.study.settings import Plotting
from cv4q.study.tables.estimates import (
    gather_amplified,
    gather_departures,
    gather_estimates,
    gather_surrogate_curves,
    gather_terms,
)
from cv4q.study.tables.sweeps import as_curves


def run(job: Job[Plotting]) -> None:
    settings = job.settings
    files = list(read_datasets(job, "series"))
    experiment = as_curves(gather_estimates(files, settings))
    terms = gather_terms(files)
    circuit = decode_circuit(settings.circuit, 1)
    figures = {
        "values": values_figure(experiment),
        "extrapolation": extrapolation_figure(
            experiment, gather_amplified(files), gather_surrogate_curves(files)
        ),
        "profile": profile_figure(experiment, terms),
        "seconds": seconds_figure(experiment, settings.precision),
        "map": map_figure(experiment, terms, circuit),
        "departures": departures_figure(experiment, terms, gather_departures(files), circuit),
        "daf": daf_figure(experiment),
        "instances": instances_figure(experiment, settings.precision),
        "spirals": spirals_figure(experiment),
        "circuit": circuit_figure(settings),
    }
    write_figures(job, figures)
    write_layouts(job, figures)
