"""The estimator in which each term of a sum has the weight of its own light cone.

Let X be a term's measured result in an instance, W the part of PEC's weight that comes from the term's cone,
S its classical *model*, and μ = E[W·S]. An instance gives Y = Σ (μ + W·(X − S)) over the terms, less
cross-fitted controls. The spread of Y holds every correlation between terms and between bases. The method
`lightcone` has no models: S and μ are 0, and nothing is fitted.

The terms come in *parts*, which share a model, and those in *groups*, which share a weight; `patches.py`
makes both. An *insertion* is a Pauli that an instance has at one noise *site*. A term *leaks* if its results
depend on insertions outside its cone.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cv4q.arrays import Booleans, Floats, Integers
from cv4q.quantum.by_cones.fitting import cross_fitted
from cv4q.quantum.by_cones.leaks import LeakTest, WholeWeight
from cv4q.quantum.by_cones.patches import Insertions, Part, PartValues
from cv4q.quantum.surrogate.noise_shift import RateErrors, noise_shift
from cv4q.statistics.fits import Fit, TermFits
from cv4q.statistics.folds import FittedControls, Folds
from cv4q.statistics.methods import Method
from cv4q.statistics.qpd import FlatQPD
from cv4q.statistics.rare_events import Events
from cv4q.statistics.sample_diagnostics import WeightDistribution
from cv4q.statistics.term_means import TermMeans
from cv4q.threads import in_threads

# A combination of controls that is tiny in one sample may be large in a rare instance. Fitted to shot noise,
# it would move the estimate by many error bars. So the fit also counts this many imaginary instances, spread
# as the controls truly are, in which the model is right.
_IMAGINARY_INSTANCES = 6
_CELLS_PER_BUNDLE = 2**16  # instances times groups
_LEAST_WORK_FOR_THREADS = 2**24  # multiply-adds of one part, which take milliseconds


class ConeSum:
    """The estimator of one observable. It serves any number of samples.

    Attributes:
        gammas: [term] the root mean square of its weight.
        is_complete: [term] whether its model dropped nothing.
        weights: The distribution of all groups' weights together, for the diagnostics.
    """

    def __init__(
        self,
        method: Method,
        parts: Sequence[Part],
        nearby_sites: Sequence[Integers],
        qpd: FlatQPD,
        errors: RateErrors | None,
    ) -> None:
        """`nearby_sites[part]` are the sites in and beside the part's cone."""
        self.method = method
        self.parts = parts
        self._nearby_sites = nearby_sites
        self._errors = errors
        self._chances = qpd.p[1::2]  # [site] of an insertion
        self._expected_nearby = [self._chances[sites].sum() for sites in nearby_sites]
        self._expected_total = self._chances.sum()
        self._last_bundles: tuple[int, list[_Bundle]] = 0, []  # with the number of instances that they suit

        term_count = sum(len(part.means) for part in parts)
        self.gammas = np.ones(term_count)
        self.is_complete = np.zeros(term_count, dtype=bool)
        self._means = np.zeros(term_count)  # μ
        is_in_any_cone = np.zeros(qpd.num_sites, dtype=bool)
        for part in parts:
            self.gammas[part.patch.terms] = part.gammas[part.patch.groups]
            self.is_complete[part.patch.terms] = part.model is not None and part.model.is_complete
            self._means[part.patch.terms] = part.means
            is_in_any_cone[part.patch.sites] = True
        self.weights = _joint_weights(parts, float(np.log(qpd.gammas[is_in_any_cone]).sum()))

    @property
    def cost(self) -> int:
        """The models' multiply-adds per instance."""
        return sum(part.model.cost for part in self.parts if part.model)

    @cached_property
    def noise_shift(self) -> float:
        """How far an error in the noise model would move the value; NaN for a method without models."""
        if not self.method.uses_surrogate:
            return math.nan
        return noise_shift([part.model for part in self.parts if part.model], self._errors)

    @cached_property
    def single_insertions(self) -> "SingleInsertions":
        """What one insertion does to the observable, for a method that has models."""
        return SingleInsertions(self.parts, self._chances)

    @cached_property
    def sampled_means(self) -> Floats:
        """Each term's E[S], without the weight."""
        means = np.zeros(len(self.gammas))
        for part in self.parts:
            if part.model:
                means[part.patch.terms] = part.model.sampled_mean()
        return means

    @cached_property
    def exposures(self) -> tuple[float, float]:
        """The largest sum of |coefficient|, and of γ·|coefficient|, over the terms that one site reaches."""
        by_site = np.zeros((2, len(self._chances)))
        for part in self.parts:
            sizes = np.stack([part.sizes, part.gammas * part.sizes])  # [plain or weighted, group]
            by_site[:, part.patch.sites] += sizes @ part.patch.inside
        plain, weighted = by_site.max(axis=1, initial=0).tolist()
        return plain, weighted

    def has_no_insertion(self, insertions: Insertions) -> Booleans:
        """Return whether the sites of each term's weight are free of insertions, [term, instance]."""
        by_term = np.empty((len(self.gammas), insertions.instances), dtype=bool)
        for part in self.parts:
            patch = part.patch
            rows, places = insertions.rows(patch.sites)
            groups, hits = np.nonzero(patch.inside[:, places])
            by_group = np.ones((len(patch.inside), insertions.instances), dtype=bool)
            by_group[groups, rows[hits]] = False
            by_term[patch.terms] = by_group[patch.groups]
        return by_term

    def fit(
        self, folds: Folds, insertions: Insertions, measured: TermMeans, whole: WholeWeight | None = None
    ) -> Fit:
        """Estimate the sum and its terms.

        A term that the readout has lost gets no value from its model, and so stays near 0. The terms that
        leak get the `whole` weight. It may replace a cone's, since the other sites leave E[W·S] as it is.
        """
        n = insertions.instances
        y = np.empty(measured.terms.shape)  # [term, instance]
        fitting_variances = np.zeros(len(y))
        total_correction: FittedControls | None = None
        negative_weights = round(n * self.weights.negative)
        for bundle in self._bundles(n):
            terms, groups = bundle.terms, bundle.groups
            values = bundle.evaluate(insertions)
            weights = values.products[0]  # [group, instance]
            if len(self.parts) == 1 and len(weights) == 1:  # there is one weight, whose signs can be counted
                negative_weights = int(np.count_nonzero(weights < 0))

            # The model fills in for the shots that post-selection took from an instance.
            kept = None if measured.kept is None else measured.kept[terms]
            residuals = measured.terms[terms] - (values.model if kept is None else kept * values.model)
            means = bundle.means
            if measured.is_lost is not None:
                residuals[measured.is_lost[terms]] = 0
                means = np.where(measured.is_lost[terms], 0, means)

            bundle_y = weights[groups] * residuals
            if whole:
                is_leaking = whole.is_used[terms]
                bundle_y[is_leaking] = whole.weights * residuals[is_leaking]
                residuals[is_leaking] = 0  # the cone's controls have nothing to take from these terms
            bundle_y += means[:, None]
            if self.method.uses_surrogate:
                correction = bundle.fit_controls(folds, values, residuals)
                bundle_y -= bundle.shares[:, None] * correction.values.T[groups]
                fitting_variances[terms] = bundle.shares**2 * correction.variance[groups]
                total = correction.total
                total_correction = total if total_correction is None else total_correction + total
            if kept is not None:
                # A ratio's error is that of its numerator less the ratio times its denominator.
                bundle_y -= (bundle_y.mean(axis=1) - means)[:, None] * (kept - 1)
            y[terms] = bundle_y

        term_values = y.mean(axis=1)
        # From here on y holds each instance's part of the error, whose squares add up to the variance.
        y -= term_values[:, None]
        y /= math.sqrt(n * (n - 1))
        spread = y.sum(axis=0)
        variance = spread @ spread
        if total_correction is not None:
            variance += total_correction.variance[0]
        term_variances = fitting_variances + np.einsum("ti,ti->t", y, y)
        gammas = np.where(whole.is_used, whole.rms, self.gammas) if whole else self.gammas
        return Fit(
            measured.constant + float(term_values.sum()),
            float(variance),
            measured.shared_errors(term_values),
            self.weights.diagnostics(n, negative_weights, self.method.name),
            TermFits(term_values, term_variances, y @ spread, gammas, self.is_complete, self._means),
            self.noise_shift,
            spread=spread,
        )

    def leaking_terms(self, insertions: Insertions, measured: TermMeans) -> Booleans:
        """Return whether each term's results depend on insertions outside its cone, [term]."""
        bundles = self._bundles(insertions.instances)
        test = LeakTest(insertions.instances, sum(len(part.gammas) for part in self.parts))
        for bundle in bundles:
            inside = np.vstack([part.count_insertions(insertions) for part in bundle.parts]).T
            is_clean = inside == 0  # [instance, group]
            means = measured.terms[bundle.terms]
            if measured.kept is not None:  # how many shots an instance has is no part of its result
                kept = measured.kept[bundle.terms]
                means = means / np.where(kept > 0, kept, 1)
                terms_without_shots = bundle.sum_by_group((kept == 0).astype(float))
                is_clean &= terms_without_shots.T == 0
            outside, expected = self._count_outside(bundle.part_numbers, insertions, inside)
            test.add(bundle.sum_by_group(means).T, is_clean, outside, expected)
        is_leaking = np.zeros(len(self.gammas), dtype=bool)
        for bundle, by_group in zip(bundles, test.leaking_groups(), strict=True):
            is_leaking[bundle.terms] = by_group[bundle.groups]
        return is_leaking

    def _bundles(self, instances: int) -> list["_Bundle"]:
        """Return the parts in bundles of a size that suits this many instances."""
        last_instances, bundles = self._last_bundles
        if instances != last_instances:
            bundles = []
            start = cells = 0
            for stop, part in enumerate(self.parts, 1):
                cells += instances * len(part.gammas)
                if cells >= _CELLS_PER_BUNDLE or stop == len(self.parts):
                    bundles.append(_Bundle(self.parts, range(start, stop)))
                    start, cells = stop, 0
            self._last_bundles = instances, bundles
        return bundles

    def _count_outside(
        self, part_numbers: range, insertions: Insertions, inside: Floats
    ) -> tuple[Floats, Floats]:
        """Count the insertions outside each group's cone: those nearby, and those anywhere.

        `inside[instance, group]` counts those within it. Return the counts [2, instance, group] and their
        means [2, group].
        """
        parts = [self.parts[number] for number in part_numbers]
        group_counts = [len(part.gammas) for part in parts]
        nearby_by_part = [
            np.bincount(insertions.rows(self._nearby_sites[number])[0], minlength=len(inside))
            for number in part_numbers
        ]
        nearby = np.repeat(nearby_by_part, group_counts, axis=0).T
        expected_nearby = np.repeat([self._expected_nearby[number] for number in part_numbers], group_counts)
        expected_inside = np.concatenate([part.expected_insertions for part in parts])
        return (
            np.stack([nearby - inside, insertions.totals[:, None] - inside]),
            np.stack([expected_nearby - expected_inside, self._expected_total - expected_inside]),
        )


