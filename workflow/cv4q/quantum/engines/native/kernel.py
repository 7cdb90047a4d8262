"""Runs a schedule on 8 or 16 trajectories at once, one in each lane of a vector.

The state is [amplitude, real or imaginary, lane]. All lanes take the same steps and differ only in signs,
so there is no shuffling and no branch on a lane. A rotation is 1 − i·tan(angle/2)·P, one multiply-add per
number. Arguments are bare pointers, and nothing allocates or raises, so that `jit.load` can run the code
without Numba. `exact.py` holds the same rotations in plain NumPy.
"""

from typing import TypeAlias

from numba import int64, njit, types

from cv4q.quantum.engines.native.lanes import (
    LANES,
    Lanes,
    fetch,
    fetch_uniform,
    flip_where,
    fma,
    inverse_sqrt,
    less,
    negate_where,
    parity,
    spread,
    store,
)
from cv4q.quantum.engines.native.registers import HELD, registers, turn
from cv4q.quantum.engines.native.steps import (
    BATCH,
    BLOCK_WIDTH,
    FIRST,
    FIRST_BIT,
    FORM,
    FREE,
    FRESH,
    INNER,
    MEASUREMENT,
    PASS_COLUMNS,
    SCALE_FORM,
    SECOND_BIT,
    STOP,
    TURN_COLUMNS,
    TURN_Z,
    VECTORS,
    WEIGH_FORM,
)

