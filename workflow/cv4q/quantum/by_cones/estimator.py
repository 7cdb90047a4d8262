"""The estimator in which each term of a sum has the weight of its own light cone.

With S a term's model and μ = E[W·S], an instance gives Y = Σ (μ + W·(X − S)) over the terms, less
cross-fitted controls. The spread of Y holds every correlation between terms and between bases. Without
models, S and μ are 0 and nothing is fitted.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.by_cones.leaks import LeakTest
from cv4q.quantum.by_cones.patches import Insertions, Part
from cv4q.quantum.surrogate.noise_shift import RateErrors, noise_shift
from cv4q.statistics.diagnostics import Weights
from cv4q.statistics.folds import Correction, Folds, regress
from cv4q.statistics.qpd import FlatQPD
from cv4q.statistics.term_means import TermMeans

_IMAGINARY_INSTANCES = 6
_CELLS_AT_ONCE = 2**16  # instances times groups
LEAK = (
    "The results depend on insertions outside its light cone, so the estimate is biased. Check that bit i is "
    "qubit i, that the results are of this circuit and observable, and that the device's noise is twirled."
)


@dataclass(frozen=True)
class ConeEstimate:
    value: float
    variance: float
    term_values: Floats  # [term] with its coefficient; with the constant they add up to the value
    term_variances: Floats  # [term]
    shares: Floats  # [term] its covariance with the sum, over the sum's variance
    doubts: list[str]


class ConeSum:
    """One observable's parts. It serves any number of samples."""

    def __init__(
        self,
        name: str,
        parts: Sequence[Part],
        near: Sequence[Integers],
        qpd: FlatQPD,
        errors: RateErrors | None,
    ) -> None:
        """`near[part]` are the sites in and beside its cone."""
        self.name, self.parts, self._near, self._errors = name, parts, near, errors
        chances = qpd.p[1::2]
        self._expected_near = [chances[sites].sum() for sites in near]
        self._expected_total = chances.sum()
        self.gammas = np.ones(sum(len(part.means) for part in parts))  # [term]
        self.is_complete = np.zeros(len(self.gammas), dtype=bool)  # [term] whether its model dropped nothing
        covered = np.zeros(qpd.num_sites, dtype=bool)
        for part in parts:
            self.gammas[part.patch.terms] = part.gammas[part.patch.groups]
            self.is_complete[part.patch.terms] = bool(part.model and part.model.is_complete)
            covered[part.patch.sites] = True
        self.weights = _joint_weights(parts, float(np.log(qpd.gammas[covered]).sum()))

    @property
    def cost(self) -> int:
        """Multiply-adds per instance."""
        return sum(part.model.cost for part in self.parts if part.model)

    @cached_property
    def noise_shift(self) -> float:
        """NaN without models."""
        if self.name != "surrogate":
            return math.nan
        return noise_shift([part.model for part in self.parts if part.model], self._errors)

    def estimate(self, folds: Folds, insertions: Insertions, reading: TermMeans) -> ConeEstimate:
        n, x, kept = insertions.instances, reading.terms, reading.kept
        y, variances, leaks = np.zeros(x.shape), np.zeros(len(x)), LeakTest(n)
        fitted = Correction(np.zeros((n, 1)), np.zeros((folds.count,) * 2 + (1,)), np.zeros((folds.count, 1)))
        negative = round(n * self.weights.negative)
        for numbers in self._batches(n):
            parts = [self.parts[number] for number in numbers]
            found = [part.evaluate(insertions) for part in parts]
            terms, means = (
                np.concatenate(a) for a in zip(*((p.patch.terms, p.means) for p in parts), strict=True)
            )
            firsts = np.concatenate([np.diff(part.patch.groups, prepend=-1) for part in parts])
            groups, firsts = firsts.cumsum() - 1, np.flatnonzero(firsts)
            products = np.concatenate([own.products for own in found], axis=1)
            weight, model = products[..., 0], np.concatenate([own.model for own in found])
            # The model fills in for the shots that post-selection took from an instance.
            own = x[terms] if kept is None else x[terms] + (1 - kept[terms]) * model
            y[terms] = means[:, None] + weight.T[groups] * (own - model)

            results, model = (np.add.reduceat(values, firsts).T for values in (own, model))
            inside = np.concatenate([own.insertions for own in found], axis=1)
            leaks.add(results, inside, *self._outside(numbers, insertions, inside))
            if len(self.parts) == len(firsts) == 1:  # one weight, whose signs can be counted
                negative = int((weight < 0).sum())
            if parts[0].model:
                simple = products - np.concatenate([part.control_means for part in parts])
                controls = np.dstack([simple, weight * model - np.add.reduceat(means, firsts)])
                # A combination of controls that is tiny in this sample may be large in a rare instance.
                # Fitted to shot noise, it would move the estimate by many error bars. So the fit also counts
                # some imaginary instances, spread as the controls truly are, in which the model is right.
                penalty = _IMAGINARY_INSTANCES * np.concatenate([part.covariance for part in parts])
                # The fit is of what the model leaves, so that the model's coefficient is shrunk towards 1.
                correction = folds.correction(
                    controls, regress(folds, weight, results - model, controls, penalty)
                )
                shares = np.concatenate([part.shares for part in parts])
                y[terms] -= shares[:, None] * correction.values.T[groups]
                variances[terms] = shares**2 * correction.variance[groups]
                fitted += correction.total
            if kept is not None:
                # A ratio's error is that of its numerator less the ratio times its denominator.
                y[terms] -= (y[terms].mean(axis=1) - means)[:, None] * (kept[terms] - 1)

        values = y.mean(axis=1)
        y -= values[:, None]
        y /= math.sqrt(n * (n - 1))
        if reading.calibration is not None:  # its randomizations are further independent sources of error
            y = np.hstack([y, values[:, None] * reading.calibration])
        total = y.sum(axis=0)
        squares = total @ total
        return ConeEstimate(
            reading.constant + float(values.sum()),
            float(squares + fitted.variance[0]),
            values,
            variances + np.einsum("ti,ti->t", y, y),
            y @ total / (squares or 1),
            self.weights.problems(n, negative, self.name) + [LEAK] * leaks.has_failed,
        )

    def _batches(self, instances: int) -> Iterator[range]:
        """Small parts are fitted together, which saves Python's time."""
        start = cells = 0
        for stop, part in enumerate(self.parts, 1):
            cells += instances * len(part.gammas)
            if cells >= _CELLS_AT_ONCE or stop == len(self.parts):
                yield range(start, stop)
                start, cells = stop, 0

    def _outside(self, numbers: range, insertions: Insertions, inside: Floats) -> tuple[Floats, Floats]:
        """The counts that `LeakTest.add` takes."""
        sizes = [len(self.parts[number].gammas) for number in numbers]
        near = [np.bincount(insertions.rows(self._near[n])[0], minlength=len(inside)) for n in numbers]
        counts = np.stack([np.repeat(near, sizes, axis=0).T - inside, insertions.totals[:, None] - inside])
        own = np.concatenate([self.parts[number].expected_insertions for number in numbers])
        expected_near = np.repeat([self._expected_near[number] for number in numbers], sizes)
        return counts, np.stack([expected_near - own, self._expected_total - own])


def _joint_weights(parts: Sequence[Part], log_gamma: float) -> Weights:
    """The groups' weights as the guards should see them. `log_gamma` is that of all their sites together.

    The variance that a group's negative weights cause is known as well as their number allows.
    Satterthwaite's rule turns those numbers into one for the sum, so a minor term raises no alarm.
    """
    gammas, sizes = (
        np.concatenate([[1.0], *(getattr(p, name) for p in parts)]) for name in ("gammas", "sizes")
    )
    sizes[0] = 0
    sizes /= sizes.sum() or 1
    variances, chances = sizes**2 * (gammas**2 - 1), (1 - 1 / gammas) / 2
    noisy = variances > 0
    if not noisy.any():
        return Weights(1, 1, 1, 0)
    shares = variances[noisy] / variances.sum()
    negative = min(1 / (shares**2 / chances[noisy]).sum(), -math.expm1(-log_gamma) / 2)
    return Weights(math.sqrt(1 + variances.sum()), 1, 1, float(negative))
