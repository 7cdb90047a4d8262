"""A truncated Pauli propagation: the surrogate's model S of some terms, for any instance of PEC.

Each Pauli that the propagation keeps lives in a *slot*. A rotation turns two slots into each other, which is
a *mix*, so the whole propagation is a fixed list of mixes. The *ends* are the slots that are left at the
start of the circuit, whose Paulis are all 1 in |0…0⟩. An instance's *insertions*, the Paulis that PEC puts at
some noise *sites*, change only the signs of later rotations and of the terms. So each instance runs the same
linear map with its own signs, and the mean E[W·S] under PEC's weight W is known exactly.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers, sums_by
from cv4q.quantum.cones import Cone
from cv4q.quantum.jit import load
from cv4q.quantum.surrogate.backward_pass import (
    COLUMNS,
    KERNEL,
    LANES,
    REMAINING,
    SQUARE,
    VALUE,
    WHOLE,
    BackwardPass,
)

_CHOOSING = "cv4q.quantum.surrogate.choosing"
_CHOOSE_SIGNATURE = (
    "int64 int64 float64 int int int int int64 int64 float64 float64 int int64 "
    "int32 float64 float64 float64 int int64 int64 float64 float64 int64 int64 int64 int32"
)
_REPLAY_SIGNATURE = (
    "int32 float64 int float64 int int64 float64 int int int int64 int64 int64 int64 int float64 float64"
)


class Dampings(NamedTuple):
    """The factor that a slot has gathered since its previous mix; 0 if the slot was empty.

    It has the share that the noise leaves, and the cosines of the rotations whose other Pauli was dropped.
    """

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
    noiseless: Dampings
    dampings: Dampings  # under all the noise
    remaining: Dampings  # under the noise that PEC leaves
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
        return self._run_without_insertions(self._dampings_at(1, excess) if excess else self.remaining)

    def sampled_mean(self) -> Floats:
        """Return E[S], [output]. Without their weights, insertions act as the cancelled noise once more."""
        return self._run_without_insertions(self._dampings_at(-1, 2))

    def slopes(self) -> Floats:
        """Return the derivative of `mean` by the device's rate at each site, [output, site].

        A little more rate is as much more chance of that site's Pauli, so the slope is that Pauli's effect.
        """
        values = self._run_single_insertions(self.remaining)
        return values[:, :-1] - values[:, -1:]

    def at_level(self, of_remaining: float, of_whole: float) -> "Propagation":
        """Return the same paths under other noise, none of which is cancelled.

        Its rates are `of_remaining` times those that PEC leaves, plus `of_whole` times the whole rates.
        """
        dampings = self._dampings_at(of_remaining, of_whole)
        return replace(self, dampings=dampings, remaining=dampings)

    def squares(self) -> float:
        """Return the sum of the squares of all kept paths, each damped once by the whole noise."""
        dampings = Dampings(*map(np.multiply, self.noiseless, self.dampings))
        return float(self.coefficients**2 @ self._sum_paths(dampings, self._matrices**2))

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

    def _dampings_at(self, of_remaining: float, of_whole: float) -> Dampings:
        """Return the dampings under so many times the rates that PEC leaves, plus so many times the whole."""
        known = {(0.0, 0.0): self.noiseless, (1.0, 0.0): self.remaining, (0.0, 1.0): self.dampings}
        if (of_remaining, of_whole) in known:
            return known[of_remaining, of_whole]

        def combined(noiseless: Floats, remaining: Floats, whole: Floats) -> Floats:
            return noiseless * np.exp(of_remaining * remaining + of_whole * whole)

        return Dampings(*map(combined, self.noiseless, *self._logarithms))

    @cached_property
    def _logarithms(self) -> list[Dampings]:
        """The logarithms of the shares that the remaining noise leaves, and of those that the whole does."""

        def logarithm(noisy: Floats, noiseless: Floats) -> Floats:
            shares = np.divide(noisy, noiseless, out=np.ones_like(noisy), where=noiseless != 0)
            return np.log(np.maximum(shares, 1e-300))

        return [Dampings(*map(logarithm, noisy, self.noiseless)) for noisy in (self.remaining, self.dampings)]

    @cached_property
    def _matrices(self) -> Floats:
        """Each rotation's factors for staying in a slot, for moving to a mix's second, and back."""
        sines = np.sin(self.cone.angles)
        return np.column_stack([np.cos(self.cone.angles), sines, -sines])

    @cached_property
    def _targets(self) -> tuple[Integers, Floats]:
        """The Paulis and numbers of all that an insertion may negate: the rotations, then the terms."""
        angles = self.cone.angles
        numbers = np.vstack([np.c_[np.sin(angles), np.cos(angles)], np.c_[self.coefficients, self.outputs]])
        return np.ascontiguousarray(np.vstack([self.cone.rotations, self.terms])), numbers

    def _run_without_insertions(self, dampings: Dampings) -> Floats:
        values = self.coefficients * self._sum_paths(dampings, self._matrices)
        return sums_by(self.outputs, values, self.output_count)

    def _sum_paths(self, dampings: Dampings, matrices: Floats) -> Floats:
        """Return the sum over each term's paths of the product of their dampings and their mixes' factors."""
        sums = np.zeros(self.slots)
        sums[self.ends] = dampings.ends
        load(KERNEL, "sum_paths", "int32 float64 int float64 float64")(
            self.mixes, dampings.mixes, len(self.mixes), matrices, sums
        )
        return sums[: len(self.terms)]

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
        load(KERNEL, "replay", _REPLAY_SIGNATURE)(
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
    # A rotation may double the Paulis. The sets of slots get an odd number of cache lines, lest they collide.
    stride = 8 * ((max(term_count, 2 * budget) // 512 + 1) | 1)
    slot_count = 64 * stride
    max_mixes = budget * len(cone.angles)
    noises = 3 if cone.remaining.any() else 2 if cone.rates.any() else 1

    state = np.zeros((slot_count, COLUMNS))
    state[:term_count, VALUE] = coefficients / scale
    state[:term_count, SQUARE] = state[:term_count, VALUE] ** 2
    state[:term_count, [WHOLE, REMAINING]] = 1
    counts = np.array([term_count, 0, 0], dtype=np.int64)
    mixes = np.empty((max_mixes, 3), dtype=np.int32)
    dampings = [np.empty(2 * max_mixes + budget if noise < noises else 0) for noise in range(3)]
    ends, new_slots = np.empty(slot_count, np.int64), np.full(slot_count, -1)
    influence = np.zeros(len(cone.sites))
    floats = np.zeros((4, slot_count))
    scratch = (
        np.zeros((slot_count, words), np.int64),
        np.zeros((64 * words + 5, stride), np.int64),
        np.empty((7, slot_count), np.int64),
        np.empty(8 * slot_count, np.int32),
    )
    load(_CHOOSING, "choose_terms", _CHOOSE_SIGNATURE)(
        *(backward.kinds, backward.paulis, backward.numbers, len(backward.kinds), words, budget),
        *(ranks_with_noise, np.ascontiguousarray(terms), _bit_hashes(words), np.cos(cone.angles)),
        *(state, stride, counts, mixes, *dampings, noises, ends, new_slots, influence, floats, *scratch),
    )
    end_count, mix_count, was_trimmed = counts.tolist()
    # Shrinking the arrays in place frees their unused ends without a copy. They have no views yet.
    mixes.resize((mix_count, 3), refcheck=False)
    by_noise = []
    for row in dampings[:noises]:
        row.resize(2 * mix_count + end_count, refcheck=False)
        by_noise.append(Dampings(row[: 2 * mix_count].reshape(-1, 2), row[2 * mix_count :]))
    ends = ends[:end_count]
    pending = floats[0, ends] * state[ends, WHOLE]
    used_terms = np.flatnonzero(new_slots[:term_count] >= 0)  # they keep the first slots
    return Propagation(
        cone,
        terms[used_terms],
        coefficients[used_terms],
        outputs=used_terms if per_term else np.zeros_like(used_terms),
        output_count=term_count if per_term else 1,
        is_complete=not was_trimmed,
        slots=int(new_slots.max()) + 1,
        mixes=mixes,
        ends=new_slots[ends],
        noiseless=by_noise[0],
        dampings=by_noise[1 if noises > 1 else 0],
        remaining=by_noise[2 if noises > 2 else 0],
        influence=np.nan_to_num(influence),  # the ranking's guess can overflow on hundreds of qubits
        scrambled_square=float(scale**2 * (state[ends, SQUARE] @ pending**2)),
    )


@cache
def _bit_hashes(words: int) -> Integers:
    """Return a random number for each bit of a Pauli. A Pauli's hash is the XOR of those of its bits."""
    return np.random.default_rng(0).integers(2**63, size=64 * words)
