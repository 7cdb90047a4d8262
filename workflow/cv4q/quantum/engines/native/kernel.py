"""The native engine's main kernel. It runs 8 or 16 trajectories at once, one in each lane of a vector.

A trajectory is one shot with its own noise. `steps.py` describes its sign bits, and the passes and turns in
which the state is taken through the circuit, one group of eight amplitudes at a time.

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
from cv4q.quantum.engines.native.registers import GROUP_SIZE, registers, turn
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

_VECTORS_PER_BATCH = BATCH // LANES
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
    feedback: Pointer,  # [entry, word or mask] the sign bits that each measurement's result 1 flips
    measurements: int,
    readout: Pointer,  # [bit of the final state's index, outcome word] the outcome bits that it flips
    final_width: int,  # the qubits that are still live at the end
    signs: Pointer,  # [trajectory, word]
    trajectories: int,
    words: int,  # of 32 bits, in one trajectory's signs
    outcome_words: int,  # of 64 bits
    first_shots: Pointer,  # [trajectory + 1]
    coins: Pointer,  # [batch, measurement, lane] random words
    picks: Pointer,  # [shot] uniform
    outcomes: Pointer,  # [shot, outcome word], XORed into
    # The remaining arguments are scratch memory.
    state: Pointer,
    block: Pointer,  # the amplitudes of one block, which stay in the cache
    offsets: Pointer,  # [index in a block] how it moves the index in the state
    lane_signs: Pointer,  # [word, lane], from word −1
    table: Pointer,  # two vectors for each turn of a pass, and two more
    collapse: Pointer,  # two vectors: the factor on the amplitudes of each result of the last measurement
) -> None:
    """Run each trajectory, and draw the outcomes of its shots."""
    for vector in range((trajectories + LANES - 1) // LANES):
        batch, part = vector // _VECTORS_PER_BATCH, vector % _VECTORS_PER_BATCH
        # Give each lane its rotations' signs. The outcome's bits start as 0, and the state as |0…0⟩.
        for lane in range(LANES):
            trajectory = min(vector * LANES + lane, trajectories - 1)
            for word in range(2 * outcome_words, words):
                lane_signs[word * LANES + lane] = signs[trajectory * words + word]
        for index in range(-LANES, 2 * outcome_words * LANES):
            lane_signs[index] = 0
        store(state, 0, spread(1))
        store(state, 1, spread(0))

        # Run the passes. `at` is where the row of a pass starts.
        at, squared_norm = 0, spread(1)
        while at < pass_count * PASS_COLUMNS:
            first, stop, measurement = passes[at + FIRST], passes[at + STOP], passes[at + MEASUREMENT]
            squared_norm = _tabulate_turns(table, turns, tangents, first, stop, lane_signs, squared_norm)
            if passes[at + INNER]:
                _run_blocked(state, block, offsets, passes, at, turns, bases, table, collapse)
            else:
                _run_pass(state, passes, at, turns, table, collapse)
            if measurement >= 0:
                coin = fetch_uniform(coins, (batch * measurements + measurement) * _VECTORS_PER_BATCH + part)
                sums = 2 * (stop - 1 - first)  # the pass's last turn has weighed the two results
                result = _decide_measurement(fetch(table, sums), fetch(table, sums + 1), coin, collapse)
                for entry in range(feedback_starts[measurement], feedback_starts[measurement + 1]):
                    flip_where(lane_signs, feedback[2 * entry], feedback[2 * entry + 1], result)
                squared_norm = spread(1)
            at += (1 + passes[at + INNER]) * PASS_COLUMNS

        # Each shot gets the results of the early measurements, and a draw of its own from the final state.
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
                        drawn ^= _draw_outcome(
                            state, final_width, lane, picks[shot], readout, word, outcome_words
                        )
                    outcomes[shot * outcome_words + word] ^= drawn


@inlined
def _tabulate_turns(
    table: Pointer,
    turns: Pointer,
    tangents: Pointer,
    first: int,
    stop: int,
    signs: Pointer,
    squared_norm: Lanes,
) -> Lanes:
    """Fill the table for the turns from `first` to `stop`. Return the state's squared norm after them.

    A rotation gets its tangent in each lane and the negative of that, a change of scale gets its factor, and
    a weighing gets zeros to add to.
    """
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
    state: Pointer, passes: Pointer, at: int, turns: Pointer, table: Pointer, collapse: Pointer
) -> None:
    """Take each group of the state through the turns of the pass whose row starts at `at`."""
    free, first, stop = passes[at + FREE], passes[at + FIRST], passes[at + STOP]
    basis, pending = _three_columns(passes, at + VECTORS), _three_columns(passes, at + FRESH)
    group, start = registers(), 0
    while True:
        _load_group(group, state, start, basis, pending, collapse)
        _turn_all(group, start, turns, first, stop, table, first)
        _store_group(state, start, basis, group)
        start = (start - free) & free  # the next number that is made of the bits of `free`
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
    collapse: Pointer,
) -> None:
    """Take each block of the state through the inner passes that follow the pass at `outer`.

    A block takes no copying: its first pass reads the state, and its last, another one, writes it.
    """
    blocks, pending = passes[outer + FREE], _three_columns(passes, outer + FRESH)
    table_start, inner_passes = passes[outer + FIRST], passes[outer + INNER]
    offsets[0] = origin = 0
    for bit in range(BLOCK_WIDTH):
        for index in range(1 << bit):
            offsets[(1 << bit) + index] = offsets[index] ^ bases[passes[outer + VECTORS] * BLOCK_WIDTH + bit]
    group = registers()
    while True:
        for inner in range(1, inner_passes + 1):
            at, start = outer + inner * PASS_COLUMNS, 0
            free, first, stop = passes[at + FREE], passes[at + FIRST], passes[at + STOP]
            basis = u, v, w = _three_columns(passes, at + VECTORS)
            in_state = offsets[u], offsets[v], offsets[w]
            while True:
                if inner == 1:
                    _load_group(group, state, origin ^ offsets[start], in_state, pending, collapse)
                else:
                    _load_group(group, block, start, basis, (0, 0, 0), collapse)
                _turn_all(group, start | origin << BLOCK_WIDTH, turns, first, stop, table, table_start)
                if inner == inner_passes:
                    _store_group(state, origin ^ offsets[start], in_state, group)
                else:
                    _store_group(block, start, basis, group)
                start = (start - free) & free
                if not start:
                    break
        origin = (origin - blocks) & blocks
        if not origin:
            break


@inlined
def _three_columns(passes: Pointer, at: int) -> Three:
    return passes[at], passes[at + 1], passes[at + 2]


@inlined
def _load_group(
    group: Pointer, source: Pointer, start: int, basis: Three, pending: Three, collapse: Pointer
) -> None:
    """Load the group whose first index is `start`. `pending` has a pass's FRESH, DROPPED and DROPPED_Z."""
    fresh, dropped, z = pending
    if fresh | dropped:
        for a in range(GROUP_SIZE):
            _load_collapsed(group, a, source, _member_index(start, a, basis), fresh, dropped, z, collapse)
    else:
        for a in range(GROUP_SIZE):
            _copy(group, a, source, _member_index(start, a, basis))


