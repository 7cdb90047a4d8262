"""Finds the cheapest numbers of instances, checks and shots that reach a precision, given the variances.

A batch runs its PEC instances and its checks in every basis, and the randomizations of its readout
calibration once. All these circuits have the same number of shots. Costs are counted in shots, and each
circuit costs `instance_cost` shots beyond its own. Checks are the circuits by which the estimate is corrected
for a wrong noise model, and that correction has a variance of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES

MAX_SHOTS = 100_000  # of one circuit, where the search ends
# The numbers of shots that are tried. They lie 3% apart, and the cost is flat near its minimum.
_SHOT_GRID = np.unique(np.geomspace(1, MAX_SHOTS, 400).round())
# The most of the target variance that the correction may take, so that some is left for the instances.
_MAX_CORRECTION_SHARE = 0.95
_CORRECTION_SHARES = np.linspace(0.01, _MAX_CORRECTION_SHARE, 48)  # the shares that are tried
# To save time with more goals than this, only those that ask for most on a coarse grid decide the shots.
_FEW_GOALS = 8


class Variance(NamedTuple):
    """The variance of the result of one instance, check or randomization, in two parts."""

    instances: float = 0.0  # the part that no number of shots removes
    shots: float = 0.0  # the part that falls with the shots, at one shot

    def at(self, shots: float | Floats) -> float | Floats:
        return self.instances + self.shots / shots

    def times(self, factor: float) -> "Variance":
        return Variance(factor * self.instances, factor * self.shots)


class CheckVariance(NamedTuple):
    """The correction's variance, as a power law in the number of checks that passes through one trial."""

    variance: float  # in the trial
    checks: int  # of the trial
    power: float  # at most 1
    per_check: Variance  # how one check's noise depends on its shots; it is 1 at the trial's shots
    most_checks: int  # past this many, the power law is not trusted
    most_shots: int  # more shots than these count for nothing
    # To see every term, it takes so many checks whatever their shots, and so many shots in all.
    fewest_checks: float = 0.0
    fewest_shots: float = 0.0

    def at(self, checks: float | Floats, shots: float | Floats) -> Floats:
        return self.variance * (self._relative_noise(shots) * self.checks / checks) ** self.power

    def checks_for(self, variance: Floats, shots: Floats) -> Floats:
        """Return the number of checks that gives this variance, or `most_checks` if it takes more."""
        log_checks = (
            np.log(self._relative_noise(shots) * self.checks) + np.log(self.variance / variance) / self.power
        )
        checks = np.exp(np.minimum(log_checks, np.log(self.most_checks)))
        fewest = np.maximum(max(self.fewest_checks, MIN_INSTANCES), self.fewest_shots / shots)
        return np.ceil(np.maximum(checks, fewest))

    def allows(self, precision: float) -> bool:
        """Return whether the most checks and shots bring the correction's error under the precision."""
        return bool(self.at(self.most_checks, self.most_shots) < _MAX_CORRECTION_SHARE * precision**2)

    def _relative_noise(self, shots: float | Floats) -> Floats:
        return np.asarray(self.per_check.at(np.minimum(shots, self.most_shots)))


class Choice(NamedTuple):
    """The sizes of a batch, and their cost."""

    instances: float
    shots: int
    randomizations: float  # of the calibration
    cost: float  # in shots
    checks: float = 0.0  # in each basis


