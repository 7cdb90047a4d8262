"""A truncated Pauli propagation: the surrogate's model S of some terms, for any instance of PEC.

Each Pauli that the propagation keeps lives in a *slot*. A rotation turns two slots into each other, which is
a *mix*, so the whole propagation is a fixed list of mixes. The *ends* are the slots that are left at the
start of the circuit, whose Paulis are all 1 in |0…0⟩. An instance's *insertions*, the Paulis that PEC puts at
some noise *sites*, change only the signs of later rotations and of the terms. So each instance runs the same
linear map with its own signs, and the mean E[W·S] under PEC's weight W is known exactly.
"""

from dataclasses import dataclass, replace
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
_CHOOSE_SIGNATURE = (
    "int64 int64 float64 int int int int64 float64 int64 int64 "
    "int32 float64 float64 int int float64 float64 int64 int int64 float64"
)
_REPLAY_SIGNATURE = (
    "int32 float64 int float64 int int64 float64 int int int int64 int64 int64 int64 int float64 float64"
)


class Dampings(NamedTuple):
    """The share that noise leaves of a slot since its previous mix; 0 if the slot was empty."""

    mixes: Floats  # [mix, 2]
    ends: Floats  # [end]


@dataclass(frozen=True)
class Propagation:
    """The model of some terms, whose *outputs* are either each term alone or their one sum.

    Term t starts in slot t. Rotations and sites are numbered within the light cone.
    """

    cone: Cone
    terms: Integers  # [term, word]
    coefficients: Floats  # [term]
    outputs: Integers  # [term] the output that it adds to, in ascending order
    output_count: int
    is_complete: bool  # whether nothing was dropped, so that this is a full classical simulation
    slots: int
    mixes: Integers  # [mix, (slot, slot, rotation)]
    ends: Integers  # [end] its slot
    dampings: Dampings  # under all the noise
    remaining: Dampings | None  # under the noise that PEC leaves, if it leaves any
    influence: Floats  # [site] about what share of the observable an insertion there negates
    scrambled_square: float  # the mean of S² if every sign were random

    @property
    def cost(self) -> int:
        """Multiply-adds per instance: four for a mix, which is a 2×2 matrix, and one for each end."""
        return 4 * len(self.mixes) + len(self.ends)

    def mean(self, excess: float = 0.0) -> Floats:
        """Return E[W·S], [output]: the values without insertions, under the noise that PEC leaves.

        With `excess`, the device's rates are all 1 + excess times the model's.
        """

        def with_excess(after_pec: Floats, whole: Floats) -> Floats:
            return after_pec * np.where(whole > 0, whole, 1) ** excess

        if not excess:
            return self._run_without_insertions(self._after_pec)
        return self._run_without_insertions(Dampings(*map(with_excess, self._after_pec, self.dampings)))

    def sampled_mean(self) -> Floats:
        """Return E[S], [output]. Without their weights, insertions act as the cancelled noise once more."""

        def with_insertions(after_pec: Floats, whole: Floats) -> Floats:
            return whole * whole / np.where(after_pec > 0, after_pec, 1)

        return self._run_without_insertions(Dampings(*map(with_insertions, self._after_pec, self.dampings)))

    def slopes(self) -> Floats:
        """Return the derivative of `mean` by the device's rate at each site, [output, site].

        A little more rate is as much more chance of that site's Pauli, so the slope is that Pauli's effect.
        """
        values = self._run_single_insertions(self._after_pec)
        return values[:, :-1] - values[:, -1:]

    def at_level(self, of_remaining: float, of_whole: float) -> "Propagation":
        """Return the same paths under other noise, none of which is cancelled.

        Its rates are `of_remaining` times those that PEC leaves, plus `of_whole` times the whole rates.
        """

        def combined(logarithms: tuple[Floats, Floats], whole: Floats) -> Floats:
            return np.exp(of_remaining * logarithms[0] + of_whole * logarithms[1]) * (whole > 0)

        dampings = Dampings(*map(combined, self._logarithms, self.dampings))
        return replace(self, dampings=dampings, remaining=dampings)

    def squares(self) -> float:
        """Return the sum of the squares of all kept paths, each damped once by the whole noise."""
        sums = np.zeros(self.slots)
        sums[self.ends] = self.dampings.ends
        load(_KERNEL, "sum_squares", "int32 float64 int float64 float64")(
            self.mixes, self.dampings.mixes, len(self.mixes), np.sin(self.cone.angles) ** 2, sums
        )
        return float(self.coefficients**2 @ sums[: len(self.terms)])

    def single_values(self) -> Floats:
        """Return S with one insertion at each site, and lastly with none, [output, site + 1]."""
        return self._run_single_insertions(self.dampings)

    def values(self, sites: Integers, bounds: Integers) -> Floats:
        """Return S, [output, instance]. Instance i has insertions at `sites[bounds[i] : bounds[i + 1]]`."""
        has_insertion = bounds[1:] > bounds[:-1]
        # All instances without an insertion share run 0.
        run_bounds = np.concatenate([[0, 0], bounds[1:][has_insertion]])
        runs = np.where(has_insertion, has_insertion.cumsum(), 0)  # [instance]
        return self._run(sites, run_bounds, self.dampings).take(runs, axis=1)

    @property
    def _after_pec(self) -> Dampings:
        """The dampings by the noise that PEC leaves. If it leaves none they are 1, or 0 for an empty slot."""
        if self.remaining is not None:
            return self.remaining
        return Dampings(np.sign(self.dampings.mixes), np.sign(self.dampings.ends))

    @cached_property
    def _logarithms(self) -> list[tuple[Floats, Floats]]:
        """The logarithms of the remaining and of the whole dampings, for the mixes and for the ends."""

        def logarithm(dampings: Floats) -> Floats:
            return np.log(np.maximum(dampings, 1e-300))

        pairs = zip(self._after_pec, self.dampings, strict=True)
        return [(logarithm(after_pec), logarithm(whole)) for after_pec, whole in pairs]

    @cached_property
    def _targets(self) -> tuple[Integers, Floats]:
        """The Paulis and numbers of all that an insertion may negate: the rotations, then the terms."""
        angles = self.cone.angles
        numbers = np.vstack([np.c_[np.sin(angles), np.cos(angles)], np.c_[self.coefficients, self.outputs]])
        return np.ascontiguousarray(np.vstack([self.cone.rotations, self.terms])), numbers

    def _run_without_insertions(self, dampings: Dampings) -> Floats:
        return self._run(np.zeros(0, np.int64), np.zeros(2, np.int64), dampings)[:, 0]

    def _run_single_insertions(self, dampings: Dampings) -> Floats:
        count = len(self.cone.sites)
        bounds = np.minimum(np.arange(count + 2), count)  # the last instance has no insertion
        return self._run(np.arange(count), bounds, dampings)

    def _run(self, sites: Integers, bounds: Integers, dampings: Dampings) -> Floats:
        cone = self.cone
        targets, numbers = self._targets
        instances = len(bounds) - 1
        start = np.zeros(self.slots)
        start[self.ends] = dampings.ends
        results = np.zeros((self.output_count, instances))
        # The scratch space starts on a cache line of 64 bytes, for the kernel's vector loads.
        unaligned = np.empty((self.slots + len(targets)) * LANES + 8)
        scratch = unaligned[(-unaligned.ctypes.data % 64) // 8 :]
        load(_KERNEL, "replay", _REPLAY_SIGNATURE)(
            *(self.mixes, dampings.mixes, len(self.mixes), start, self.slots),
            *(targets, numbers, len(cone.angles), len(self.terms), targets.shape[1]),
            *(cone.sites, cone.positions, sites, bounds, instances, results, scratch),
        )
        return results


def propagate(
    cone: Cone,
    backward: BackwardPass,
    terms: Integers,
    coefficients: Floats,
    budget: int,
    *,
    per_term: bool,
    ranks_with_noise: bool = True,
) -> Propagation:
    """Take `terms[term, word]` back through the cone, and keep the best `budget` Paulis at each step.

    The choice looks at no instance. No coefficient may be 0. If `per_term`, each term is an output, and
    otherwise their sum is the only one. Unless it `ranks_with_noise`, it keeps the Paulis that are best
    without noise.
    """
    term_count, words = terms.shape
    scale = np.abs(coefficients).max(initial=0)
    slot_count = max(term_count, 2 * budget)  # a rotation may double the Paulis before they are trimmed
    max_mixes = budget * len(cone.angles)
    has_remaining = bool(cone.remaining.any())

    paulis = np.zeros((slot_count, words), dtype=np.int64)
    paulis[:term_count] = terms
    state = np.zeros((slot_count, COLUMNS))
    state[:term_count, VALUE] = coefficients / scale
    state[:, SQUARE] = state[:, VALUE] ** 2
    state[:, [GUESS, PENDING, REMAINING]] = 1
    slots = np.arange(slot_count, dtype=np.int64)
    sizes = np.array([term_count, 0, 0], dtype=np.int64)

    mixes = np.empty((max_mixes, 3), dtype=np.int32)
    dampings = np.empty((max_mixes, 2))
    remaining = np.empty((max_mixes if has_remaining else 0, 2))
    influence = np.zeros(len(cone.sites))
    # Scratch space, under the kernel's names
    scores = np.empty(slot_count)
    table = np.zeros(4 * slot_count, dtype=np.int64)
    packed = np.empty((words + 1) * slot_count, np.int64)
    factors = np.empty(2 * slot_count)
    load(_KERNEL, "choose_terms", _CHOOSE_SIGNATURE)(
        *(backward.kinds, backward.paulis, backward.numbers, len(backward.kinds), words, budget),
        *(paulis, state, slots, sizes, mixes, dampings, remaining, has_remaining, ranks_with_noise),
        *(influence, scores, table, slot_count, packed, factors),
    )
    end_count, mix_count, was_trimmed = sizes
    ends = slots[:end_count]
    needed = np.flatnonzero(mixes[:mix_count, 2] >= 0)  # the kernel marks the others with the rotation −1
    mixes = mixes[needed]

    # Number the slots in use from 0. The observable's own terms stay first.
    is_used = np.zeros(slot_count, dtype=bool)
    is_used[ends] = True
    is_used[mixes[:, :2]] = True
    new_slots = np.cumsum(is_used) - 1
    mixes[:, :2] = new_slots[mixes[:, :2]]
    used_terms = np.flatnonzero(is_used[:term_count])
    return Propagation(
        cone,
        terms[used_terms],
        coefficients[used_terms],
        outputs=used_terms if per_term else np.zeros_like(used_terms),
        output_count=term_count if per_term else 1,
        is_complete=not was_trimmed,
        slots=int(is_used.sum()),
        mixes=mixes,
        ends=new_slots[ends],
        dampings=Dampings(dampings[needed], state[ends, PENDING]),
        remaining=Dampings(remaining[needed], state[ends, REMAINING]) if has_remaining else None,
        influence=np.nan_to_num(influence),  # the ranking's guess can overflow on hundreds of qubits
        scrambled_square=float(scale**2 * (state[ends, SQUARE] * state[ends, PENDING] ** 2).sum()),
    )
