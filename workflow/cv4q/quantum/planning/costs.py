"""The cheapest numbers of instances, checks and shots that reach a precision."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.statistics.diagnostics import MIN_INSTANCES

MAX_SHOTS = 100_000
_SHOTS = np.unique(np.geomspace(1, MAX_SHOTS, 400).round())
_MOST_SHARE = 0.95  # of the variance, that the correction may take
_SHARES = np.linspace(0.01, _MOST_SHARE, 48)


class Variance(NamedTuple):
    """That of one instance, or of one randomization of a calibration."""

    instances: float = 0.0  # what no number of shots removes
    shots: float = 0.0  # what one shot adds

    def at(self, shots: float | Floats) -> float | Floats:
        return self.instances + self.shots / shots


class CheckVariance(NamedTuple):
    """That of the correction, near a trial. It falls by a power of the checks, which the prior keeps under 1."""

    variance: float  # in the trial
    checks: int  # of the trial
    power: float
    each: Variance  # how one check's noise depends on its shots; 1 at those of the trial
    most_checks: int  # past which the power is not trusted
    most_shots: int  # past which more count for nothing

    def at(self, checks: float | Floats, shots: float | Floats) -> Floats:
        return self.variance * (self._each(shots) * self.checks / checks) ** self.power

    def needed(self, variance: Floats, shots: Floats) -> Floats:
        """The checks that give this variance, as far as it can be had."""
        logs = np.log(self._each(shots) * self.checks) + np.log(self.variance / variance) / self.power
        return np.maximum(np.ceil(np.exp(np.minimum(logs, np.log(self.most_checks)))), MIN_INSTANCES)

    def allows(self, precision: float) -> bool:
        return bool(self.at(self.most_checks, self.most_shots) < _MOST_SHARE * precision**2)

    def _each(self, shots: float | Floats) -> Floats:
        return np.asarray(self.each.at(np.minimum(shots, self.most_shots)))


class Choice(NamedTuple):
    instances: float
    shots: int
    randomizations: float  # of the calibration
    cost: float  # in shots
    checks: float = 0.0  # in each basis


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
    checks: CheckVariance | None = None  # it must allow the precision

    def cheapest(self, precision: float, instance_cost: float, shots: Floats = _SHOTS) -> Choice:
        """Every basis runs every instance, and checks and the calibration have as many shots each."""
        target, checks = np.full(len(shots), precision**2), np.zeros(len(shots))
        if self.checks is not None:  # every number of shots, with every share for the correction
            shots, shares = (grid.ravel() for grid in np.meshgrid(shots, _SHARES))
            checks = self.checks.needed(shares * precision**2, shots)
            target = precision**2 - self.checks.at(checks, shots)
            shots, checks, target = shots[target > 0], checks[target > 0], target[target > 0]
        per_instance = np.asarray(self.variance.at(shots))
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
        costs = ((instances + checks) * self.bases + randomizations) * (instance_cost + shots)
        best = costs.argmin()
        return Choice(
            float(instances[best]),
            int(shots[best]),
            float(randomizations[best]),
            float(costs[best]),
            float(checks[best]),
        )
