"""Repeats one experiment from scratch, several times, and keeps only the estimates."""

import warnings
from itertools import groupby
from typing import Any

import numpy as np

from cv4q.quantum.core import Core
from cv4q.statistics.control_sets import control_set
from cv4q.statistics.diagnostics import ReliabilityWarning
from cv4q.statistics.public import inner
from cv4q.statistics.sample import Sample
from cv4q.study.analysis import analyse, observable, study_methods, weighted_moments
from cv4q.study.jobs.job import Job, log
from cv4q.study.jobs.simulate import simulated_device
from cv4q.study.settings import Replication
from cv4q.study.tasks import KEYS

# The surrogate is also tried with these fractions of its budget.
BUDGET_DIVISORS = (16, 4, 1)


def run(job: Job[Replication]) -> None:
    settings = job.settings
    warnings.simplefilter("ignore", ReliabilityWarning)  # the replicates measure what these would guess
    parts = []
    for n_trot in settings.depths:
        parts += _repeat_circuit(settings, n_trot, job.threads)
        log.info("Ran %d replicates at n_trot = %d.", len(settings.replicates), n_trot)
    variables = {n: (axes, np.concatenate([p[n][1] for p in parts])) for n, (axes, _) in parts[0].items()}
    variables["replicate"] = "replicate", np.array(settings.replicates)
    variables["method"] = "method", np.array(settings.methods)
    job.write("replicates", variables, coordinates=" ".join(KEYS))


def _repeat_circuit(settings: Replication, n_trot: int, threads: int) -> list[dict[str, tuple[str, Any]]]:
    core = settings.core(n_trot)
    bases = [_Basis(settings, core, n_trot, list(own)) for _, own in groupby(settings.series, lambda s: s[0])]
    # These controls' moments are the same in every replicate.
    fixed = {
        n: control_set(inner(core.qpd), n) for n in ("cv1", "cv2", "cv3", "cv4") if n in settings.methods
    }
    for replicate in settings.replicates:
        k = core.qpd.sample(settings.instances, settings.stream("sample", n_trot, replicate))
        sample = Sample(core.qpd, k, settings.stream("controls", n_trot, replicate))
        sample.control_sets.update(
            {name: controls.whitened(sample.draws) for name, controls in fixed.items()}
        )
        for basis in bases:
            basis.run(sample, settings.stream("simulate", n_trot, basis.name, replicate), threads)
    return [basis.variables() for basis in bases]


class _Basis:
    """One circuit in one basis, and its results so far."""

    def __init__(self, settings: Replication, core: Core, n_trot: int, series: list[Any]) -> None:
        self.name, self._shots, self._count = series[0][0], settings.shots, len(settings.methods)
        self._device = simulated_device(settings, core, self.name)
        self._observables = [observable(core, self.name, terms) for _, _, terms in series]
        self._methods: list[Any] = [*study_methods(settings, core, self._observables)]
        self._results: list[dict[str, np.ndarray]] = []

        states, probabilities = self._device.noiseless()
        exact = [weighted_moments(o.values(states), probabilities)[0] for o in self._observables]
        tasks = [(settings.experiment, n_trot, basis, name) for basis, name, _ in series]
        columns = zip((*KEYS, "exact"), (*zip(*tasks, strict=True), exact), strict=True)
        self._fixed = {name: ("task", np.array(values)) for name, values in columns}
        if settings.surrogate_terms:
            budgets = [max(1, settings.surrogate_terms // divisor) for divisor in BUDGET_DIVISORS]
            self._methods += [core.surrogate(self._observables, terms) for terms in budgets[:-1]]
            self._budgets = [*range(self._count, len(self._methods)), settings.methods.index("surrogate")]
            costs = [self._methods[number].cost for number in self._budgets]
            self._fixed["budget_terms"] = "task budget", np.tile(budgets, (len(series), 1))
            self._fixed["budget_cost"] = "task budget", np.stack(costs, axis=1)

    def run(self, sample: Sample, seed: int, threads: int) -> None:
        outcomes = self._device.run(sample.k, self._shots, seed, threads)
        self._results.append(analyse(sample, outcomes, self._observables, self._methods))

    def variables(self) -> dict[str, tuple[str, Any]]:
        stacked = {name: np.stack([r[name] for r in self._results], axis=1) for name in self._results[0]}
        variables = self._fixed | {name: ("task replicate", values) for name, values in stacked.items()}
        for name in ("value", "variance"):
            variables[name] = "task replicate method", stacked[name][..., : self._count]
        if "budget_terms" in variables:
            variables["budget_value"] = "task replicate budget", stacked["value"][..., self._budgets]
        return variables
