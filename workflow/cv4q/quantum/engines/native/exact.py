"""Computes noiseless values and distributions exactly, in double precision.

A Pauli's value comes from a state of its own light cone: the rotations that can affect it, on the qubits
that they move. A state is made by steps, which `steps.py` describes. Costs are in amplitudes passed over.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.engines.native.live_qubits import StepWriter
from cv4q.quantum.engines.native.rotation_cones import RotationCones, factor_lists
from cv4q.quantum.engines.native.schedule import Schedule, check_program, make_schedule
from cv4q.quantum.engines.native.steps import KIND, MAX_WIDTH, WIDTH, Z0, StepKind, X, Z
from cv4q.quantum.jit import load
from cv4q.quantum.paulis.bit_sets import union
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.packed import PackedPauli, from_words
from cv4q.quantum.rotations import RotationProgram
from cv4q.quantum.shots.bits import as_outcomes

_COST_OF_WRITING = 10_000  # of writing down one step in Python
_BYTES_PER_AMPLITUDE = 80  # with the temporaries of one step
_SIGNATURE = "int64 float64 int int64 int float64 int float64"


@dataclass(frozen=True)
class ConeState:
    """The steps that make a state, and what to read from it."""

    steps: Integers  # [step, column]
    tangents: Floats  # [step, second or first rotation]
    # Each Pauli on the bits of the state's index, or None if its value is 0
    readings: dict[Pauli, PackedPauli | None]

    @property
    def width(self) -> int:
        return int(self.steps[:, WIDTH].max(initial=0))

    @property
    def key(self) -> Hashable:
        """A key that states with the same values share. On a lattice many cones are alike."""
        return self.steps.tobytes(), self.tangents.tobytes(), *self.readings.values()

    @property
    def writing_cost(self) -> float:
        return float(_COST_OF_WRITING * (len(self.steps) + len(self.readings) + 1))

    @property
    def cost(self) -> float:
        """The cost of writing the steps, running them and reading the values."""
        running = (2.0 ** self.steps[:, WIDTH]).sum()
        reading = (len(self.readings) + 1) * 2**self.width
        return self.writing_cost + running + reading


class TermStates:
    """The states from which some Paulis' values are read.

    Each Pauli is split into independent `parts`, and its value is the product of theirs. A part that none of
    the `states` reads is too wide.
    """

    def __init__(self, program: RotationProgram, paulis: Sequence[Pauli]) -> None:
        check_program(program)
        self._program, self._cones = program, RotationCones(program.rotations)
        self._rotations = from_words(program.rotations, [1] * len(program.angles))
        self._supports = [x | z for x, z, _ in self._rotations]
        self._tangents = np.tan(program.angles / 2).tolist()
        self._reach = cache(self._find_reach)
        self.parts = [self._independent_parts(pauli) for pauli in paulis]
        distinct_parts = dict.fromkeys(part for parts in self.parts for part in parts)
        self.states = self._cheapest_states(list(distinct_parts))

    def _cheapest_states(self, parts: list[Pauli]) -> list[ConeState]:
        """Return a state for each part, or one for all if that is cheaper."""
        shared = self._cone_state(parts) if len(parts) > 1 else None
        budget = shared.cost if shared else np.inf
        states = []
        for part in parts:
            if state := self._cone_state([part]):
                states.append(state)
                budget -= state.cost
            if shared and budget < 0:
                return [shared]
        return states

    def _cone_state(self, parts: list[Pauli]) -> ConeState | None:
        """Return the state of these Paulis' joint cone, or None if it is too wide."""
        words, signs = self._program.measured(parts)
        rows = self._cones.joint_cone(factor_lists(words), MAX_WIDTH)
        if rows is None:
            return None
        writer = StepWriter(32 * words.shape[1])
        order, _ = self._cones.waking_late(rows[::-1], awake=0)
        for row in order:
            writer.rotate(self._rotations[row], 0, self._tangents[row])
        writer.finish()
        readings = map(writer.on_state, from_words(words, signs.tolist()))
        return ConeState(*writer.tables(), dict(zip(parts, readings, strict=True)))

    def _independent_parts(self, pauli: Pauli) -> list[Pauli]:
        """Split a Pauli into parts whose cones share no qubit."""
        if len(pauli) < 2:
            return [pauli]
        parts: list[tuple[int, Pauli]] = []  # each with the qubits that it reaches
        for factor in pauli:
            qubits = self._reach(factor)
            if qubits is None:
                return [pauli]  # the product's cone may still be narrow
            merged: Pauli = (factor,)
            overlapping = [(reach, part) for reach, part in parts if reach & qubits]
            for reach, part in overlapping:
                parts.remove((reach, part))
                qubits |= reach
                merged = part + merged
            parts.append((qubits, merged))
        return [tuple(sorted(part)) for _, part in parts]

    def _find_reach(self, factor: tuple[int, str]) -> int | None:
        """Return the qubits on which a single-qubit Pauli and its cone act, or None if it is too wide."""
        words, _ = self._program.measured([(factor,)])
        ((x, z, _),) = from_words(words, [1])
        rows = self._cones.joint_cone(factor_lists(words), MAX_WIDTH)
        return None if rows is None else x | z | union(self._supports, rows)