class _Bundle:
    """The terms of consecutive parts, side by side. Fitting small parts together saves Python's time."""

    def __init__(self, parts: Sequence[Part], part_numbers: range) -> None:
        self.part_numbers = part_numbers
        self.parts = parts[part_numbers.start : part_numbers.stop]
        self.terms = np.concatenate([part.patch.terms for part in self.parts])  # [term] its number in the sum
        self.means = np.concatenate([part.means for part in self.parts])  # [term] μ
        self.shares = np.concatenate([part.shares for part in self.parts])  # [term] of its group
        starts_group = np.concatenate([np.diff(part.patch.groups, prepend=-1) for part in self.parts])
        self.groups = starts_group.cumsum() - 1  # [term] numbered through the whole bundle
        self._first_terms = np.flatnonzero(starts_group)  # [group]

    def evaluate(self, insertions: Insertions) -> PartValues:
        work = insertions.instances * max(part.model.cost if part.model else 0 for part in self.parts)
        threads = None if work >= _LEAST_WORK_FOR_THREADS else 1
        by_part = in_threads(lambda part: part.evaluate(insertions), self.parts, threads)
        if len(by_part) == 1:
            return by_part[0]
        return PartValues(
            np.vstack([values.model for values in by_part]),
            np.hstack([values.products for values in by_part]),
        )

    def sum_by_group(self, values: Floats) -> Floats:
        """Add up `values[term, ...]` into [group, ...]."""
        sums = values[self._first_terms]
        for terms in self._later_terms:
            sums[self.groups[terms]] += values[terms]
        return sums

    def fit_controls(self, folds: Folds, values: PartValues, residuals: Floats) -> FittedControls:
        """Return what the controls take from each group. They are the simple ones, and W·S.

        They are fitted to `residuals[term, instance]`, the results less the models. So shrinking the fit
        draws the model's coefficient towards 1.
        """
        weights = values.products[0]
        controls = np.concatenate([values.products, [weights * self.sum_by_group(values.model)]])
        controls -= self._control_means
        return cross_fitted(folds, weights, self.sum_by_group(residuals), controls, self._penalty)

    @cached_property
    def _later_terms(self) -> Sequence[Integers]:
        """The second terms of all groups, then the third ones, and so on."""
        ranks = np.arange(len(self.groups)) - self._first_terms[self.groups]
        return np.split(np.argsort(ranks, kind="stable"), np.bincount(ranks).cumsum()[:-1])[1:]

    @cached_property
    def _control_means(self) -> Floats:
        """The controls' exact means, [control, group, 1]."""
        simple_means = np.vstack([part.control_means for part in self.parts])
        return np.c_[simple_means, self.sum_by_group(self.means)].T[..., None]

    @cached_property
    def _penalty(self) -> Floats:
        """What the imaginary instances add to the controls' sums of products, [group, control, control]."""
        return _IMAGINARY_INSTANCES * np.concatenate([part.covariance for part in self.parts])


