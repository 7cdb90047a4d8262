"""Noiseless values and distributions in double precision, each Pauli on the state of its own light cone."""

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
from cv4q.quantum.engines.native.steps import MAX_WIDTH, WIDTH, Z0, StepKind, X, Z
from cv4q.quantum.jit import load
from cv4q.quantum.paulis.bit_sets import union
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.packed import Packed, from_words
from cv4q.quantum.rotations import RotationProgram
from cv4q.quantum.shots.outcomes import as_outcomes

_COST_OF_WRITING = 10_000  # per step, in amplitudes passed over
_BYTES_PER_AMPLITUDE = 80  # with the temporaries of one step
_SIGNATURE = "int64 float64 int int64 int float64 int float64"


@dataclass(frozen=True)
class ConeState:
    """The steps that make a state, and what to read from it."""

    steps: Integers  # [step, column]
    tangents: Floats  # [step, second or first rotation]
    readings: dict[Pauli, Packed | None]  # on the bits of its index; None where the value is 0

    @property
    def width(self) -> int:
        return int(self.steps[:, WIDTH].max(initial=0))

    @property
    def key(self) -> Hashable:
        """Equal for states with the same values. On a lattice many cones are alike."""
        return self.steps.tobytes(), self.tangents.tobytes(), *self.readings.values()

    @property
    def writing_cost(self) -> float:
        return float(_COST_OF_WRITING * (len(self.steps) + len(self.readings) + 1))

    @property
    def cost(self) -> float:
        """Of writing its steps and running them, in amplitudes passed over."""
        return (
            self.writing_cost + (2.0 ** self.steps[:, WIDTH]).sum() + (len(self.readings) + 1) * 2**self.width
        )


class TermStates:
    """A Pauli's value is the product of its `parts`' values. A part that no state reads is too wide."""

    def __init__(self, program: RotationProgram, paulis: Sequence[Pauli]) -> None:
        check_program(program)
        self._program, self._cones = program, RotationCones(program.rotations)
        self._rotations = from_words(program.rotations, [1] * len(program.angles))
        self._supports = [x | z for x, z, _ in self._rotations]
        self._tangents = np.tan(program.angles / 2).tolist()
        self._reach = cache(self._find_reach)
        self.parts = [self._split(pauli) for pauli in paulis]
        self.states = self._states(list(dict.fromkeys(part for parts in self.parts for part in parts)))

    def _states(self, parts: list[Pauli]) -> list[ConeState]:
        """A state for each part, or one for all if that is cheaper."""
        shared = self._state(parts) if len(parts) > 1 else None
        states, budget = [], shared.cost if shared else np.inf
        for part in parts:
            if state := self._state([part]):
                states.append(state)
                budget -= state.cost
            if shared and budget < 0:
                return [shared]
        return states

    def _state(self, parts: list[Pauli]) -> ConeState | None:
        words, signs = self._program.measured(parts)
        if (rows := self._cones.joint(factor_lists(words), MAX_WIDTH)) is None:
            return None
        writer = StepWriter(32 * words.shape[1])
        for row in self._cones.in_order(rows[::-1], 0)[0]:
            writer.rotate(self._rotations[row], 0, self._tangents[row])
        writer.finish()
        readings = map(writer.on_state, from_words(words, signs.tolist()))
        return ConeState(*writer.tables(), dict(zip(parts, readings, strict=True)))

    def _split(self, pauli: Pauli) -> list[Pauli]:
        """Factors whose cones share no qubit are independent."""
        if len(pauli) < 2:
            return [pauli]
        groups: list[tuple[int, Pauli]] = []
        for factor in pauli:
            if (qubits := self._reach(factor)) is None:
                return [pauli]  # the product's cone may still be narrow
            part: Pauli = (factor,)
            for group in [group for group in groups if group[0] & qubits]:
                groups.remove(group)
                qubits, part = qubits | group[0], group[1] + part
            groups.append((qubits, part))
        return [tuple(sorted(part)) for _, part in groups]

    def _find_reach(self, factor: tuple[int, str]) -> int | None:
        """The qubits on which a single-qubit Pauli and its cone act; None if the cone is too wide."""
        words, _ = self._program.measured([(factor,)])
        ((x, z, _),) = from_words(words, [1])
        rows = self._cones.joint(factor_lists(words), MAX_WIDTH)
        return None if rows is None else x | z | union(self._supports, rows)


