"""Compiles a circuit's rotations and a basis into a schedule of steps for the kernel.

With `measure_early` a qubit leaves the state as soon as its light cone is done, so a shallow circuit needs
far fewer amplitudes than 2^qubits.

One schedule serves all shots, which differ only in their sign bits. `steps.py` describes steps and sign bits.
A generator is X or Z on one qubit.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import xor
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.engines.native.live_qubits import StepWriter
from cv4q.quantum.engines.native.order import MeasurementOrder
from cv4q.quantum.engines.native.rotation_cones import RotationCones, factor_lists, rows_by_generator, x_parts
from cv4q.quantum.engines.native.steps import INDEX_BITS, KIND, MAX_WIDTH, WIDTH, StepKind
from cv4q.quantum.paulis.bit_sets import members_descending, to_integer
from cv4q.quantum.paulis.packed import from_integers, from_words
from cv4q.quantum.rotations import RotationProgram

MAX_ROTATIONS = 200_000
_QUICK_CONES = 10**6  # rotations × measurements; past it, finding all cones may take seconds
_WORTH_A_SEARCH = 500  # cost per qubit; searching takes as long as a few thousand shots do at that
_WORTH_A_CHANGE = 0.9  # the searched order is taken if it costs less than this share of the greedy one


class SparseMasks(NamedTuple):
    """Sets of sign bits. Set s has the entries from starts[s] to starts[s + 1], and its other words are 0."""

    starts: Integers  # [set + 1]
    entries: Integers  # [entry, which word or its 32 bits]


@dataclass(frozen=True)
class Schedule:
    """The steps that every shot of one circuit takes in one basis, and how its outcome follows from them."""

    steps: Integers  # [step, column]
    tangents: Floats  # [step, second or first rotation]
    feedback: SparseMasks  # [measurement] the sign bits that its result 1 flips
    readout: Integers  # [bit of the final state's index, word] the outcome bits that it flips
    offset: Integers  # [word] the outcome bits that are always flipped
    flips: (
        SparseMasks  # [generator] the sign bits that it flips as an error, if it comes before all rotations
    )
    rotations: Integers  # the program's rotations that have a sign bit

    @property
    def measurements(self) -> int:
        """The number of early measurements."""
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
        """An estimate of `cost` if no qubit left the state early."""
        kinds = self.steps[:, KIND]
        widths = np.minimum(np.cumsum(kinds == StepKind.GROW), 64)
        return float((2.0 ** widths[kinds != StepKind.MEASURE] + 4).sum() + 2.0 ** widths.max(initial=0))


def check_program(program: RotationProgram) -> None:
    check_rotations(len(program.angles))


def check_rotations(count: int) -> None:
    if count > MAX_ROTATIONS:
        raise ValueError(f"The circuit has {count:,} rotations; the limit is {MAX_ROTATIONS:,}.")


def make_schedule(program: RotationProgram, letters: str, *, measure_early: bool) -> Schedule:
    """Schedule the program in a basis. `letters` has X, Y or Z for a measured qubit, and I for any other."""
    check_program(program)
    scheduler = _Scheduler(program, letters, measure_early)
    schedule = scheduler.schedule(scheduler.orders.greedy_order())
    may_search = measure_early and (program.qubits > MAX_WIDTH or "I" in letters)
    if may_search and _ranking_cost(schedule) > _WORTH_A_SEARCH * program.qubits:
        order = scheduler.orders.searched_order()
        searched = scheduler.schedule(order) if order else None
        if _ranking_cost(searched) < _WORTH_A_CHANGE * _ranking_cost(schedule):
            schedule = searched
    if schedule is None:
        raise _too_wide_error(INDEX_BITS - 1)
    return schedule


def _ranking_cost(schedule: Schedule | None) -> float:
    """Return the cost, raised so that any schedule that can run comes before any that cannot."""
    if schedule is None:
        return np.inf
    if schedule.width > MAX_WIDTH:
        return schedule.cost * 2.0**INDEX_BITS
    return schedule.cost


class _Scheduler:
    """Writes one basis's schedule for any order of the measurements, and keeps the work that all share."""

    def __init__(self, program: RotationProgram, letters: str, measure_early: bool) -> None:
        self._measure_early = measure_early
        self._half = 32 * program.rotations.shape[1]  # the generators X come before this, and Z after
        self._read_qubits = [qubit for qubit, letter in enumerate(letters) if letter != "I"]
        read, signs = program.measured([((qubit, letters[qubit]),) for qubit in self._read_qubits])

        # Rotations outside the cones of the qubits that are read are left out.
        cones = RotationCones(program.rotations)
        rows: Sequence[int] = range(len(program.angles))[::-1]
        if "I" in letters:
            rows = cones.joint_cone(factor_lists(read)) or []
        kept = to_integer(np.bincount(np.array(rows, dtype=int)))
        measured = read
        if "I" in letters and measure_early:
            measured = np.vstack([read, _spare_measurements(program, letters, cones, kept)])
        factors, moved = factor_lists(measured), x_parts(measured)
        if len(rows) * len(factors) > _QUICK_CONES:
            _refuse_hopeless(cones, factors, moved, kept)
        self.orders = MeasurementOrder(cones, factors, moved, rows)
        self._measured = from_words(measured, signs.tolist() + [1] * (len(measured) - len(read)))

        # A qubit's outcome has the sign bit of its own number. The rotations' bits follow in later words.
        self._rows = np.array(self.orders.rows, dtype=np.int64)
        self._outcome_words = program.qubits // 64 + 1
        rotations = program.rotations[self._rows]
        rotation_bits = 64 * self._outcome_words + np.arange(len(self._rows))
        sign_bits = np.append(np.array(self._read_qubits, int), rotation_bits)
        # [generator] the sign bits of the outcomes and rotations that have it as a factor
        self._bits_with = rows_by_generator(np.vstack([read, rotations]), sign_bits)
        paulis = from_words(rotations, [1] * len(rotation_bits))
        tangents = np.tan(program.angles / 2)[self._rows]
        arguments = zip(paulis, rotation_bits.tolist(), tangents.tolist(), strict=True)
        self._rotations = dict(zip(self.orders.rows, arguments, strict=True))  # for `StepWriter.rotate`

    def schedule(self, order: Iterable[int]) -> Schedule | None:
        """Return the schedule that measures in this order, or None if it is too wide to write down."""
        writer = StepWriter(self._half)
        for rows, index in self.orders.with_rotations(order):
            for row in rows:
                writer.rotate(*self._rotations[row])
                if len(writer.live) >= INDEX_BITS:
                    return None
            writer.diagonalise(self._measured[index])
            if len(writer.live) >= INDEX_BITS:
                return None
            if self._measure_early:
                writer.measure(self._measured[index])
        # Diagonal rotations that are still waiting change no probability, and are left out.

        offset, readout = 0, [0] * len(writer.live)
        for qubit, pauli in zip(self._read_qubits, self._measured, strict=False):
            _, z, phase = writer.on_state(pauli) or (0, 0, 0)
            if phase == 2:  # the Pauli has the sign i² = −1
                offset |= 1 << qubit
            for position in members_descending(z):
                readout[position] |= 1 << qubit
        negated = [
            reduce(xor, (self._bits_with[factor] for factor in generators), 0)
            for generators in writer.feedback
        ]
        return Schedule(
            *writer.tables(),
            feedback=_sparse_masks(negated),
            readout=from_integers(readout, self._outcome_words),
            offset=from_integers([offset], self._outcome_words)[0],
            flips=self._flips,
            rotations=self._rows,
        )

    @cached_property
    def _flips(self) -> SparseMasks:
        """The sign bits that each generator flips, which have its partner on the same qubit as a factor."""
        return _sparse_masks(self._bits_with[self._half :] + self._bits_with[: self._half])


