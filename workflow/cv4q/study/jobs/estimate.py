"""The job that estimates one observable at every n_trot and by every method.

Its output is a "series" file, which `summarize` gathers with all the others. docs/formats.md explains the
variables. A depth with noise gains is extrapolated, and any other gets PEC's methods. A device's batches
decide that for each depth, so one file may have both kinds. A method has NaN where it was not applied.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cv4q.arrays import Integers
from cv4q.files.netcdf import Variables
from cv4q.quantum.estimation.combined_fit import CombinedFit
from cv4q.quantum.extrapolation.gains import Gains
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.controls import WhitenedControls
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.methods import EXTRAPOLATE, LIGHTCONE, METHODS
from cv4q.statistics.result import Estimate, terms_by_observable
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES, sample_weights
from cv4q.study.analysis import Analysis, RunSizes, Task, TermReferences, run_sizes
from cv4q.study.jobs.job import Job, log, stacked
from cv4q.study.settings import Controlling, Estimating
from cv4q.study.shots_file import ShotsFile, stored_measurements
from cv4q.study.task_warnings import task_warnings, warnings_as_json, warnings_as_text
from cv4q.study.tasks import STUDY_METHODS, is_profile

if TYPE_CHECKING:
    from cv4q.study.extrapolating import GainCurves

_TERM_FIELDS = ("value", "stderr", "gamma", "share", "correction", "correction_stderr", "signal")
_DEPARTURE_FIELDS = ("modelled", "change", "stderr")
# These findings of the checks add to an error bar something that more instances do not shrink.
_WIDENING_KINDS = (DiagnosticKind.LOST_TERMS, DiagnosticKind.UNSEEN_TERMS, DiagnosticKind.UNEXPLAINED_CHECKS)
_ByMethod = dict[str, float]  # by the name of each method that was applied


class _Row(NamedTuple):
    """The file's variables at one n_trot."""

    value: _ByMethod
    variance: _ByMethod
    noise_shift: _ByMethod
    correction: _ByMethod
    correction_stderr: _ByMethod
    uncorrected: _ByMethod
    uncorrected_variance: _ByMethod
    basic_value: float
    basic_variance: float
    ceiling_variance: float
    noiseless: float
    noiseless_variance: float
    exact: float
    note: str
    noisy: float
    noisy_variance: float
    shot_noise: _ByMethod
    fewest_instances: _ByMethod
    fully_simulated: _ByMethod  # the share of the terms
    bias_bound: float
    gamma: float
    instances: int
    shots: int
    checks: int  # in each basis
    runs: float  # the circuits run per instance, counting its share of the calibration and the checks
    is_widened: int  # whether any diagnostic is of the `_WIDENING_KINDS`
    warning: str
    diagnostics: str  # the same warnings as JSON records


class _ExtrapolationRow(NamedTuple):
    """The further variables at one n_trot of a file with gains. The defaults are for a depth with PEC."""

    is_extrapolated: int = 0
    extrapolation_terms: int = 0
    classical: float = math.nan
    extrapolation_stderr: float = math.nan
    constant: float = math.nan  # the observable's coefficient of the identity, which no noise damps


class _Depth(NamedTuple):
    """All results at one n_trot. The terms and the departures are stored from the estimates, by method."""

    row: _Row
    corrected: dict[str, Estimate]
    uncorrected: dict[str, Estimate]  # empty with gains
    term_references: TermReferences | None  # if any method estimates each term
    extrapolation_row: _ExtrapolationRow = _ExtrapolationRow()
    curves: "GainCurves | None" = None


