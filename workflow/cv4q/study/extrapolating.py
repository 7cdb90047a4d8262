"""Extrapolates one task of a study to zero noise, and gives what its tables and figures show of that.

At the noise gain G, a device that keeps to its model has G times its noise. The *true* gain is the noise that
the checks found, in units of the model's. The surrogate is a truncated classical simulation.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.extrapolation.curves import DEFAULT_BUDGET
from cv4q.quantum.extrapolation.estimate import Extrapolation, GainRound
from cv4q.quantum.extrapolation.gains import Gains
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.measurements import Measurements
from cv4q.study.analysis import Task
from cv4q.study.settings import AnalysisSettings

_CURVE_POINTS = 15
_CURVE_REACH = 1.1  # times the largest gain


class GainCurves(NamedTuple):
    """A task's values against the gain. The first four have the axis [level], the rest [curve_point]."""

    amplified_gain: Floats  # as stated
    amplified_true_gain: Floats
    amplified_value: Floats
    amplified_stderr: Floats
    curve_true_gain: Floats
    curve_value: Floats  # the surrogate's


def extrapolation_budget(settings: AnalysisSettings) -> int:
    """Return the most terms that the surrogate keeps. By default it keeps fewer where memory demands."""
    return settings.extrapolation_terms or DEFAULT_BUDGET


def extrapolate_task(
    noisy_circuit: NoisyCircuit,
    gains: Gains,
    k: Integers,
    task: Task,
    by_basis: Mapping[str, Measurements],
    terms: int | None,
    threads: int,
    curve_gains: Sequence[float] = (),
) -> Extrapolation:
    """Extrapolate from the instances `k[instance, site]`. `by_basis` has their shots, by the basis's name."""
    if not isinstance(task.observable, PauliSum):
        raise ValueError("The observable has too many terms to extrapolate.")
    rounds = []
    for rows, measurements in Measurements.joined([by_basis[name] for name in task.bases]).rounds():
        rounds.append(GainRound(k[rows], gains.numbers(measurements.instances), measurements))
    return Extrapolation(
        noisy_circuit, gains, rounds, [task.observable], terms, curve_gains=curve_gains, threads=threads
    )


def gains_to_draw(gains: Gains) -> list[float]:
    """Return the gains at which a figure needs the surrogate's value."""
    return np.linspace(0, _CURVE_REACH * gains.values[-1], _CURVE_POINTS).tolist()


def gain_curves(extrapolation: Extrapolation, gains: Gains) -> GainCurves:
    """Return the curves of an extrapolation of one task, whose `curve_gains` were the `gains_to_draw`."""
    estimate = extrapolation.estimate
    return GainCurves(
        np.array(gains.values),
        np.ravel(estimate.gains),
        np.ravel(estimate.amplified),
        np.ravel(estimate.amplified_stderr),
        extrapolation.true_gains(gains_to_draw(gains))[0],
        extrapolation.surrogate_curves()[0],
    )
