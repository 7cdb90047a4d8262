"""The backward pass through one light cone, as a list of steps for the kernel that chooses terms."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.cones import Cone
from cv4q.quantum.paulis.bit_sets import members
from cv4q.quantum.paulis.packed import as_integers, from_integers
from cv4q.quantum.rotations import RotationProgram
from cv4q.quantum.surrogate.ranking import make_ranking

# The columns of a term's state: its coefficient with no insertion, its mean square if the rotations had
# random signs, the ranking's guess at ⟨P⟩², and the damping since its last mix, by all the noise and by the
# part that PEC does not cancel.
COLUMNS = 5
VALUE, SQUARE, GUESS, PENDING, REMAINING = range(COLUMNS)
LANES = 16  # instances that are replayed at once


class Action(IntEnum):
    """What to do with the terms. Steps of one time are taken in this order."""

    ROTATE = 0  # numbers: cosine, sine, the rotation's number
    WEIGH = 1  # numbers: the ranking's factor for each code
    REQUIRE = 2  # drop the terms that anticommute with a stabilizer
    TRIM = 3  # keep the best terms
    DAMP = 4  # numbers: the site's fidelity, its number, its fidelity after PEC; it reuses TRIM's scores


@dataclass(frozen=True)
class BackwardPass:
    kinds: Integers  # [step]
    paulis: Integers  # [step, 2, word]; only WEIGH uses the second
    numbers: Floats  # [step, 4]

    def leaving(self, remaining: Floats) -> "BackwardPass":
        """The same, if PEC leaves these rates at the cone's sites."""
        numbers, damps = self.numbers.copy(), self.kinds == Action.DAMP
        numbers[damps, 2] = np.exp(-2 * remaining[numbers[damps, 1].astype(int)])
        return BackwardPass(self.kinds, self.paulis, numbers)


def backward_pass(program: RotationProgram, cone: Cone) -> BackwardPass:
    rotations, angles, count = cone.rotations, cone.angles, len(cone.angles)
    ranking = make_ranking(program, cone)
    required, lifetimes = stabilizers(cone)
    between, fidelities = 2 * np.arange(count + 1), np.exp(-2 * cone.rates)
    parts = {  # times, Paulis [step, 1 or 2, word], columns of numbers
        Action.ROTATE: (
            between[1:] - 1,
            rotations[:, None],
            [np.cos(angles), np.sin(angles), np.arange(count)],
        ),
        Action.WEIGH: (ranking.times, ranking.axes, list(ranking.values.T)),
        Action.REQUIRE: (2 * lifetimes, required[:, None], []),
        Action.TRIM: (between, np.zeros((1, 1, 1), dtype=np.int64), []),
        Action.DAMP: (
            2 * cone.positions,
            cone.sites[:, None],
            [fidelities, np.arange(len(fidelities)), np.exp(-2 * cone.remaining)],
        ),
    }
    kinds = np.repeat(list(parts), [len(times) for times, _, _ in parts.values()])
    paulis = np.empty((len(kinds), 2, rotations.shape[1]), dtype=np.int64)
    numbers = np.zeros((len(kinds), 4))
    for kind, (_, operands, columns) in parts.items():
        paulis[kinds == kind] = operands
        for column, values in enumerate(columns):
            numbers[kinds == kind, column] = values
    order = np.argsort(-np.concatenate([times for times, _, _ in parts.values()]), kind="stable")
    return BackwardPass(kinds[order], paulis[order], numbers[order])


def stabilizers(cone: Cone) -> tuple[Integers, Integers]:
    """Products of Z that leave the state alone, [stabilizer, word], and for how many rotations each does.

    Until then, whatever the errors, a term that anticommutes with one has the expectation 0.
    """
    rotations, half = cone.rotations, len(cone.words) // 2
    intact = [1 << qubit for qubit in members(*as_integers(cone.support[None, :half])).tolist()]
    broken, times = [], []
    for time, x in enumerate(as_integers(rotations[:, :half])):
        if hit := [z for z in intact if (z & x).bit_count() & 1]:
            broken.append(hit[0])
            times.append(time)
            intact = [z ^ hit[0] if z in hit else z for z in intact if z != hit[0]]
    paulis = from_integers([z << 64 * half for z in broken + intact], 2 * half)
    return paulis, np.array(times + [len(rotations)] * len(intact), dtype=np.int64)
