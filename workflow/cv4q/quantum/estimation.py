"""From the shots of all bases to estimates, by any method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from cv4q.quantum.bases import term_means
from cv4q.quantum.core import Core
from cv4q.quantum.observables import Observable, PauliSum
from cv4q.quantum.paulis import sparse_label
from cv4q.quantum.shots import Shots
from cv4q.quantum.surrogate.part import Insertions
from cv4q.statistics import estimators
from cv4q.statistics.diagnostics import CONE_METHODS, sample_weights
from cv4q.statistics.flat_qpd import MAX_LOG10_WEIGHT
from cv4q.statistics.methods import NAMED_METHODS, Method, apply_method
from cv4q.statistics.result import Estimate, Term
from cv4q.statistics.sample import Sample
from cv4q.statistics.validation import Floats

METHODS = (*NAMED_METHODS, *CONE_METHODS)


@dataclass(frozen=True)
class Reading:
    """What each instance gave for one observable."""

    observable: Observable
    # [term, instance] with the coefficients: a `PauliSum`'s varying terms, or another observable as a whole.
    terms: Floats

    @classmethod
    def of(cls, observable: PauliSum, shots: Mapping[str, Shots]) -> Self:
        """`shots` is by the bases' letters."""
        means = term_means(list(observable.varying), shots)
        means *= np.array(list(observable.varying.values()))[:, None]
        return cls(observable, means)

    @property
    def constant(self) -> float:
        return self.observable.coefficients.get((), 0.0) if isinstance(self.observable, PauliSum) else 0.0

    @cached_property
    def x(self) -> Floats:
        return self.constant + self.terms.sum(axis=0)


class Estimation:
    """One sample of a core's instances."""

    def __init__(self, core: Core, sample: Sample) -> None:
        self._core, self._sample = core, sample

    def estimate(
        self, readings: Sequence[Reading], method: str | Method, terms: int
    ) -> tuple[Estimate, list[list[str]]]:
        """An estimate with the axis [observable], and each observable's doubts about its light cones.

        `terms` is the surrogate's budget. The basic estimate is NaN if the whole weight is past its limit.
        """
        sample, x = self._sample, np.stack([reading.x for reading in readings], axis=1)
        unknown = np.full(len(readings), np.nan)
        basic = estimators.basic(sample.w, x) if self._has_weights else (unknown, unknown)
        if not (isinstance(method, str) and method in CONE_METHODS):
            name = method if isinstance(method, str) else method.name
            return Estimate(name, *apply_method(method, sample, x), *basic, len(x)), [[] for _ in readings]

        budget = terms if method == "surrogate" else None
        values, variances, listed, doubts = zip(*(self._by_cones(r, budget) for r in readings), strict=True)
        return Estimate(method, np.array(values), np.array(variances), *basic, len(x), listed), list(doubts)

    def _by_cones(
        self, reading: Reading, budget: int | None
    ) -> tuple[float, float, tuple[Term, ...], list[str]]:
        cones = self._core.cone_sum(reading.observable, budget)
        found, terms = cones.estimate(self._sample, self._insertions, reading.terms), []
        if isinstance(reading.observable, PauliSum):
            for (pauli, c), value, variance, *rest in zip(
                reading.observable.varying.items(),
                *(a.tolist() for a in (found.term_values, found.term_variances, cones.gammas)),
                *(found.shares.tolist(), cones.is_complete.tolist()),
                strict=True,
            ):
                terms.append(Term(sparse_label(pauli), c, value / c, variance**0.5 / abs(c), *rest))
        doubts = list(found.doubts)
        if len(terms) > 1 and cones.weights.are_useless(len(reading.x)):
            worst = max(terms, key=lambda term: abs(term.coefficient) * term.gamma)
            useless = next(number for number, doubt in enumerate(doubts) if "useless" in doubt)
            doubts[useless] += f" The costliest term is {worst.pauli}, whose cone has γ = {worst.gamma:.3g}."
        return reading.constant + found.value, found.variance, tuple(terms), doubts

    @cached_property
    def _has_weights(self) -> bool:
        return sample_weights(self._sample.qpd).rms < 10.0**MAX_LOG10_WEIGHT

    @cached_property
    def _insertions(self) -> Insertions:
        return Insertions(self._sample.k)
