"""Estimates one observable at every n_trot and by every method."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from cv4q.files.netcdf import Variables
from cv4q.notices import meaning
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.statistics.diagnostics import READOUT_KINDS, WEIGHT_KINDS, Diagnostic, DiagnosticKind
from cv4q.statistics.products import Whitened
from cv4q.statistics.result import Departure, Estimate, terms_by_observable
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import CONE_METHODS, MIN_INSTANCES, sample_weights
from cv4q.study.analysis import Analysis, Task, TermReferences
from cv4q.study.jobs.job import Job, log, stacked
from cv4q.study.profiles import is_profile
from cv4q.study.settings import Controlling, Estimating
from cv4q.study.shots_file import ShotsFile, stored_measurements

_PER_TERM = ("value", "stderr", "gamma", "share", "correction", "correction_stderr", "signal")
_WIDENING = (DiagnosticKind.LOST_TERMS, DiagnosticKind.UNSEEN_TERMS, DiagnosticKind.UNEXPLAINED_CHECKS)


class _Depth(NamedTuple):
    """The series' variables at one n_trot. A list has the axis [method]."""

    value: list[float]
    variance: list[float]
    noise_shift: list[float]
    correction: list[float]
    correction_stderr: list[float]
    uncorrected: list[float]
    uncorrected_variance: list[float]
    basic_value: float
    basic_variance: float
    ceiling_variance: float
    noiseless: float
    noiseless_variance: float
    exact: float
    note: str
    noisy: float
    noisy_variance: float
    shot_noise: list[float]
    fewest_instances: list[float]
    fully_simulated: list[float]  # the share of the terms
    bias_bound: float
    gamma: float
    instances: int
    shots: int
    checks: int  # in each basis
    runs: float  # for each instance, with its share of the calibration and the checks
    is_widened: int  # whether a doubt about the checks has added to the error bars
    warning: str


class _Estimates(NamedTuple):
    """Those at one n_trot, by method."""

    corrected: list[Estimate]
    uncorrected: list[Estimate]
    term_references: TermReferences | None  # if any method gives terms


def run(job: Job[Estimating]) -> None:
    settings = job.settings
    controls = {Controlling(**made).control_set: data for data, made in job.read_each("controls")}
    all_shots, depths, found = job.read("shots"), [], []
    for row, (n_trot, instances) in enumerate(zip(settings.depths, job.read("instances", "k"), strict=True)):
        noisy_circuit, k = settings.noisy_circuit(n_trot), instances["k"]
        sets = {name: _whitened(data, row, len(k)) for name, data in controls.items()}
        sample = Sample(noisy_circuit.qpd, k, settings.stream("controls", n_trot), sets)
        depth, estimates = _estimate(
            settings, noisy_circuit, sample, list(islice(all_shots, len(settings.bases)))
        )
        if batch := settings.batches.get(str(n_trot)):
            depth = depth._replace(note=f"{depth.note} {batch['note']}".strip())
        if depth.warning:
            log.warning("Warning at n_trot = %d: %s", n_trot, depth.warning)
        depths.append(depth)
        found.append(estimates)

    log.info("Applied %s at %d values of n_trot.", ", ".join(settings.methods), len(depths))
    variables = {
        name: ("n_trot" + " method" * (data.ndim == 2), data) for name, data in stacked(depths).items()
    }
    labels: Variables = {"n_trot": ("n_trot", settings.depths), "method": ("method", settings.methods)}
    job.write("series", {**labels, **variables, **_term_variables(found), **_departure_variables(found)})


def _estimate(
    settings: Estimating, noisy_circuit: NoisyCircuit, sample: Sample, files: Sequence[ShotsFile]
) -> tuple[_Depth, _Estimates]:
    task, methods = Task(noisy_circuit, settings.terms, settings.bases), settings.methods
    measured = map(stored_measurements, files, task.bases.values())
    analysis = Analysis(noisy_circuit, sample, [task], dict(zip(task.bases, measured, strict=True)))
    terms = task.observable.varying if isinstance(task.observable, PauliSum) else {}
    # Only the cone methods estimate each term, so a profile gets one of them, for its terms alone.
    has_cones = any(method in CONE_METHODS for method in methods)
    applied = methods + ["lightcone"] * (is_profile(terms) and not has_cones)
    combined_fits = [analysis.combine_rounds(method, settings.surrogate_terms) for method in applied]
    by_cones = next((c for c in combined_fits if c.estimate.method in CONE_METHODS), None)
    found = _Estimates(
        [combined_fit.estimate for combined_fit in combined_fits],
        [
            analysis.uncorrected(combined_fit.estimate, settings.surrogate_terms)
            for combined_fit in combined_fits
        ],
        task.term_references(files, by_cones) if terms and by_cones else None,
    )
    estimates, uncorrected = found.corrected[: len(methods)], found.uncorrected[: len(methods)]
    diagnostics = [combined_fit.diagnostics for combined_fit in combined_fits]
    budgets = {"lightcone": None, "surrogate": settings.surrogate_terms}
    cones = {m: noisy_circuit.cone_sum(task.observable, budgets[m]) for m in methods if m in CONE_METHODS}
    whole = sample_weights(sample.qpd)
    baseline = analysis.baseline(estimates[0], settings.surrogate_terms, is_wide=settings.is_wide)
    # The costs scale the checks with the instances, and their guard asks for as many as that of instances.
    for_checks = math.ceil(MIN_INSTANCES * len(sample.k) / analysis.checks) if analysis.checks else 0
    depth = _Depth(
        value=_each(estimates, "value"),
        variance=_each(estimates, "variance"),
        noise_shift=_each(estimates, "noise_shift"),
        correction=_each(estimates, "correction"),
        correction_stderr=_each(estimates, "correction_stderr"),
        uncorrected=_each(uncorrected, "value"),
        uncorrected_variance=_each(uncorrected, "variance"),
        **{name: numbers.item() for name, numbers in baseline._asdict().items()},
        **task.references(files, combined_fits[0])._asdict(),
        shot_noise=[analysis.shot_noise(*pair).item() for pair in zip(estimates, uncorrected, strict=True)],
        fewest_instances=[
            max((cones[m].weights if m in cones else whole).fewest_instances, for_checks) for m in methods
        ],
        fully_simulated=[
            float(np.mean(cones[m].is_complete.tolist() or 0)) if m in cones else 0 for m in methods
        ],
        bias_bound=noisy_circuit.bias_bound(task.observable),
        gamma=noisy_circuit.qpd.gamma,
        instances=len(sample.k),
        shots=analysis.shots,
        checks=analysis.checks,
        runs=len(task.bases) + (analysis.randomizations + analysis.checks * len(task.bases)) / len(sample.k),
        is_widened=int(any(diagnostic.kind in _WIDENING for diagnostic in diagnostics[0])),
        warning=_warning(diagnostics),
    )
    return depth, found


