"""Repeats one experiment from scratch, several times, and keeps only the estimates."""

from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.public import inner
from cv4q.statistics.controls import control_set
from cv4q.statistics.sample import Sample
from cv4q.study.analysis import Analysis, Task
from cv4q.study.jobs.job import Job, log, stacked
from cv4q.study.settings import Replication
from cv4q.study.simulation import SimulatedDevice
from cv4q.study.tables.keys import KEYS

# The surrogate is also tried with these fractions of its budget.
BUDGET_DIVISORS = (16, 4, 1)
_AXES = {"value": " method", "variance": " method", "budget_value": " budget"}


class _Replicate(NamedTuple):
    """The file's variables for one replicate. Each has the axis [task], and then any that `_AXES` names."""

    value: Floats
    variance: Floats
    budget_value: Floats
    basic_value: Floats
    basic_variance: Floats
    ceiling_variance: Floats


def run(job: Job[Replication]) -> None:
    settings = job.settings
    parts = []
    for n_trot in settings.depths:
        parts.append(_repeat_circuit(settings, n_trot, job.threads))
        log.info("Ran %d replicates at n_trot = %d.", len(settings.replicates), n_trot)
    variables = {n: (axes, np.concatenate([p[n][1] for p in parts])) for n, (axes, _) in parts[0].items()}
    variables["replicate"] = "replicate", np.array(settings.replicates)
    variables["method"] = "method", np.array(settings.methods)
    job.write("replicates", variables, coordinates=" ".join(KEYS))


def _repeat_circuit(settings: Replication, n_trot: int, threads: int) -> dict[str, tuple[str, np.ndarray]]:
    noisy_circuit = settings.noisy_circuit(n_trot)
    devices = {
        b: SimulatedDevice(settings, noisy_circuit, n_trot, b, letters, settings.check_terms[b])
        for b, letters in settings.bases.items()
    }
    tasks = [
        Task(noisy_circuit, terms, {b: settings.bases[b] for b in bases})
        for *_, terms, bases in settings.series
    ]
    budgets = [
        max(1, settings.surrogate_terms // n) for n in BUDGET_DIVISORS if "surrogate" in settings.methods
    ]
    # These controls' moments are the same in every replicate.
    fixed = {
        n: control_set(inner(noisy_circuit.qpd), n)
        for n in ("cv1", "cv2", "cv3", "cv4")
        if n in settings.methods
    }
    results = []
    for replicate in settings.replicates:
        k = settings.instances_of(noisy_circuit, n_trot, replicate)
        sample = Sample(noisy_circuit.qpd, k, settings.stream("controls", n_trot, replicate))
        sample.control_sets.update(
            {name: controls.whitened(sample.draws) for name, controls in fixed.items()}
        )
        measured = {basis: device.run(k, threads, replicate) for basis, device in devices.items()}
        results.append(_estimates(settings, Analysis(noisy_circuit, sample, tasks, measured), budgets))

    if settings.is_wide:
        exact = [task.exact()[0] for task in tasks]
    else:
        distributions = {basis: device.simulator.noiseless() for basis, device in devices.items()}
        exact = [task.mean([distributions[basis] for basis in task.bases])[0] for task in tasks]
    keys = zip(*((settings.experiment, n_trot, *series[:2]) for series in settings.series), strict=True)
    variables = {
        name: ("task", np.array(column))
        for name, column in zip((*KEYS, "exact"), (*keys, exact), strict=True)
    }
    for name, column in stacked(results).items():
        if column.size:  # there are no budgets without the surrogate
            variables[name] = f"task replicate{_AXES.get(name, '')}", column.swapaxes(0, 1)
    if budgets:
        costs = [[noisy_circuit.cone_sum(task.observable, terms).cost for terms in budgets] for task in tasks]
        variables["budget_terms"] = "task budget", np.tile(budgets, (len(tasks), 1))
        variables["budget_cost"] = "task budget", np.array(costs)
    return variables


def _estimates(settings: Replication, analysis: Analysis, budgets: list[int]) -> _Replicate:
    estimates = [
        analysis.combine_rounds(method, settings.surrogate_terms).of_sums for method in settings.methods
    ]
    by_budget = [analysis.combine_rounds("surrogate", terms).of_sums for terms in budgets[:-1]]
    if budgets:
        by_budget.append(estimates[settings.methods.index("surrogate")])
    return _Replicate(
        np.transpose([estimate.value for estimate in estimates]),
        np.transpose([estimate.variance for estimate in estimates]),
        np.transpose([estimate.value for estimate in by_budget]),
        *analysis.baseline(estimates[0], settings.surrogate_terms, is_wide=settings.is_wide),
    )