_PARTS = BATCH // LANES
Pointer: TypeAlias = types.CPointer
Three: TypeAlias = tuple[int, int, int]
inlined = njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def run_trajectories(
    passes: Pointer,  # [pass, column]
    turns: Pointer,  # [turn, column]
    tangents: Pointer,  # [turn, first or second rotation]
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
    coins: Pointer,  # [batch, measurement, lane] random words
    picks: Pointer,  # [shot] uniform
    outcomes: Pointer,  # [shot, outcome word], XORed into
    state: Pointer,
    block: Pointer,
    offsets: Pointer,
    lane_signs: Pointer,  # [word, lane], from word −1
    table: Pointer,  # two vectors for each turn of a pass, and two more
    keep: Pointer,  # two vectors: the factor on the amplitudes of each result of the last measurement
) -> None:
    for vector in range((trajectories + LANES - 1) // LANES):
        batch, part = vector // _PARTS, vector % _PARTS
        for lane in range(LANES):
            trajectory = min(vector * LANES + lane, trajectories - 1)
            for word in range(2 * outcome_words, words):
                lane_signs[word * LANES + lane] = signs[trajectory * words + word]
        for index in range(-LANES, 2 * outcome_words * LANES):
            lane_signs[index] = 0
        store(state, 0, spread(1))
        store(state, 1, spread(0))

        at, squared_norm = 0, spread(1)
        while at < pass_count * PASS_COLUMNS:
            first, stop, number = passes[at + FIRST], passes[at + STOP], passes[at + MEASUREMENT]
            squared_norm = _tabulate(table, turns, tangents, first, stop, lane_signs, squared_norm)
            if passes[at + INNER]:
                _run_blocked(state, block, offsets, passes, at, turns, bases, table, keep)
            else:
                _run_pass(state, passes, at, turns, table, keep)
            if number >= 0:
                coin = fetch_uniform(coins, (batch * measurements + number) * _PARTS + part)
                sums = 2 * (stop - 1 - first)
                result = _decide(fetch(table, sums), fetch(table, sums + 1), coin, keep)
                for entry in range(feedback_starts[number], feedback_starts[number + 1]):
                    flip_where(lane_signs, feedback[2 * entry], feedback[2 * entry + 1], result)
                squared_norm = spread(1)
            at += (1 + passes[at + INNER]) * PASS_COLUMNS

        if final_width:
            _sum_probabilities(state, final_width)
        for lane in range(min(LANES, trajectories - vector * LANES)):
            trajectory = vector * LANES + lane
            for word in range(outcome_words):
                at = 2 * word * LANES + lane
                flips = int64(lane_signs[at] | lane_signs[at + LANES] << 32)
                for shot in range(first_shots[trajectory], first_shots[trajectory + 1]):
                    drawn = flips
                    if final_width:
                        drawn ^= _draw(state, final_width, lane, picks[shot], readout, word, outcome_words)
                    outcomes[shot * outcome_words + word] ^= drawn


@inlined
def _tabulate(
    table: Pointer,
    turns: Pointer,
    tangents: Pointer,
    first: int,
    stop: int,
    signs: Pointer,
    squared_norm: Lanes,
) -> Lanes:
    """Each turn's tangent in each lane, and its negative. Returns the state's squared norm after them."""
    one = spread(1)
    for number in range(first, stop):
        row, entry = number * TURN_COLUMNS, 2 * (number - first)
        if turns[row + FORM] < WEIGH_FORM:
            tangent = negate_where(spread(tangents[2 * number]), signs, turns[row + FIRST_BIT])
            if tangents[2 * number + 1]:
                second = negate_where(spread(tangents[2 * number + 1]), signs, turns[row + SECOND_BIT])
                tangent = (tangent + second) / (one - tangent * second)
            store(table, entry, tangent)
            store(table, entry + 1, spread(0) - tangent)
            squared_norm = squared_norm * fma(tangent, tangent, one)
        elif turns[row + FORM] == SCALE_FORM:
            store(table, entry, inverse_sqrt(squared_norm))
            squared_norm = one
        else:
            for index in range(4):
                store(table, entry + index, spread(0))
    return squared_norm


@inlined
def _run_pass(
    state: Pointer, passes: Pointer, at: int, turns: Pointer, table: Pointer, keep: Pointer
) -> None:
    free, first, stop = passes[at + FREE], passes[at + FIRST], passes[at + STOP]
    basis, pending = _three(passes, at + VECTORS), _three(passes, at + FRESH)
    held, start = registers(), 0
    while True:
        _take(held, state, start, basis, pending, keep)
        _turn_all(held, start, turns, first, stop, table, first)
        _put(state, start, basis, held)
        start = (start - free) & free  # the next number that is made of those bits
        if not start:
            break


@inlined
def _run_blocked(
    state: Pointer,
    block: Pointer,
    offsets: Pointer,
    passes: Pointer,
    outer: int,
    turns: Pointer,
    bases: Pointer,
    table: Pointer,
    keep: Pointer,
) -> None:
    """A block takes no copying: its first pass reads the state, and its last, another one, writes it."""
    blocks, pending = passes[outer + FREE], _three(passes, outer + FRESH)
    tabulated, inner_passes = passes[outer + FIRST], passes[outer + INNER]
    offsets[0] = origin = 0
    for bit in range(BLOCK_WIDTH):
        for index in range(1 << bit):
            offsets[(1 << bit) + index] = offsets[index] ^ bases[passes[outer + VECTORS] * BLOCK_WIDTH + bit]
    held = registers()
    while True:
        for inner in range(1, inner_passes + 1):
            at, start = outer + inner * PASS_COLUMNS, 0
            free, first, stop = passes[at + FREE], passes[at + FIRST], passes[at + STOP]
            basis = u, v, w = _three(passes, at + VECTORS)
            in_state = offsets[u], offsets[v], offsets[w]
            while True:
                if inner == 1:
                    _take(held, state, origin ^ offsets[start], in_state, pending, keep)
                else:
                    _take(held, block, start, basis, (0, 0, 0), keep)
                _turn_all(held, start | origin << BLOCK_WIDTH, turns, first, stop, table, tabulated)
                if inner == inner_passes:
                    _put(state, origin ^ offsets[start], in_state, held)
                else:
                    _put(block, start, basis, held)
                start = (start - free) & free
                if not start:
                    break
        origin = (origin - blocks) & blocks
        if not origin:
            break


@inlined
def _three(passes: Pointer, at: int) -> Three:
    return passes[at], passes[at + 1], passes[at + 2]


@inlined
def _take(held: Pointer, source: Pointer, start: int, basis: Three, pending: Three, keep: Pointer) -> None:
    """`pending` has a pass's FRESH, DROPPED and DROPPED_Z."""
    fresh, dropped, z = pending
    if fresh | dropped:
        for a in range(HELD):
            _read(held, a, source, _member(start, a, basis), fresh, dropped, z, keep)
    else:
        for a in range(HELD):
            _copy(held, a, source, _member(start, a, basis))


@inlined
def _turn_all(
    held: Pointer, index: int, turns: Pointer, first: int, stop: int, table: Pointer, tabulated: int
) -> None:
    """`index` is the first amplitude's. The table starts with the turn `tabulated`."""
    for number in range(first, stop):
        sign = parity(index & turns[number * TURN_COLUMNS + TURN_Z])
        turn(held, turns[number * TURN_COLUMNS + FORM], table, 2 * (number - tabulated) + sign)


@inlined
def _put(target: Pointer, start: int, basis: Three, held: Pointer) -> None:
    for a in range(HELD):
        _copy(target, _member(start, a, basis), held, a)


@inlined
def _member(start: int, a: int, basis: Three) -> int:
    u, v, w = basis
    return start ^ u * (a & 1) ^ v * (a >> 1 & 1) ^ w * (a >> 2)


@inlined
def _read(
    target: Pointer, to: int, state: Pointer, index: int, fresh: int, dropped: int, z: int, keep: Pointer
) -> None:
    """An amplitude, after a collapse that is still to be done and with new qubits in |0⟩."""
    re = im = spread(0)
    if not index & fresh:
        re, im = fetch(state, 2 * index), fetch(state, 2 * index + 1)
        if dropped:
            own, other = fetch(keep, parity(index & z)), fetch(keep, 1 - parity(index & z))
            re = fma(own, re, other * fetch(state, 2 * (index | dropped)))
            im = fma(own, im, other * fetch(state, 2 * (index | dropped) + 1))
    store(target, 2 * to, re)
    store(target, 2 * to + 1, im)


@inlined
def _copy(target: Pointer, to: int, source: Pointer, index: int) -> None:
    store(target, 2 * to, fetch(source, 2 * index))
    store(target, 2 * to + 1, fetch(source, 2 * index + 1))


@inlined
def _decide(p0: Lanes, p1: Lanes, coin: Lanes, keep: Pointer) -> Lanes:
    """Each lane's result. `keep` gets the factors that collapse the state onto it and normalise it."""
    # The coin is a multiple of 2^-24. Taken at the middle of its step, it never picks a mere rounding error.
    one, middle = spread(1), spread(2.0**-25)
    result = less((coin + middle) * p0, (one - coin - middle) * p1)
    scale = inverse_sqrt(fma(result, p1, (one - result) * p0))
    store(keep, 0, (one - result) * scale)
    store(keep, 1, result * scale)
    return result


@inlined
def _sum_probabilities(state: Pointer, width: int) -> None:
    """Overwrite the state with a tree of sums: leaves in the real parts, nodes in the imaginary ones."""
    size = 1 << width
    for index in range(size):
        re, im = fetch(state, 2 * index), fetch(state, 2 * index + 1)
        store(state, 2 * index, fma(re, re, im * im))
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
