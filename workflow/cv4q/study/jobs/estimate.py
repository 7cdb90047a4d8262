"""Estimates one observable at every n_trot and by every method."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from cv4q.files.netcdf import Variables
from cv4q.quantum.by_cones.estimator import LEAK
from cv4q.quantum.core import Core
from cv4q.quantum.shots.means import readout_problems
from cv4q.statistics.diagnostics import CONE_METHODS, problems, sample_weights
from cv4q.statistics.products import Whitened
from cv4q.statistics.result import Term
from cv4q.statistics.sample import Sample
from cv4q.study.analysis import Analysis, Task
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Controlling, Estimating
from cv4q.study.shots_file import Run

_PER_TERM = ("value", "stderr", "gamma", "share")


def run(job: Job[Estimating]) -> None:
    settings = job.settings
    controls = {Controlling(**made).control_set: data for data, made in job.read_each("controls")}
    all_shots, rows, terms = job.read("shots"), [], []
    for row, (n_trot, instances) in enumerate(zip(settings.depths, job.read("instances", "k"), strict=True)):
        core, k = settings.core(n_trot), instances["k"]
        sets = {name: _whitened(data, row, len(k)) for name, data in controls.items()}
        sample = Sample(core.qpd, k, settings.stream("controls", n_trot), sets)
        found, own = _estimate(settings, core, sample, list(islice(all_shots, len(settings.bases))))
        found["note"] = f"{found['note']} {settings.batches.get(str(n_trot), {}).get('note', '')}".strip()
        if found["warning"]:
            log.warning("Warning at n_trot = %d: %s", n_trot, found["warning"])
        rows.append(found)
        terms.append(own)

    log.info("Applied %s at %d values of n_trot.", ", ".join(settings.methods), len(rows))
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    variables = {name: ("n_trot" + " method" * (data.ndim == 2), data) for name, data in columns.items()}
    labels: Variables = {"n_trot": ("n_trot", settings.depths), "method": ("method", settings.methods)}
    job.write("series", {**labels, **variables, **_term_variables(terms)})


def _estimate(
    settings: Estimating, core: Core, sample: Sample, files: Sequence[dict[str, Any]]
) -> tuple[dict[str, Any], dict[str, Sequence[Term]]]:
    """A row of the series, and each cone method's terms."""
    task, methods = Task(core, settings.terms, settings.bases), settings.methods
    runs = {name: Run.from_file(task.bases[name], data) for name, data in zip(task.bases, files, strict=True)}
    analysis, first = Analysis(core, sample, [task], runs), next(iter(runs.values()))
    estimates, doubts = zip(*(analysis.estimate(m, settings.surrogate_terms) for m in methods), strict=True)
    budgets = {"lightcone": None, "surrogate": settings.surrogate_terms}
    cones = {m: core.cone_sum(task.observable, budgets[m]) for m in methods if m in CONE_METHODS}

    # The whole circuit's trouble, if a method has to bear it, is its light cones' too.
    messages = problems(sample, "each method" if len(cones) < len(methods) else methods[0])
    messages = messages or [f"Within the light cone of the observable: {doubt}" for doubt in doubts[-1][0]]
    if any(LEAK in own for (own,) in doubts) and LEAK not in " ".join(messages):
        messages.append(f"Within the light cone of the observable: {LEAK}")
    messages += readout_problems(sample, [own.shots for own in runs.values()], first.calibration_shots)

    whole = sample_weights(sample.qpd)
    row: dict[str, Any] = {
        name: [getattr(own, name)[0] for own in estimates] for name in ("value", "variance", "noise_shift")
    }
    row |= {name: own[0] for name, own in analysis.baseline(estimates[0], is_wide=settings.is_wide).items()}
    row |= task.references(files) | {
        "shot_noise": [analysis.shot_noise(method)[0] for method in methods],
        "fewest_instances": [(cones[m].weights if m in cones else whole).fewest_instances for m in methods],
        "fully_simulated": [
            float(np.mean(cones[m].is_complete.tolist() or 0)) if m in cones else 0 for m in methods
        ],
        "bias_bound": core.bias_bound(task.observable),
        "gamma": core.qpd.gamma,
        "instances": len(sample.k),
        "shots": first.outcomes.shape[1],
        "runs": len(runs) + (0 if first.calibration is None else len(first.calibration)) / len(sample.k),
        "warning": " ".join(messages),
    }
    return row, {m: own.terms[0] for m, own in zip(methods, estimates, strict=True) if m in cones}


def _whitened(data: dict[str, Any], row: int, instances: int) -> Whitened:
    rank = data["rank"][row]
    return Whitened(data["value"][row, :instances, :rank], data["weight_covariance"][row, :rank])


def _term_variables(terms: Sequence[dict[str, Sequence[Term]]]) -> Variables:
    """`terms[n_trot][method]`."""
    if not (listed := next(iter(terms[0].values()), ())):
        return {}
    variables: dict[str, tuple[str, Any]] = {
        "cone_method": ("cone_method", list(terms[0])),
        "pauli": ("pauli", [term.pauli for term in listed]),
        "coefficient": ("pauli", [term.coefficient for term in listed]),
    }
    for name in _PER_TERM:
        values = [[[getattr(term, name) for term in own] for own in row.values()] for row in terms]
        variables[f"term_{name}"] = "n_trot cone_method pauli", values
    return variables