class ExactSize(NamedTuple):
    """What `exact_values` needs."""

    width: int  # of its widest state, which takes 16 bytes per amplitude
    cost: float  # in amplitudes passed over, with an allowance for writing the steps
    too_wide: int  # how many of the values are NaN


def exact_values(program: RotationProgram, paulis: Sequence[Pauli]) -> Floats:
    """Each Pauli's noiseless value from its own light cone; NaN where that needs over MAX_WIDTH qubits."""
    terms = TermStates(program, paulis)
    values: dict[Pauli, float] = {}
    known = {key: _read(state) for key, state in {state.key: state for state in terms.states}.items()}
    for state in terms.states:
        values.update(zip(state.readings, known[state.key], strict=True))
    return np.array([math.prod(values.get(part, np.nan) for part in parts) for parts in terms.parts])


def exact_size(program: RotationProgram, paulis: Sequence[Pauli]) -> ExactSize:
    """Writes the steps of `exact_values`, and makes no state."""
    terms = TermStates(program, paulis)
    read = {part for state in terms.states for part in state.readings}
    running = {state.key: state.cost - state.writing_cost for state in terms.states}
    return ExactSize(
        max((state.width for state in terms.states), default=0),
        float(sum(running.values()) + sum(state.writing_cost for state in terms.states)),
        sum(not read.issuperset(parts) for parts in terms.parts),
    )


def _read(state: ConeState) -> list[float]:
    paulis = np.array([(0, 0, 0), *filter(None, state.readings.values())], dtype=np.int64)
    sums, size = np.ones(len(paulis), dtype=complex), 1 << state.width
    if len(paulis) > 1:
        load("cv4q.quantum.engines.native.small_kernels", "expectation_sums", _SIGNATURE)(
            *(state.steps, state.tangents, len(state.steps), paulis[:, :2].copy(), len(paulis)),
            *(np.zeros(2 * size), size, sums.view(float)),
        )
    values = iter((np.array([1, 1j, -1, -1j])[paulis[1:, 2]] * sums[1:]).real / sums[0].real)
    return [next(values) if reading else 0.0 for reading in state.readings.values()]


def exact_schedule(program: RotationProgram, letters: str) -> Schedule:
    schedule = make_schedule(program, letters, measure_early=False)
    if schedule.width > MAX_WIDTH:
        raise ValueError(
            f"Exact values need a state of {schedule.width} qubits, which would take "
            f"{2.0**schedule.width * _BYTES_PER_AMPLITUDE / 2**30:,.1f} GiB; the limit is {MAX_WIDTH} qubits."
        )
    return schedule


def exact_distribution(program: RotationProgram, letters: str) -> tuple[Integers, Floats]:
    """The outcomes that can occur, and their probabilities."""
    schedule = exact_schedule(program, letters)
    state = np.ones(1, dtype=complex)
    for step, (tangent, first_tangent) in zip(schedule.steps.tolist(), schedule.tangents, strict=True):
        if step[0] == StepKind.GROW:
            state = np.r_[state, np.zeros_like(state)]
        elif step[0] == StepKind.SCALE:
            state *= tangent
        else:
            state = _rotated(state, 0, step[Z0], first_tangent)
            state = _rotated(state, step[X], step[Z], tangent)
    outcomes = schedule.offset[None]
    for flips in schedule.readout:
        outcomes = np.r_[outcomes, outcomes ^ flips]
    probabilities = np.abs(state) ** 2
    return as_outcomes(outcomes, program.qubits), probabilities / probabilities.sum()


def _rotated(state: np.ndarray, x: int, z: int, tangent: float) -> np.ndarray:
    """(1 − i·tangent·P)·state, where P is X^x·Z^z, times i if that makes it Hermitian."""
    index = np.arange(len(state), dtype=np.int32) ^ x
    factor = tangent if (x & z).bit_count() % 2 else -1j * tangent
    return state + np.where(np.bitwise_count(index & z) & 1, -factor, factor) * state[index]