def _each(estimates: Sequence[Estimate], name: str) -> list[float]:
    return [np.asarray(getattr(estimate, name)).item() for estimate in estimates]


def _warning(by_method: Sequence[Sequence[Diagnostic]]) -> str:
    """Return one text with the doubts of all methods. A finding that several methods share stands once."""
    every_diagnostic = [diagnostic for diagnostics in by_method for diagnostic in diagnostics]
    general = _distinct(diagnostic for diagnostic in every_diagnostic if diagnostic.observable is None)
    of_sample = [
        replace(d, method=d.method and "each method") for d in general if d.kind not in READOUT_KINDS
    ]
    of_cones = _distinct(diagnostic for diagnostic in every_diagnostic if diagnostic.observable is not None)
    if any(diagnostic.kind in WEIGHT_KINDS for diagnostic in of_sample):
        # The whole circuit's weights are in doubt already, and those of its light cones are a part of them.
        of_cones = [diagnostic for diagnostic in of_cones if diagnostic.kind not in WEIGHT_KINDS]
    within = [f"Within the light cone of the observable: {diagnostic}" for diagnostic in of_cones]
    return " ".join(map(str, [*of_sample, *within, *(d for d in general if d.kind in READOUT_KINDS)]))


def _distinct(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Return the last of each group of doubts whose findings mean the same."""
    return list(
        {
            meaning(diagnostic.finding, diagnostic.kind.topic): diagnostic for diagnostic in diagnostics
        }.values()
    )


def _whitened(controls: Mapping[str, np.ndarray], row: int, instances: int) -> Whitened:
    rank = controls["rank"][row]
    return Whitened(controls["value"][row, :instances, :rank], controls["weight_covariance"][row, :rank])


def _term_variables(depths: Sequence[_Estimates]) -> Variables:
    methods = {e.method: number for number, e in enumerate(depths[0].corrected) if e.method in CONE_METHODS}

    def table(by_depth: Sequence[list[Estimate]], name: str) -> tuple[str, list[list[list[float]]]]:
        terms = ([terms_by_observable(estimates[n])[0] for n in methods.values()] for estimates in by_depth)
        values = [[[getattr(term, name) for term in listed] for listed in depth] for depth in terms]
        return "n_trot cone_method pauli", values

    if not methods or not (first := terms_by_observable(depths[0].corrected[min(methods.values())])[0]):
        return {}
    corrected, uncorrected, references = zip(*depths, strict=True)
    return {
        "cone_method": ("cone_method", list(methods)),
        "pauli": ("pauli", [term.pauli for term in first]),
        "coefficient": ("pauli", [term.coefficient for term in first]),
        **{f"term_{name}": table(corrected, name) for name in _PER_TERM},
        "term_uncorrected": table(uncorrected, "value"),
        "term_uncorrected_stderr": table(uncorrected, "stderr"),
        **{f"term_{name}": ("n_trot pauli", numbers) for name, numbers in stacked(references).items()},
    }


def _departure_variables(depths: Sequence[_Estimates]) -> Variables:
    """They are the same for every method, and NaN at a depth whose batch has no checks."""
    by_qubit = [{found.qubit: found for found in depth.corrected[0].departures} for depth in depths]
    if not (qubits := sorted(set().union(*by_qubit))):
        return {}
    unknown = Departure(0, math.nan, math.nan, math.nan)
    table = np.array([[depth.get(qubit, unknown) for qubit in qubits] for depth in by_qubit])
    columns = list(zip(Departure._fields, table.transpose(2, 0, 1), strict=True))[1:]
    return {"qubit": ("qubit", qubits), **{f"departure_{name}": ("n_trot qubit", c) for name, c in columns}}
