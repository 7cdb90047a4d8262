"""The surrogate's value of a Pauli against the noise, and the damping of the paths that it added last.

The *surrogate* is a Pauli propagation that keeps at most a *budget* of Paulis. Here it ranks them without
noise, so it keeps the same *paths* at every gain, and among them the long ones that noise erases and that no
extrapolation could bring back. Noise leaves exp(−x) of a path whose *damping* is x.

The surrogate is built on a *ladder* of budgets, each twice the one before. The paths that the last doubling
added are the best guide to those that are still missing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.by_cones.build import MAX_MIXES, ModelBuilder
from cv4q.quantum.cones import LightCones
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.surrogate.propagation import Propagation

DEFAULT_BUDGET = 8192  # `benchmarks/run deep_budgets` has the error and the time at others
_DOUBLINGS = 4  # on the ladder
# If the last doubling added less than this share of the squares, the kept paths are as good a guide.
_NEGLIGIBLE_ADDITION = 1e-3
_MOST_LONGER = 3  # how many times the kept paths' damping that of the last ones may be


class NoiseLevel(NamedTuple):
    """Rates that are so many times the device's, plus so many times the model's."""

    device: float
    model: float


def level_at(gain: float, *, on_device: bool) -> NoiseLevel:
    """Return the noise at a gain, on the device or else on one that keeps to its model.

    Under the gain 1, which no circuit can have, the device's own noise is scaled down.
    """
    if on_device:
        return NoiseLevel(min(gain, 1), max(gain - 1, 0))
    return NoiseLevel(0, gain)


_NO_NOISE, _MODEL_NOISE, _DEVICE_NOISE = NoiseLevel(0, 0), NoiseLevel(0, 1), NoiseLevel(1, 0)


@dataclass(frozen=True)
class Curve:
    """What the surrogate knows of one Pauli, or of a sum of Paulis."""

    values: Mapping[NoiseLevel, float]  # at the noise levels that were asked for
    ladder: Floats  # [budget] its values without noise, at rising budgets
    # [the budget or half of it, noise] the sum of the kept paths' squares, each damped once: by no noise, by
    # the model's and by the device's
    squares: Floats
    # [noise] the damping by the model and by the device of all Paulis that were kept at some time. It
    # stands in where none of them has reached the initial state.
    rough_dampings: Floats
    is_complete: bool  # whether nothing was dropped

    @property
    def classical(self) -> float:
        return float(self.ladder[-1])

    @property
    def is_pathless(self) -> bool:
        """Whether the surrogate dropped every path, and so knows nothing of the value."""
        return not self.is_complete and self.squares[0, 0] == 0

    @property
    def changes(self) -> Floats:
        """How the classical value changed with each doubling of the budget; 0 if no more can come."""
        return np.zeros(_DOUBLINGS) if self.is_complete else np.diff(self.ladder)

    @property
    def dampings(self) -> Floats:
        """The damping of the paths that were added last, by the model's noise and by the device's."""
        kept = self.squares[0]
        if kept[0] == 0:
            return self.rough_dampings
        added = np.abs(kept - self.squares[1]) + _NEGLIGIBLE_ADDITION * kept
        of_kept, of_added = (np.log(sums[0] / np.maximum(sums[1:], 1e-300)) for sums in (kept, added))
        of_kept = np.maximum(of_kept, 0)  # a fitted device may have rates below 0
        return np.clip(of_added, of_kept, _MOST_LONGER * of_kept)

    def values_at(self, levels: Sequence[NoiseLevel]) -> Floats:
        return np.array([self.values[level] for level in levels])

    def dampings_at(self, levels: Sequence[NoiseLevel]) -> Floats:
        """Return the damping of the paths that were added last at each noise level, [level]."""
        by_model, by_device = self.dampings
        return np.array([level.device * by_device + level.model * by_model for level in levels])


def sum_of_curves(curves: Sequence[Curve], coefficients: Floats, levels: Sequence[NoiseLevel]) -> Curve:
    """Return the curve of a sum of Paulis at these levels, from the curves of the Paulis."""
    return Curve(
        values={level: float(coefficients @ [curve.values[level] for curve in curves]) for level in levels},
        ladder=coefficients @ [curve.ladder for curve in curves],
        squares=np.tensordot(coefficients**2, [curve.squares for curve in curves], axes=1),
        rough_dampings=np.average([curve.rough_dampings for curve in curves], 0, np.abs(coefficients)),
        is_complete=all(curve.is_complete for curve in curves),
    )


class PauliModels:
    """The surrogate of one Pauli at any budget, under any level of noise.

    Args:
        cones: Their sites have the model's rates.
        device_rates: [site of the cones]
        budget: The largest. None takes the default, or as much of it as the limit on memory allows.
    """

    def __init__(self, cones: LightCones, device_rates: Floats, pauli: Pauli, budget: int | None) -> None:
        self.reach = cones.reach(pauli)
        if budget is None:
            budget = max(1, min(DEFAULT_BUDGET, MAX_MIXES // max(self.reach.rotations.bit_count(), 1)))
        self._budget = budget
        self._builder = ModelBuilder(cones, self.reach, [(pauli, 1.0)], budget)
        self._device_rates = device_rates
        self._models: dict[int, Propagation] = {}

    def model(self, budget: int) -> Propagation:
        """Return the model with this budget, or with the largest if that is less."""
        budget = min(budget, self._budget)
        for smaller, model in self._models.items():
            if smaller == budget or (smaller < budget and model.is_complete):
                return model
        self._models[budget] = self._builder.noiseless_choice(budget, self._device_rates)
        return self._models[budget]

    def curve(self, levels: Sequence[NoiseLevel]) -> Curve:
        budgets = [self._budget >> doublings for doublings in range(_DOUBLINGS, -1, -1)]
        ladder = [
            self.model(budget).at_level(*_NO_NOISE).mean().item() if budget else 0.0 for budget in budgets
        ]
        top, half = self.model(self._budget), self.model(max(budgets[-2], 1))
        noises = _NO_NOISE, _MODEL_NOISE, _DEVICE_NOISE
        return Curve(
            values={level: top.at_level(*level).mean().item() for level in dict.fromkeys(levels)},
            ladder=np.array(ladder),
            squares=np.array(
                [[model.at_level(*noise).squares() for noise in noises] for model in (top, half)]
            ),
            rough_dampings=2 * np.maximum(top.influence @ np.c_[top.cone.rates, top.cone.remaining], 0),
            is_complete=top.is_complete,
        )
