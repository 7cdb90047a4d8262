"""The noiseless distribution of outcomes, in double precision."""

import numpy as np

from cv4q.quantum.native.plan import Plan, make_plan
from cv4q.quantum.native.steps import MAX_WIDTH, Z0, Kind, X, Z
from cv4q.quantum.outcomes import as_outcomes
from cv4q.quantum.program import Program
from cv4q.statistics.validation import Floats, Integers

_BYTES_PER_AMPLITUDE = 80  # with the temporaries of one step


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
