"""The backward pass through one light cone, as a list of steps for the kernel that chooses terms."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from cv4q.quantum.program import Program
from cv4q.quantum.surrogate.cone import Cone, stabilizers
from cv4q.quantum.surrogate.forecast import forecast
from cv4q.statistics.validation import Floats, Integers

# The columns of a term's state: its coefficient with no insertion, its mean square if the rotations had
# random signs, the forecast of ⟨P⟩², and the damping since its last mix, by all the noise and by the part
# that PEC does not cancel.
COLUMNS = 5
VALUE, SQUARE, GUESS, PENDING, REMAINING = range(COLUMNS)


class Step(IntEnum):
    """What to do with the terms. Steps of one time are taken in this order."""

    ROTATE = 0  # numbers: cosine, sine, the rotation's number
    WEIGH = 1  # numbers: the forecast's factor for each code
    REQUIRE = 2  # drop the terms that anticommute with a stabilizer
    TRIM = 3  # keep the best terms
    DAMP = 4  # numbers: the site's fidelity, its number, its fidelity after PEC; it reuses TRIM's scores


@dataclass(frozen=True)
class Schedule:
    kinds: Integers  # [step]
    paulis: Integers  # [step, 2, word]; only WEIGH uses the second
    numbers: Floats  # [step, 4]


def make_schedule(program: Program, cone: Cone) -> Schedule:
    rotations, angles, count = cone.rotations, cone.angles, len(cone.angles)
    guess = forecast(program, cone)
    required, lifetimes = stabilizers(cone)
    between, fidelities = 2 * np.arange(count + 1), np.exp(-2 * cone.rates)
    parts = {  # times, Paulis [step, 1 or 2, word], columns of numbers
        Step.ROTATE: (
            between[1:] - 1,
            rotations[:, None],
            [np.cos(angles), np.sin(angles), np.arange(count)],
        ),
        Step.WEIGH: (guess.times, guess.axes, list(guess.values.T)),
        Step.REQUIRE: (2 * lifetimes, required[:, None], []),
        Step.TRIM: (between, np.zeros((1, 1, 1), dtype=np.int64), []),
        Step.DAMP: (
            2 * cone.positions,
            cone.sites[:, None],
            [fidelities, np.arange(len(fidelities)), np.exp(-2 * cone.remaining)],
        ),
    }
    kinds = np.repeat(list(parts), [len(times) for times, _, _ in parts.values()])
    paulis = np.empty((len(kinds), 2, rotations.shape[1]), dtype=np.int64)
    numbers = np.zeros((len(kinds), 4))
    for kind, (_, own, columns) in parts.items():
        paulis[kinds == kind] = own
        for column, values in enumerate(columns):
            numbers[kinds == kind, column] = values
    order = np.argsort(-np.concatenate([times for times, _, _ in parts.values()]), kind="stable")
    return Schedule(kinds[order], paulis[order], numbers[order])
