"""Two kernels beside the main one: one turns errors into sign bits, and one finds exact noiseless values.

Like `kernel.py`, they take bare pointers, and neither allocate nor raise. `steps.py` describes sign bits and
steps. A generator is X or Z on one qubit.
"""

from cv4q.quantum.engines.native.kernel import Pointer, inlined
from cv4q.quantum.engines.native.lanes import parity, trailing_zeros
from cv4q.quantum.engines.native.steps import COLUMNS, KIND, WIDTH, Z0, StepKind, X, Z


def flip_signs(
    paulis: Pointer,  # [site, Pauli word]
    pauli_words: int,
    first_bits: Pointer,  # [site] the sign bit of the first rotation after it
    starts: Pointer,  # [generator + 1]
    entries: Pointer,  # [entry, word or mask] the sign bits that each generator anticommutes with
    words: int,
    outcome_words: int,  # of 64 bits
    sites: Pointer,  # [hit]; fastest when equal sites are together
    rows: Pointer,  # [hit]
    hits: int,
    signs: Pointer,  # [row, word], XORed into
    masks: Pointer,  # [word], scratch that starts as 0. Bit 32 marks the words that are in `touched`.
    touched: Pointer,  # [word], scratch
) -> None:
    """Apply the Pauli of `sites[hit]` to the row `rows[hit]` of `signs`, for each hit.

    It flips the sign bits of the outcomes and of the later rotations that it anticommutes with.
    """
    count = 0  # of the words in `touched`
    for hit in range(hits):
        site = sites[hit]
        if hit == 0 or site != sites[hit - 1]:  # otherwise the masks are still those of this site
            for index in range(count):
                masks[touched[index]] = 0
            count = 0
            for part in range(pauli_words):
                factors = paulis[site * pauli_words + part]
                while factors:
                    generator = 64 * part + trailing_zeros(factors)
                    factors &= factors - 1
                    for entry in range(starts[generator], starts[generator + 1]):
                        word, mask = entries[2 * entry], entries[2 * entry + 1]
                        if word >= 2 * outcome_words:  # leave out the rotations before the site
                            mask &= -1 << max(0, min(32, first_bits[site] - 32 * word))
                        if mask:
                            if not masks[word]:
                                touched[count] = word
                                count += 1
                            masks[word] = masks[word] ^ mask | 1 << 32
        for index in range(count):
            signs[rows[hit] * words + touched[index]] ^= masks[touched[index]]


def expectation_sums(
    steps: Pointer,  # [step, column]
    tangents: Pointer,  # [step, 2]
    step_count: int,
    paulis: Pointer,  # [pauli, x or z]
    count: int,
    state: Pointer,  # [amplitude, real or imaginary], starts as 0
    size: int,
    sums: Pointer,  # [pauli, real or imaginary] ⟨state|X^x·Z^z|state⟩, where the state's norm is not 1
) -> None:
    """Make the state by the steps, in double precision, and then take each Pauli's expectation."""
    state[0] = 1
    for step in range(step_count):
        at = step * COLUMNS
        kind, amplitudes, x = steps[at + KIND], 1 << steps[at + WIDTH], steps[at + X]
        z, z0, t, t0 = steps[at + Z], steps[at + Z0], tangents[2 * step], tangents[2 * step + 1]
        if kind == StepKind.SCALE:
            for index in range(2 * amplitudes):
                state[index] *= t
        elif kind == StepKind.DIAGONAL:
            for a in range(amplitudes):
                re, im = _turn_phase(state[2 * a], state[2 * a + 1], _with_sign(t0, a & z0))
                state[2 * a], state[2 * a + 1] = _turn_phase(re, im, _with_sign(t, a & z))
        elif kind != StepKind.GROW:
            for rest in range(amplitudes // 2):
                a = rest + (rest & -(x & -x))  # `rest`, with a 0 put in at the lowest bit of x
                b, t_a = a ^ x, _with_sign(t, a & z)
                a_re, a_im, b_re, b_im = state[2 * a], state[2 * a + 1], state[2 * b], state[2 * b + 1]
                if t0:
                    a_re, a_im = _turn_phase(a_re, a_im, _with_sign(t0, a & z0))
                    b_re, b_im = _turn_phase(b_re, b_im, _with_sign(t0, b & z0))
                if kind == StepKind.REAL:
                    state[2 * a], state[2 * a + 1] = a_re - t_a * b_re, a_im - t_a * b_im
                    state[2 * b], state[2 * b + 1] = b_re + t_a * a_re, b_im + t_a * a_im
                else:
                    state[2 * a], state[2 * a + 1] = a_re + t_a * b_im, a_im - t_a * b_re
                    state[2 * b], state[2 * b + 1] = b_re + t_a * a_im, b_im - t_a * a_re

    for pauli in range(count):
        x, z, re, im = paulis[2 * pauli], paulis[2 * pauli + 1], 0.0, 0.0
        for a in range(size):
            a_re, a_im = state[2 * a], state[2 * a + 1]
            b_re, b_im = state[2 * (a ^ x)], state[2 * (a ^ x) + 1]
            re += _with_sign(b_re * a_re + b_im * a_im, a & z)
            im += _with_sign(b_re * a_im - b_im * a_re, a & z)
        sums[2 * pauli], sums[2 * pauli + 1] = re, im


@inlined
def _with_sign(value: float, bits: int) -> float:
    """Negate the value if an odd number of the bits are set. The multiplication avoids a branch."""
    return value * (1 - 2 * parity(bits))


@inlined
def _turn_phase(re: float, im: float, t: float) -> tuple[float, float]:
    """Multiply a complex number by 1 − i·t."""
    return re + t * im, im - t * re
