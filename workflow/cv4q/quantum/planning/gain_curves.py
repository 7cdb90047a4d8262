"""The surrogate's curves for a plan with noise gains, found in seconds at any width.

A Pauli's *curve* is what the surrogate, a truncated classical simulation, knows of it: its value at each
gain, the damping of the paths that it added last, and how its value changed each time that its *budget*
doubled. The estimate will build each Pauli's curve at the whole budget. Where that takes too long for a plan,
only a sample of the Paulis gets it. The others get a smaller budget, and are scaled as the sample is.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Booleans, Floats, Integers
from cv4q.quantum.cones import LightCones
from cv4q.quantum.engines.device import SimulatedDevice
from cv4q.quantum.extrapolation.curves import DEFAULT_BUDGET, Curve, PauliModels, level_at
from cv4q.quantum.extrapolation.gains import Gains
from cv4q.quantum.paulis.labels import Pauli
from cv4q.threads import in_threads

# The budget times the rotations in all Paulis' cones. It stands for some seconds of work.
_MAX_WORK = 2**25
_LEAST_BUDGET = 128
_FEWEST_SAMPLED = 4


@dataclass(frozen=True)
class PlannedCurves:
    """What the estimate's surrogate will know of each Pauli, on the pilot's device."""

    values: Floats  # [Pauli, gain]
    dampings: Floats  # [Pauli, gain] of the paths that were added last
    changes: Floats  # [Pauli, doubling] of the value without noise; 0 if the surrogate drops nothing
    is_complete: Booleans  # [Pauli] whether the surrogate drops nothing
    is_pathless: Booleans  # [Pauli] whether it drops every path
    has_whole_budget: Booleans  # [Pauli] False where `values` are those of a smaller budget

    @property
    def last_changes(self) -> Floats:
        """The typical change of each Pauli's value when the budget doubled."""
        return np.sqrt(np.mean(self.changes**2, axis=1))


def planned_curves(
    device: SimulatedDevice, paulis: Sequence[Pauli], gains: Gains, budget: int | None
) -> PlannedCurves:
    """Return the Paulis' curves. A `budget` of None is the estimate's default."""
    noisy_circuit = device.noisy_circuit
    cones = LightCones(noisy_circuit.program, noisy_circuit.sites)
    device_rates = noisy_circuit.program.sites(device.errors).rates
    levels = [level_at(gain, on_device=True) for gain in gains.values]

    def curves_at(some_paulis: Sequence[Pauli], size: int | None) -> list[Curve]:
        return in_threads(
            lambda pauli: PauliModels(cones, device_rates, pauli, size).curve(levels), some_paulis
        )

    def arrays(curves: Sequence[Curve]) -> PlannedCurves:
        return PlannedCurves(
            np.array([curve.values_at(levels) for curve in curves]),
            np.array([curve.dampings_at(levels) for curve in curves]),
            np.array([curve.changes for curve in curves]),
            np.array([curve.is_complete for curve in curves]),
            np.array([curve.is_pathless for curve in curves]),
            np.ones(len(curves), dtype=bool),
        )

    rotations = max(sum(cones.reach(pauli).rotations.bit_count() for pauli in paulis), 1)
    whole_budget = budget or DEFAULT_BUDGET
    small_budget = max(_MAX_WORK // (2 * rotations), _LEAST_BUDGET)
    if whole_budget <= 2 * small_budget or len(paulis) <= _FEWEST_SAMPLED:
        return arrays(curves_at(paulis, budget))
    rough = arrays(curves_at(paulis, small_budget))
    if rough.is_complete.all():
        return rough
    affordable = len(paulis) * _MAX_WORK // (2 * rotations * whole_budget)
    sample = _sample(rough, max(affordable, _FEWEST_SAMPLED))
    return _scaled_as_sample(rough, sample, arrays(curves_at([paulis[row] for row in sample], budget)))


def _sample(rough: PlannedCurves, size: int) -> Integers:
    """Choose incomplete Paulis evenly along the order of their last changes, and one without any path."""
    rows = np.flatnonzero(~rough.is_complete)
    ordered = rows[np.argsort(rough.last_changes[rows], kind="stable")]
    chosen = ordered[((np.arange(size) + 0.5) * len(ordered) / size).astype(int)]
    return np.unique(np.r_[chosen, np.flatnonzero(rough.is_pathless)[:1]])


def _scaled_as_sample(rough: PlannedCurves, sample: Integers, fine: PlannedCurves) -> PlannedCurves:
    """Return the `rough` curves, changed as the rows `sample` change when they become the `fine` ones."""
    rough_change = np.linalg.norm(rough.changes[sample])
    changes = rough.changes * (np.linalg.norm(fine.changes) / rough_change if rough_change else 1)
    rough_damping = rough.dampings[sample].sum()
    dampings = rough.dampings * (fine.dampings.sum() / rough_damping if rough_damping else 1)
    values, is_complete = rough.values.copy(), rough.is_complete | fine.is_complete.all()
    is_pathless = rough.is_pathless & fine.is_pathless.any()
    has_whole_budget = rough.is_complete.copy()

    values[sample], dampings[sample], changes[sample] = fine.values, fine.dampings, fine.changes
    is_complete[sample], is_pathless[sample] = fine.is_complete, fine.is_pathless
    has_whole_budget[sample] = True
    return PlannedCurves(values, dampings, changes, is_complete, is_pathless, has_whole_budget)
