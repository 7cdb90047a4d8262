"""A truncated propagation of some terms: a fixed linear map that each instance runs with its own signs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.cones import Cone
from cv4q.quantum.jit import load
from cv4q.quantum.paulis.packed import anticommute
from cv4q.quantum.surrogate.backward_pass import (
    COLUMNS,
    GUESS,
    PENDING,
    REMAINING,
    SQUARE,
    VALUE,
    BackwardPass,
)

_KERNEL = "cv4q.quantum.surrogate.kernel"
_CHOOSE = (
    "int64 int64 float64 int int int int64 float64 int64 int64 "
    "int32 float64 float64 int float64 float64 int64"
)
_REPLAY = "int32 float64 int float64 float64 float64 int"
_LANES = 32
_CACHED_NUMBERS = 2**14


class Dampings(NamedTuple):
    """What noise leaves of a slot since its last mix; 0 if the slot was empty."""

    mixes: Floats  # [mix, 2]
    ends: Floats  # [end]


@dataclass(frozen=True)
class Propagation:
    """Term t starts in slot t. Rotations and sites are numbered within the light cone."""

    cone: Cone
    terms: Integers  # [term, word]
    coefficients: Floats  # [term]
    outputs: Integers  # [term] the sum that it is part of; never falling
    size: int  # the number of those sums
    is_complete: bool  # whether nothing was dropped, so that this is a full classical simulation
    slots: int
    mixes: Integers  # [mix, (slot, slot, rotation)]
    ends: Integers  # [end] the slots whose terms are 1 in the initial state
    dampings: Dampings
    remaining: Dampings | None  # those under the noise that PEC leaves, if any
    influence: Floats  # [site] about what share of the observable an insertion there negates
    scrambled_square: float  # the mean of S² if every sign were random

    @property
    def cost(self) -> int:
        """Multiply-adds per instance: four for a mix, which is a 2×2 matrix, and one for each end."""
        return 4 * len(self.mixes) + len(self.ends)

    def mean(self, excess: float = 0.0) -> Floats:
        """E[W·S], [output]: the truncated values without insertions, under the noise that PEC leaves.

        With `excess`, on a device whose rates are all 1 + excess times the model's.
        """
        pairs = zip(self._after_pec, self.dampings, strict=True)
        mixes, ends = (left * np.where(whole > 0, whole, 1) ** excess for left, whole in pairs)
        signs = np.ones((len(self.cone.angles) + len(self.terms), 1))
        return self._run(signs, Dampings(mixes, ends))[:, 0]

    def sampled_mean(self) -> Floats:
        """E[S], [output]. Without their weights, the insertions act as the cancelled noise once more."""
        pairs = zip(self._after_pec, self.dampings, strict=True)
        mixes, ends = (whole * whole / np.where(left > 0, left, 1) for left, whole in pairs)
        return self._run(np.ones((len(self.cone.angles) + len(self.terms), 1)), Dampings(mixes, ends))[:, 0]

    def slopes(self) -> Floats:
        """[output, site] the derivative of `mean` by the device's rate there.

        A little more rate is as little more chance of that site's Pauli, so this is what the Pauli changes.
        """
        sites = np.arange(len(self.cone.sites))
        values = self._values(len(sites) + 1, sites, sites, self._after_pec)
        return values[:, :-1] - values[:, -1:]

    def values(self, instances: int, rows: Integers, sites: Integers) -> Floats:
        """S, [output, instance], from the row and the site of each insertion, listed row by row."""
        return self._values(instances, rows, sites, self.dampings)

    @property
    def _after_pec(self) -> Dampings:
        return self.remaining or Dampings(*map(np.sign, self.dampings))

    def _values(self, instances: int, rows: Integers, sites: Integers, dampings: Dampings) -> Floats:
        cone = self.cone
        targets = np.vstack([cone.rotations, self.terms])
        times = np.minimum(np.arange(len(targets)), len(cone.rotations))
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        bounds = np.r_[0, firsts, len(rows)]  # the instances without an insertion share the first lane
        results = np.empty((self.size, len(firsts) + 1))
        step = _LANES * max(1, _CACHED_NUMBERS // (_LANES * (self.slots + len(targets) + 1)))
        for start in range(0, len(firsts) + 1, step):
            edges = bounds[start : start + step + 1]
            block, lanes = sites[edges[0] : edges[-1], None], len(edges) - 1
            negates = anticommute(cone.sites[block], targets) & (cone.positions[block] <= times)
            so_far = np.zeros((len(block) + 1, len(targets)), dtype=bool)
            np.logical_xor.accumulate(negates, out=so_far[1:])
            signs = np.ones((len(targets), -(-lanes // _LANES) * _LANES))
            signs[:, :lanes] -= 2.0 * np.diff(so_far[edges - edges[0]], axis=0).T
            results[:, start : start + lanes] = self._run(signs, dampings)[:, :lanes]
        lane = np.zeros(instances, dtype=np.intp)
        lane[rows[firsts]] = np.arange(1, len(firsts) + 1)
        return results[:, lane]

    def _run(self, signs: Floats, dampings: Dampings) -> Floats:
        """`signs[the rotations and then the terms, lane]` → [output, lane]."""
        angles, lanes = self.cone.angles, signs.shape[1]
        raw = np.zeros(self.slots * lanes + 8)  # with room to start on a cache line
        values = raw[-raw.ctypes.data % 64 // 8 :][: self.slots * lanes].reshape(-1, lanes)
        values[self.ends] = dampings.ends[:, None]
        sines = np.sin(angles)[:, None] * signs[: len(angles)]
        replay = load(_KERNEL, "replay", _REPLAY)
        replay(self.mixes, dampings.mixes, len(self.mixes), np.cos(angles), sines, values, lanes)
        contributions = self.coefficients[:, None] * signs[len(angles) :] * values[: len(self.terms)]
        sums, firsts = np.zeros((self.size, lanes)), np.flatnonzero(np.diff(self.outputs, prepend=-1))
        sums[self.outputs[firsts]] = np.add.reduceat(contributions, firsts)
        return sums


def propagate(
    cone: Cone, backward: BackwardPass, terms: Integers, coefficients: Floats, budget: int, *, apart: bool
) -> Propagation:
    """Choose which terms to keep, without a look at any instance. No coefficient may be 0.

    If `apart`, each of `terms` is an output. Otherwise their sum is the only one.
    """
    (count, words), scale = terms.shape, np.abs(coefficients).max(initial=0)
    size, most = max(count, 2 * budget), budget * len(cone.angles)
    paulis, state = np.zeros((size, words), dtype=np.int64), np.zeros((size, COLUMNS))
    paulis[:count], state[:count, VALUE] = terms, coefficients / scale
    state[:, SQUARE], state[:, [GUESS, PENDING, REMAINING]] = state[:, VALUE] ** 2, 1
    slots, sizes = np.arange(size, dtype=np.int64), np.array([count, 0, 0], dtype=np.int64)
    mixes, dampings = np.empty((most, 3), dtype=np.int32), np.empty((most, 2))
    influence, is_partial = np.zeros(len(cone.sites)), bool(cone.remaining.any())
    remaining = np.empty((most * is_partial, 2))
    load(_KERNEL, "choose_terms", _CHOOSE)(
        *(backward.kinds, backward.paulis, backward.numbers, len(backward.kinds), words, budget),
        *(paulis, state, slots, sizes, mixes, dampings, remaining, is_partial, influence),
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
        np.flatnonzero(used[:count]) * apart,
        count if apart else 1,
        not sizes[2],
        int(used.sum()),
        mixes,
        numbers[ends],
        Dampings(dampings, state[ends, PENDING]),
        Dampings(remaining[needed], state[ends, REMAINING]) if is_partial else None,
        np.nan_to_num(influence),  # the ranking's guess can overflow for terms on hundreds of qubits
        float(scale**2 * (state[ends, SQUARE] * state[ends, PENDING] ** 2).sum()),
    )
