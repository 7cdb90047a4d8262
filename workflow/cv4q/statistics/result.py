"""What an estimator returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cv4q.statistics import metrics


@dataclass(frozen=True)
class Estimate:
    """An estimate and its error. Each number is a float, or an array [observable] if x had that axis."""

    method: str
    value: Any
    variance: Any
    basic_value: Any
    basic_variance: Any
    instances: int

    @property
    def stderr(self) -> Any:
        return np.sqrt(self.variance)

    @property
    def daf(self) -> Any:
        """Data amplification factor: how many times the instances `basic` needs for the same error."""
        return metrics.daf(self.basic_variance, self.variance)[()]

    @property
    def sorp(self) -> Any:
        """Sampling overhead reduction: the percentage of instances saved."""
        return metrics.sorp(self.daf)