@inlined
def _turn_all(
    group: Pointer, index: int, turns: Pointer, first: int, stop: int, table: Pointer, table_start: int
) -> None:
    """Take a group through the turns from `first` to `stop`.

    `index` is that of its first amplitude. The table starts with the turn `table_start`.
    """
    for number in range(first, stop):
        sign = parity(index & turns[number * TURN_COLUMNS + TURN_Z])
        turn(group, turns[number * TURN_COLUMNS + FORM], table, 2 * (number - table_start) + sign)


@inlined
def _store_group(target: Pointer, start: int, basis: Three, group: Pointer) -> None:
    for a in range(GROUP_SIZE):
        _copy(target, _member_index(start, a, basis), group, a)


@inlined
def _member_index(start: int, a: int, basis: Three) -> int:
    """Return the index of amplitude `a` of the group whose first index is `start`."""
    u, v, w = basis
    # Each bit of `a` multiplies its vector, which avoids a branch.
    return start ^ u * (a & 1) ^ v * (a >> 1 & 1) ^ w * (a >> 2)


@inlined
def _load_collapsed(
    target: Pointer, to: int, state: Pointer, index: int, fresh: int, dropped: int, z: int, collapse: Pointer
) -> None:
    """Load one amplitude, after a collapse that is still to be done and with new qubits in |0⟩."""
    re = im = spread(0)
    if not index & fresh:
        re, im = fetch(state, 2 * index), fetch(state, 2 * index + 1)
        if dropped:
            own, other = fetch(collapse, parity(index & z)), fetch(collapse, 1 - parity(index & z))
            re = fma(own, re, other * fetch(state, 2 * (index | dropped)))
            im = fma(own, im, other * fetch(state, 2 * (index | dropped) + 1))
    store(target, 2 * to, re)
    store(target, 2 * to + 1, im)


