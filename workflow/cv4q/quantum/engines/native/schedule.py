"""Compiles a circuit's rotations and a basis into a schedule of steps for the kernel.

With `measure_early` a qubit leaves the state as soon as its light cone is done, so a shallow circuit needs
far fewer amplitudes than 2^qubits.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import xor

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.engines.native.live_qubits import StepWriter
from cv4q.quantum.engines.native.order import MeasurementOrder
from cv4q.quantum.engines.native.rotation_cones import RotationCones, factor_lists, x_parts
from cv4q.quantum.engines.native.sparse import Masks, columns, sparse_masks
from cv4q.quantum.engines.native.steps import INDEX_BITS, KIND, MAX_WIDTH, WIDTH, StepKind
from cv4q.quantum.paulis.bit_sets import descending, to_integer
from cv4q.quantum.paulis.packed import from_integers, from_words
from cv4q.quantum.rotations import RotationProgram

MAX_ROTATIONS = 200_000
_QUICK_CONES = 10**6  # rotations × measurements; past it, finding all cones may take seconds
_WORTH_A_SEARCH = 500  # cost per qubit; searching takes as long as a few thousand shots do at that
_WORTH_A_CHANGE = 0.9


@dataclass(frozen=True)
class Schedule:
    steps: Integers  # [step, column]
    tangents: Floats  # [step, second or first rotation]
    feedback: Masks  # [measurement] the sign bits that its result 1 flips
    readout: Integers  # [bit of the final state's index, word] the outcome bits that it flips
    offset: Integers  # [word] the outcome bits that are always flipped
    flips: Masks  # [generator] the sign bits that it flips as an error, if it comes before all rotations
    rotations: Integers  # the program's rotations that have a sign bit

    @property
    def measurements(self) -> int:
        return len(self.feedback.starts) - 1

    @cached_property
    def width(self) -> int:
        """The most qubits that are live at once."""
        return int(self.steps[:, WIDTH].max(initial=0))

    @cached_property
    def cost(self) -> float:
        """The number of amplitudes that one trajectory passes over."""
        return float((2.0 ** self.steps[:, WIDTH] + 4).sum() + 2.0 ** len(self.readout))

    @property
    def cost_if_late(self) -> float:
        """About what `cost` would be if no qubit left the state early."""
        kinds = self.steps[:, KIND]
        widths = np.minimum(np.cumsum(kinds == StepKind.GROW), 64)
        return float((2.0 ** widths[kinds != StepKind.MEASURE] + 4).sum() + 2.0 ** widths.max(initial=0))


def check_program(program: RotationProgram) -> None:
    check_rotations(len(program.angles))


def check_rotations(count: int) -> None:
    if count > MAX_ROTATIONS:
        raise ValueError(f"The circuit has {count:,} rotations; the limit is {MAX_ROTATIONS:,}.")


def make_schedule(program: RotationProgram, letters: str, *, measure_early: bool) -> Schedule:
    """`letters` has X, Y or Z for each measured qubit, and I for the others."""
    check_program(program)
    basis = _BasisWork(program, letters, measure_early)
    schedule = basis.schedule(basis.orders.greedy())
    wide = measure_early and (program.qubits > MAX_WIDTH or "I" in letters)
    if wide and _cost(schedule) > _WORTH_A_SEARCH * program.qubits and (order := basis.orders.searched()):
        other = basis.schedule(order)
        if _cost(other) < _WORTH_A_CHANGE * _cost(schedule):
            schedule = other
    if schedule is None:
        raise _too_wide(INDEX_BITS - 1)
    return schedule


def _cost(schedule: Schedule | None) -> float:
    """Any schedule that can run comes before any that cannot."""
    return (
        np.inf
        if schedule is None
        else schedule.cost * (1 if schedule.width <= MAX_WIDTH else 2.0**INDEX_BITS)
    )


class _BasisWork:
    """What the schedules for all orders of the measurements share."""

    def __init__(self, program: RotationProgram, letters: str, measure_early: bool) -> None:
        self._early, self._half = measure_early, 32 * program.rotations.shape[1]
        self._qubits = [qubit for qubit, letter in enumerate(letters) if letter != "I"]
        read, signs = program.measured([((qubit, letters[qubit]),) for qubit in self._qubits])
        cones, measured = RotationCones(program.rotations), read
        rows: Sequence[int] = range(len(program.angles))[::-1]
        if "I" in letters:
            rows = cones.joint(factor_lists(read)) or []
        kept = to_integer(np.bincount(np.array(rows, dtype=int)))
        if "I" in letters and measure_early:
            measured = np.vstack([read, _spare_measurements(program, letters, cones, kept)])
        factors, moved = factor_lists(measured), x_parts(measured)
        if len(rows) * len(factors) > _QUICK_CONES:
            _check_first(cones, factors, moved, kept)
        self.orders = MeasurementOrder(cones, factors, moved, rows)
        self._measured = from_words(measured, signs.tolist() + [1] * (len(measured) - len(read)))

        self._rows, self._words = np.array(self.orders.rows, dtype=np.int64), program.qubits // 64 + 1
        rotations, bits = program.rotations[self._rows], 64 * self._words + np.arange(len(self._rows))
        self._columns = columns(np.vstack([read, rotations]), np.append(np.array(self._qubits, int), bits))
        paulis, tangents = from_words(rotations, [1] * len(bits)), np.tan(program.angles / 2)[self._rows]
        arguments = zip(paulis, bits.tolist(), tangents.tolist(), strict=True)
        self._rotations = dict(zip(self.orders.rows, arguments, strict=True))

    def schedule(self, order: Iterable[int]) -> Schedule | None:
        """None if it is too wide to write down."""
        writer = StepWriter(self._half)
        for rows, index in self.orders.with_rotations(order):
            for row in rows:
                writer.rotate(*self._rotations[row])
                if len(writer.live) >= INDEX_BITS:
                    return None
            writer.diagonalise(self._measured[index])
            if len(writer.live) >= INDEX_BITS:
                return None
            if self._early:
                writer.measure(self._measured[index])
        # Diagonal rotations that are still waiting change no probability, and are left out.

        offset, readout = 0, [0] * len(writer.live)
        for qubit, pauli in zip(self._qubits, self._measured, strict=False):
            _, z, phase = writer.on_state(pauli) or (0, 0, 0)
            offset |= (phase == 2) << qubit
            for position in descending(z):
                readout[position] |= 1 << qubit
        negated = [
            reduce(xor, (self._columns[factor] for factor in generators), 0) for generators in writer.feedback
        ]
        return Schedule(
            *writer.tables(),
            feedback=sparse_masks(negated),
            readout=from_integers(readout, self._words),
            offset=from_integers([offset], self._words)[0],
            flips=self._flips,
            rotations=self._rows,
        )

    @cached_property
    def _flips(self) -> Masks:
        return sparse_masks(self._columns[self._half :] + self._columns[: self._half])


def _spare_measurements(program: RotationProgram, letters: str, cones: RotationCones, kept: int) -> Integers:
    """A Pauli [qubit, word] for each qubit that is not read.

    Such a qubit leaves the state by a measurement whose result is ignored. Any basis will do, so each gets
    the one that is ready first, and then the one that wakes the fewest qubits.
    """
    x, z = program.final_frame[[letter == "I" for letter in letters]].transpose(1, 0, 2)
    choices = np.vstack([z, x, x ^ z])
    keys = [
        ((cones.anticommuting(factors) & kept).bit_length(), moved.bit_count())
        for factors, moved in zip(factor_lists(choices), x_parts(choices), strict=True)
    ]
    return choices[[min(range(spare, len(keys), len(x)), key=keys.__getitem__) for spare in range(len(x))]]


def _check_first(cones: RotationCones, measurements: list[list[int]], moved: list[int], kept: int) -> None:
    """Refuse at once if each measurement that has anything to do is too wide to come first."""
    too_wide = False
    for factors, x_part in zip(measurements, moved, strict=True):
        if (cone := cones.joint([factors], MAX_WIDTH, kept)) is None:
            too_wide = True
        elif cone or x_part:
            return
    if too_wide:
        raise _too_wide(MAX_WIDTH)


def _too_wide(width: int) -> ValueError:
    return ValueError(f"This circuit keeps more than {width} qubits live at once; the limit is {MAX_WIDTH}.")
