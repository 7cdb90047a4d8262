"""Lists the steps that take an observable back through one light cone, for the kernel that chooses terms.

The circuit is a sequence of Pauli rotations with noise *sites* between them. On the way back the observable
is a sum of Pauli *terms*, which rotations multiply and which is trimmed to a budget after each. Rotation r
has the *time* 2r + 1, and the even times lie between rotations.

A term P adds its coefficient times ⟨P⟩ to the result, so a large coefficient alone is worth nothing. The
*ranking* is a guess at ⟨P⟩² for every Pauli at every time, which tells the terms that will count from the
rest. It is a product over qubits, from a mean field in which rotations have random signs. It only ranks
terms: a bad guess costs variance, never bias.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.cones import Cone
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

LANES = 16  # the kernel replays this many instances at once

# A mean field misses correlations, and so is too sure of itself. A floor and a power soften its guess.
_GUESS_FLOOR = 0.02
_GUESS_POWER = 0.4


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
    kinds = np.repeat(list(by_kind), [len(steps.times) for steps in by_kind.values()])
    paulis = np.empty((len(kinds), 2, cone.rotations.shape[1]), dtype=np.int64)
    numbers = np.zeros((len(kinds), 4))
    for kind, steps in by_kind.items():
        paulis[kinds == kind] = steps.paulis
        for column, values in enumerate(steps.columns):
            numbers[kinds == kind, column] = values
    times = np.concatenate([steps.times for steps in by_kind.values()])
    order = np.argsort(-times, kind="stable")
    return BackwardPass(kinds[order], paulis[order], numbers[order])


def _stabilizers(cone: Cone) -> tuple[Integers, Integers]:
    """Return products of Z that leave the state alone, [stabilizer, word], and how many rotations each lasts.

    While a stabilizer lasts, a term that anticommutes with it has the expectation 0, whatever the errors.
    """
    x_words = len(cone.words) // 2  # a Pauli has its X words first, and then as many Z words
    qubits = members(*as_integers(cone.support[None, :x_words])).tolist()
    intact = [1 << qubit for qubit in qubits]  # each stabilizer's qubits, as bits
    broken, lifetimes = [], []
    for number, x in enumerate(as_integers(cone.rotations[:, :x_words])):
        anticommuting = [z for z in intact if (z & x).bit_count() % 2]
        if anticommuting:
            # The rotation breaks one of them. Multiplied by that one, the others commute with it.
            first = anticommuting[0]
            broken.append(first)
            lifetimes.append(number)
            intact = [z ^ first if z in anticommuting else z for z in intact if z != first]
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
    all_frames = [*program.layer_frames[:, 0], program.final_frame]
    frames = {number: all_frames[number] for number in np.unique(frame_numbers).tolist()}
    initial_frame = _initial_frame(program.qubits)
    qubits = _touched_qubits([initial_frame, *frames.values()], cone)
    all_qubits = range(len(qubits))

    frame = initial_frame[qubits][..., cone.words]
    squares = [[1.0, 0.0, 1.0, 0.0] for _ in all_qubits]  # [qubit][code] ⟨P⟩² in |0⟩
    times, axes, values, exponents = [], [], [], []

    def add_factors(time: int, factor_qubits: Iterable[int], exponent: int) -> None:
        """Multiply the guess by these qubits' present squares, or with the exponent −1 divide it by them."""
        for qubit in factor_qubits:
            times.append(time)
            axes.append(frame[qubit])
            values.append(squares[qubit])
            exponents.append(exponent)

    for frame_number in frames:
        numbers = np.flatnonzero(frame_numbers == frame_number).tolist()
        rotation_codes = _codes_in_frame(rotations[numbers], frame)
        # A change of frame loses information, so it waits while rotations act on pairs, as in CX·RZ·CX.
        if max(map(len, rotation_codes)) > 2:
            add_factors(2 * numbers[0], all_qubits, 1)
            new_frame = frames[frame_number][qubits][..., cone.words]
            squares = _change_frame(squares, frame, new_frame)
            frame = new_frame
            rotation_codes = _codes_in_frame(rotations[numbers], frame)
            add_factors(2 * numbers[0], all_qubits, -1)
        for number, codes in zip(numbers, rotation_codes, strict=True):
            add_factors(2 * number, codes, 1)
            _rotate(squares, codes, math.sin(program.angles[cone.rotation_numbers[number]]) ** 2)
            add_factors(2 * number + 2, codes, -1)
    add_factors(2 * len(rotations), all_qubits, 1)

    floored = (np.array(values) + _GUESS_FLOOR) / (1 + _GUESS_FLOOR)
    factors = floored ** (_GUESS_POWER * np.array(exponents)[:, None])  # [step, code]
    return _Steps(np.array(times), np.array(axes), list(factors.T))


@lru_cache(maxsize=1)
def _initial_frame(qubits: int) -> Integers:
    """Return the frame before any gate: X and Z on each qubit."""
    return pack_codes(np.eye(qubits, dtype=np.uint8)[:, None, :] * np.array([[1], [2]], np.uint8))


def _touched_qubits(frames: list[Integers], cone: Cone) -> Integers:
    """Return the qubits whose X or Z overlaps the cone in any of these frames, or else qubit 0."""
    overlaps = np.zeros((len(frames[0]), 2), dtype=np.int64)
    for frame in frames:
        for word, bits in zip(cone.words, cone.support, strict=True):
            overlaps |= frame[..., word] & bits
    return np.flatnonzero(overlaps.any(axis=1)) if overlaps.any() else np.array([0])


def _codes_in_frame(paulis: Integers, frame: Integers) -> list[dict[int, int]]:
    """Return for each of `paulis[Pauli, word]` its code on each of the frame's qubits on which it acts."""
    flips = anticommute(paulis[:, None, None], frame)
    codes = flips[..., 1] + 2 * flips[..., 0]
    return [{qubit: code for qubit, code in enumerate(row) if code} for row in codes.tolist()]


def _change_frame(squares: list[list[float]], old_frame: Integers, new_frame: Integers) -> list[list[float]]:
    """Return the mean field in a new frame, each of whose Paulis is a product of the old frame's."""

    def squares_of(paulis: Integers) -> list[float]:
        return [
            math.prod(squares[qubit][code] for qubit, code in codes.items())
            for codes in _codes_in_frame(paulis, old_frame)
        ]

    x, z = new_frame[:, 0], new_frame[:, 1]
    return [[1.0, *row] for row in zip(squares_of(x), squares_of(z), squares_of(x ^ z), strict=True)]


def _rotate(squares: list[list[float]], codes: dict[int, int], sin_squared: float) -> None:
    """Apply a rotation about the Pauli with these `codes[qubit]` to the mean field.

    The rotated qubits get new rows, since the factors listed so far still refer to the old ones.
    """
    for qubit, axis in codes.items():
        others = math.prod(squares[other][code] for other, code in codes.items() if other != qubit)
        old = squares[qubit]
        new = old.copy()
        for code in (1, 2, 3):
            if code != axis:
                new[code] = (1 - sin_squared) * old[code] + sin_squared * others * old[code ^ axis]
        squares[qubit] = new
