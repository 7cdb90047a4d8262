"""Lists the steps that take an observable back through one light cone, for the kernel that chooses terms.

The circuit is a sequence of Pauli rotations with noise *sites* between them. On the way back the observable
is a sum of Pauli *terms*, which rotations multiply and which is trimmed to a budget after each. Rotation r
has the *time* 2r + 1, and the even times lie between rotations.

A term P adds its coefficient times ⟨P⟩ to the result, so a large coefficient alone is worth nothing. The
*ranking* is a guess at ⟨P⟩² for every Pauli at every time, which tells the terms that will count from the
rest. It is a product over qubits, from a mean field in which rotations have random signs. It only ranks
terms: a bad guess costs variance, never bias.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.cones import Cone
from cv4q.quantum.jit import load
from cv4q.quantum.paulis.bit_sets import members
from cv4q.quantum.paulis.packed import anticommute, as_integers, from_integers, pack_codes
from cv4q.quantum.rotations import RotationProgram

# The columns of a term's state in the kernel
COLUMNS = 5
VALUE = 0  # its coefficient, if there is no insertion
SQUARE = 1  # its mean squared coefficient, if the rotations had random signs
WHOLE = 2  # the damping by all the noise since it was last mixed with another term
REMAINING = 3  # the damping since then by the noise that PEC does not cancel
SCORE = 4  # by which it was kept before the present layer's noise

KERNEL = "cv4q.quantum.surrogate.kernel"
LANES = 16  # the kernel replays this many instances at once

# A mean field misses correlations, and so is too sure of itself. A floor and a power soften its guess.
_GUESS_FLOOR = 0.02
_GUESS_POWER = 0.4
_ROTATIONS_AT_ONCE = 256  # it affects speed alone


class Action(IntEnum):
    """What a step does with the terms. Steps of one time are taken in this order."""

    ROTATE = 0  # its numbers: the cosine, the sine, and the rotation's number
    WEIGH = 1  # update the ranking's guess; its numbers: the factor for each Pauli code on one qubit
    REQUIRE = 2  # drop the terms that anticommute with a stabilizer
    TRIM = 3  # keep the best terms
    DAMP = 4  # its numbers: the site's fidelity, its number, and its fidelity after PEC


@dataclass(frozen=True)
class BackwardPass:
    """The steps, from the end of the circuit to its start."""

    kinds: Integers  # [step] its `Action`
    paulis: Integers  # [step, 2, word] what it acts with; only WEIGH uses the second
    numbers: Floats  # [step, 4]

    def with_remaining(self, remaining: Floats) -> "BackwardPass":
        """Return this pass for the case that PEC leaves the rates `remaining[site of the cone]`."""
        numbers = self.numbers.copy()
        is_damping = self.kinds == Action.DAMP
        sites = numbers[is_damping, 1].astype(int)
        numbers[is_damping, 2] = np.exp(-2 * remaining[sites])
        return BackwardPass(self.kinds, self.paulis, numbers)


class _Steps(NamedTuple):
    """All steps of one kind."""

    times: Integers  # [step]
    paulis: Integers  # [step, 1 or 2, word], or a shape that broadcasts to it
    columns: list[np.ndarray]  # the first columns of `BackwardPass.numbers`, each [step]


def backward_pass(program: RotationProgram, cone: Cone) -> BackwardPass:
    """Return the steps for any observable whose light cone this is."""
    angles = cone.angles
    even_times = 2 * np.arange(len(angles) + 1)
    stabilizers, lifetimes = _stabilizers(cone)
    rotation_columns = [np.cos(angles), np.sin(angles), np.arange(len(angles))]
    site_columns = [np.exp(-2 * cone.rates), np.arange(len(cone.rates)), np.exp(-2 * cone.remaining)]
    by_kind = {
        Action.ROTATE: _Steps(even_times[1:] - 1, cone.rotations[:, None], rotation_columns),
        Action.WEIGH: _ranking_steps(program, cone),
        Action.REQUIRE: _Steps(2 * lifetimes, stabilizers[:, None], []),
        Action.TRIM: _Steps(even_times, np.zeros((1, 1, 1), dtype=np.int64), []),
        Action.DAMP: _Steps(2 * cone.positions, cone.sites[:, None], site_columns),
    }
    counts = [len(steps.times) for steps in by_kind.values()]
    kinds = np.repeat(list(by_kind), counts)
    paulis = np.empty((len(kinds), 2, cone.rotations.shape[1]), dtype=np.int64)
    numbers = np.zeros((len(kinds), 4))
    for steps, (start, stop) in zip(by_kind.values(), pairwise(accumulate(counts, initial=0)), strict=True):
        paulis[start:stop] = steps.paulis
        for column, values in enumerate(steps.columns):
            numbers[start:stop, column] = values
    times = np.concatenate([steps.times for steps in by_kind.values()])
    order = np.argsort(-times, kind="stable")
    return BackwardPass(kinds[order], paulis.take(order, axis=0), numbers.take(order, axis=0))


def _stabilizers(cone: Cone) -> tuple[Integers, Integers]:
    """Return products of Z that leave the state alone, [stabilizer, word], and how many rotations each lasts.

    While a stabilizer lasts, a term that anticommutes with it has the expectation 0, whatever the errors.
    """
    x_words = len(cone.words) // 2  # a Pauli has its X words first, and then as many Z words
    qubits = members(*as_integers(cone.support[None, :x_words])).tolist()
    intact = [1 << qubit for qubit in qubits]  # each stabilizer's qubits, as bits
    broken, lifetimes = [], []
    for number, x in enumerate(as_integers(cone.rotations[:, :x_words])):
        if not intact:
            break
        anticommuting = [z for z in intact if z & x and (z & x).bit_count() % 2]
        if anticommuting:
            # The rotation breaks one of them. Multiplied by that one, the others commute with it.
            first = anticommuting[0]
            broken.append(first)
            lifetimes.append(number)
            intact.remove(first)
            for z in anticommuting[1:]:
                intact[intact.index(z)] = z ^ first
    lifetimes += [len(cone.rotations)] * len(intact)
    paulis = from_integers([z << (64 * x_words) for z in broken + intact], 2 * x_words)
    return paulis, np.array(lifetimes, dtype=np.int64)


def _ranking_steps(program: RotationProgram, cone: Cone) -> _Steps:
    """Return the factors that take the ranking's guess from each time to the one before, from 1 at the end.

    The mean field runs forwards through the cone's rotations alone, on the qubits that they touch. Its qubits
    are defined by a *frame* [qubit, X or Z, word]: the images of X and Z under the Clifford gates so far.
    """
    rotations = cone.rotations
    frame_numbers = np.searchsorted(program.layer_positions[:, 0], cone.rotation_numbers, side="right")
    present_numbers, counts = np.unique(frame_numbers, return_counts=True)
    # Frame 0 is the initial one. The rotations of frame f end at `bounds[f]`.
    own_frames, bounds = np.repeat(np.arange(len(counts)), counts) + 1, [0, *counts.cumsum().tolist()]
    all_frames = [*program.layer_frames[:, 0], program.final_frame]
    frames = np.array([_initial_frame(program.qubits), *(all_frames[number] for number in present_numbers)])
    frames = frames[..., cone.words]
    is_touched = (frames & cone.support).any(axis=(0, 2, 3))
    frames = frames[:, is_touched] if is_touched.any() else frames[:, :1]  # [frame, qubit, X or Z, word]
    all_qubits = np.arange(frames.shape[1])
    squared_sines = np.sin(cone.angles) ** 2

    frame = 0
    squares = np.tile([1.0, 0.0, 1.0, 0.0], (len(all_qubits), 1))  # [qubit, code] ⟨P⟩² in |0⟩
    times, axes, factors = [], [], []

    def add_factors(time: Integers | int, qubits: Integers, their_squares: Floats, exponent: int) -> None:
        """Multiply the guess by some qubits' squares, or with the exponent −1 divide it by them."""
        times.append(np.full(len(qubits), time))
        axes.append(frames[frame].take(qubits, axis=0))
        factors.append(((their_squares + _GUESS_FLOOR) / (1 + _GUESS_FLOOR)) ** (_GUESS_POWER * exponent))

    start = 0
    while start < len(rotations):
        # The rotations of one frame stay together, and the next few frames' are looked at with them.
        stop = bounds[own_frames[min(start + _ROTATIONS_AT_ONCE, len(rotations)) - 1]]
        codes = _codes_in_frame(rotations[start:stop], frames[frame])
        # A change of frame loses information, so it waits while rotations act on pairs, as in CX·RZ·CX.
        needs_own = (np.count_nonzero(codes, axis=1) > 2) & (own_frames[start:stop] != frame)
        if needs_own.any():
            next_frame = int(own_frames[start + needs_own.argmax()])
            stop = bounds[next_frame - 1]
        numbers, qubits, before, after = _rotate(squares, codes[: stop - start], squared_sines[start:stop])
        add_factors(2 * (start + numbers), qubits, before, 1)
        add_factors(2 * (start + numbers) + 2, qubits, after, -1)
        if needs_own.any():
            add_factors(2 * stop, all_qubits, squares, 1)
            squares = _change_frame(squares, frames[frame], frames[next_frame])
            frame = next_frame
            add_factors(2 * stop, all_qubits, squares, -1)
        start = stop
    add_factors(2 * len(rotations), all_qubits, squares, 1)
    return _Steps(np.concatenate(times), np.concatenate(axes), list(np.concatenate(factors).T))


