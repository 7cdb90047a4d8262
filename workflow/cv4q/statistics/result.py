"""What an estimator returns."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cv4q.statistics import metrics
from cv4q.statistics.validation import Floats

Numbers = float | Floats


class Term(NamedTuple):
    """One Pauli of a sum, as a cone method estimated it."""

    pauli: str
    coefficient: float
    value: float  # of the Pauli alone
    stderr: float
    gamma: float  # of the weight that it was given
    share: float  # of the sum's variance: its covariance with the sum, so the shares add up to 1
    fully_simulated: bool  # whether its model dropped nothing, and so was a full classical simulation


@dataclass(frozen=True)
class Estimate:
    """An estimate and its error. Each number is a float, or an array [observable] if x had that axis."""

    method: str
    value: Numbers
    variance: Numbers
    basic_value: Numbers
    basic_variance: Numbers
    instances: int
    # From the cone methods of `PEC.estimate`; with a tuple for each observable if there were several.
    terms: tuple[Term, ...] | tuple[tuple[Term, ...], ...] = field(default=(), repr=False)

    @property
    def stderr(self) -> Numbers:
        return np.sqrt(self.variance)

    @property
    def daf(self) -> Numbers:
        """Data amplification factor: how many times the instances `basic` needs for the same error."""
        return metrics.daf(self.basic_variance, self.variance)[()]

    @property
    def sorp(self) -> Numbers:
        """Sampling overhead reduction: the percentage of instances saved."""
        return metrics.sorp(self.daf)


def shaped(estimate: Estimate, *, several: bool) -> Estimate:
    """Drop the axis [observable], unless the user gave one."""
    if several:
        return estimate
    names = ("value", "variance", "basic_value", "basic_variance")
    numbers: dict[str, Any] = {name: getattr(estimate, name).item() for name in names}
    return replace(estimate, **numbers, terms=next(iter(estimate.terms), ()))  # type: ignore[arg-type]
