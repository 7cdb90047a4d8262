"""The job that estimates one observable at every n_trot and by every method.

Its output is a "series" file, which `summarize` gathers with all the others. docs/formats.md explains the
variables.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from cv4q.files.netcdf import Variables
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.statistics.controls import WhitenedControls
from cv4q.statistics.diagnostics import DiagnosticKind
from cv4q.statistics.methods import LIGHTCONE, METHODS
from cv4q.statistics.result import Estimate, terms_by_observable
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES, sample_weights
from cv4q.study.analysis import Analysis, Task, TermReferences
from cv4q.study.jobs.job import Job, log, stacked
from cv4q.study.settings import Controlling, Estimating
from cv4q.study.shots_file import ShotsFile, stored_measurements
from cv4q.study.task_warnings import task_warnings, warnings_as_json, warnings_as_text
from cv4q.study.tasks import is_profile

_TERM_FIELDS = ("value", "stderr", "gamma", "share", "correction", "correction_stderr", "signal")
_DEPARTURE_FIELDS = ("modelled", "change", "stderr")
# These findings of the checks add to an error bar something that more instances do not shrink.
_WIDENING_KINDS = (DiagnosticKind.LOST_TERMS, DiagnosticKind.UNSEEN_TERMS, DiagnosticKind.UNEXPLAINED_CHECKS)


class _Row(NamedTuple):
    """The file's variables at one n_trot. A list has the axis [method]."""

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
    runs: float  # the circuits run per instance, counting its share of the calibration and the checks
    is_widened: int  # whether any diagnostic is of the `_WIDENING_KINDS`
    warning: str
    diagnostics: str  # the same warnings as JSON records


class _Estimates(NamedTuple):
    """The estimates at one n_trot by method, from which the terms and the departures are stored."""

    corrected: dict[str, Estimate]
    uncorrected: dict[str, Estimate]
    term_references: TermReferences | None  # if any method estimates each term


def run(job: Job[Estimating]) -> None:
    settings = job.settings
    controls = {Controlling(**made_with).control_set: data for data, made_with in job.read_each("controls")}
    shots_files = job.read("shots")  # by n_trot, and then by basis
    rows, estimates_by_depth = [], []
    depths = zip(settings.depths, job.read("instances", "k"), strict=True)
    for position, (n_trot, instances) in enumerate(depths):
        noisy_circuit, k = settings.noisy_circuit(n_trot), instances["k"]
        control_sets = {name: _stored_controls(data, position, len(k)) for name, data in controls.items()}
        sample = Sample(noisy_circuit.qpd, k, settings.stream("controls", n_trot), control_sets)
        files = list(islice(shots_files, len(settings.bases)))
        row, estimates = _estimate(settings, noisy_circuit, sample, files)
        if batch := settings.batches.get(str(n_trot)):
            row = row._replace(note=f"{row.note} {batch['note']}".strip())
        if row.warning:
            log.warning("Warning at n_trot = %d: %s", n_trot, row.warning)
        rows.append(row)
        estimates_by_depth.append(estimates)
    log.info("Applied %s at %d values of n_trot.", ", ".join(settings.methods), len(rows))

    labels: Variables = {"n_trot": ("n_trot", settings.depths), "method": ("method", settings.methods)}
    variables = {
        name: ("n_trot method" if data.ndim == 2 else "n_trot", data) for name, data in stacked(rows).items()
    }
    terms, departures = _term_variables(estimates_by_depth), _departure_variables(estimates_by_depth)
    job.write("series", {**labels, **variables, **terms, **departures})


def _stored_controls(data: Mapping[str, np.ndarray], depth_position: int, instances: int) -> WhitenedControls:
    """Return one n_trot's part of a file of the `controls` job, without the zeros that pad it."""
    rank = data["rank"][depth_position]
    return WhitenedControls(
        data["value"][depth_position, :instances, :rank], data["weight_covariance"][depth_position, :rank]
    )