def _spare_measurements(program: RotationProgram, letters: str, cones: RotationCones, kept: int) -> Integers:
    """Return a packed Pauli [qubit, word] to measure for each qubit that is not read.

    Such a qubit leaves the state by a measurement whose result is ignored. Any basis will do, so each gets
    the one that is ready first, and then the one that wakes the fewest qubits. `kept` is the set of rotations
    that the schedule has.
    """
    x, z = program.final_frame[[letter == "I" for letter in letters]].transpose(1, 0, 2)
    choices = np.vstack([z, x, x ^ z])
    keys = [
        ((cones.anticommuting(factors) & kept).bit_length(), moved.bit_count())
        for factors, moved in zip(factor_lists(choices), x_parts(choices), strict=True)
    ]
    spares = len(x)
    best_rows = [min(range(spare, len(choices), spares), key=keys.__getitem__) for spare in range(spares)]
    return choices[best_rows]


def _refuse_hopeless(
    cones: RotationCones, measurements: list[list[int]], moved: list[int], kept: int
) -> None:
    """Refuse at once if each measurement that has anything to do is too wide to come first."""
    too_wide = False
    for factors, x_part in zip(measurements, moved, strict=True):
        cone = cones.joint_cone([factors], MAX_WIDTH, kept)
        if cone is None:
            too_wide = True
        elif cone or x_part:
            return
    if too_wide:
        raise _too_wide_error(MAX_WIDTH)


def _too_wide_error(width: int) -> ValueError:
    return ValueError(f"This circuit keeps more than {width} qubits live at once; the limit is {MAX_WIDTH}.")


def _sparse_masks(sets: Sequence[int]) -> SparseMasks:
    starts, entries = [0], []
    for bits in sets:
        while bits:
            word = (bits.bit_length() - 1) // 32
            entries.append((word, bits >> 32 * word))
            bits &= (1 << 32 * word) - 1
        starts.append(len(entries))
    return SparseMasks(np.array(starts, dtype=np.int64), np.array(entries, dtype=np.int64).reshape(-1, 2))
