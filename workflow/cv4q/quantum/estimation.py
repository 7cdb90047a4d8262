"""From what the instances read to estimates, by any method."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.by_cones.patches import Insertions
from cv4q.quantum.core import Core
from cv4q.quantum.paulis.labels import sparse_label
from cv4q.quantum.paulis.observables import Observable, PauliSum
from cv4q.statistics.diagnostics import CONE_METHODS, sample_weights
from cv4q.statistics.folds import Folds
from cv4q.statistics.methods import NAMED_METHODS, Method
from cv4q.statistics.qpd import MAX_LOG10_WEIGHT
from cv4q.statistics.result import Estimate, Term
from cv4q.statistics.sample import Sample
from cv4q.statistics.term_means import TermMeans, apply_to_readings

METHODS = (*NAMED_METHODS, *CONE_METHODS)


class Estimation:
    """One sample of a core's instances."""

    def __init__(self, core: Core, sample: Sample) -> None:
        self._core, self._sample = core, sample

    def estimate(
        self,
        observables: Sequence[Observable],
        readings: Sequence[TermMeans],
        method: str | Method,
        terms: int,
    ) -> tuple[Estimate, list[list[str]]]:
        """An estimate with the axis [observable], and each observable's doubts about its light cones.

        A `PauliSum`'s reading has a row for each of its varying terms, and any other's has one row. `terms`
        is the surrogate's budget. The basic estimate is NaN if the whole weight is past its limit.
        """
        name, instances = method if isinstance(method, str) else method.name, len(self._sample.k)
        unknown = np.full(len(readings), np.nan)
        basic: tuple[Floats, Floats] = (unknown, unknown)
        if self._has_weights:
            basic = self._with_whole_weight("basic", readings)
        bounds = np.array([self._core.bias_bound(observable) for observable in observables])
        if method not in CONE_METHODS:
            is_known = method == "basic" and self._has_weights
            own = basic if is_known else self._with_whole_weight(method, readings)
            estimate = Estimate(name, *own, *basic, instances, (), bounds, unknown)
            return estimate, [[] for _ in readings]

        budget = terms if method == "surrogate" else None
        found = (self._by_cones(*pair, budget) for pair in zip(observables, readings, strict=True))
        *numbers, listed, doubts = zip(*found, strict=True)
        values, variances, shifts = np.array(numbers)
        return Estimate(name, values, variances, *basic, instances, listed, bounds, shifts), list(doubts)

    def _with_whole_weight(
        self, method: str | Method, readings: Sequence[TermMeans]
    ) -> tuple[Floats, Floats]:
        values, variances, errors = apply_to_readings(method, self._sample, readings)
        return values, variances + [own @ own for own in errors]

    def _by_cones(
        self, observable: Observable, reading: TermMeans, budget: int | None
    ) -> tuple[float, float, float, tuple[Term, ...], list[str]]:
        cones = self._core.cone_sum(observable, budget)
        found, terms = cones.estimate(self._folds, self._insertions, reading), []
        if isinstance(observable, PauliSum):
            columns = found.term_values, found.term_variances, cones.gammas, found.shares, cones.is_complete
            for (pauli, c), value, variance, gamma, share, is_complete in zip(
                observable.varying.items(), *(column.tolist() for column in columns), strict=True
            ):
                stderr = variance**0.5 / abs(c)
                terms.append(Term(sparse_label(pauli), c, value / c, stderr, gamma, share, is_complete))
        doubts = list(found.doubts)
        if len(terms) > 1 and cones.weights.are_useless(len(reading.x)):
            worst = max(terms, key=lambda term: abs(term.coefficient) * term.gamma)
            useless = next(number for number, doubt in enumerate(doubts) if "useless" in doubt)
            doubts[useless] += f" The costliest term is {worst.pauli}, whose cone has γ = {worst.gamma:.3g}."
        return found.value, found.variance, cones.noise_shift, tuple(terms), doubts

    @cached_property
    def _folds(self) -> Folds:
        return Folds(self._sample.draws)

    @cached_property
    def _has_weights(self) -> bool:
        return sample_weights(self._sample.qpd).rms < 10.0**MAX_LOG10_WEIGHT

    @cached_property
    def _insertions(self) -> Insertions:
        return Insertions(self._sample.k)