@dataclass(frozen=True)
class Problem:
    """One observable's variances, and the least sizes with which its error bar is reliable."""

    variance: Variance  # of one instance
    calibration: Variance | None  # what one randomization adds to the estimate
    bases: float  # how many there are
    fewest: float  # instances; with fewer the estimate would get a warning
    # The price of fitting a method's coefficients: n instances have the variance that n²/(n + fitting) would
    # have with known ones.
    fitting: float = 0.0
    # Below the next two, the floors that allow for rare events would widen the error bar past the precision.
    fewest_shots: float = 0.0  # of all instances together, in one basis
    fewest_randomizations: Variance | None = None  # their number falls with their shots, as a variance does
    checks: CheckVariance | None = None  # it must allow the precision

    def cheapest(self, precision: float, instance_cost: float, shots: Floats = _SHOT_GRID) -> Choice:
        return cheapest_for_all([Goal(self, precision)], instance_cost, shots)[0]

    def circuit_counts(self, precision: float, shots: Floats) -> Floats:
        """Return the cheapest counts [instances or checks or randomizations, number of shots].

        They are infinite where no count is enough.
        """
        # Each number of shots is tried with every share for the correction, so arrays are [share, shots].
        shots, shares = np.meshgrid(shots, [0.0] if self.checks is None else _CORRECTION_SHARES)
        target = np.full(shots.shape, precision**2)  # the variance that is left to spend
        checks = np.zeros(shots.shape)
        if self.checks is not None:
            checks = self.checks.checks_for(shares * precision**2, shots)
            after_checks = precision**2 - self.checks.at(checks, shots)
            checks = np.where(after_checks > 0, checks, np.inf)
            target = np.where(after_checks > 0, after_checks, target)

        per_instance = np.asarray(self.variance.at(shots))
        fewest = np.maximum(self.fewest, self.fewest_shots / shots)
        randomizations = np.zeros(shots.shape)
        if self.calibration is not None:
            per_randomization = np.asarray(self.calibration.at(shots))
            randomizations = self._randomizations(target, per_instance, per_randomization, fewest, shots)
            target = target - per_randomization / randomizations

        # Solve n²/(n + fitting) = unfitted for n.
        unfitted = np.divide(per_instance, target, out=np.zeros(shots.shape), where=per_instance > 0)
        instances = (unfitted + np.sqrt(unfitted) * np.sqrt(unfitted + 4 * self.fitting)) / 2
        counts = np.array([np.ceil(np.maximum(instances, fewest)), checks, randomizations])
        best_shares = _circuits(counts, self.bases).argmin(axis=0)
        return counts[:, best_shares, np.arange(shots.shape[1])]

    def _randomizations(
        self, target: Floats, per_instance: Floats, per_randomization: Floats, fewest: Floats, shots: Floats
    ) -> Floats:
        """Return the calibration's size. It shares the variance `target` with `fewest` or more instances."""
        # Lagrange's split of the target between the two is the cheapest, unless one is at its minimum.
        deviation = np.sqrt(per_randomization)
        by_lagrange = deviation * (deviation + np.sqrt(per_instance * self.bases)) / target
        spare = target - per_instance * (1 + self.fitting / fewest) / fewest
        at_fewest_instances = np.where(spare > 0, per_randomization / np.where(spare > 0, spare, 1), np.inf)
        least = np.maximum((self.fewest_randomizations or Variance()).at(shots), MIN_INSTANCES)
        return np.ceil(np.maximum(np.minimum(by_lagrange, at_fewest_instances), least))


class Goal(NamedTuple):
    """An observable's problem, and the standard error that it is to reach."""

    problem: Problem
    precision: float


def cheapest_for_all(
    goals: Sequence[Goal], instance_cost: float, grid: Floats = _SHOT_GRID
) -> tuple[Choice, int]:
    """Return the cheapest batch that reaches every goal, and the index of the goal that costs most.

    `grid` has the numbers of shots to try.
    """
    bases = goals[0].problem.bases
    shots = grid[_batch_costs(goals, instance_cost, grid).argmin()]
    counts_by_goal = _circuit_counts(goals, np.array([shots]))[..., 0]
    counts = counts_by_goal.max(axis=0)
    instances, checks, randomizations = counts.tolist()
    cost = float(_circuits(counts, bases) * (instance_cost + shots))
    costliest = int(_circuits(counts_by_goal.T, bases).argmax())
    return Choice(instances, int(shots), randomizations, cost, checks), costliest


def cheapest_at(goals: Sequence[Goal], instance_cost: float, shots: float) -> Choice:
    """Return the cheapest batch that reaches every goal with so many shots of each circuit."""
    return cheapest_for_all(goals, instance_cost, np.array([shots], float))[0]


def cheapest_with_equal_shots(
    batches: Sequence[Sequence[Goal]], instance_cost: float, most_shots: float = MAX_SHOTS
) -> list[Choice]:
    """Return the cheapest sizes of several batches, each with its goals, that must have the same shots."""
    grid = _SHOT_GRID[: np.searchsorted(_SHOT_GRID, max(most_shots, 1), side="right")]
    total_costs = sum(_batch_costs(goals, instance_cost, grid) for goals in batches)
    return [cheapest_at(goals, instance_cost, grid[np.argmin(total_costs)]) for goals in batches]


def _batch_costs(goals: Sequence[Goal], instance_cost: float, grid: Floats) -> Floats:
    """Return the cost of reaching all goals, for each number of shots in `grid`."""
    if len(goals) > _FEW_GOALS:
        coarse_grid = grid[:: len(grid) // 20 + 1]
        most_demanding = np.unique(_circuit_counts(goals, coarse_grid).argmax(axis=0))
        goals = [goals[index] for index in most_demanding]
    counts = _circuit_counts(goals, grid).max(axis=0)
    return _circuits(counts, goals[0].problem.bases) * (instance_cost + grid)


def _circuit_counts(goals: Sequence[Goal], shots: Floats) -> Floats:
    """Return what each goal needs, as [goal, instances or checks or randomizations, shots]."""
    return np.array([problem.circuit_counts(precision, shots) for problem, precision in goals])


def _circuits(counts: Floats, bases: float) -> Floats:
    """Return how many circuits a batch runs, from `counts[instances or checks or randomizations, ...]`."""
    instances, checks, randomizations = counts
    return (instances + checks) * bases + randomizations
