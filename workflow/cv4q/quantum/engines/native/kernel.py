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
    registers,
    spread,
    store,
)
from cv4q.quantum.engines.native.steps import (
    BIT,
    BLOCK_WIDTH,
    DIAGONAL_FORM,
    FIRST,
    FORM,
    HELD_WIDTH,
    KIND,
    LANES,
    PASS_COLUMNS,
    PATTERN,
    SCALE_FORM,
    STOP,
    TURN_BIT,
    TURN_COLUMNS,
    TURN_Z,
    VECTORS,
    WIDTH,
    PassKind,
    X,
    Z,
)

_HELD = 1 << HELD_WIDTH
Pointer: TypeAlias = types.CPointer
inlined = njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def run_trajectories(
    passes: Pointer,  # [pass, column]
    turns: Pointer,  # [turn, column]
    tangents: Pointer,  # [turn]
    bases: Pointer,  # [block, vector]
    pass_count: int,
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
    table: Pointer,  # two vectors for each turn of a pass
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

        at = 0
        while at < pass_count * PASS_COLUMNS:
            kind, width = passes[at + KIND], passes[at + WIDTH]
            if kind == PassKind.GROW:
                for index in range(1 << width, 2 << width):
                    store(state, index, spread(0))
            elif kind == PassKind.MEASURE:
                number = passes[at + BIT]
                coin = fetch(coins, batch * measurements + number)
                result = _measure(state, width, passes[at + X], passes[at + Z], coin)
                for entry in range(feedback_starts[number], feedback_starts[number + 1]):
                    flip_where(lane_signs, feedback[2 * entry], feedback[2 * entry + 1], result)
            else:
                _tabulate(table, turns, tangents, passes[at + FIRST], passes[at + STOP], lane_signs)
                if kind == PassKind.BLOCKED:
                    _run_blocked(state, block, offsets, passes, at, turns, bases, table)
                    at += passes[at + Z] * PASS_COLUMNS
                else:
                    _run_pass(state, passes, at, turns, table, passes[at + FIRST], 0)
            at += PASS_COLUMNS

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
def _tabulate(table: Pointer, turns: Pointer, tangents: Pointer, first: int, stop: int, signs: Pointer) -> None:
    """Each turn's tangent in each lane, and its negative, so that the sign from a Z part costs only a load."""
    for turn in range(first, stop):
        bit = turns[turn * TURN_COLUMNS + TURN_BIT]
        store(table, 2 * (turn - first), negate_where(spread(tangents[turn]), signs, bit))
        store(table, 2 * (turn - first) + 1, negate_where(spread(-tangents[turn]), signs, bit))


@inlined
def _run_pass(
    state: Pointer, passes: Pointer, at: int, turns: Pointer, table: Pointer, tabulated: int, place: int
) -> None:
    """Over the state, or over the block at that `place`. The table starts with the turn `tabulated`."""
    free = ((1 << passes[at + WIDTH]) - 1) & ~passes[at + X]
    u, v, w = passes[at + VECTORS], passes[at + VECTORS + 1], passes[at + VECTORS + 2]
    first, stop = passes[at + FIRST], passes[at + STOP]
    held, start = registers(), 0
    while True:
        for a in range(_HELD):
            _copy(held, a, state, start ^ u * (a & 1) ^ v * (a >> 1 & 1) ^ w * (a >> 2))
        for turn in range(first, stop):
            row = turn * TURN_COLUMNS
            pattern = turns[row + PATTERN] ^ -parity((start | place) & turns[row + TURN_Z])
            _turn(held, turns[row + FORM], table, 2 * (turn - tabulated), pattern)
        for a in range(_HELD):
            _copy(state, start ^ u * (a & 1) ^ v * (a >> 1 & 1) ^ w * (a >> 2), held, a)
        start = (start - free) & free  # the next number that is made of those bits
        if not start:
            break


@inlined
def _turn(held: Pointer, form: int, table: Pointer, entry: int, pattern: int) -> None:
    """The constants give each form code of its own."""
    if form == DIAGONAL_FORM:
        for a in range(_HELD):
            re, im, t = fetch(held, 2 * a), fetch(held, 2 * a + 1), fetch(table, entry + (pattern >> a & 1))
            store(held, 2 * a, fma(t, im, re))
            store(held, 2 * a + 1, fnma(t, re, im))
    elif form == SCALE_FORM:
        for index in range(2 * _HELD):
            store(held, index, fetch(held, index) * fetch(table, entry))
    elif form == 2:
        _mix(held, 1, False, table, entry, pattern)
    elif form == 3:
        _mix(held, 1, True, table, entry, pattern)
    elif form == 4:
        _mix(held, 2, False, table, entry, pattern)
    elif form == 5:
        _mix(held, 2, True, table, entry, pattern)
    elif form == 6:
        _mix(held, 3, False, table, entry, pattern)
    elif form == 7:
        _mix(held, 3, True, table, entry, pattern)
    elif form == 8:
        _mix(held, 4, False, table, entry, pattern)
    elif form == 9:
        _mix(held, 4, True, table, entry, pattern)
    elif form == 10:
        _mix(held, 5, False, table, entry, pattern)
    elif form == 11:
        _mix(held, 5, True, table, entry, pattern)
    elif form == 12:
        _mix(held, 6, False, table, entry, pattern)
    elif form == 13:
        _mix(held, 6, True, table, entry, pattern)
    elif form == 14:
        _mix(held, 7, False, table, entry, pattern)
    elif form == 15:
        _mix(held, 7, True, table, entry, pattern)


@inlined
def _mix(held: Pointer, x: int, is_real: bool, table: Pointer, entry: int, pattern: int) -> None:
    """Rotate each pair of amplitudes a and a ^ x."""
    for rest in range(_HELD // 2):
        a = rest + (rest & -(x & -x))
        b, t = a ^ x, fetch(table, entry + (pattern >> a & 1))
        a_re, a_im, b_re, b_im = fetch(held, 2 * a), fetch(held, 2 * a + 1), fetch(held, 2 * b), fetch(held, 2 * b + 1)
        store(held, 2 * a, fnma(t, b_re, a_re) if is_real else fma(t, b_im, a_re))
        store(held, 2 * a + 1, fnma(t, b_im, a_im) if is_real else fnma(t, b_re, a_im))
        store(held, 2 * b, fma(t, a_re if is_real else a_im, b_re))
        store(held, 2 * b + 1, fma(t, a_im, b_im) if is_real else fnma(t, a_re, b_im))


@inlined
def _run_blocked(
    state: Pointer,
    block: Pointer,
    offsets: Pointer,
    passes: Pointer,
    at: int,
    turns: Pointer,
    bases: Pointer,
    table: Pointer,
) -> None:
    offsets[0] = 0
    for bit in range(BLOCK_WIDTH):
        for index in range(1 << bit):
            offsets[(1 << bit) + index] = offsets[index] ^ bases[passes[at + BIT] * BLOCK_WIDTH + bit]
    origin, pivots = 0, passes[at + X]
    while origin < 1 << passes[at + WIDTH]:
        for index in range(1 << BLOCK_WIDTH):
            _copy(block, index, state, origin ^ offsets[index])
        for inner in range(1, passes[at + Z] + 1):
            _run_pass(block, passes, at + inner * PASS_COLUMNS, turns, table, passes[at + FIRST], origin << BLOCK_WIDTH)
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
