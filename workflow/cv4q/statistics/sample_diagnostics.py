"""Finds samples that can be estimated from, but probably should not be."""

import math
from dataclasses import dataclass

import numpy as np

from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.plausibility import implausibility, negative_probability
from cv4q.statistics.qpd import FlatQPD
from cv4q.statistics.sample import Sample

# Below these, 95% intervals can cover less than 90% of the time. tests/benchmarks/guards.py measures that.
MIN_INSTANCES = 30
MIN_OF_EACH_SIGN = 10
# The basic estimator's error for results of size 1, beyond which even strongly damped results say nothing.
MAX_ERROR = 3
# A Poisson count with this mean reaches MIN_OF_EACH_SIGN 19 times in 20.
_EXPECTED_OF_EACH_SIGN = 15.71
_MORE_OF_EACH_SIGN = f"Use enough instances for {MIN_OF_EACH_SIGN} of each sign."
CONE_METHODS = ("lightcone", "surrogate")


def sample_diagnostics(sample: Sample, method: str) -> list[Diagnostic]:
    """Return a doubt for each sign of trouble with the indices or the weights."""
    return index_diagnostics(sample) + weight_diagnostics(sample, sample_weights(sample.qpd), method)


def check_plausible(sample: Sample) -> None:
    """Refuse a user's k whose rows cannot be independent draws from its QPD.

    A sample that is too small for an error bar only gets `index_diagnostics`. Every such sample then has an
    estimate, as the estimators' exact unbiasedness needs.
    """
    if len(sample.k) >= MIN_INSTANCES and (finding := implausibility(sample)):
        raise ValueError(
            f"The indices are implausible under p: {finding}. The estimate and its error bar would be wrong. "
            "Give one row for each independent draw, with the sites and terms in the order of the QPD, and "
            "the p with which they were drawn. If you are sure of them, cv4q.estimate_from_weights with the "
            "method 'basic' takes their weights as they are."
        )


def index_diagnostics(sample: Sample) -> list[Diagnostic]:
    """Return the same finding as a doubt. Of a k that cv4q drew itself, it can only be chance."""
    if not (finding := implausibility(sample)):
        return []
    return [
        Diagnostic(
            DiagnosticKind.IMPLAUSIBLE_SAMPLE,
            f"The indices are implausible under p: {finding}. Unless every row is an independent draw from "
            "this QPD, the estimate and its error bar are wrong.",
        )
    ]


def weight_diagnostics(sample: Sample, weights: "Weights", method: str) -> list[Diagnostic]:
    if method in CONE_METHODS:  # they use only the weights of light cones, and check those
        return []
    return weights.diagnostics(len(sample.w), int((sample.w < 0).sum()), method)


@dataclass(frozen=True)
class Weights:
    """The distribution of the weights that a method uses."""

    rms: float
    evenness: float  # E[W²]²/E[W⁴], which is 1 if all have the same size
    mean: float
    negative: float  # the probability of a negative one

    @property
    def rarer(self) -> float:
        """The probability of the rarer sign."""
        return min(self.negative, 1 - self.negative)

    @property
    def fewest_instances(self) -> float:
        """With so many instances, 19 of 20 samples have no `diagnostics`."""
        return self.fewest_instances_with(math.inf)

    def fewest_instances_with(self, floored: float) -> float:
        """The same if the floors allow for a rare sign from so many instances on."""
        needs = (
            MIN_INSTANCES / max(round(self.evenness, 9), 1e-300),
            min(_EXPECTED_OF_EACH_SIGN / self.rarer, floored) if self.rarer > 0 else 0,
            min(self._size / MAX_ERROR, 1e150) ** 2,
        )
        return float(np.ceil(max(needs)))

    def diagnostics(self, n: int, negative: int, method: str) -> list[Diagnostic]:
        """What is wrong with a sample of n weights, of which so many are negative."""
        diagnostics = []
        if n < MIN_INSTANCES:
            finding, remedy = f"There are only {n} instances", f"Use at least {MIN_INSTANCES}."
            diagnostics.append(Diagnostic(DiagnosticKind.FEW_INSTANCES, finding, remedy, method))
        elif round(n * self.evenness, 6) < MIN_INSTANCES:
            finding = (
                f"The weights differ so much in size that the {n:,} instances count as fewer than "
                f"{MIN_INSTANCES}"
            )
            remedy = "Use more instances, or draw terms with p proportional to |q|."
            diagnostics.append(Diagnostic(DiagnosticKind.UNEVEN_WEIGHTS, finding, remedy, method))
        elif 0 < self.negative < 1 and (fewer := min(negative, n - negative)) < MIN_OF_EACH_SIGN:
            finding = (
                f"Only {fewer} of the {n:,} weights {'is' if fewer == 1 else 'are'} "
                f"{'negative' if fewer == negative else 'positive'}"
            )
            diagnostics.append(Diagnostic(DiagnosticKind.RARE_SIGN, finding, _MORE_OF_EACH_SIGN, method))
        elif 0 < (expected := n * self.rarer) < MIN_OF_EACH_SIGN:
            # A sample that has enough of them only by luck is off by just that luck.
            finding = (
                f"Only {math.floor(expected)} of the {n:,} weights can be expected to be "
                f"{'negative' if self.negative < 0.5 else 'positive'}"
            )
            diagnostics.append(Diagnostic(DiagnosticKind.RARE_SIGN, finding, _MORE_OF_EACH_SIGN, method))
        if self.are_useless(n):
            finding = (
                f"The weights (γ) are about {self.rms:.3g}, so large that an estimate from {n:,} instances "
                f"is probably useless. For results of ±1, an error as small as ±1 takes "
                f"{self._size * self._size:.2g} instances."
            )
            diagnostics.append(Diagnostic(DiagnosticKind.USELESS_WEIGHTS, finding))
        return diagnostics

    def are_useless(self, instances: int) -> bool:
        return self._size > MAX_ERROR * math.sqrt(instances)

    @property
    def _size(self) -> float:
        return self.rms / max(abs(self.mean), 1)


def sample_weights(qpd: FlatQPD) -> Weights:
    """Those of the whole QPD."""
    # Each site is scaled to 1-norm 1, so that the fourth powers stay in range.
    u = qpd.w / qpd.gammas[qpd.site]
    with np.errstate(over="ignore", invalid="ignore"):
        second, fourth = (np.log(qpd.per_site(qpd.p * u**power)).sum() for power in (2, 4))
        rms, evenness = np.exp([second / 2 + np.log(qpd.gammas).sum(), 2 * second - fourth]).tolist()
    return Weights(rms, evenness, qpd.mean_weight, negative_probability(qpd))
