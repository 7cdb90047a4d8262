"""Forecasts what one point of a call needs by each method, without any device time.

A *point* is a PUB's circuit at one set of parameter values. A *goal* has one observable's variances and the
error that it is to reach, from which `quantum/planning/costs.py` finds the sizes of a batch.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cv4q.arrays import drawn_seed
from cv4q.estimator.options import Settings, method_for
from cv4q.estimator.points import PubPoint, naming_point
from cv4q.quantum.extrapolation.gains import Gains
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.noisy_circuit import PEC_TERMS, NoisyCircuit
from cv4q.quantum.paulis.bases import group_into_bases
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.planning.costs import Goal, Problem, Variance, cheapest_for_all
from cv4q.quantum.planning.planner import MAX_GAMMA, Planner, checked_terms
from cv4q.statistics.methods import SURROGATE
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES

_EFFORT = 0.25  # the share of a usual plan's work, since every point of every call is planned anew
# Where the models cannot be trusted, an instance is taken to keep this share of the most variance that it can
# have. That is about what deep circuits keep in simulations.
_KEPT_SHARE = 0.03


class Forecast(NamedTuple):
    """What one method needs for one point."""

    goals: list[Goal]  # for each observable that is no constant
    seconds: float  # with the shots that suit this point alone
    precision: float  # the largest error that it would leave; more than was asked if that is out of reach
    note: str = ""  # why it is out of reach
    gains: Gains | None = None  # None for PEC
    is_unsure: bool = False  # whether only the device can tell the cost
    most_seconds: float = math.nan  # an upper bound, if PEC's models cannot be trusted
    is_rough: bool = False  # whether it comes from PEC's weights, without a pilot

    @property
    def method(self) -> str:
        return method_for(self.gains)


@dataclass(frozen=True)
class Forecasts:
    """A point's forecasts. Each takes a pilot run, and so is made only when it is asked for."""

    point: PubPoint
    noisy_circuit: NoisyCircuit
    settings: Settings
    readout: ReadoutErrors
    shot_seconds: float
    instance_cost: float  # in shots
    seed: Sequence[int]

    @cached_property
    def pec(self) -> Forecast:
        settings, precision = self.settings, self.point.precision
        with naming_point(self.point):
            planner = Planner(
                self.noisy_circuit,
                self._sums,
                settings.terms or PEC_TERMS,
                self.readout,
                drawn_seed([*self.seed, 0]),
                checks=settings.with_checks,
                effort=_EFFORT,
            )
            outlook = planner.outlook(SURROGATE.name, precision, self.instance_cost)
        goals = list(outlook.goals)
        for index, bound in outlook.bounds.items():
            problem = goals[index].problem
            variance = problem.variance._replace(
                instances=problem.variance.instances + _KEPT_SHARE * bound.sum()
            )
            goals[index] = goals[index]._replace(problem=replace(problem, variance=variance))
        reached = max(goal.precision for goal in goals)
        seconds = self._seconds(goals)
        return Forecast(
            goals,
            seconds,
            reached,
            note=outlook.notes[0] if reached > precision else "",
            is_unsure=bool(outlook.bounds or outlook.notes),
            most_seconds=max(self._seconds(outlook.bounded_goals), seconds) if outlook.bounds else math.nan,
        )

    @cached_property
    def rough_pec(self) -> Forecast:
        """PEC's cost from its weights alone, which takes no pilot. It is near the truth if they are large."""
        goals = rough_goals(self.noisy_circuit, self._sums, self.point.precision)
        return Forecast(goals, self._seconds(goals), self.point.precision, is_unsure=True, is_rough=True)

    @cached_property
    def largest_gamma(self) -> float:
        """The largest of PEC's weights, each of which is for one term's light cone."""
        return max(self.noisy_circuit.cone_sum(one, None).gammas.max() for one in self._sums if one.varying)

    @cached_property
    def extrapolation(self) -> Forecast:
        from cv4q.quantum.planning.gain_planner import plan_gains

        settings = self.settings
        with naming_point(self.point):
            plan, goals = plan_gains(
                self.noisy_circuit,
                self._sums,
                settings.gains,
                self.point.precision,
                instance_cost=self.instance_cost,
                shot_seconds=self.shot_seconds,
                terms=settings.terms,
                readout=self.readout,
                checks=settings.with_checks,
                seed=drawn_seed([*self.seed, 0]),
                is_quick=True,
            )
        note = plan.notes[0] if plan.precision > self.point.precision else ""
        return Forecast(goals, plan.seconds, plan.precision, note, settings.gains, is_unsure=True)

    @property
    def _sums(self) -> list[PauliSum]:
        return list(self.point.observables.values())

    def _seconds(self, goals: Sequence[Goal]) -> float:
        return cheapest_for_all(goals, self.instance_cost)[0].cost * self.shot_seconds


def rough_goals(noisy_circuit: NoisyCircuit, observables: Sequence[PauliSum], precision: float) -> list[Goal]:
    """Return PEC's goals if each shot of each term is an independent coin, times the weight of its cone."""
    bases = len(group_into_bases(checked_terms(observables), noisy_circuit.circuit.qubits))
    goals = []
    for observable in observables:
        if observable.varying:
            gammas = np.minimum(noisy_circuit.cone_sum(observable, None).gammas, MAX_GAMMA)
            variance = float(np.sum((gammas * list(observable.varying.values())) ** 2))
            problem = Problem(Variance(_KEPT_SHARE * variance, variance), None, bases, MIN_INSTANCES)
            goals.append(Goal(problem, precision))
    return goals
