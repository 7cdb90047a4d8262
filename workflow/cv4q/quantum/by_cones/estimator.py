"""The estimator in which each term of a sum has the weight of its own light cone.

With S a term's model and μ = E[W·S], an instance gives Y = Σ (μ + W·(X − S)) over the terms, less
cross-fitted controls. The spread of Y holds every correlation between terms and between bases. Without
models, S and μ are 0 and nothing is fitted.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cv4q.arrays import Booleans, Floats, Integers
from cv4q.quantum.by_cones.fitting import cross_fitted
from cv4q.quantum.by_cones.leaks import LeakTest, WholeWeight
from cv4q.quantum.by_cones.patches import Evaluated, Insertions, Part
from cv4q.quantum.by_cones.single_insertions import SingleInsertions
from cv4q.quantum.surrogate.noise_shift import RateErrors, noise_shift
from cv4q.statistics.fits import Fit, TermFits
from cv4q.statistics.folds import Correction, Folds
from cv4q.statistics.qpd import FlatQPD
from cv4q.statistics.sample_diagnostics import Weights
from cv4q.statistics.term_means import TermMeans

_IMAGINARY_INSTANCES = 6
_CELLS_AT_ONCE = 2**16  # instances times groups


class _Bundle:
    """Some parts' terms, side by side. Small parts are fitted together, which saves Python's time."""

    def __init__(self, parts: Sequence[Part], numbers: range) -> None:
        self.numbers, self.parts = numbers, parts[numbers.start : numbers.stop]
        self.terms = np.concatenate([part.patch.terms for part in self.parts])  # [term] its number in the sum
        self.means = np.concatenate([part.means for part in self.parts])  # [term] μ
        self.shares = np.concatenate([part.shares for part in self.parts])  # [term]
        is_first = np.concatenate([np.diff(part.patch.groups, prepend=-1) for part in self.parts])
        self.groups, self._firsts = is_first.cumsum() - 1, np.flatnonzero(is_first)

    def evaluate(self, insertions: Insertions) -> Evaluated:
        each = [part.evaluate(insertions) for part in self.parts]
        if len(each) == 1:
            return each[0]
        return Evaluated(np.vstack([e.model for e in each]), np.hstack([e.products for e in each]))

    def by_group(self, values: Floats) -> Floats:
        """[term, ...] → [group, ...]"""
        sums = values[self._firsts]
        for terms in self._later_terms:
            sums[self.groups[terms]] += values[terms]
        return sums

    def correction(self, folds: Folds, found: Evaluated, left: Floats) -> Correction:
        """What the controls take from each group, if the models leave `left[term, instance]` of the results.

        The fit is of that, so that the model's coefficient is shrunk towards 1.
        """
        weight, (means, penalty) = found.products[0], self._moments
        controls = np.concatenate([found.products, [weight * self.by_group(found.model)]])
        controls -= means
        return cross_fitted(folds, weight, self.by_group(left), controls, penalty)

    @cached_property
    def _later_terms(self) -> Sequence[Integers]:
        """The second terms of all groups, then the third ones, and so on."""
        ranks = np.arange(len(self.groups)) - self._firsts[self.groups]
        return np.split(np.argsort(ranks, kind="stable"), np.bincount(ranks).cumsum()[:-1])[1:]

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        """The controls' means [control, group, 1], and the fit's penalty."""
        means = np.vstack([part.control_means for part in self.parts])
        # A combination of controls that is tiny in this sample may be large in a rare instance. Fitted to
        # shot noise, it would move the estimate by many error bars. So the fit also counts some imaginary
        # instances, spread as the controls truly are, in which the model is right.
        penalty = _IMAGINARY_INSTANCES * np.concatenate([part.covariance for part in self.parts])
        return np.c_[means, self.by_group(self.means)].T[..., None], penalty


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
        self._bundled: tuple[int, list[_Bundle]] = 0, []  # for so many instances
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

    @cached_property
    def exposures(self) -> tuple[float, float]:
        """The largest sum of the sizes of the terms whose cones hold one site; and the same with their γ."""
        by_site = np.zeros((2, len(self._chances)))
        for part in self.parts:
            by_site[:, part.patch.sites] += (
                np.stack([part.sizes, part.gammas * part.sizes]) @ part.patch.inside
            )
        plain, weighted = by_site.max(axis=1, initial=0).tolist()
        return plain, weighted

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

    def fit(
        self, folds: Folds, insertions: Insertions, measured: TermMeans, whole: WholeWeight | None = None
    ) -> Fit:
        """Estimate the sum and its terms. A lost term gets no value from its model, and so stays near 0.

        The whole weight may replace a cone's, since the sites outside the cone leave E[W·S] as it is.
        """
        n, x, kept = insertions.instances, measured.terms, measured.kept
        y, of_fitting, fitted = np.empty(x.shape), np.zeros(len(x)), None
        negative = round(n * self.weights.negative)
        for bundle in self._bundles(n):
            terms, groups, found = bundle.terms, bundle.groups, bundle.evaluate(insertions)
            # The model fills in for the shots that post-selection took from an instance.
            left = x[terms] - (found.model if kept is None else kept[terms] * found.model)
            means = bundle.means
            if measured.is_lost is not None:
                left[measured.is_lost[terms]] = 0
                means = np.where(measured.is_lost[terms], 0, means)
            own = found.products[0, groups] * left
            if whole:
                is_leaking = whole.is_used[terms]
                own[is_leaking] = whole.weights * left[is_leaking]
                left[is_leaking] = 0  # the cone's controls have nothing to take from them
            own += means[:, None]
            if len(self.parts) == found.products.shape[1] == 1:  # one weight, whose signs can be counted
                negative = np.count_nonzero(found.products[0] < 0)
            if bundle.parts[0].model:
                correction = bundle.correction(folds, found, left)
                own -= bundle.shares[:, None] * correction.values.T[groups]
                of_fitting[terms] = bundle.shares**2 * correction.variance[groups]
                fitted = fitted + correction.total if fitted else correction.total
            if kept is not None:
                # A ratio's error is that of its numerator less the ratio times its denominator.
                own -= (own.mean(axis=1) - means)[:, None] * (kept[terms] - 1)
            y[terms] = own

        values = y.mean(axis=1)
        y -= values[:, None]
        y /= math.sqrt(n * (n - 1))
        total, variances = y.sum(axis=0), of_fitting + np.einsum("ti,ti->t", y, y)
        gammas = np.where(whole.is_used, whole.rms, self.gammas) if whole else self.gammas
        return Fit(
            measured.constant + float(values.sum()),
            float(total @ total + (fitted.variance[0] if fitted else 0)),
            measured.shared_errors(values),
            self.weights.diagnostics(n, int(negative), self.name),
            TermFits(values, variances, y @ total, gammas, self.is_complete, self._means),
            self.noise_shift,
            spread=total,
        )

    def leaking_terms(self, insertions: Insertions, measured: TermMeans) -> Booleans:
        """Return whether each term's results depend on insertions outside its cone, [term]."""
        test = LeakTest(insertions.instances, sum(len(part.gammas) for part in self.parts))
        for bundle in self._bundles(insertions.instances):
            inside = np.vstack([part.counts(insertions) for part in bundle.parts]).T
            means, clean = measured.terms[bundle.terms], inside == 0
            if measured.kept is not None:  # how many shots an instance has is no part of its result
                kept = measured.kept[bundle.terms]
                means = means / np.where(kept > 0, kept, 1)
                clean &= bundle.by_group(1.0 * (kept == 0)).T == 0
            test.add(bundle.by_group(means).T, clean, *self._outside(bundle.numbers, insertions, inside))
        is_leaking = np.zeros(len(self.gammas), dtype=bool)
        for bundle, by_group in zip(self._bundles(insertions.instances), test.leaking_groups(), strict=True):
            is_leaking[bundle.terms] = by_group[bundle.groups]
        return is_leaking

    def _bundles(self, instances: int) -> list[_Bundle]:
        if instances != self._bundled[0]:
            bundles, start, cells = [], 0, 0
            for stop, part in enumerate(self.parts, 1):
                cells += instances * len(part.gammas)
                if cells >= _CELLS_AT_ONCE or stop == len(self.parts):
                    bundles.append(_Bundle(self.parts, range(start, stop)))
                    start, cells = stop, 0
            self._bundled = instances, bundles
        return self._bundled[1]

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
