"""The cheapest numbers of instances and shots that reach a precision."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.statistics.diagnostics import MIN_INSTANCES

MAX_SHOTS = 100_000
_SHOTS = np.unique(np.geomspace(1, MAX_SHOTS, 400).round())


class Variance(NamedTuple):
    """That of one instance, or of one randomization of a calibration."""

    instances: float = 0.0  # what no number of shots removes
    shots: float = 0.0  # what one shot adds

    def at(self, shots: float | Floats) -> float | Floats:
        return self.instances + self.shots / shots


class Choice(NamedTuple):
    instances: float
    shots: int
    randomizations: float  # of the calibration
    cost: float  # in shots


@dataclass(frozen=True)
class Problem:
    variance: Variance
    calibration: Variance | None
    bases: float
    fewest: float  # the instances that the guards ask for
    fitting: float = 0.0  # n instances have the variance of n²/(n + fitting) with known coefficients
    # With fewer, the error bar would be widened past the precision: shots of all instances in one basis, and
    # randomizations, whose number falls with their shots as a variance does.
    fewest_shots: float = 0.0
    fewest_randomizations: Variance | None = None

    def cheapest(self, precision: float, instance_cost: float, shots: Floats = _SHOTS) -> Choice:
        """Every basis runs every instance, and the calibration has as many shots per randomization."""
        per_instance, target = np.asarray(self.variance.at(shots)), precision**2
        fewest = np.maximum(self.fewest, self.fewest_shots / shots)
        other, randomizations = np.zeros(len(shots)), np.zeros(len(shots))
        if self.calibration is not None:
            other = np.asarray(self.calibration.at(shots))
            # Lagrange's split of the target between the two, unless one of them is at its minimum.
            free = np.sqrt(other) * (np.sqrt(other) + np.sqrt(per_instance * self.bases)) / target
            spare = target - per_instance * (1 + self.fitting / fewest) / fewest
            enough = np.where(spare > 0, other / np.where(spare > 0, spare, 1), np.inf)
            least = np.maximum((self.fewest_randomizations or Variance()).at(shots), MIN_INSTANCES)
            randomizations = np.ceil(np.maximum(np.minimum(free, enough), least))
        left = target - other / np.maximum(randomizations, 1)
        plain = np.divide(per_instance, left, out=np.zeros(len(shots)), where=per_instance > 0)
        instances = np.ceil(
            np.maximum((plain + np.sqrt(plain) * np.sqrt(plain + 4 * self.fitting)) / 2, fewest)
        )
        costs = (instances * self.bases + randomizations) * (instance_cost + shots)
        best = costs.argmin()
        return Choice(
            float(instances[best]), int(shots[best]), float(randomizations[best]), float(costs[best])
        )