class ExactSize(NamedTuple):
    """The memory and the work that `exact_values` needs."""

    width: int  # of its widest state, which takes 16 bytes per amplitude
    cost: float  # in amplitudes passed over, with an allowance for writing the steps
    too_wide: int  # how many of the values are NaN


def exact_values(program: RotationProgram, paulis: Sequence[Pauli]) -> Floats:
    """Return each Pauli's noiseless value, or NaN where its light cone needs over MAX_WIDTH qubits."""
    terms = TermStates(program, paulis)
    values_by_key: dict[Hashable, list[float]] = {}
    values: dict[Pauli, float] = {}
    for state in terms.states:
        key = state.key
        if key not in values_by_key:
            values_by_key[key] = _read_values(state)
        values.update(zip(state.readings, values_by_key[key], strict=True))
    return np.array([math.prod(values.get(part, np.nan) for part in parts) for parts in terms.parts])


def exact_size(program: RotationProgram, paulis: Sequence[Pauli]) -> ExactSize:
    """Return what `exact_values` would need. This writes its steps, but makes no state."""
    terms = TermStates(program, paulis)
    readable = {part for state in terms.states for part in state.readings}
    running_costs = {state.key: state.cost - state.writing_cost for state in terms.states}
    return ExactSize(
        max((state.width for state in terms.states), default=0),
        float(sum(running_costs.values()) + sum(state.writing_cost for state in terms.states)),
        sum(not readable.issuperset(parts) for parts in terms.parts),
    )


def _read_values(state: ConeState) -> list[float]:
    """Make the state, and return the value of each of its readings."""
    # Each row is X part, Z part and power of i. The identity comes first, and gives the state's squared norm.
    paulis = np.array([(0, 0, 0), *filter(None, state.readings.values())], dtype=np.int64)
    sums = np.ones(len(paulis), dtype=complex)
    if len(paulis) > 1:
        size = 1 << state.width
        kernel = load("cv4q.quantum.engines.native.small_kernels", "expectation_sums", _SIGNATURE)
        kernel(
            state.steps,
            state.tangents,
            len(state.steps),
            paulis[:, :2].copy(),
            len(paulis),
            np.zeros(2 * size),
            size,
            sums.view(float),
        )
    phases = np.array([1, 1j, -1, -1j])[paulis[1:, 2]]
    values = iter((phases * sums[1:]).real / sums[0].real)
    return [next(values) if reading else 0.0 for reading in state.readings.values()]


def exact_schedule(program: RotationProgram, letters: str) -> Schedule:
    """Return the schedule that `exact_distribution` follows, or refuse a state that is too wide."""
    schedule = make_schedule(program, letters, measure_early=False)
    if schedule.width > MAX_WIDTH:
        raise ValueError(
            f"Exact values need a state of {schedule.width} qubits, which would take "
            f"{2.0**schedule.width * _BYTES_PER_AMPLITUDE / 2**30:,.1f} GiB; the limit is {MAX_WIDTH} qubits."
        )
    return schedule


def exact_distribution(program: RotationProgram, letters: str) -> tuple[Integers, Floats]:
    """Return the outcomes that can occur without noise in the basis `letters`, and their probabilities."""
    schedule = exact_schedule(program, letters)
    state = np.ones(1, dtype=complex)
    for step, (tangent, first_tangent) in zip(schedule.steps.tolist(), schedule.tangents, strict=True):
        if step[KIND] == StepKind.GROW:
            state = np.r_[state, np.zeros_like(state)]
        elif step[KIND] == StepKind.SCALE:
            state *= tangent
        else:
            state = _rotate(state, 0, step[Z0], first_tangent)
            state = _rotate(state, step[X], step[Z], tangent)
    outcomes = schedule.offset[None]
    for flips in schedule.readout:
        outcomes = np.r_[outcomes, outcomes ^ flips]
    probabilities = np.abs(state) ** 2
    return as_outcomes(outcomes, program.qubits), probabilities / probabilities.sum()


def _rotate(state: np.ndarray, x: int, z: int, tangent: float) -> np.ndarray:
    """Return (1 − i·tangent·P)·state, where P is X^x·Z^z, times i if that makes it Hermitian."""
    index = np.arange(len(state), dtype=np.int32) ^ x
    factor = tangent if (x & z).bit_count() % 2 else -1j * tangent
    return state + np.where(np.bitwise_count(index & z) & 1, -factor, factor) * state[index]