def run(job: Job[Estimating]) -> None:
    settings = job.settings
    controls = {Controlling(**made_with).control_set: data for data, made_with in job.read_each("controls")}
    shots_files = job.read("shots")  # by n_trot, and then by basis
    depths = []
    for n_trot, instances in zip(settings.depths, job.read("instances", "k"), strict=True):
        noisy_circuit, gains, k = settings.noisy_circuit(n_trot), settings.gains_at(n_trot), instances["k"]
        files = list(islice(shots_files, len(settings.bases)))
        if gains:
            depth = _extrapolate(settings, noisy_circuit, gains, k, files, job.threads)
        else:
            control_sets = {name: _stored_controls(data, n_trot, len(k)) for name, data in controls.items()}
            sample = Sample(noisy_circuit.qpd, k, settings.stream("controls", n_trot), control_sets)
            depth = _estimate(settings, noisy_circuit, sample, files)
        if batch := settings.batches.get(str(n_trot)):
            depth = depth._replace(row=depth.row._replace(note=f"{depth.row.note} {batch['note']}".strip()))
        if depth.row.warning:
            log.warning("Warning at n_trot = %d: %s", n_trot, depth.row.warning)
        depths.append(depth)
    methods = [name for name in STUDY_METHODS if any(name in depth.row.value for depth in depths)]
    log.info("Applied %s at %d values of n_trot.", ", ".join(methods), len(depths))

    labels: Variables = {"n_trot": ("n_trot", settings.depths), "method": ("method", methods)}
    job.write(
        "series",
        {
            **labels,
            **_row_variables([depth.row for depth in depths], methods),
            **_term_variables(depths),
            **_departure_variables(depths),
            **_extrapolation_variables(depths),
        },
    )


def _stored_controls(data: Mapping[str, np.ndarray], n_trot: int, instances: int) -> WhitenedControls:
    """Return one n_trot's part of a file of the `controls` job, without the zeros that pad it."""
    position = data["n_trot"].tolist().index(n_trot)
    rank = data["rank"][position]
    return WhitenedControls(
        data["value"][position, :instances, :rank], data["weight_covariance"][position, :rank]
    )


def _measurements(task: Task, files: Sequence[ShotsFile]) -> dict[str, Measurements]:
    """Return the measurements in each of the task's bases, by the basis's name."""
    return {
        basis: stored_measurements(file, letters)
        for file, (basis, letters) in zip(files, task.bases.items(), strict=True)
    }


def _estimate(
    settings: Estimating, noisy_circuit: NoisyCircuit, sample: Sample, files: Sequence[ShotsFile]
) -> _Depth:
    """Apply every method of PEC at one n_trot. `files` has the shots in each of the observable's bases."""
    task = Task(noisy_circuit, settings.terms, settings.bases)
    measurements = _measurements(task, files)
    analysis = Analysis(noisy_circuit, sample, [task], measurements)
    sizes = run_sizes(next(iter(measurements.values())))
    budget = settings.surrogate_terms

    def with_raw(fit: CombinedFit) -> Estimate | None:
        """A device makes no run without PEC, so there the raw values come from the instances."""
        return fit.with_raw_values if settings.batches else None

    methods = [METHODS[name] for name in settings.methods]
    if is_profile(task.terms) and not any(method.uses_cones for method in methods):
        # Only a method with light cones estimates each term. This one is stored for its terms alone.
        methods.append(LIGHTCONE)
    fits = {method.name: analysis.fit(method, budget) for method in methods}
    corrected = {name: fit.estimate for name, fit in fits.items()}
    uncorrected = {name: analysis.uncorrected(estimate, budget) for name, estimate in corrected.items()}
    cone_fits = [fits[method.name] for method in methods if method.uses_cones]
    term_references = None
    if task.terms and cone_fits:
        term_references = task.term_references(files, with_raw(cone_fits[0]))

    def by_method(estimates: Mapping[str, Estimate], field: str) -> _ByMethod:
        return {name: _number(estimates[name], field) for name in settings.methods}

    first_method = settings.methods[0]
    baseline = analysis.baseline(corrected[first_method], budget, is_wide=settings.is_wide)
    diagnostics = {name: fit.diagnostics for name, fit in fits.items()}
    warnings = task_warnings(diagnostics.values())
    fewest_instances, fully_simulated = _method_limits(settings, noisy_circuit, sample, task, sizes)
    row = _Row(
        value=by_method(corrected, "value"),
        variance=by_method(corrected, "variance"),
        noise_shift=by_method(corrected, "noise_shift"),
        correction=by_method(corrected, "correction"),
        correction_stderr=by_method(corrected, "correction_stderr"),
        uncorrected=by_method(uncorrected, "value"),
        uncorrected_variance=by_method(uncorrected, "variance"),
        **{name: numbers.item() for name, numbers in baseline._asdict().items()},
        **task.references(files, with_raw(fits[first_method]))._asdict(),
        shot_noise={m: analysis.shot_noise(corrected[m], uncorrected[m]).item() for m in settings.methods},
        fewest_instances=fewest_instances,
        fully_simulated=fully_simulated,
        bias_bound=noisy_circuit.bias_bound(task.observable),
        gamma=noisy_circuit.qpd.gamma,
        instances=len(sample.k),
        shots=sizes.shots,
        checks=sizes.checks,
        runs=_runs_per_instance(task, sizes, len(sample.k)),
        is_widened=_is_widened(diagnostics[first_method]),
        warning=warnings_as_text(warnings),
        diagnostics=warnings_as_json(warnings),
    )
    return _Depth(row, corrected, uncorrected, term_references)


