"""Repeats one experiment from scratch, several times, and keeps only the estimates."""

import warnings
from itertools import groupby
from typing import Any

import numpy as np

from cv4q.statistics.control_sets import control_set
from cv4q.statistics.diagnostics import ReliabilityWarning
from cv4q.statistics.public import inner
from cv4q.statistics.sample import Sample
from cv4q.study.analysis import analyse, observable, study_methods, weighted_moments
from cv4q.study.jobs.job import Job, log
from cv4q.study.jobs.simulate import simulated_device
from cv4q.study.settings import Settings, core, stream
from cv4q.study.tasks import KEYS

# The surrogate is also tried with these fractions of its budget.
BUDGET_DIVISORS = (16, 4, 1)


def run(job: Job) -> None:
    settings = job.settings
    warnings.simplefilter("ignore", ReliabilityWarning)  # the replicates measure what these would guess
    parts = []
    for n_trot in settings["n_trot"]:
        parts += _repeat_circuit(settings, n_trot, job.threads)
        log.info(
            "Ran replicates %d to %d at n_trot = %d.",
            settings["replicates"][0],
            settings["replicates"][-1],
            n_trot,
        )
    job.write(
        "replicates",
        {
            "replicate": ("replicate", settings["replicates"]),
            "method": ("method", settings["methods"]),
            **{
                name: (axes, np.concatenate([part[name][1] for part in parts]))
                for name, (axes, _) in parts[0].items()
            },
        },
        coordinates=" ".join(KEYS),
    )


def _repeat_circuit(settings: Settings, n_trot: int, threads: int) -> list[dict[str, tuple[str, Any]]]:
    qpd = core(settings, n_trot).qpd
    bases = [
        _Basis(settings, n_trot, basis, list(series))
        for basis, series in groupby(settings["series"], lambda s: s[0])
    ]
    # These controls' moments are the same in every replicate.
    fixed = {
        name: control_set(inner(qpd), name)
        for name in ("cv1", "cv2", "cv3", "cv4")
        if name in settings["methods"]
    }
    for replicate in settings["replicates"]:
        k = qpd.sample(settings["instances"], stream(settings, "sample", n_trot, replicate))
        sample = Sample(qpd, k, stream(settings, "controls", n_trot, replicate))
        sample.control_sets.update(
            {name: controls.whitened(sample.draws) for name, controls in fixed.items()}
        )
        for basis in bases:
            basis.run(sample, k, stream(settings, "simulate", n_trot, basis.name, replicate), threads)
    return [basis.variables() for basis in bases]


class _Basis:
    """One circuit in one basis, and its results so far."""

    def __init__(self, settings: Settings, n_trot: int, basis: str, series: list[list[Any]]) -> None:
        self.name, self._device, self._count = (
            basis,
            simulated_device(settings, core(settings, n_trot), basis),
            len(settings["methods"]),
        )
        self._shots = settings["shots"]
        self._observables = [observable(settings, basis, terms) for _, _, terms in series]
        self._methods: list[Any] = study_methods(settings, n_trot, self._observables)
        self._results: list[dict[str, np.ndarray]] = []

        states, probabilities = self._device.noiseless()
        labels: list[Any] = [settings["experiment"], n_trot, basis]
        self._fixed = {
            key: ("task", np.repeat(label, len(series))) for key, label in zip(KEYS, labels, strict=False)
        }
        self._fixed["observable"] = "task", np.array([name for _, name, _ in series])
        exact = [weighted_moments(o.values(states), probabilities)[0] for o in self._observables]
        self._fixed["exact"] = "task", np.array(exact)
        if "surrogate_terms" in settings:
            budgets = [max(1, settings["surrogate_terms"] // divisor) for divisor in BUDGET_DIVISORS]
            smaller = [core(settings, n_trot).surrogate(self._observables, terms) for terms in budgets[:-1]]
            self._budgets = [
                *range(self._count, self._count + len(smaller)),
                settings["methods"].index("surrogate"),
            ]
            self._methods += smaller
            self._fixed["budget_terms"] = "task budget", np.tile(budgets, (len(series), 1))
            self._fixed["budget_cost"] = (
                "task budget",
                np.stack([self._methods[m].cost for m in self._budgets], axis=1),
            )

    def run(self, sample: Sample, k: np.ndarray, seed: int, threads: int) -> None:
        self._results.append(
            analyse(sample, self._device.run(k, self._shots, seed, threads), self._observables, self._methods)
        )

    def variables(self) -> dict[str, tuple[str, Any]]:
        stacked = {
            name: np.stack([result[name] for result in self._results], axis=1) for name in self._results[0]
        }
        variables = dict(self._fixed)
        for name, values in stacked.items():
            variables[name] = (
                ("task replicate", values)
                if values.ndim == 2
                else ("task replicate method", values[..., : self._count])
            )
        if "budget_terms" in variables:
            variables["budget_value"] = "task replicate budget", stacked["value"][..., self._budgets]
        return variables