def _estimate(
    settings: Estimating, noisy_circuit: NoisyCircuit, sample: Sample, files: Sequence[ShotsFile]
) -> tuple[_Row, _Estimates]:
    """Apply every method at one n_trot. `files` has the shots in each of the observable's bases."""
    task = Task(noisy_circuit, settings.terms, settings.bases)
    measurements = {
        basis: stored_measurements(file, letters)
        for file, (basis, letters) in zip(files, task.bases.items(), strict=True)
    }
    analysis = Analysis(noisy_circuit, sample, [task], measurements)
    budget = settings.surrogate_terms

    methods = [METHODS[name] for name in settings.methods]
    if is_profile(task.terms) and not any(method.uses_cones for method in methods):
        # Only a method with light cones estimates each term. This one is stored for its terms alone.
        methods.append(LIGHTCONE)
    fits = {method.name: analysis.fit(method, budget) for method in methods}
    corrected = {name: fit.estimate for name, fit in fits.items()}
    uncorrected = {name: analysis.uncorrected(estimate, budget) for name, estimate in corrected.items()}
    cone_fits = [fits[method.name] for method in methods if method.uses_cones]
    term_references = task.term_references(files, cone_fits[0]) if task.terms and cone_fits else None

    def by_method(estimates: Mapping[str, Estimate], field: str) -> list[float]:
        return [np.asarray(getattr(estimates[name], field)).item() for name in settings.methods]

    first_method = settings.methods[0]
    baseline = analysis.baseline(corrected[first_method], budget, is_wide=settings.is_wide)
    diagnostics = {name: fit.diagnostics for name, fit in fits.items()}
    warnings = task_warnings(diagnostics.values())
    fewest_instances, fully_simulated = _method_limits(settings, noisy_circuit, sample, task, analysis)
    other_circuits = analysis.randomizations + analysis.checks_per_basis * len(task.bases)
    row = _Row(
        value=by_method(corrected, "value"),
        variance=by_method(corrected, "variance"),
        noise_shift=by_method(corrected, "noise_shift"),
        correction=by_method(corrected, "correction"),
        correction_stderr=by_method(corrected, "correction_stderr"),
        uncorrected=by_method(uncorrected, "value"),
        uncorrected_variance=by_method(uncorrected, "variance"),
        **{name: numbers.item() for name, numbers in baseline._asdict().items()},
        **task.references(files, fits[first_method])._asdict(),
        shot_noise=[analysis.shot_noise(corrected[m], uncorrected[m]).item() for m in settings.methods],
        fewest_instances=fewest_instances,
        fully_simulated=fully_simulated,
        bias_bound=noisy_circuit.bias_bound(task.observable),
        gamma=noisy_circuit.qpd.gamma,
        instances=len(sample.k),
        shots=analysis.shots_per_circuit,
        checks=analysis.checks_per_basis,
        runs=len(task.bases) + other_circuits / len(sample.k),
        is_widened=int(any(diagnostic.kind in _WIDENING_KINDS for diagnostic in diagnostics[first_method])),
        warning=warnings_as_text(warnings),
        diagnostics=warnings_as_json(warnings),
    )
    return row, _Estimates(corrected, uncorrected, term_references)


def _method_limits(
    settings: Estimating, noisy_circuit: NoisyCircuit, sample: Sample, task: Task, analysis: Analysis
) -> tuple[list[float], list[float]]:
    """Return each method's fewest instances without a warning, and its share of fully simulated terms."""
    # The costs scale the checks with the instances, and there must be `MIN_INSTANCES` checks too.
    fewest_for_checks = 0
    if analysis.checks_per_basis:
        fewest_for_checks = math.ceil(MIN_INSTANCES * len(sample.k) / analysis.checks_per_basis)
    whole_weights = sample_weights(sample.qpd)
    fewest_instances, simulated_shares = [], []
    for method in (METHODS[name] for name in settings.methods):
        weights = whole_weights
        simulated_share: float = 0
        if method.uses_cones:
            budget = settings.surrogate_terms if method.uses_surrogate else None
            cones = noisy_circuit.cone_sum(task.observable, budget)
            weights = cones.weights
            simulated_share = float(cones.is_complete.mean()) if len(cones.is_complete) else 0.0
        fewest_instances.append(max(weights.fewest_instances, fewest_for_checks))
        simulated_shares.append(simulated_share)
    return fewest_instances, simulated_shares


def _term_variables(depths: Sequence[_Estimates]) -> Variables:
    """Return the variables with an axis `pauli`, or none if no method has estimated any term."""
    references = [depth.term_references for depth in depths if depth.term_references is not None]
    if not references:
        return {}
    cone_methods = [name for name in depths[0].corrected if METHODS[name].uses_cones]
    (terms,) = terms_by_observable(depths[0].corrected[cone_methods[0]])

    def variable(by_depth: Sequence[Mapping[str, Estimate]], field: str) -> tuple[str, np.ndarray]:
        values = [[_term_values(estimates[name], field) for name in cone_methods] for estimates in by_depth]
        return "n_trot cone_method pauli", np.array(values)

    corrected = [depth.corrected for depth in depths]
    uncorrected = [depth.uncorrected for depth in depths]
    return {
        "cone_method": ("cone_method", cone_methods),
        "pauli": ("pauli", [term.pauli for term in terms]),
        "coefficient": ("pauli", [term.coefficient for term in terms]),
        **{f"term_{field}": variable(corrected, field) for field in _TERM_FIELDS},
        "term_uncorrected": variable(uncorrected, "value"),
        "term_uncorrected_stderr": variable(uncorrected, "stderr"),
        **{f"term_{name}": ("n_trot pauli", numbers) for name, numbers in stacked(references).items()},
    }


def _term_values(estimate: Estimate, field: str) -> list[float]:
    (terms,) = terms_by_observable(estimate)
    return [getattr(term, field) for term in terms]


def _departure_variables(depths: Sequence[_Estimates]) -> Variables:
    """Return how far the checks found each qubit's noise from the model's; NaN at a depth without checks."""
    # The departures are the same for every method.
    by_depth = [next(iter(depth.corrected.values())).departures for depth in depths]
    qubits = sorted({departure.qubit for departures in by_depth for departure in departures})
    if not qubits:
        return {}
    variables: dict[str, tuple[str, np.ndarray]] = {"qubit": ("qubit", np.array(qubits))}
    for field in _DEPARTURE_FIELDS:
        rows = []
        for departures in by_depth:
            by_qubit = {departure.qubit: getattr(departure, field) for departure in departures}
            rows.append([by_qubit.get(qubit, math.nan) for qubit in qubits])
        variables[f"departure_{field}"] = "n_trot qubit", np.array(rows, float)
    return variables