def _extrapolate(
    settings: Estimating,
    noisy_circuit: NoisyCircuit,
    gains: Gains,
    k: Integers,
    files: Sequence[ShotsFile],
    threads: int,
) -> _Depth:
    """Extrapolate at one n_trot. `files` has the shots in each of the observable's bases."""
    from cv4q.study import extrapolating  # a job without gains is spared its imports

    task = Task(noisy_circuit, settings.terms, settings.bases)
    measurements = _measurements(task, files)
    sizes = run_sizes(next(iter(measurements.values())))
    budget, curve_gains = settings.extrapolation_terms, extrapolating.gains_to_draw(gains)
    extrapolation = extrapolating.extrapolate_task(
        noisy_circuit, gains, k, task, measurements, budget, threads, curve_gains
    )
    estimate, diagnostics, name = extrapolation.estimate, extrapolation.diagnostics, EXTRAPOLATE.name
    value, variance, correction = (_number(estimate, field) for field in ("value", "variance", "correction"))
    warnings = task_warnings([diagnostics])
    fewest_instances = max(math.ceil(MIN_INSTANCES / min(gains.shares)), _fewest_for_checks(sizes, len(k)))
    row = _Row(
        value={name: value},
        variance={name: variance},
        noise_shift={},
        correction={name: correction},
        correction_stderr={name: _number(estimate, "correction_stderr")},
        uncorrected={name: value - correction},
        uncorrected_variance={} if sizes.checks else {name: variance},
        basic_value=math.nan,
        basic_variance=math.nan,
        ceiling_variance=math.nan,
        **task.references(files, estimate)._asdict(),
        shot_noise={},
        fewest_instances={name: fewest_instances},
        fully_simulated={name: float(np.mean(_term_values(estimate, "fully_simulated")))},
        bias_bound=0.0,
        gamma=noisy_circuit.qpd.gamma,
        instances=len(k),
        shots=sizes.shots,
        checks=sizes.checks,
        runs=_runs_per_instance(task, sizes, len(k)),
        is_widened=_is_widened(diagnostics),
        warning=warnings_as_text(warnings),
        diagnostics=warnings_as_json(warnings),
    )
    extrapolation_row = _ExtrapolationRow(
        is_extrapolated=1,
        extrapolation_terms=extrapolating.extrapolation_budget(settings),
        classical=_number(estimate, "classical"),
        extrapolation_stderr=_number(estimate, "extrapolation_stderr"),
        constant=task.constant,
    )
    curves = extrapolating.gain_curves(extrapolation, gains)
    return _Depth(row, {name: estimate}, {}, task.term_references(files, estimate), extrapolation_row, curves)


def _number(estimate: Estimate, field: str) -> float:
    """Return a field of the estimate of one observable."""
    return np.asarray(getattr(estimate, field)).item()


