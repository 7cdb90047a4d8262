"""The cheapest numbers of instances, checks and shots that reach a precision."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES

MAX_SHOTS = 100_000
_SHOTS = np.unique(np.geomspace(1, MAX_SHOTS, 400).round())
_MOST_SHARE = 0.95  # of the variance, that the correction may take
_SHARES = np.linspace(0.01, _MOST_SHARE, 48)
_FEW_GOALS = 8  # of more, only those that ask for most on a coarse grid of shots decide the shots


class Variance(NamedTuple):
    """That of one instance, or of one randomization of a calibration."""

    instances: float = 0.0  # what no number of shots removes
    shots: float = 0.0  # what one shot adds

    def at(self, shots: float | Floats) -> float | Floats:
        return self.instances + self.shots / shots

    def times(self, factor: float) -> "Variance":
        return Variance(factor * self.instances, factor * self.shots)


class CheckVariance(NamedTuple):
    """That of the correction, near a trial. It falls by a power of the checks that is at most 1."""

    variance: float  # in the trial
    checks: int  # of the trial
    power: float
    each: Variance  # how one check's noise depends on its shots; 1 at those of the trial
    most_checks: int  # past which the power is not trusted
    most_shots: int  # past which more count for nothing
    # To see every term: so many checks whatever their shots, and so many shots in all
    fewest_checks: float = 0.0
    fewest_shots: float = 0.0

    def at(self, checks: float | Floats, shots: float | Floats) -> Floats:
        return self.variance * (self._each(shots) * self.checks / checks) ** self.power

    def needed(self, variance: Floats, shots: Floats) -> Floats:
        """The checks that give this variance, as far as it can be had."""
        logs = np.log(self._each(shots) * self.checks) + np.log(self.variance / variance) / self.power
        fewest = np.maximum(max(self.fewest_checks, MIN_INSTANCES), self.fewest_shots / shots)
        return np.ceil(np.maximum(np.exp(np.minimum(logs, np.log(self.most_checks))), fewest))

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
        return cheapest_for_all([Goal(self, precision)], instance_cost, shots)[0]

    def needs(self, precision: float, shots: Floats) -> Floats:
        """The cheapest [instances, checks or randomizations, shots]; infinite where none is enough.

        Every basis runs every instance, and checks and the calibration have as many shots each.
        """
        # Each number of shots is tried with every share for the correction.
        shots, shares = np.meshgrid(shots, [0.0] if self.checks is None else _SHARES)
        target, checks = np.full(shots.shape, precision**2), np.zeros(shots.shape)
        if self.checks is not None:
            checks = self.checks.needed(shares * precision**2, shots)
            left = precision**2 - self.checks.at(checks, shots)
            checks, target = np.where(left > 0, checks, np.inf), np.where(left > 0, left, target)
        per_instance = np.asarray(self.variance.at(shots))
        fewest = np.maximum(self.fewest, self.fewest_shots / shots)
        other, randomizations = np.zeros((2, *shots.shape))
        if self.calibration is not None:
            other = np.asarray(self.calibration.at(shots))
            # Lagrange's split of the target between the two, unless one of them is at its minimum.
            free = np.sqrt(other) * (np.sqrt(other) + np.sqrt(per_instance * self.bases)) / target
            spare = target - per_instance * (1 + self.fitting / fewest) / fewest
            enough = np.where(spare > 0, other / np.where(spare > 0, spare, 1), np.inf)
            least = np.maximum((self.fewest_randomizations or Variance()).at(shots), MIN_INSTANCES)
            randomizations = np.ceil(np.maximum(np.minimum(free, enough), least))
        left = target - other / np.maximum(randomizations, 1)
        plain = np.divide(per_instance, left, out=np.zeros(shots.shape), where=per_instance > 0)
        instances = np.ceil(
            np.maximum((plain + np.sqrt(plain) * np.sqrt(plain + 4 * self.fitting)) / 2, fewest)
        )
        needs = np.array([instances, checks, randomizations])
        return needs[:, _runs(needs, self.bases).argmin(axis=0), np.arange(shots.shape[1])]


class Goal(NamedTuple):
    problem: Problem
    precision: float


def cheapest_for_all(
    goals: Sequence[Goal], instance_cost: float, grid: Floats = _SHOTS
) -> tuple[Choice, int]:
    """What brings each problem to its precision in one batch; and the number of the one that costs most."""
    shots = grid[[_costs(goals, instance_cost, grid).argmin()]]
    each, bases = _needs(goals, shots)[..., 0], goals[0].problem.bases
    instances, checks, randomizations = (most := each.max(axis=0)).tolist()
    cost = float(_runs(most, bases) * (instance_cost + shots[0]))
    return Choice(instances, int(shots[0]), randomizations, cost, checks), int(_runs(each.T, bases).argmax())


def cheapest_with_equal_shots(batches: Sequence[Sequence[Goal]], instance_cost: float) -> list[Choice]:
    """For several batches, each with its goals."""
    totals = sum((_costs(goals, instance_cost, _SHOTS) for goals in batches), np.zeros(len(_SHOTS)))
    return [cheapest_for_all(goals, instance_cost, _SHOTS[[totals.argmin()]])[0] for goals in batches]


def _costs(goals: Sequence[Goal], instance_cost: float, grid: Floats) -> Floats:
    """[shots]"""
    if len(goals) > _FEW_GOALS:
        ruling = np.unique(_needs(goals, grid[:: len(grid) // 20 + 1]).argmax(axis=0))
        goals = [goals[number] for number in ruling]
    return _runs(_needs(goals, grid).max(axis=0), goals[0].problem.bases) * (instance_cost + grid)


def _needs(goals: Sequence[Goal], shots: Floats) -> Floats:
    """[goal, instances or checks or randomizations, shots]"""
    return np.array([problem.needs(precision, shots) for problem, precision in goals])


def _runs(needs: Floats, bases: float) -> Floats:
    return (needs[0] + needs[1]) * bases + needs[2]