@inlined
def _copy(target: Pointer, to: int, source: Pointer, index: int) -> None:
    store(target, 2 * to, fetch(source, 2 * index))
    store(target, 2 * to + 1, fetch(source, 2 * index + 1))


@inlined
def _decide_measurement(p0: Lanes, p1: Lanes, coin: Lanes, collapse: Pointer) -> Lanes:
    """Return each lane's result, 0 or 1, which have the weights p0 and p1.

    `collapse` gets the factors that collapse the state onto that result and normalise it.
    """
    # The coin is a multiple of 2^-24. Taken at the middle of its step, it never picks a mere rounding error.
    one, middle = spread(1), spread(2.0**-25)
    result = less((coin + middle) * p0, (one - coin - middle) * p1)
    scale = inverse_sqrt(fma(result, p1, (one - result) * p0))
    store(collapse, 0, (one - result) * scale)
    store(collapse, 1, result * scale)
    return result


@inlined
def _sum_probabilities(state: Pointer, width: int) -> None:
    """Overwrite the state with a tree of sums: leaves in the real parts, nodes in the imaginary ones."""
    size = 1 << width
    for index in range(size):
        re, im = fetch(state, 2 * index), fetch(state, 2 * index + 1)
        store(state, 2 * index, fma(re, re, im * im))
    for node in range(size - 1, 0, -1):
        slot = _tree_slot(node, size)
        total = fetch(state, _tree_slot(2 * node, size)) + fetch(state, _tree_slot(2 * node + 1, size))
        store(state, slot, total)


@inlined
def _tree_slot(node: int, size: int) -> int:
    """Return where the tree keeps a node. The root is node 1, and the leaves start at `size`."""
    return 2 * node + 1 if node < size else 2 * (node - size)


@inlined
def _draw_outcome(
    state: Pointer, width: int, lane: int, uniform: float, readout: Pointer, word: int, words: int
) -> int:
    """Walk down the tree of sums to the outcome that a uniform number picks. Return one word of it."""
    size, node, outcome = 1 << width, 1, 0
    target = uniform * state[_tree_slot(1, size) * LANES + lane]
    for bit in range(width - 1, -1, -1):
        left = state[_tree_slot(2 * node, size) * LANES + lane]
        # The way is random, so a branch would often be mispredicted. Multiplying by the condition avoids one.
        goes_right = (target >= left) & (state[_tree_slot(2 * node + 1, size) * LANES + lane] > 0)
        target -= left * goes_right
        outcome ^= readout[bit * words + word] * goes_right
        node = 2 * node + goes_right
    return outcome
