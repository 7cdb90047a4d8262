"""A guess at ⟨P⟩² for every Pauli P at every time, which tells the terms that will count from the rest.

A term adds its coefficient times ⟨P⟩ to the result, so a large coefficient alone is worth nothing. The guess
is a product over qubits, from a mean field in which rotations have random signs. It only ranks terms: a bad
guess costs variance, never bias.
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.cones import Cone
from cv4q.quantum.paulis.packed import anticommute, packed
from cv4q.quantum.rotations import RotationProgram

# A mean field misses correlations and so is too sure of itself. These soften it.
_FLOOR = 0.02
_POWER = 0.4


@dataclass(frozen=True)
class Ranking:
    """Factors that take the guess from each time to the one before, starting from 1 after the end.

    Rotation r has the time 2r + 1. The even times lie between rotations.
    """

    times: Integers  # [factor]
    axes: Integers  # [factor, X or Z, word] the qubit that it looks at
    values: Floats  # [factor, code] by the term's Pauli on that qubit


def make_ranking(program: RotationProgram, cone: Cone) -> Ranking:
    """The guess for the circuit that has only the cone's rotations, on the qubits that it touches."""
    kept, rotations = cone.rotation_numbers, cone.rotations
    frame_numbers = np.searchsorted(program.layer_positions[:, 0], kept, side="right")
    whole = [*program.layer_frames[:, 0], program.final_frame]
    frames = {frame_number: whole[frame_number] for frame_number in np.unique(frame_numbers).tolist()}
    touched = np.zeros((program.qubits, 2), dtype=np.int64)
    for frame, (word, bits) in itertools.product(
        (_start(program.qubits), *frames.values()), zip(cone.words, cone.support, strict=True)
    ):
        touched |= frame[..., word] & bits
    near = np.flatnonzero(touched[:, 0] | touched[:, 1]) if touched.any() else [0]
    view, everyone = _start(program.qubits)[near][..., cone.words], range(len(near))
    squares = [[1.0, 0.0, 1.0, 0.0] for _ in everyone]  # [qubit][code]
    factors: list[tuple[int, Integers, list[float], int]] = []

    def record(time: int, qubits: range | dict[int, int], exponent: int) -> None:
        factors.extend((time, view[qubit], squares[qubit], exponent) for qubit in qubits)

    for frame_number in frames:
        numbers = np.flatnonzero(frame_numbers == frame_number).tolist()
        seen = _letters(rotations[numbers], view)
        # Changing the view loses information, so it waits while rotations act on pairs, as in CX·RZ·CX.
        if max(map(len, seen)) > 2:
            record(2 * numbers[0], everyone, 1)
            frame = frames[frame_number][near][..., cone.words]
            axes = (_letters(axis, view) for axis in (frame[:, 0], frame[:, 1], frame[:, 0] ^ frame[:, 1]))
            squares = [
                [1.0, *(_product(squares, p) for p in qubit_axes)] for qubit_axes in zip(*axes, strict=True)
            ]
            view, seen = frame, _letters(rotations[numbers], frame)
            record(2 * numbers[0], everyone, -1)
        for number, letters in zip(numbers, seen, strict=True):
            record(2 * number, letters, 1)
            _rotate(squares, letters, math.sin(program.angles[kept[number]]) ** 2)
            record(2 * number + 2, letters, -1)
    record(2 * len(kept), everyone, 1)

    times, axes_seen, values, exponents = map(np.array, zip(*factors, strict=True))
    return Ranking(times, axes_seen, ((values + _FLOOR) / (1 + _FLOOR)) ** (_POWER * exponents[:, None]))


@lru_cache(maxsize=1)
def _start(qubits: int) -> Integers:
    """The frame before any gate."""
    return packed(np.eye(qubits, dtype=np.uint8)[:, None, :] * np.array([[1], [2]], np.uint8))


def _letters(paulis: Integers, view: Integers) -> list[dict[int, int]]:
    """Each Pauli's code on the qubits of `view[qubit, X or Z, word]` on which it acts."""
    flips = anticommute(paulis[:, None, None], view)
    codes = flips[..., 1] + 2 * flips[..., 0]
    return [{qubit: code for qubit, code in enumerate(row) if code} for row in codes.tolist()]


def _product(squares: list[list[float]], letters: dict[int, int]) -> float:
    return math.prod(squares[qubit][code] for qubit, code in letters.items())


def _rotate(squares: list[list[float]], letters: dict[int, int], share: float) -> None:
    """Replace the rows of the rotated qubits. `share` is the squared sine of the angle."""
    for qubit, axis in letters.items():
        others = math.prod(squares[other][code] for other, code in letters.items() if other != qubit)
        old = squares[qubit]
        squares[qubit] = [
            old[code] if code in (0, axis) else (1 - share) * old[code] + share * others * old[code ^ axis]
            for code in range(4)
        ]
