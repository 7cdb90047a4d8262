"""One observable's truncated propagation: a fixed linear map that each instance runs with its own signs."""

from dataclasses import dataclass

import numpy as np

from cv4q.quantum.bits import anticommute
from cv4q.quantum.compiled import load
from cv4q.quantum.surrogate.cone import Cone
from cv4q.quantum.surrogate.schedule import GUESS, PENDING, SQUARE, VALUE, Schedule
from cv4q.statistics.validation import Floats, Integers

_KERNEL = "cv4q.quantum.surrogate.kernel"
_CHOOSE = "int64 int64 float64 int int int int64 float64 int64 int64 int32 float64 float64 float64 int64"
_REPLAY = "int32 float64 int float64 float64 float64 int"
_LANES = 32


@dataclass(frozen=True)
class Propagation:
    """Term t of the observable starts in slot t. Rotations and sites are numbered within the light cone."""

    cone: Cone
    terms: Integers  # [term, word]
    coefficients: Floats  # [term]
    slots: int
    mixes: Integers  # [mix, (slot, slot, rotation)]
    dampings: Floats  # [mix, 2]
    ends: Integers  # [end] the slots whose terms are 1 in the initial state
    end_dampings: Floats  # [end]
    influence: Floats  # [site] about what share of the observable an insertion there negates
    scrambled_square: float  # the mean of S² if every sign were random

    @property
    def cost(self) -> int:
        """Multiply-adds per instance: four for a mix, which is a 2×2 matrix, and one for each end."""
        return 4 * len(self.mixes) + len(self.ends)

    def noiseless(self) -> float:
        """The truncated value without noise or insertions, which is E[W·S]."""
        signs = np.ones((len(self.cone.angles) + len(self.terms), 1))
        return float(self._run(signs, np.sign(self.dampings), np.sign(self.end_dampings))[0])

    def values(self, instances: int, rows: Integers, sites: Integers) -> Floats:
        """S, [instance], from the row and the site of each insertion, listed row by row."""
        cone = self.cone
        targets = np.vstack([cone.rotations, self.terms])
        times = np.minimum(np.arange(len(targets)), len(cone.rotations))
        busy, firsts = np.unique(rows, return_index=True)
        bounds = np.r_[0, firsts, len(rows)]  # the instances without an insertion share the first lane
        results = np.empty(len(busy) + 1)
        for start in range(0, len(results), _LANES):
            own = bounds[start : start + _LANES + 1]
            block, lanes = sites[own[0] : own[-1], None], len(own) - 1
            negates = anticommute(cone.sites[block], targets) & (cone.positions[block] <= times)
            so_far = np.zeros((len(block) + 1, len(targets)), dtype=bool)
            np.logical_xor.accumulate(negates, out=so_far[1:])
            signs = np.ones((len(targets), _LANES))
            signs[:, :lanes] -= 2.0 * np.diff(so_far[own - own[0]], axis=0).T
            results[start : start + lanes] = self._run(signs, self.dampings, self.end_dampings)[:lanes]
        values = np.full(instances, results[0])
        values[busy] = results[1:]
        return values

    def _run(self, signs: Floats, dampings: Floats, end_dampings: Floats) -> Floats:
        """`signs` is [the rotations and then the terms, lane]."""
        angles, lanes = self.cone.angles, signs.shape[1]
        raw = np.zeros(self.slots * lanes + 8)  # with room to start on a cache line
        values = raw[-raw.ctypes.data % 64 // 8 :][: self.slots * lanes].reshape(-1, lanes)
        values[: len(self.terms)] = self.coefficients[:, None] * signs[len(angles) :]
        sines = np.sin(angles)[:, None] * signs[: len(angles)]
        replay = load(_KERNEL, "replay", _REPLAY)
        replay(self.mixes, dampings, len(self.mixes), np.cos(angles), sines, values, lanes)
        return (end_dampings[:, None] * values[self.ends]).sum(axis=0)


def propagate(
    cone: Cone, schedule: Schedule, terms: Integers, coefficients: Floats, budget: int
) -> Propagation:
    """Choose which terms to keep, without a look at any instance. No coefficient may be 0."""
    (count, words), scale = terms.shape, np.abs(coefficients).max(initial=0)
    size, most = max(count, 2 * budget), budget * len(cone.angles)
    paulis, state = np.zeros((size, words), dtype=np.int64), np.zeros((size, 4))
    paulis[:count], state[:count, VALUE] = terms, coefficients / scale
    state[:, SQUARE], state[:, [GUESS, PENDING]] = state[:, VALUE] ** 2, 1
    slots, sizes = np.arange(size, dtype=np.int64), np.array([count, 0], dtype=np.int64)
    mixes, dampings = np.empty((most, 3), dtype=np.int32), np.empty((most, 2))
    influence = np.zeros(len(cone.sites))
    load(_KERNEL, "choose_terms", _CHOOSE)(
        *(schedule.kinds, schedule.paulis, schedule.numbers, len(schedule.kinds), words, budget),
        *(paulis, state, slots, sizes, mixes, dampings, influence),
        *(np.empty(size), np.zeros(4 * size, dtype=np.int64)),
    )
    ends, needed = slots[: sizes[0]], np.flatnonzero(mixes[: sizes[1], 2] >= 0)
    mixes, dampings = mixes[needed], dampings[needed]

    # Number the slots in use from 0. The observable's own terms stay first.
    used = np.zeros(size, dtype=bool)
    used[ends] = used[mixes[:, :2]] = True
    numbers = np.cumsum(used) - 1
    mixes[:, :2] = numbers[mixes[:, :2]]
    return Propagation(
        cone,
        terms[used[:count]],
        coefficients[used[:count]],
        int(used.sum()),
        mixes,
        dampings,
        numbers[ends],
        state[ends, PENDING],
        np.nan_to_num(influence),  # the forecast can overflow for terms on hundreds of qubits
        float(scale**2 * (state[ends, SQUARE] * state[ends, PENDING] ** 2).sum()),
    )