class SingleInsertions:
    """What one insertion at each site does to an observable, by its models, against an instance with none.

    Attributes:
        usual: The observable's result without an insertion.
        changes: [site] what an insertion there adds to that result.
        sum_events: The insertions as rare events in the weighted sum, as the method `lightcone` meets them.
        term_events: The insertions as such events in each weighted term.
    """

    def __init__(self, parts: Sequence[Part], chances: Floats) -> None:
        """Take parts that all have models, and the chance of an insertion at each site."""
        term_count = sum(len(part.means) for part in parts)
        self.usual = 0.0
        self.changes = np.zeros(len(chances))
        sum_sizes = np.zeros(len(chances))
        second_moments, fourth_moments = np.zeros(term_count), np.zeros(term_count)
        for part in parts:
            if part.model is None:
                raise ValueError("The effect of single insertions is known only to a method with models.")
            patch = part.patch
            values = part.model.single_values()
            inserted, usual = values[:, :-1], values[:, -1:]
            self.usual += float(usual.sum())
            self.changes[patch.sites] += (inserted - usual).sum(axis=0)
            # An insertion also negates each weight that it is part of, so γ·usual becomes −γ·inserted.
            gammas = np.where(patch.inside, part.gammas[:, None], 0)[patch.groups]  # [term, site]
            sizes = gammas * (inserted + usual)
            sum_sizes[patch.sites] += sizes.sum(axis=0)
            events = Events.of(chances[patch.sites], sizes)
            second_moments[patch.terms] = events.second
            fourth_moments[patch.terms] = events.fourth
        self.sum_events = Events.of(chances, sum_sizes)
        self.term_events = Events(second_moments, fourth_moments)


def _joint_weights(parts: Sequence[Part], log_gamma: float) -> WeightDistribution:
    """Return one distribution that stands for all groups' weights. `log_gamma` is that of all their sites.

    The variance that a group's negative weights cause is known as well as their number allows.
    Satterthwaite's rule turns those numbers into one for the sum, so a minor term raises no alarm.
    """
    # A first group of the size 0 lets a constant observable, which has no parts, pass too.
    gammas = np.concatenate([[1.0], *(part.gammas for part in parts)])
    sizes = np.concatenate([[0.0], *(part.sizes for part in parts)])
    sizes /= sizes.sum() or 1
    variances = sizes**2 * (gammas**2 - 1)
    negative_chances = (1 - 1 / gammas) / 2
    varies = variances > 0
    if not varies.any():
        return WeightDistribution(rms=1, evenness=1, mean=1, negative=0)
    shares = variances[varies] / variances.sum()
    effective_chance = 1 / (shares**2 / negative_chances[varies]).sum()
    chance_in_all_sites = -math.expm1(-log_gamma) / 2
    negative = float(min(effective_chance, chance_in_all_sites))
    return WeightDistribution(rms=math.sqrt(1 + variances.sum()), evenness=1, mean=1, negative=negative)