@lru_cache(maxsize=1)
def _initial_frame(qubits: int) -> Integers:
    """Return the frame before any gate: X and Z on each qubit."""
    return pack_codes(np.eye(qubits, dtype=np.uint8)[:, None, :] * np.array([[1], [2]], np.uint8))


def _codes_in_frame(paulis: Integers, frame: Integers) -> Integers:
    """Return the code of each of `paulis[Pauli, word]` on each of the frame's qubits, [Pauli, qubit]."""
    flips = anticommute(paulis[:, None, None], np.asfortranarray(frame).swapaxes(0, 1)).view(np.uint8)
    return flips[:, 1] + 2 * flips[:, 0]


def _change_frame(squares: Floats, old_frame: Integers, new_frame: Integers) -> Floats:
    """Return the mean field in a new frame, each of whose Paulis is a product of the old frame's."""
    x, z = (_codes_in_frame(new_frame[:, part], old_frame) for part in (0, 1))
    codes = np.stack([x, z, x ^ z], axis=1)  # [new qubit, code − 1, old qubit]
    qubits, letters, old_qubits = codes.nonzero()
    new_squares = np.ones((len(squares), 4))
    factors = squares[old_qubits, codes[qubits, letters, old_qubits]]
    np.multiply.at(new_squares, (qubits, letters + 1), factors)
    return new_squares


def _rotate(
    squares: Floats, codes: Integers, squared_sines: Floats
) -> tuple[Integers, Integers, Floats, Floats]:
    """Apply the rotations about `codes[rotation, qubit]` to the mean field `squares`, in place.

    For each qubit on which a rotation acts, return the rotation, the qubit, and its squares before and after.
    """
    numbers, qubits = map(np.ascontiguousarray, codes.nonzero())
    bounds = numbers.searchsorted(np.arange(len(codes) + 1))
    before, after = np.empty((2, len(qubits), 4))
    load(KERNEL, "rotate_mean_field", "int64 int64 uint8 float64 int float64 float64 float64")(
        bounds, qubits, codes[numbers, qubits], squared_sines, len(codes), squares, before, after
    )
    return numbers, qubits, before, after