def _runs_per_instance(task: Task, sizes: RunSizes, instances: int) -> float:
    other_circuits = sizes.randomizations + sizes.checks * len(task.bases)
    return len(task.bases) + other_circuits / instances


def _is_widened(diagnostics: Sequence[Diagnostic]) -> int:
    return int(any(diagnostic.kind in _WIDENING_KINDS for diagnostic in diagnostics))


def _fewest_for_checks(sizes: RunSizes, instances: int) -> int:
    """Return the instances that bring `MIN_INSTANCES` checks, since the costs scale the two together."""
    return math.ceil(MIN_INSTANCES * instances / sizes.checks) if sizes.checks else 0


def _method_limits(
    settings: Estimating, noisy_circuit: NoisyCircuit, sample: Sample, task: Task, sizes: RunSizes
) -> tuple[_ByMethod, _ByMethod]:
    """Return each method's fewest instances without a warning, and its share of fully simulated terms."""
    whole_weights = sample_weights(sample.qpd)
    fewest_instances: _ByMethod = {}
    simulated_shares: _ByMethod = {}
    for method in (METHODS[name] for name in settings.methods):
        weights = whole_weights
        simulated_share: float = 0
        if method.uses_cones:
            budget = settings.surrogate_terms if method.uses_surrogate else None
            cones = noisy_circuit.cone_sum(task.observable, budget)
            weights = cones.weights
            simulated_share = float(cones.is_complete.mean()) if len(cones.is_complete) else 0.0
        fewest_instances[method.name] = max(
            weights.fewest_instances, _fewest_for_checks(sizes, len(sample.k))
        )
        simulated_shares[method.name] = simulated_share
    return fewest_instances, simulated_shares


def _row_variables(rows: Sequence[_Row], methods: Sequence[str]) -> Variables:
    variables = {}
    for name, cells in stacked(rows).items():
        if isinstance(cells[0], dict):
            table = [[by_method.get(method, math.nan) for method in methods] for by_method in cells]
            variables[name] = "n_trot method", np.array(table)
        else:
            variables[name] = "n_trot", cells
    return variables


def _term_variables(depths: Sequence[_Depth]) -> Variables:
    """Return the variables with an axis `pauli`, or none if no method has estimated any term."""
    cone_estimates = {
        name: estimate
        for depth in depths
        for name, estimate in depth.corrected.items()
        if depth.term_references is not None and STUDY_METHODS[name].uses_cones
    }
    if not cone_estimates:
        return {}
    cone_methods = list(cone_estimates)
    (terms,) = terms_by_observable(cone_estimates[cone_methods[0]])
    unknown = np.full(len(terms), math.nan)

    def variable(by_depth: Sequence[Mapping[str, Estimate]], field: str) -> tuple[str, np.ndarray]:
        values = [
            [_term_values(estimates[name], field) if name in estimates else unknown for name in cone_methods]
            for estimates in by_depth
        ]
        return "n_trot cone_method pauli", np.array(values)

    corrected = [depth.corrected for depth in depths]
    uncorrected = [depth.uncorrected for depth in depths]
    references = [depth.term_references or TermReferences(unknown, unknown, unknown) for depth in depths]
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


def _departure_variables(depths: Sequence[_Depth]) -> Variables:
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


def _extrapolation_variables(depths: Sequence[_Depth]) -> Variables:
    """Return the variables that only a file with gains has. NaN pads the curves to one length."""
    with_gains = [depth.curves for depth in depths if depth.curves]
    if not with_gains:
        return {}
    rows = [depth.extrapolation_row for depth in depths]
    variables = {name: ("n_trot", cells) for name, cells in stacked(rows).items()}
    for name in with_gains[0]._fields:
        table = np.full((len(depths), max(len(getattr(curves, name)) for curves in with_gains)), math.nan)
        for row, depth in zip(table, depths, strict=True):
            if depth.curves:
                values = getattr(depth.curves, name)
                row[: len(values)] = values
        variables[name] = "n_trot curve_point" if name.startswith("curve_") else "n_trot level", table
    return variables
