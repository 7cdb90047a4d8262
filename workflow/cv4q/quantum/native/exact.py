"""Noiseless values and distributions, in double precision."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cv4q.quantum.compiled import load
from cv4q.quantum.native.plan import Plan, make_plan
from cv4q.quantum.native.steps import MAX_WIDTH, Z0, Kind, X, Z
from cv4q.quantum.native.terms import State, Terms
from cv4q.quantum.outcomes import as_outcomes
from cv4q.quantum.paulis import Pauli
from cv4q.quantum.program import Program
from cv4q.statistics.validation import Floats, Integers

_BYTES_PER_AMPLITUDE = 80  # with the temporaries of one step
_SIGNATURE = "int64 float64 int int64 int float64 int float64"


class ExactSize(NamedTuple):
    """What `exact_values` needs."""

    width: int  # of its widest state, which takes 16 bytes per amplitude
    cost: float  # in amplitudes passed over, with an allowance for planning
    too_wide: int  # how many of the values are NaN


def exact_values(program: Program, paulis: Sequence[Pauli]) -> Floats:
    """Each Pauli's noiseless value from its own light cone; NaN where that needs over MAX_WIDTH qubits."""
    terms = Terms(program, paulis)
    values: dict[Pauli, float] = {}
    known = {key: _read(state) for key, state in {state.key: state for state in terms.states}.items()}
    for state in terms.states:
        values.update(zip(state.readings, known[state.key], strict=True))
    return np.array([math.prod(values.get(part, np.nan) for part in parts) for parts in terms.parts])


def exact_size(program: Program, paulis: Sequence[Pauli]) -> ExactSize:
    """Plans `exact_values`, and makes no state."""
    terms = Terms(program, paulis)
    read = {part for state in terms.states for part in state.readings}
    running = {state.key: state.cost - state.planning for state in terms.states}
    return ExactSize(
        max((state.width for state in terms.states), default=0),
        float(sum(running.values()) + sum(state.planning for state in terms.states)),
        sum(not read.issuperset(parts) for parts in terms.parts),
    )


def _read(state: State) -> list[float]:
    paulis = np.array([(0, 0, 0), *filter(None, state.readings.values())], dtype=np.int64)
    sums, size = np.ones(len(paulis), dtype=complex), 1 << state.width
    if len(paulis) > 1:
        load("cv4q.quantum.native.doubles", "overlaps", _SIGNATURE)(
            *(state.steps, state.tangents, len(state.steps), paulis[:, :2].copy(), len(paulis)),
            *(np.zeros(2 * size), size, sums.view(float)),
        )
    values = iter((np.array([1, 1j, -1, -1j])[paulis[1:, 2]] * sums[1:]).real / sums[0].real)
    return [next(values) if reading else 0.0 for reading in state.readings.values()]


def exact_plan(program: Program, letters: str) -> Plan:
    plan = make_plan(program, letters, measure_early=False)
    if plan.width > MAX_WIDTH:
        raise ValueError(
            f"Exact values need a state of {plan.width} qubits, which would take "
            f"{2.0**plan.width * _BYTES_PER_AMPLITUDE / 2**30:,.1f} GiB; the limit is {MAX_WIDTH} qubits."
        )
    return plan


def exact_distribution(program: Program, letters: str) -> tuple[Integers, Floats]:
    """The outcomes that can occur, and their probabilities."""
    plan = exact_plan(program, letters)
    state = np.ones(1, dtype=complex)
    for step, (tangent, first_tangent) in zip(plan.steps.tolist(), plan.tangents, strict=True):
        if step[0] == Kind.GROW:
            state = np.r_[state, np.zeros_like(state)]
        elif step[0] == Kind.SCALE:
            state *= tangent
        else:
            state = _rotated(state, 0, step[Z0], first_tangent)
            state = _rotated(state, step[X], step[Z], tangent)
    outcomes = plan.offset[None]
    for flips in plan.readout:
        outcomes = np.r_[outcomes, outcomes ^ flips]
    probabilities = np.abs(state) ** 2
    return as_outcomes(outcomes, program.qubits), probabilities / probabilities.sum()


def _rotated(state: np.ndarray, x: int, z: int, tangent: float) -> np.ndarray:
    """(1 − i·tangent·P)·state, where P is X^x·Z^z, times i if that makes it Hermitian."""
    index = np.arange(len(state), dtype=np.int32) ^ x
    factor = tangent if (x & z).bit_count() % 2 else -1j * tangent
    return state + np.where(np.bitwise_count(index & z) & 1, -factor, factor) * state[index]
