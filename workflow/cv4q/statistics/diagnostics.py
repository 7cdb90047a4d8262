"""Warnings about data that can be estimated from, but probably should not be."""

import math
import warnings
from collections.abc import Iterable

import numpy as np

from cv4q.statistics.plausibility import implausibility, negative_probability
from cv4q.statistics.sample import Sample
from cv4q.statistics.validation import Floats

# Below these, 95% intervals can cover less than 90% of the time. tests/benchmarks/guards.py measures that.
MIN_INSTANCES = 30
MIN_OF_EACH_SIGN = 10
# The basic estimator's error for results of size 1, beyond which even strongly damped results say nothing.
MAX_ERROR = 3


class ReliabilityWarning(UserWarning):
    """The estimate was computed, but it or its error bar may be wrong."""


def warn_if_unreliable(sample: Sample, method: str) -> None:
    """Issue a `ReliabilityWarning` for each sign of trouble."""
    warn(problems(sample, method), stacklevel=3)


def warn(messages: Iterable[str], stacklevel: int) -> None:
    for message in messages:
        warnings.warn(message, ReliabilityWarning, stacklevel=stacklevel + 1)


def problems(sample: Sample, method: str) -> list[str]:
    """A message for each sign of trouble."""
    qpd, messages = sample.qpd, []
    if finding := implausibility(sample):
        messages.append(
            f"The indices are implausible under p: {finding}. Unless every row is an independent draw from "
            "this QPD, the estimate and its error bar are wrong."
        )
    if method == "surrogate":  # it uses only the weights of each observable's light cone, and checks those
        return messages
    # Each site is scaled to 1-norm 1, so that the fourth powers stay in range.
    u = qpd.w / qpd.gammas[qpd.site]
    with np.errstate(over="ignore", invalid="ignore"):
        second, fourth = (np.log(qpd.per_site(qpd.p * u**power)).sum() for power in (2, 4))
    return messages + weight_problems(
        sample.w,
        method,
        rms=np.exp(second / 2 + np.log(qpd.gammas).sum()),
        evenness=np.exp(2 * second - fourth),
        mean_weight=qpd.mean_weight,
        has_both_signs=0 < negative_probability(qpd) < 1,
    )


def weight_problems(
    w: Floats, method: str, *, rms: float, evenness: float, mean_weight: float, has_both_signs: bool
) -> list[str]:
    """What the weights alone show. `evenness` is E[W²]²/E[W⁴], which is 1 if all have the same size."""
    n, negative, messages = len(w), int((w < 0).sum()), []
    doubt = f"so the error bar of {method} may be far too small"
    if n < MIN_INSTANCES:
        messages.append(f"There are only {n} instances, {doubt}. Use at least {MIN_INSTANCES}.")
    elif round(n * evenness, 6) < MIN_INSTANCES:
        messages.append(
            f"The weights differ so much in size that the {n:,} instances count as fewer than "
            f"{MIN_INSTANCES}, {doubt}. Use more instances, or draw terms with p proportional to |q|."
        )
    elif has_both_signs and (fewer := min(negative, n - negative)) < MIN_OF_EACH_SIGN:
        messages.append(
            f"Only {fewer} of the {n:,} weights {'is' if fewer == 1 else 'are'} "
            f"{'negative' if fewer == negative else 'positive'}, {doubt}. Use enough instances for "
            f"{MIN_OF_EACH_SIGN} of each sign."
        )
    if (size := rms / max(abs(mean_weight), 1)) > MAX_ERROR * math.sqrt(n):
        messages.append(
            f"The weights (γ) are about {rms:.3g}, so large that an estimate from {n:,} instances is "
            f"probably useless. For results of ±1, an error as small as ±1 takes {size**2:.2g} instances."
        )
    return messages
