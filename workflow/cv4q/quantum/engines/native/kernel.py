"""Runs a schedule on 16 trajectories at once, one in each lane of a vector.

The state is [amplitude, real or imaginary, lane]. All lanes take the same steps and differ only in signs,
so there is no shuffling and no branch on a lane. A rotation is 1 − i·tan(angle/2)·P, one multiply-add per
number; up to three share a pass, which is bound by its stores. Arguments are bare pointers, and nothing
allocates or raises, so that `jit.load` can run the code without Numba.
`exact.py` holds the same rotations in plain NumPy.
"""

from typing import TypeAlias

from numba import int64, njit, types

from cv4q.quantum.engines.native.lanes import (
    Lanes,
    fetch,
    flip_where,
    fma,
    fnma,
    inverse_sqrt,
    less,
    negate_where,
    parity,
    spread,
    store,
)
from cv4q.quantum.engines.native.steps import (
    BIT,
    BLOCK_WIDTH,
    COLUMNS,
    KIND,
    LANES,
    OUTER,
    WIDTH,
    Z0,
    Z1,
    StepKind,
    X,
    Z,
)

Pointer: TypeAlias = types.CPointer
inlined = njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def run_trajectories(
    steps: Pointer,  # [step, column]
    tangents: Pointer,  # [step, 3]
    step_count: int,
    bases: Pointer,  # [block, vector]
    feedback_starts: Pointer,  # [measurement + 1]
    feedback: Pointer,  # [entry, word or mask]
    measurements: int,
    readout: Pointer,  # [bit, outcome word]
    final_width: int,
    signs: Pointer,  # [trajectory, word]
    trajectories: int,
    words: int,
    outcome_words: int,  # of 64 bits
    first_shots: Pointer,  # [trajectory + 1]
    coins: Pointer,  # [batch, measurement, lane] uniform
    picks: Pointer,  # [shot] uniform
    outcomes: Pointer,  # [shot, outcome word], XORed into
    state: Pointer,
    block: Pointer,
    offsets: Pointer,
    lane_signs: Pointer,  # [word, lane], from word −1
    scratch: Pointer,  # six vectors
) -> None:
    for batch in range((trajectories + LANES - 1) // LANES):
        for lane in range(LANES):
            trajectory = min(batch * LANES + lane, trajectories - 1)
            for word in range(2 * outcome_words, words):
                lane_signs[word * LANES + lane] = signs[trajectory * words + word]
        for index in range(-LANES, 2 * outcome_words * LANES):
            lane_signs[index] = 0
        store(state, 0, spread(1))
        store(state, 1, spread(0))

        step = 0
        while step < step_count:
            at = step * COLUMNS
            kind, width = steps[at + KIND], steps[at + WIDTH]
            if kind == StepKind.GROW:
                for index in range(1 << width, 2 << width):
                    store(state, index, spread(0))
            elif kind == StepKind.MEASURE:
                number = steps[at + BIT]
                coin = fetch(coins, batch * measurements + number)
                result = _measure(state, width, steps[at + X], steps[at + Z], coin)
                for entry in range(feedback_starts[number], feedback_starts[number + 1]):
                    flip_where(lane_signs, feedback[2 * entry], feedback[2 * entry + 1], result)
            elif kind == StepKind.BLOCKED:
                _run_blocked(state, block, offsets, steps, tangents, step, bases, lane_signs, scratch)
                step += steps[at + Z]
            else:
                _apply(state, steps, tangents, step, 0, lane_signs, scratch)
            step += 1

        _sum_probabilities(state, final_width)
        for lane in range(min(LANES, trajectories - batch * LANES)):
            trajectory = batch * LANES + lane
            for word in range(outcome_words):
                at = 2 * word * LANES + lane
                flips = int64(lane_signs[at] | lane_signs[at + LANES] << 32)
                for shot in range(first_shots[trajectory], first_shots[trajectory + 1]):
                    drawn = flips
                    if final_width:
                        drawn ^= _draw(state, final_width, lane, picks[shot], readout, word, outcome_words)
                    outcomes[shot * outcome_words + word] ^= drawn


@inlined
def _apply(
    state: Pointer, steps: Pointer, tangents: Pointer, step: int, origin: int, signs: Pointer, table: Pointer
) -> None:
    """One pass over the state, or over the block that starts at index `origin`."""
    at = step * COLUMNS
    kind, size = steps[at + KIND], 1 << steps[at + WIDTH]
    x, z, z0, z1 = steps[at + X], steps[at + Z], steps[at + Z0], steps[at + Z1]
    if kind == StepKind.SCALE:
        factor = spread(tangents[3 * step])
        for index in range(2 * size):
            store(state, index, fetch(state, index) * factor)
        return

    # table holds ±tangent for each rotation, so that the sign from its Z part costs only a load.
    diagonals = (
        2 if tangents[3 * step + 2] else 1 if tangents[3 * step + 1] or kind == StepKind.DIAGONAL else 0
    )
    for turn in range(diagonals + 1):
        odd = parity(origin & steps[at + OUTER + turn])
        _tabulate(table, 2 * turn, tangents[3 * step + turn], signs, steps[at + BIT + 2 * turn], odd)
    if kind == StepKind.DIAGONAL:
        for a in range(size):
            re, im = _phased(fetch(state, 2 * a), fetch(state, 2 * a + 1), fetch(table, 2 + parity(a & z0)))
            re, im = _phased(re, im, fetch(table, parity(a & z)))
            store(state, 2 * a, re)
            store(state, 2 * a + 1, im)
    elif diagonals == 0:  # constants give each case a loop of its own
        _mix(state, size, x, z, 0, 0, table, kind, 0)
    elif diagonals == 1:
        _mix(state, size, x, z, z0, 0, table, kind, 1)
    else:
        _mix(state, size, x, z, z0, z1, table, kind, 2)


@inlined
def _tabulate(table: Pointer, index: int, tangent: float, signs: Pointer, bit: int, odd: int) -> None:
    store(table, index + odd, negate_where(spread(tangent), signs, bit))
    store(table, index + 1 - odd, negate_where(spread(-tangent), signs, bit))


@inlined
def _phased(re: Lanes, im: Lanes, t: Lanes) -> tuple[Lanes, Lanes]:
    """(1 − i·t)·(re + i·im)."""
    return fma(t, im, re), fnma(t, re, im)


@inlined
def _mix(
    state: Pointer, size: int, x: int, z: int, z0: int, z1: int, table: Pointer, kind: int, diagonals: int
) -> None:
    if kind == StepKind.REAL:
        _mix_pairs(state, size, x, z, z0, z1, table, True, diagonals)
    else:
        _mix_pairs(state, size, x, z, z0, z1, table, False, diagonals)


@inlined
def _mix_pairs(
    state: Pointer, size: int, x: int, z: int, z0: int, z1: int, table: Pointer, real: bool, diagonals: int
) -> None:
    """Take each pair of amplitudes a and a ^ x through the diagonal rotations and then the mixing one."""
    # The outer loop counts through the index bits that the diagonals depend on, and the inner one through
    # the others, with their signs in registers. `(n - mask) & mask` is the next number made of mask's bits.
    bits = (size - 1) ^ (x & -x)
    signed, free = bits & (z0 | z1), 2 * (bits & ~(z0 | z1))
    outer = 0
    while True:
        t0_a, t0_b = fetch(table, 2 + parity(outer & z0)), fetch(table, 2 + parity((outer ^ x) & z0))
        t1_a, t1_b = fetch(table, 4 + parity(outer & z1)), fetch(table, 4 + parity((outer ^ x) & z1))
        inner = 0
        while True:
            a, b = 2 * outer ^ inner, 2 * (outer ^ x) ^ inner
            a_re, a_im, b_re, b_im = (
                fetch(state, a),
                fetch(state, a + 1),
                fetch(state, b),
                fetch(state, b + 1),
            )
            if diagonals > 1:
                a_re, a_im = _phased(a_re, a_im, t1_a)
                b_re, b_im = _phased(b_re, b_im, t1_b)
            if diagonals > 0:
                a_re, a_im = _phased(a_re, a_im, t0_a)
                b_re, b_im = _phased(b_re, b_im, t0_b)
            t = fetch(table, parity(a & 2 * z))
            store(state, a, fnma(t, b_re, a_re) if real else fma(t, b_im, a_re))
            store(state, a + 1, fnma(t, b_im, a_im) if real else fnma(t, b_re, a_im))
            store(state, b, fma(t, a_re if real else a_im, b_re))
            store(state, b + 1, fma(t, a_im, b_im) if real else fnma(t, a_re, b_im))
            inner = (inner - free) & free
            if not inner:
                break
        outer = (outer - signed) & signed
        if not outer:
            break


@inlined
def _run_blocked(
    state: Pointer,
    block: Pointer,
    offsets: Pointer,
    steps: Pointer,
    tangents: Pointer,
    step: int,
    bases: Pointer,
    signs: Pointer,
    table: Pointer,
) -> None:
    at = step * COLUMNS
    offsets[0] = 0
    for bit in range(BLOCK_WIDTH):
        for index in range(1 << bit):
            offsets[(1 << bit) + index] = offsets[index] ^ bases[steps[at + BIT] * BLOCK_WIDTH + bit]
    origin, pivots = 0, steps[at + X]
    while origin < 1 << steps[at + WIDTH]:
        for index in range(1 << BLOCK_WIDTH):
            _copy(block, index, state, origin ^ offsets[index])
        for inner in range(step + 1, step + 1 + steps[at + Z]):
            _apply(block, steps, tangents, inner, origin, signs, table)
        for index in range(1 << BLOCK_WIDTH):
            _copy(state, origin ^ offsets[index], block, index)
        origin = ((origin | pivots) + 1) & ~pivots


@inlined
def _copy(target: Pointer, to: int, source: Pointer, index: int) -> None:
    store(target, 2 * to, fetch(source, 2 * index))
    store(target, 2 * to + 1, fetch(source, 2 * index + 1))


@inlined
def _probability(state: Pointer, index: int) -> Lanes:
    re, im = fetch(state, 2 * index), fetch(state, 2 * index + 1)
    return fma(re, re, im * im)


@inlined
def _even_index(rest: int, pivot: int, z: int) -> int:
    """Insert the pivot bit into an index so that Z^z reads +1."""
    index = rest + (rest & -pivot)
    return index + pivot * parity(index & z)


@inlined
def _measure(state: Pointer, width: int, pivot: int, z: int, coin: Lanes) -> Lanes:
    """Collapse each lane onto its own result, halve the state and normalise it. Returns the results."""
    half = 1 << (width - 1)
    p0 = p1 = spread(0)
    for start in range(0, half, 1024):  # summing in two levels keeps float32 accurate on wide states
        part0 = part1 = spread(0)
        for rest in range(start, min(start + 1024, half)):
            even = _even_index(rest, pivot, z)
            part0 = part0 + _probability(state, even)
            part1 = part1 + _probability(state, even ^ pivot)
        p0, p1 = p0 + part0, p1 + part1

    # The coin is a multiple of 2^-24. Taken at the middle of its step, it never picks a mere rounding error.
    one, middle = spread(1), spread(2.0**-25)
    result = less((coin + middle) * p0, (one - coin - middle) * p1)
    scale = inverse_sqrt(fma(result, p1, (one - result) * p0))
    keep0, keep1 = (one - result) * scale, result * scale
    for rest in range(half):
        even = _even_index(rest, pivot, z)
        for part in range(2):
            kept = fma(keep0, fetch(state, 2 * even + part), keep1 * fetch(state, 2 * (even ^ pivot) + part))
            store(state, 2 * rest + part, kept)
    return result


@inlined
def _sum_probabilities(state: Pointer, width: int) -> None:
    """Overwrite the state with a tree of sums: leaves in the real parts, nodes in the imaginary ones."""
    size = 1 << width
    for index in range(size):
        store(state, 2 * index, _probability(state, index))
    for node in range(size - 1, 0, -1):
        store(
            state,
            _slot(node, size),
            fetch(state, _slot(2 * node, size)) + fetch(state, _slot(2 * node + 1, size)),
        )


@inlined
def _slot(node: int, size: int) -> int:
    return 2 * node + 1 if node < size else 2 * (node - size)


@inlined
def _draw(
    state: Pointer, width: int, lane: int, uniform: float, readout: Pointer, word: int, words: int
) -> int:
    """One word of the outcome that a uniform number picks."""
    size, node, outcome = 1 << width, 1, 0
    target = uniform * state[_slot(1, size) * LANES + lane]
    for bit in range(width - 1, -1, -1):
        left = state[_slot(2 * node, size) * LANES + lane]
        right = (target >= left) & (state[_slot(2 * node + 1, size) * LANES + lane] > 0)
        target -= left * right
        outcome ^= readout[bit * words + word] * right
        node = 2 * node + right
    return outcome
