"""Applies a study's methods to one sample of instances, and gives the values to compare them with."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.core import Core
from cv4q.quantum.engines.native.exact import exact_values
from cv4q.quantum.estimation import Estimation
from cv4q.quantum.paulis.bases import shares
from cv4q.quantum.paulis.observables import (
    Observable,
    PauliSum,
    listed,
    named_observable,
    pauli_sum,
    shot_moments,
)
from cv4q.quantum.shots.means import read, readout_factors
from cv4q.statistics.diagnostics import CONE_METHODS, sample_weights
from cv4q.statistics.metrics import ceiling_variance
from cv4q.statistics.result import Estimate
from cv4q.statistics.sample import Sample
from cv4q.statistics.term_means import TermMeans
from cv4q.study.settings import ObservableSpec
from cv4q.study.shots_file import Run, restored


class Task:
    """`bases` has the letters of each basis whose shots it uses, by name."""

    def __init__(self, core: Core, terms: ObservableSpec, bases: Mapping[str, str]) -> None:
        self._core, self.bases = core, bases
        if isinstance(terms, str):
            (letters,) = bases.values()
            self._whole = named_observable(terms, core.circuit.in_use(letters))
        else:
            self._whole = pauli_sum(terms, core.circuit.qubits)
        self.observable = listed(self._whole)

    def parts(self, factors: Floats | None = None) -> list[Observable]:
        """What each basis adds to the observable, with each term divided by its readout factor."""
        if factors is None and len(self.bases) == 1:
            return [self._whole]
        assert isinstance(self.observable, PauliSum)
        terms, constant = self.observable.varying, self.observable.coefficients.get((), 0.0)
        table = shares(list(terms), dict.fromkeys(self.bases.values(), 1.0)) * list(terms.values())
        return [
            PauliSum({(): constant / len(table)} | {p: c for p, c in zip(terms, row, strict=True) if c})
            for row in (table if factors is None else table / factors).tolist()
        ]

    def exact(self) -> tuple[float, str]:
        """The noiseless value from each term's light cone, or NaN and the reason."""
        if not isinstance(self.observable, PauliSum):
            return math.nan, "There is no exact value, since the observable has too many terms."
        terms = self.observable.varying
        values = exact_values(self._core.program, list(terms))
        if wide := int(np.isnan(values).sum()):
            return math.nan, f"There is no exact value: {wide} of {len(terms)} light cones are too wide."
        return self.observable.coefficients.get((), 0.0) + float(values @ list(terms.values())), ""

    def mean(self, distributions: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[float, Floats]:
        """From each basis's outcomes and their weights, the mean, and the population variances [basis]."""
        pairs = zip(self.parts(), distributions, strict=True)
        means, spreads = zip(
            *(_moments(part.values(o), weights) for part, (o, weights) in pairs), strict=True
        )
        return sum(means), np.array(spreads)

    def references(self, files: Sequence[dict[str, Any]]) -> dict[str, Any]:
        """From each basis's shots file: the exact value, and the runs without PEC with their variances."""
        found: dict[str, Any] = dict.fromkeys(("noiseless", "noiseless_variance"), math.nan)
        if "state" in files[0]:
            found["exact"], found["note"] = (
                self.mean([(f["state"], f["exact_probability"]) for f in files])[0],
                "",
            )
            found["noiseless"], spreads = self.mean([(f["state"], f["noiseless_count"]) for f in files])
            found["noiseless_variance"] = spreads.sum() / (files[0]["noiseless_count"].sum() - 1)
        else:
            found["exact"], found["note"] = self.exact()
        raw = [restored(data, "noisy_outcome", self._core.circuit.qubits) for data in files]
        if raw[0] is None:
            return found | {"noisy": math.nan, "noisy_variance": math.nan}
        mean, spread = np.sum([shot_moments([p], o[None]) for p, o in zip(self.parts(), raw, strict=True)], 0)
        return found | {"noisy": mean.item(), "noisy_variance": spread.item() / len(raw[0])}


def _moments(values: Floats, weights: np.ndarray) -> tuple[float, float]:
    """A constant comes out exactly."""
    mean = values[0] + np.average(values - values[0], weights=weights)
    return float(mean), float(np.average((values - mean) ** 2, weights=weights))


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
            TermMeans(self._read(task, halves).terms - whole.terms)
            for task, whole in zip(self._tasks, self._readings, strict=True)
        ]
        estimate, _ = self._estimation.estimate(self._observables, differences, "lightcone", 0)
        return np.asarray(estimate.variance) * half / (shots - half)

    def _read(self, task: Task, runs: Mapping[str, Run]) -> TermMeans:
        own = [runs[basis] for basis in task.bases]
        if isinstance(task.observable, PauliSum):
            return read(task.observable, {r.letters: r.shots for r in own}, self._first.calibration_shots)
        return TermMeans(shot_moments([task.observable], own[0].outcomes)[0].T)
