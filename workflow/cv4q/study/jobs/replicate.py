"""The job that repeats one experiment from scratch several times, and keeps only the estimates.

Each repetition is a replicate. The job `judge` compares their scatter with the error bars that they claim.
"""

from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.public import inner
from cv4q.quantum.extrapolation.gains import Gains
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.controls import control_set
from cv4q.statistics.methods import CV1, CV2, CV3, CV4, EXTRAPOLATE, METHODS, SURROGATE
from cv4q.statistics.sample import Sample
from cv4q.study.analysis import Analysis, Task
from cv4q.study.jobs.job import Job, log, stacked
from cv4q.study.settings import Replication
from cv4q.study.simulation import StudyDevice
from cv4q.study.tasks import KEYS

# The surrogate is tried with its budget of Pauli terms divided by each of these. The last is the study's own.
_BUDGET_DIVISORS = (16, 4, 1)
# These methods' controls have the same moments in every replicate, so they are worked out once.
_FIXED_CONTROLS = (CV1, CV2, CV3, CV4)
_LAST_AXES = {"value": "method", "variance": "method", "budget_value": "budget"}

_Variables = dict[str, tuple[str, np.ndarray]]  # each with the names of its axes


class _Replicate(NamedTuple):
    """The file's variables for one replicate. Each has the axis [task], and then any in `_LAST_AXES`."""

    value: Floats
    variance: Floats
    budget_value: Floats
    basic_value: Floats
    basic_variance: Floats
    ceiling_variance: Floats


def run(job: Job[Replication]) -> None:
    settings = job.settings
    by_depth = []
    for n_trot in settings.depths:
        by_depth.append(_repeat_circuit(settings, n_trot, job.threads))
        log.info("Ran %d replicates at n_trot = %d.", len(settings.replicates), n_trot)
    variables: _Variables = {}
    for name, (axes, _) in by_depth[0].items():
        variables[name] = axes, np.concatenate([depth[name][1] for depth in by_depth])
    variables["replicate"] = "replicate", np.array(settings.replicates)
    variables["method"] = "method", np.array([EXTRAPOLATE.name] if settings.gains else settings.methods)
    job.write("replicates", variables, coordinates=" ".join(KEYS))


def _repeat_circuit(settings: Replication, n_trot: int, threads: int) -> _Variables:
    """Run all replicates at one n_trot. Every variable's first axis is [task]."""
    noisy_circuit = settings.noisy_circuit(n_trot)
    devices = {
        basis: StudyDevice(settings, noisy_circuit, n_trot, basis, letters, settings.check_terms[basis])
        for basis, letters in settings.bases.items()
    }
    tasks, task_keys = [], []
    for basis, observable, terms, basis_names in settings.series:
        tasks.append(Task(noisy_circuit, terms, {name: settings.bases[name] for name in basis_names}))
        task_keys.append((settings.experiment, n_trot, basis, observable))
    budgets = []
    if SURROGATE.name in settings.methods:
        budgets = [max(1, settings.surrogate_terms // divisor) for divisor in _BUDGET_DIVISORS]
    fixed_controls = {
        method.name: control_set(inner(noisy_circuit.qpd), method.name)
        for method in _FIXED_CONTROLS
        if method.name in settings.methods
    }

    replicates, gains = [], settings.gains_at(n_trot)
    for replicate in settings.replicates:
        k = settings.instances_of(noisy_circuit, n_trot, replicate)
        measurements = {basis: device.run(k, threads, replicate) for basis, device in devices.items()}
        if gains:
            replicates.append(_extrapolate(settings, noisy_circuit, gains, k, tasks, measurements, threads))
            continue
        sample = Sample(noisy_circuit.qpd, k, settings.stream("controls", n_trot, replicate))
        for name, controls in fixed_controls.items():
            sample.control_sets[name] = controls.whitened(sample.draws)
        replicates.append(_estimate(settings, Analysis(noisy_circuit, sample, tasks, measurements), budgets))

    variables: _Variables = {}
    for position, name in enumerate(KEYS):
        variables[name] = "task", np.array([key[position] for key in task_keys])
    variables["exact"] = "task", np.array(_exact_values(settings, tasks, devices))
    for name, values in stacked(replicates).items():
        if values.size:  # there are no budgets without the surrogate
            variables[name] = f"task replicate {_LAST_AXES.get(name, '')}", values.swapaxes(0, 1)
    if budgets:
        costs = [[noisy_circuit.cone_sum(task.observable, terms).cost for terms in budgets] for task in tasks]
        variables["budget_terms"] = "task budget", np.tile(budgets, (len(tasks), 1))
        variables["budget_cost"] = "task budget", np.array(costs)
    if gains:
        from cv4q.study.extrapolating import extrapolation_budget

        variables["extrapolation_terms"] = "task", np.full(len(tasks), extrapolation_budget(settings))
    return variables


def _exact_values(settings: Replication, tasks: list[Task], devices: dict[str, StudyDevice]) -> list[float]:
    """Return each task's noiseless value: from the state vector, or for a wide circuit from light cones."""
    if settings.is_wide:
        return [task.exact()[0] for task in tasks]
    distributions = {basis: device.simulator.noiseless() for basis, device in devices.items()}
    return [task.moments([distributions[basis] for basis in task.bases])[0] for task in tasks]


def _extrapolate(
    settings: Replication,
    noisy_circuit: NoisyCircuit,
    gains: Gains,
    k: Integers,
    tasks: list[Task],
    by_basis: dict[str, Measurements],
    threads: int,
) -> _Replicate:
    """Extrapolate each task on its own, as the job `estimate` does. There is no basic estimate."""
    from cv4q.study.extrapolating import extrapolate_task

    terms = settings.extrapolation_terms
    estimates = [
        extrapolate_task(noisy_circuit, gains, k, t, by_basis, terms, threads).estimate for t in tasks
    ]
    unknown = np.full(len(tasks), np.nan)
    return _Replicate(
        value=np.array([estimate.value for estimate in estimates]),
        variance=np.array([estimate.variance for estimate in estimates]),
        budget_value=np.zeros(0),
        basic_value=unknown,
        basic_variance=unknown,
        ceiling_variance=unknown,
    )


def _estimate(settings: Replication, analysis: Analysis, budgets: list[int]) -> _Replicate:
    estimates = [
        analysis.fit(METHODS[name], settings.surrogate_terms).estimate_without_terms
        for name in settings.methods
    ]
    by_budget = [analysis.fit(SURROGATE, terms).estimate_without_terms for terms in budgets[:-1]]
    if budgets:
        by_budget.append(estimates[settings.methods.index(SURROGATE.name)])
    return _Replicate(
        np.transpose([estimate.value for estimate in estimates]),
        np.transpose([estimate.variance for estimate in estimates]),
        np.transpose([estimate.value for estimate in by_budget]),
        *analysis.baseline(estimates[0], settings.surrogate_terms, is_wide=settings.is_wide),
    )
