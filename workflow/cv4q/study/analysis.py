"""Applies a study's methods to one sample of one circuit's instances."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cv4q.quantum.core import Core
from cv4q.quantum.estimation import Estimation
from cv4q.quantum.observables import PauliSum, shot_moments
from cv4q.quantum.readings import read, readout_factors
from cv4q.statistics.diagnostics import CONE_METHODS, sample_weights
from cv4q.statistics.metrics import ceiling_variance
from cv4q.statistics.reading import Reading
from cv4q.statistics.result import Estimate
from cv4q.statistics.sample import Sample
from cv4q.statistics.validation import Floats
from cv4q.study.runs import Run
from cv4q.study.task import Task


class Analysis:
    """Every result has the axis [task]. `runs` has each basis of the tasks, by name."""

    def __init__(self, core: Core, sample: Sample, tasks: Sequence[Task], runs: Mapping[str, Run]) -> None:
        self._sample, self._tasks, self._runs = sample, tasks, runs
        self._estimation, self._observables = Estimation(core, sample), [task.observable for task in tasks]
        self._first = next(iter(runs.values()))
        self._readings = [self._read(task, runs) for task in tasks]

    def estimate(self, method: str, terms: int) -> tuple[Estimate, list[list[str]]]:
        """And each task's doubts about its light cones."""
        return self._estimation.estimate(self._observables, self._readings, method, terms)

    def baseline(self, estimate: Estimate, *, is_wide: bool) -> dict[str, Floats]:
        """What gains are measured against, unless the whole weight is too large for that to mean anything."""
        names = "basic_value", "basic_variance", "ceiling_variance"
        basic = np.asarray(estimate.basic_value), np.asarray(estimate.basic_variance)
        is_useless = is_wide and sample_weights(self._sample.qpd).are_useless(len(self._sample.k))
        if is_useless or np.isnan(basic).all():
            return dict.fromkeys(names, self._unknown)
        return dict(zip(names, (*basic, self._under_whole_weight), strict=True))

    def shot_noise(self, method: str) -> Floats:
        """The part of the method's variance that is due to the shots. One shot does not show it."""
        return self._under_cones if method in CONE_METHODS else self._under_whole_weight

    @property
    def _unknown(self) -> Floats:
        return np.full(len(self._tasks), math.nan)

    @cached_property
    def _under_whole_weight(self) -> Floats:
        from_shots = np.zeros((len(self._sample.k), len(self._tasks)))
        if self._first.kept is not None:
            return self._unknown
        for column, task in zip(from_shots.T, self._tasks, strict=True):
            factors = None
            if (calibration := self._first.calibration_shots) and isinstance(task.observable, PauliSum):
                factors = readout_factors(list(task.observable.varying), calibration)[0]
            for part, basis in zip(task.parts(factors), task.bases, strict=True):
                column += shot_moments([part], self._runs[basis].outcomes)[1][:, 0]
        return ceiling_variance(self._sample.w, from_shots, self._first.outcomes.shape[1])

    @cached_property
    def _under_cones(self) -> Floats:
        """Half of the shots differ from all of them by shot noise alone, and the models play no part."""
        shots = self._first.outcomes.shape[1]
        if shots < 2 or self._first.kept is not None:
            return self._unknown
        half = shots // 2
        halves = {name: replace(run, outcomes=run.outcomes[:, :half]) for name, run in self._runs.items()}
        differences = [
            Reading(self._read(task, halves).terms - whole.terms)
            for task, whole in zip(self._tasks, self._readings, strict=True)
        ]
        estimate, _ = self._estimation.estimate(self._observables, differences, "lightcone", 0)
        return np.asarray(estimate.variance) * half / (shots - half)

    def _read(self, task: Task, runs: Mapping[str, Run]) -> Reading:
        own = [runs[basis] for basis in task.bases]
        if isinstance(task.observable, PauliSum):
            return read(task.observable, {r.letters: r.shots for r in own}, self._first.calibration_shots)
        return Reading(shot_moments([task.observable], own[0].outcomes)[0].T)
