"""What an estimator returns."""

from dataclasses import dataclass, replace

import numpy as np

from cv4q.statistics import metrics
from cv4q.statistics.validation import Floats

Numbers = float | Floats


@dataclass(frozen=True)
class Estimate:
    """An estimate and its error. Each number is a float, or an array [observable] if x had that axis."""

    method: str
    value: Numbers
    variance: Numbers
    basic_value: Numbers
    basic_variance: Numbers
    instances: int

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
    return replace(estimate, **{name: getattr(estimate, name).item() for name in names})
