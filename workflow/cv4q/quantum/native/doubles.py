"""The kernel for noiseless values, in double precision. Like `kernel.py`, it takes bare pointers."""

from cv4q.quantum.native.kernel import Pointer, inlined
from cv4q.quantum.native.lanes import parity
from cv4q.quantum.native.steps import COLUMNS, KIND, WIDTH, Z0, Kind, X, Z


def overlaps(
    steps: Pointer,  # [step, column]
    tangents: Pointer,  # [step, 2]
    step_count: int,
    paulis: Pointer,  # [pauli, x or z]
    count: int,
    state: Pointer,  # [amplitude, real or imaginary], starts as 0
    size: int,
    sums: Pointer,  # [pauli, real or imaginary] ⟨state|X^x·Z^z|state⟩, where the state's norm is not 1
) -> None:
    state[0] = 1
    for step in range(step_count):
        at = step * COLUMNS
        kind, live, x = steps[at + KIND], 1 << steps[at + WIDTH], steps[at + X]
        z, z0, t, t0 = steps[at + Z], steps[at + Z0], tangents[2 * step], tangents[2 * step + 1]
        if kind == Kind.SCALE:
            for index in range(2 * live):
                state[index] *= t
        elif kind == Kind.DIAGONAL:
            for a in range(live):
                re, im = _phased(state[2 * a], state[2 * a + 1], _signed(t0, a & z0))
                state[2 * a], state[2 * a + 1] = _phased(re, im, _signed(t, a & z))
        elif kind != Kind.GROW:
            for rest in range(live // 2):
                a = rest + (rest & -(x & -x))
                b, own = a ^ x, _signed(t, a & z)
                a_re, a_im, b_re, b_im = state[2 * a], state[2 * a + 1], state[2 * b], state[2 * b + 1]
                if t0:
                    a_re, a_im = _phased(a_re, a_im, _signed(t0, a & z0))
                    b_re, b_im = _phased(b_re, b_im, _signed(t0, b & z0))
                if kind == Kind.REAL:
                    state[2 * a], state[2 * a + 1] = a_re - own * b_re, a_im - own * b_im
                    state[2 * b], state[2 * b + 1] = b_re + own * a_re, b_im + own * a_im
                else:
                    state[2 * a], state[2 * a + 1] = a_re + own * b_im, a_im - own * b_re
                    state[2 * b], state[2 * b + 1] = b_re + own * a_im, b_im - own * a_re

    for pauli in range(count):
        x, z, re, im = paulis[2 * pauli], paulis[2 * pauli + 1], 0.0, 0.0
        for a in range(size):
            a_re, a_im, b_re, b_im = (
                state[2 * a],
                state[2 * a + 1],
                state[2 * (a ^ x)],
                state[2 * (a ^ x) + 1],
            )
            re += _signed(b_re * a_re + b_im * a_im, a & z)
            im += _signed(b_re * a_im - b_im * a_re, a & z)
        sums[2 * pauli], sums[2 * pauli + 1] = re, im


@inlined
def _signed(value: float, bits: int) -> float:
    return value * (1 - 2 * parity(bits))


@inlined
def _phased(re: float, im: float, t: float) -> tuple[float, float]:
    return re + t * im, im - t * re
