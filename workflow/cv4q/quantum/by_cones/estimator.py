"""The estimator in which each term of a sum has the weight of its own light cone.

With S a term's model and μ = E[W·S], an instance gives Y = Σ (μ + W·(X − S)) over the terms, less
cross-fitted controls. The spread of Y holds every correlation between terms and between bases. Without
models, S and μ are 0 and nothing is fitted.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from cv4q.arrays import Booleans, Floats, Integers
from cv4q.quantum.by_cones.leaks import LeakTest
from cv4q.quantum.by_cones.patches import Insertions, Part
from cv4q.quantum.by_cones.single_insertions import SingleInsertions
from cv4q.quantum.surrogate.noise_shift import RateErrors, noise_shift
from cv4q.statistics.diagnostics import Weights
from cv4q.statistics.fits import Fit, TermFits
from cv4q.statistics.folds import Correction, Folds, regress
from cv4q.statistics.qpd import FlatQPD
from cv4q.statistics.term_means import TermMeans

_IMAGINARY_INSTANCES = 6
_CELLS_AT_ONCE = 2**16  # instances times groups


class _Bundle:
    """Some parts' terms, side by side, with their weights and models in each instance."""

    def __init__(self, parts: Sequence[Part], insertions: Insertions) -> None:
        self.parts, evaluated = parts, [part.evaluate(insertions) for part in parts]
        self.terms = np.concatenate([part.patch.terms for part in parts])  # [term] its number in the sum
        self.means = np.concatenate([part.means for part in parts])  # [term] μ
        is_first = np.concatenate([np.diff(part.patch.groups, prepend=-1) for part in parts])
        self.groups, self._firsts = is_first.cumsum() - 1, np.flatnonzero(is_first)
        self.model = np.concatenate([values.model for values in evaluated])  # [term, instance]
        self._products = np.concatenate([values.products for values in evaluated], axis=1)
        self.weight = self._products[..., 0]  # [instance, group]
        self.insertions = np.concatenate([values.insertions for values in evaluated], axis=1)

    def by_group(self, values: Floats) -> Floats:
        """[term, ...] → [..., group]"""
        return np.add.reduceat(values, self._firsts).T

    def correction(self, folds: Folds, results: Floats) -> Correction:
        """What the controls take from each group's `results[instance, group]`."""
        model = self.by_group(self.model)
        simple = self._products - np.concatenate([part.control_means for part in self.parts])
        controls = np.dstack([simple, self.weight * model - self.by_group(self.means)])
        # A combination of controls that is tiny in this sample may be large in a rare instance. Fitted to
        # shot noise, it would move the estimate by many error bars. So the fit also counts some imaginary
        # instances, spread as the controls truly are, in which the model is right.
        penalty = _IMAGINARY_INSTANCES * np.concatenate([part.covariance for part in self.parts])
        # The fit is of what the model leaves, so that the model's coefficient is shrunk towards 1.
        return folds.correction(controls, regress(folds, self.weight, results - model, controls, penalty))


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
        self._chances = chances = qpd.p[1::2]
        self._expected_near = [chances[sites].sum() for sites in near]
        self._expected_total = chances.sum()
        self.gammas = np.ones(sum(len(part.means) for part in parts))  # [term]
        self.is_complete = np.zeros(len(self.gammas), dtype=bool)  # [term] whether its model dropped nothing
        self._means = np.zeros(len(self.gammas))  # [term] μ
        covered = np.zeros(qpd.num_sites, dtype=bool)
        for part in parts:
            self.gammas[part.patch.terms] = part.gammas[part.patch.groups]
            self.is_complete[part.patch.terms] = bool(part.model and part.model.is_complete)
            self._means[part.patch.terms] = part.means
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

    @cached_property
    def single_insertions(self) -> SingleInsertions:
        """It needs models."""
        return SingleInsertions(self.parts, self._chances)

    @cached_property
    def sampled_means(self) -> Floats:
        """E[S] without the weight, [term]."""
        means = np.zeros(len(self.gammas))
        for part in self.parts:
            means[part.patch.terms] = part.model.sampled_mean() if part.model else 0
        return means

    def exposure(self, sizes: Floats) -> float:
        """The largest sum of `sizes[term]` over the terms whose cones hold one site."""
        by_site = np.zeros(len(self._chances))
        for patch in (part.patch for part in self.parts):
            by_site[patch.sites] += np.bincount(patch.groups, sizes[patch.terms]) @ patch.inside
        return float(by_site.max(initial=0))

    def untouched(self, insertions: Insertions) -> Booleans:
        """[term, instance] whether the cone of the term's weight has no insertion."""
        found = np.empty((len(self.gammas), insertions.instances), dtype=bool)
        for patch in (part.patch for part in self.parts):
            rows, places = insertions.rows(patch.sites)
            groups, hits = np.nonzero(patch.inside[:, places])
            by_group = np.ones((len(patch.inside), insertions.instances), dtype=bool)
            by_group[groups, rows[hits]] = False
            found[patch.terms] = by_group[patch.groups]
        return found

    def fit(self, folds: Folds, insertions: Insertions, measured: TermMeans) -> Fit:
        n, x, kept = insertions.instances, measured.terms, measured.kept
        y, of_fitting, leaks = np.zeros(x.shape), np.zeros(len(x)), LeakTest(n)
        fitted = Correction(np.zeros((n, 1)), np.zeros((folds.count,) * 2 + (1,)), np.zeros((folds.count, 1)))
        negative = round(n * self.weights.negative)
        for numbers in self._bundles(n):
            bundle = _Bundle([self.parts[number] for number in numbers], insertions)
            terms, groups = bundle.terms, bundle.groups
            # The model fills in for the shots that post-selection took from an instance.
            filled = x[terms] if kept is None else x[terms] + (1 - kept[terms]) * bundle.model
            y[terms] = bundle.means[:, None] + bundle.weight.T[groups] * (filled - bundle.model)

            results = bundle.by_group(filled)
            leaks.add(results, bundle.insertions, *self._outside(numbers, insertions, bundle.insertions))
            if len(self.parts) == bundle.weight.shape[1] == 1:  # one weight, whose signs can be counted
                negative = int((bundle.weight < 0).sum())
            if bundle.parts[0].model:
                correction = bundle.correction(folds, results)
                shares = np.concatenate([part.shares for part in bundle.parts])
                y[terms] -= shares[:, None] * correction.values.T[groups]
                of_fitting[terms] = shares**2 * correction.variance[groups]
                fitted += correction.total
            if kept is not None:
                # A ratio's error is that of its numerator less the ratio times its denominator.
                y[terms] -= (y[terms].mean(axis=1) - bundle.means)[:, None] * (kept[terms] - 1)

        values = y.mean(axis=1)
        y -= values[:, None]
        y /= math.sqrt(n * (n - 1))
        total, variances = y.sum(axis=0), of_fitting + np.einsum("ti,ti->t", y, y)
        return Fit(
            measured.constant + float(values.sum()),
            float(total @ total + fitted.variance[0]),
            measured.shared_errors(values),
            self.weights.doubts(n, negative, self.name) + leaks.doubts(),
            TermFits(values, variances, y @ total, self.gammas, self.is_complete, self._means),
            self.noise_shift,
            spread=total,
        )

    def _bundles(self, instances: int) -> Iterator[range]:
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
        expected_inside = np.concatenate([self.parts[number].expected_insertions for number in numbers])
        expected_near = np.repeat([self._expected_near[number] for number in numbers], sizes)
        return counts, np.stack([expected_near - expected_inside, self._expected_total - expected_inside])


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
