"""Finds samples that can be estimated from, but probably should not be.

Their indices may be implausible as draws from the QPD, or their weights too few, too uneven or too large for
an error bar. No result is looked at.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.methods import Method
from cv4q.statistics.plausibility import implausibility, negative_probability
from cv4q.statistics.qpd import FlatQPD
from cv4q.statistics.sample import Sample

# Below these, 95% intervals can cover less than 90% of the time. benchmarks/guards.py measures that.
MIN_INSTANCES = 30
MIN_OF_EACH_SIGN = 10
# The basic estimator's error for results of size 1, beyond which even strongly damped results say nothing.
MAX_ERROR = 3
# A Poisson count with this mean reaches MIN_OF_EACH_SIGN 19 times in 20.
_EXPECTED_OF_EACH_SIGN = 15.71
_MORE_OF_EACH_SIGN = f"Use enough instances for {MIN_OF_EACH_SIGN} of each sign."


def sample_diagnostics(sample: Sample, method: Method) -> list[Diagnostic]:
    """Return a diagnostic for each sign of trouble with the indices or the weights."""
    return index_diagnostics(sample) + weight_diagnostics(sample, sample_weights(sample.qpd), method)


def check_plausible(sample: Sample) -> None:
    """Refuse a user's k whose rows cannot be independent draws from its QPD.

    A sample that is too small for an error bar only gets `index_diagnostics`. Every such sample then has an
    estimate, as the estimators' exact unbiasedness needs.
    """
    if len(sample.k) < MIN_INSTANCES:
        return
    if finding := implausibility(sample):
        raise ValueError(
            f"The indices are implausible under p: {finding}. The estimate and its error bar would be wrong. "
            "Give one row for each independent draw, with the sites and terms in the order of the QPD, and "
            "the p with which they were drawn. If you are sure of them, cv4q.estimate_from_weights with the "
            "method 'basic' takes their weights as they are."
        )


def index_diagnostics(sample: Sample) -> list[Diagnostic]:
    """Return a diagnostic if the indices are implausible. In a k that cv4q drew, that can only be chance."""
    finding = implausibility(sample)
    if not finding:
        return []
    return [
        Diagnostic(
            DiagnosticKind.IMPLAUSIBLE_SAMPLE,
            f"The indices are implausible under p: {finding}. Unless every row is an independent draw from "
            "this QPD, the estimate and its error bar are wrong.",
        )
    ]


def weight_diagnostics(sample: Sample, weights: "WeightDistribution", method: Method) -> list[Diagnostic]:
    """Return what is wrong with the sample's whole weights, which have the distribution `weights`."""
    if method.uses_cones:  # it uses only the weights of light cones, and checks those itself
        return []
    return weights.diagnostics(len(sample.w), int((sample.w < 0).sum()), method.name)


@dataclass(frozen=True)
class WeightDistribution:
    """The distribution of the weights that a method uses."""

    rms: float
    evenness: float  # E[W²]²/E[W⁴], which is 1 if all weights have the same size
    mean: float
    negative: float  # the probability of a negative weight

    @property
    def rarer_sign_chance(self) -> float:
        return min(self.negative, 1 - self.negative)

    @property
    def fewest_instances(self) -> float:
        """The number of instances with which 19 of 20 samples have no `diagnostics`."""
        return self.fewest_instances_with(math.inf)

    def fewest_instances_with(self, floors_suffice: float) -> float:
        """Return `fewest_instances` if floors allow for a rare sign from `floors_suffice` instances on."""
        for_evenness = MIN_INSTANCES / max(round(self.evenness, 9), 1e-300)
        for_signs = 0.0
        if self.rarer_sign_chance > 0:
            for_signs = min(_EXPECTED_OF_EACH_SIGN / self.rarer_sign_chance, floors_suffice)
        for_size = min(self._relative_size / MAX_ERROR, 1e150) ** 2
        return float(np.ceil(max(for_evenness, for_signs, for_size)))

    def are_useless(self, instances: int) -> bool:
        """Return whether the weights are so large that an estimate from so many instances says nothing."""
        return self._relative_size > MAX_ERROR * math.sqrt(instances)

    def diagnostics(self, n: int, negative: int, method_name: str) -> list[Diagnostic]:
        """Return what is wrong with a sample of n weights, of which so many are negative."""
        diagnostics = []
        if thin_sample := self._thin_sample(n, negative):
            diagnostics.append(replace(thin_sample, method=method_name))
        if self.are_useless(n):
            size = self._relative_size
            finding = (
                f"The weights (γ) are about {self.rms:.3g}, so large that an estimate from {n:,} instances "
                f"is probably useless. For results of ±1, an error as small as ±1 takes "
                f"{size * size:.2g} instances."
            )
            diagnostics.append(Diagnostic(DiagnosticKind.USELESS_WEIGHTS, finding))
        return diagnostics

    def _thin_sample(self, n: int, negative: int) -> Diagnostic | None:
        """Return the first reason why the spread of such a sample may give far too small an error bar."""
        if n < MIN_INSTANCES:
            finding, remedy = f"There are only {n} instances", f"Use at least {MIN_INSTANCES}."
            return Diagnostic(DiagnosticKind.FEW_INSTANCES, finding, remedy)
        if round(n * self.evenness, 6) < MIN_INSTANCES:
            finding = (
                f"The weights differ so much in size that the {n:,} instances count as fewer than "
                f"{MIN_INSTANCES}"
            )
            remedy = "Use more instances, or draw terms with p proportional to |q|."
            return Diagnostic(DiagnosticKind.UNEVEN_WEIGHTS, finding, remedy)
        rarer_count = min(negative, n - negative)
        if 0 < self.negative < 1 and rarer_count < MIN_OF_EACH_SIGN:
            verb = "is" if rarer_count == 1 else "are"
            sign = "negative" if rarer_count == negative else "positive"
            finding = f"Only {rarer_count} of the {n:,} weights {verb} {sign}"
            return Diagnostic(DiagnosticKind.RARE_SIGN, finding, _MORE_OF_EACH_SIGN)
        # A sample that has enough of the rarer sign only by luck is off by just that luck.
        expected_count = n * self.rarer_sign_chance
        if 0 < expected_count < MIN_OF_EACH_SIGN:
            sign = "negative" if self.negative < 0.5 else "positive"
            finding = f"Only {math.floor(expected_count)} of the {n:,} weights can be expected to be {sign}"
            return Diagnostic(DiagnosticKind.RARE_SIGN, finding, _MORE_OF_EACH_SIGN)
        return None

    @property
    def _relative_size(self) -> float:
        return self.rms / max(abs(self.mean), 1)


def sample_weights(qpd: FlatQPD) -> WeightDistribution:
    """Return the exact distribution of the whole weight, that of all the QPD's sites."""
    # Each site is scaled to 1-norm 1, so that the fourth powers stay in range.
    u = qpd.w / qpd.gammas[qpd.site]
    with np.errstate(over="ignore", invalid="ignore"):
        log_second = np.log(qpd.per_site(qpd.p * u**2)).sum()
        log_fourth = np.log(qpd.per_site(qpd.p * u**4)).sum()
        log_rms = log_second / 2 + np.log(qpd.gammas).sum()
        rms, evenness = np.exp([log_rms, 2 * log_second - log_fourth]).tolist()
    return WeightDistribution(rms, evenness, qpd.mean_weight, negative_probability(qpd))
