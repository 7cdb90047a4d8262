"""A truncated propagation of some terms: a fixed linear map that each instance runs with its own signs."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.cones import Cone
from cv4q.quantum.jit import load
from cv4q.quantum.surrogate.backward_pass import (
    COLUMNS,
    GUESS,
    LANES,
    PENDING,
    REMAINING,
    SQUARE,
    VALUE,
    BackwardPass,
)

_KERNEL = "cv4q.quantum.surrogate.kernel"
_CHOOSE = (
    "int64 int64 float64 int int int int64 float64 int64 int64 "
    "int32 float64 float64 int float64 float64 int64 int int64 float64"
)
_REPLAY = (
    "int32 float64 int float64 int int64 float64 int int int int64 int64 int64 int64 int float64 float64"
)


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
        return self._without_insertions(Dampings(mixes, ends))

    def sampled_mean(self) -> Floats:
        """E[S], [output]. Without their weights, the insertions act as the cancelled noise once more."""
        pairs = zip(self._after_pec, self.dampings, strict=True)
        mixes, ends = (whole * whole / np.where(left > 0, left, 1) for left, whole in pairs)
        return self._without_insertions(Dampings(mixes, ends))

    def slopes(self) -> Floats:
        """[output, site] the derivative of `mean` by the device's rate there.

        A little more rate is as little more chance of that site's Pauli, so this is what the Pauli changes.
        """
        values = self._one_insertion_each(self._after_pec)
        return values[:, :-1] - values[:, -1:]

    def single_values(self) -> Floats:
        """S with one insertion at each site, and lastly with none, [output, site + 1]."""
        return self._one_insertion_each(self.dampings)

    def values(self, sites: Integers, bounds: Integers) -> Floats:
        """S, [output, instance]. Instance i has insertions at `sites[bounds[i] : bounds[i + 1]]`."""
        has_any = bounds[1:] > bounds[:-1]  # the others share one run, which comes first
        found = self._run(sites, np.concatenate([[0, 0], bounds[1:][has_any]]), self.dampings)
        return found.take(has_any.cumsum() * has_any, axis=1)

    @property
    def _after_pec(self) -> Dampings:
        return self.remaining or Dampings(*map(np.sign, self.dampings))

    @cached_property
    def _targets(self) -> tuple[Integers, Floats]:
        """What an insertion may negate, as the kernel takes it."""
        angles = self.cone.angles
        numbers = np.vstack([np.c_[np.sin(angles), np.cos(angles)], np.c_[self.coefficients, self.outputs]])
        return np.ascontiguousarray(np.vstack([self.cone.rotations, self.terms])), numbers

    def _without_insertions(self, dampings: Dampings) -> Floats:
        return self._run(np.zeros(0, np.int64), np.zeros(2, np.int64), dampings)[:, 0]

    def _one_insertion_each(self, dampings: Dampings) -> Floats:
        count = len(self.cone.sites)
        return self._run(np.arange(count), np.minimum(np.arange(count + 2), count), dampings)

    def _run(self, sites: Integers, bounds: Integers, dampings: Dampings) -> Floats:
        cone, (targets, numbers), instances = self.cone, self._targets, len(bounds) - 1
        start, results = np.zeros(self.slots), np.zeros((self.size, instances))
        start[self.ends] = dampings.ends
        raw = np.empty((self.slots + len(targets)) * LANES + 8)  # with room to start on a cache line
        load(_KERNEL, "replay", _REPLAY)(
            *(self.mixes, dampings.mixes, len(self.mixes), start, self.slots),
            *(targets, numbers, len(cone.angles), len(self.terms), targets.shape[1]),
            *(cone.sites, cone.positions, sites, bounds, instances, results),
            raw[-raw.ctypes.data % 64 // 8 :],
        )
        return results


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
        *(size, np.empty((words + 1) * size, np.int64), np.empty(2 * size)),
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
