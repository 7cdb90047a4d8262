"""Compiled loops of the surrogate's Pauli propagation: choosing the terms, and replaying them per instance.

A Pauli *term* lives in a *slot*. A rotation turns each term that anticommutes with it and one partner into
each other, so the whole propagation is a list of 2×2 *mixes* of slots. `choose_terms` runs the steps of
`backward_pass.py`, and records that list. `replay` runs it for each instance, whose insertions only change
the signs of the sines. Noise waits as a *pending* factor on each slot, and joins the slot's next mix.

Arguments are bare pointers to flat arrays, and nothing allocates or raises, so that `jit.load` can run the
code without Numba. A Pauli is `words` integers: the first half has its X bits, and the second its Z bits. The
plain twin is in tests/quantum/surrogate/test_model.py.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import njit, types
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from cv4q.quantum.surrogate.backward_pass import (
    COLUMNS,
    GUESS,
    LANES,
    PENDING,
    REMAINING,
    SQUARE,
    VALUE,
    Action,
)

Pointer: TypeAlias = types.CPointer
_INLINE_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_inlined = njit(**_INLINE_OPTIONS)

# Insertions undo cancellations, so a term is also ranked by the size that it has under random signs.
_RANDOM_SHARE = 0.3


def choose_terms(
    kinds: Pointer,  # [step] these three are the fields of a `BackwardPass`
    operands: Pointer,  # [step, 2, word]
    numbers: Pointer,  # [step, 4]
    steps: int,
    words: int,
    budget: int,
    paulis: Pointer,  # [slot, word]
    state: Pointer,  # [slot, column]
    slots: Pointer,  # [slot] a permutation that starts with the slots in use
    sizes: Pointer,  # [3] in: the number of terms; out: that, the number of mixes, and 1 if any was trimmed
    mixes: Pointer,  # out: [mix, (slot, slot, rotation)] in the order in which a positive sine moves value
    dampings: Pointer,  # out: [mix, 2] each slot's damping since its last mix; 0 if it was empty
    remaining: Pointer,  # out: [mix, 2] the dampings under the noise that PEC leaves
    has_remaining: int,  # whether PEC leaves any noise; otherwise `remaining` is not touched
    ranks_with_noise: int,  # otherwise the dampings are only recorded, and the choice is that without noise
    influence: Pointer,  # out: [site] the share of the terms' scores that an insertion there negates
    scores: Pointer,  # [slot] scratch
    table: Pointer,  # [4 × slot] scratch, all 0
    size: int,  # the number of slots
    packed: Pointer,  # [word + 1, slot] scratch
    factors: Pointer,  # [2, slot] scratch
) -> None:
    """Take the terms back through all steps, keep at most `budget` of them, and record the mixes."""
    count, recorded, total = sizes[0], 0, 1.0
    for step in range(steps):
        kind, at, number = kinds[step], 2 * words * step, 4 * step
        if kind == Action.ROTATE:
            first = recorded
            count, recorded = _pair_up(operands, at, words, paulis, state, slots, count, mixes, first, table)
            for mix in range(first, recorded):
                mixes[3 * mix + 2] = int(numbers[number + 2])
                if has_remaining:
                    for side in range(2):
                        row = COLUMNS * mixes[3 * mix + side]
                        remaining[2 * mix + side], state[row + REMAINING] = state[row + REMAINING], 1.0
                _mix(state, mixes, dampings, mix, numbers[number], numbers[number + 1], ranks_with_noise)
        elif kind == Action.WEIGH:
            for i in range(count):
                code = _anticommute(paulis, slots[i] * words, operands, at + words, words)
                code += 2 * _anticommute(paulis, slots[i] * words, operands, at, words)
                state[COLUMNS * slots[i] + GUESS] *= numbers[number + code]
        elif kind == Action.REQUIRE:
            for i in range(count - 1, -1, -1):
                if _anticommute(paulis, slots[i] * words, operands, at, words):
                    count -= 1
                    slots[i], slots[count] = slots[count], slots[i]
        elif kind == Action.TRIM:
            for i in range(count):
                row = COLUMNS * slots[i]
                square = state[row + VALUE] * state[row + VALUE] + _RANDOM_SHARE * state[row + SQUARE]
                pending = state[row + PENDING] if ranks_with_noise else 1.0
                scores[i] = square * pending * pending * state[row + GUESS]
            if count > budget:
                _move_best_first(scores, slots, count, budget)
                count, sizes[2] = budget, 1
        else:  # Action.DAMP
            # A layer has many sites. Before the first, the terms are laid side by side for vector loops.
            if kinds[step - 1] != Action.DAMP:
                total = 1e-300  # never 0, since it is divided by
                for i in range(count):
                    for word in range(words):
                        packed[word * size + i] = paulis[slots[i] * words + word]
                    factors[i], factors[size + i] = state[COLUMNS * slots[i] + PENDING], 1.0
                    total += scores[i]
            _mark_overlaps(packed, size, count, operands, at, words)
            influence[int(numbers[number + 1])] = (
                _damp(packed, words * size, count, factors, 0, numbers[number], scores) / total
            )
            if has_remaining:
                _damp(packed, words * size, count, factors, size, numbers[number + 2], scores)
            # After the layer's last site, the dampings go back to their slots.
            if step + 1 == steps or kinds[step + 1] != Action.DAMP:
                for i in range(count):
                    state[COLUMNS * slots[i] + PENDING] = factors[i]
                    state[COLUMNS * slots[i] + REMAINING] *= factors[size + i]
    _prune(mixes, dampings, recorded, slots, count, table)
    sizes[0], sizes[1] = count, recorded


@_inlined
def _mark_overlaps(packed: Pointer, size: int, count: int, operands: Pointer, at: int, words: int) -> None:
    """Give `packed`'s last row an odd number of ones for each term that anticommutes with the operand."""
    half, last = words // 2, words * size
    for i in range(count):
        packed[last + i] = (packed[i] & operands[at + half]) ^ (packed[half * size + i] & operands[at])
    for word in range(1, half):
        x, z = operands[at + word], operands[at + half + word]
        if x | z:
            for i in range(count):
                packed[last + i] ^= (packed[word * size + i] & z) ^ (packed[(half + word) * size + i] & x)


@njit(fastmath={"reassoc"}, **_INLINE_OPTIONS)
def _damp(
    overlaps: Pointer, at: int, count: int, factors: Pointer, first: int, fidelity: float, scores: Pointer
) -> float:
    """Damp the terms that `_mark_overlaps` marked, in `factors[first:]`, and return the sum of their scores.

    Every term is multiplied and added, by 1 and 0 if need be, so that no branch stops the vectorisation.
    """
    negated = 0.0
    for i in range(count):
        hit, score = _count_ones(overlaps[at + i]) & 1, scores[i]
        factors[first + i] *= fidelity if hit else 1.0
        negated += score if hit else 0.0
    return negated


@_inlined
def _pair_up(
    operands: Pointer,
    at: int,
    words: int,
    paulis: Pointer,
    state: Pointer,
    slots: Pointer,
    count: int,
    mixes: Pointer,
    recorded: int,
    table: Pointer,
) -> tuple[int, int]:
    """Record a mix for each pair (P, iGP) of terms that anticommute with the rotation's Pauli G.

    A missing partner gets an empty slot. Return the new numbers of terms and of mixes. Partners find each
    other in `table`, a hash table with linear probing whose cells hold a mix's number plus 1.
    """
    first, mask, pivot = recorded, 1, 0
    while mask < 2 * count - 1:
        mask = 2 * mask + 1
    while operands[at + pivot] == 0:
        pivot += 1
    bit = operands[at + pivot] & -operands[at + pivot]  # G's lowest bit
    for i in range(count):
        term_at = slots[i] * words
        if not _anticommute(paulis, term_at, operands, at, words):
            continue
        # Partners differ in the pivot bit, so both hash as the one in which it is 0.
        flip = -1 if paulis[term_at + pivot] & bit else 0  # a mask of all ones or none
        cell = 0
        for word in range(words):
            cell = (cell ^ paulis[term_at + word] ^ (operands[at + word] & flip)) * 0x2545F4914F6CDD1D
            cell ^= cell >> 32
        while True:
            cell &= mask
            mix = table[cell] - 1
            if mix < first:  # the cell is free, or left over from a later rotation
                table[cell] = recorded + 1
                mixes[3 * recorded], mixes[3 * recorded + 1] = slots[i], -1
                recorded += 1
                break
            difference = 0
            for word in range(words):
                difference |= (
                    paulis[mixes[3 * mix] * words + word] ^ paulis[term_at + word] ^ operands[at + word]
                )
            if difference == 0:
                mixes[3 * mix + 1] = slots[i]
                break
            cell += 1

    for mix in range(first, recorded):
        a, b = mixes[3 * mix], mixes[3 * mix + 1]
        if b < 0:
            b = slots[count]
            count += 1
            for word in range(words):
                paulis[b * words + word] = paulis[a * words + word] ^ operands[at + word]
            state[COLUMNS * b + PENDING] = state[COLUMNS * b + REMAINING] = 0.0
            state[COLUMNS * b + GUESS] = state[COLUMNS * a + GUESS]
        # The phase of iGP against the Hermitian Pauli in slot b, as a power of i, sets the mix's direction.
        phase = 1
        for x in range(words // 2):
            z = x + words // 2
            phase += _count_ones(operands[at + x] & operands[at + z])
            phase += 2 * _count_ones(operands[at + z] & paulis[a * words + x])
            phase += _count_ones(paulis[a * words + x] & paulis[a * words + z])
            phase -= _count_ones(paulis[b * words + x] & paulis[b * words + z])
        mixes[3 * mix], mixes[3 * mix + 1] = (b, a) if phase & 2 else (a, b)
    return count, recorded


@_inlined
def _mix(
    state: Pointer, mixes: Pointer, dampings: Pointer, mix: int, cos: float, sin: float, is_damped: int
) -> None:
    """Apply one mix to its slots' state, and move their pending dampings into `dampings`."""
    a, b = COLUMNS * mixes[3 * mix], COLUMNS * mixes[3 * mix + 1]
    keep_a, keep_b = state[a + PENDING], state[b + PENDING]
    dampings[2 * mix], dampings[2 * mix + 1] = keep_a, keep_b
    state[a + PENDING] = state[b + PENDING] = 1.0
    if not is_damped:  # an empty slot still has the damping 0
        keep_a, keep_b = 1.0 if keep_a else 0.0, 1.0 if keep_b else 0.0
    u, v = keep_a * state[a + VALUE], keep_b * state[b + VALUE]
    state[a + VALUE], state[b + VALUE] = cos * u - sin * v, sin * u + cos * v
    u, v = keep_a * keep_a * state[a + SQUARE], keep_b * keep_b * state[b + SQUARE]
    state[a + SQUARE], state[b + SQUARE] = cos * cos * u + sin * sin * v, sin * sin * u + cos * cos * v


@_inlined
def _move_best_first(scores: Pointer, slots: Pointer, count: int, best: int) -> None:
    """Move the `best` highest scores to the front, with their slots, by Hoare's selection."""
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = scores[(low + high) // 2], low, high
        while i <= j:
            while scores[i] > pivot:
                i += 1
            while scores[j] < pivot:
                j -= 1
            if i <= j:
                scores[i], scores[j] = scores[j], scores[i]
                slots[i], slots[j] = slots[j], slots[i]
                i, j = i + 1, j - 1
        if best <= j:
            high = j
        elif best >= i:
            low = i
        else:
            break


@_inlined
def _prune(
    mixes: Pointer, dampings: Pointer, recorded: int, slots: Pointer, count: int, live: Pointer
) -> None:
    """Give the rotation −1 to the mixes from which nothing reaches the initial state.

    `live[slot]` is −1 while the slot's content does reach it, and must start without negative numbers.
    """
    for i in range(count):
        live[slots[i]] = -1
    for mix in range(recorded - 1, -1, -1):
        a, b = mixes[3 * mix], mixes[3 * mix + 1]
        if live[a] < 0 or live[b] < 0:
            live[a] = -1 if dampings[2 * mix] else 0
            live[b] = -1 if dampings[2 * mix + 1] else 0
        else:
            mixes[3 * mix + 2] = -1


def replay(
    mixes: Pointer,  # [mix, (slot, slot, rotation)]
    dampings: Pointer,  # [mix, 2]
    count: int,  # the number of mixes
    start: Pointer,  # [slot] its value in the initial state
    slots: int,
    targets: Pointer,  # [the rotations and then the terms, word]
    numbers: Pointer,  # [target, 2] a rotation's sine and cosine, or a term's coefficient and output
    rotations: int,
    terms: int,
    words: int,
    sites: Pointer,  # [site, word]
    positions: Pointer,  # [site] how many rotations come before it
    inserted: Pointer,  # [insertion] its site
    bounds: Pointer,  # [instance + 1] where its insertions start
    instances: int,
    results: Pointer,  # out: [output, instance], all 0
    values: Pointer,  # [slot, lane] and then [target, lane], scratch
) -> None:
    """Take the initial state forwards through the transposed mixes, with one instance in each lane.

    That gives every term's value in one pass. A *target* is a rotation or a term, which an insertion before
    it negates if the two anticommute.
    """
    for batch in range((instances + LANES - 1) // LANES):
        first = batch * LANES
        used = min(LANES, instances - first)
        # After the slots come the sines and the coefficients, with each lane's signs.
        for row in range(slots + rotations + terms):
            value = start[row] if row < slots else numbers[2 * (row - slots)]
            for lane in range(LANES):
                values[row * LANES + lane] = value
        for lane in range(used):
            for insertion in range(bounds[first + lane], bounds[first + lane + 1]):
                site = inserted[insertion]
                for target in range(positions[site], rotations + terms):
                    odd = _anticommute(sites, site * words, targets, target * words, words)
                    values[(slots + target) * LANES + lane] *= 1.0 - 2.0 * odd  # a sign without a branch

        for mix in range(count - 1, -1, -1):
            a, b, rotation = mixes[3 * mix], mixes[3 * mix + 1], mixes[3 * mix + 2]
            _mix_lanes(
                values,
                a,
                b,
                slots + rotation,
                numbers[2 * rotation + 1],
                dampings[2 * mix],
                dampings[2 * mix + 1],
            )
        for term in range(terms):
            at = int(numbers[2 * (rotations + term) + 1]) * instances + first  # in the term's output
            row = slots + rotations + term
            for lane in range(used):
                results[at + lane] += values[row * LANES + lane] * values[term * LANES + lane]


def sum_squares(
    mixes: Pointer,  # [mix, (slot, slot, rotation)]
    dampings: Pointer,  # [mix, 2]
    count: int,
    shares: Pointer,  # [rotation] its squared sine
    sums: Pointer,  # [slot] in: its value in the initial state; out: the sum over the paths that end in it
) -> None:
    """Go through the mixes as `replay` does, but add up the paths' squares, each of which is damped once."""
    for mix in range(count - 1, -1, -1):
        a, b, share = mixes[3 * mix], mixes[3 * mix + 1], shares[mixes[3 * mix + 2]]
        u, v = sums[a], sums[b]
        sums[a] = dampings[2 * mix] * ((1 - share) * u + share * v)
        sums[b] = dampings[2 * mix + 1] * ((1 - share) * v + share * u)


@intrinsic
def _mix_lanes(
    _: Context,
    values: Pointer,
    a: types.Integer,
    b: types.Integer,
    sines: types.Integer,
    cos: types.Float,
    keep_a: types.Float,
    keep_b: types.Float,
) -> tuple[Signature, Callable[..., ir.Value]]:
    """Replace the rows a and b of `values` by keep_a·(cos·a + sin·b) and keep_b·(cos·b − sin·a).

    The row `sines` has each lane's sine. This is written in LLVM's IR so that each row is one whole vector.
    """

    def emit(
        _context: object, builder: ir.IRBuilder, _signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        lane_zero_everywhere = ir.VectorType(ir.IntType(32), LANES)(None)

        def broadcast(number: ir.Value) -> ir.Value:
            in_lane_zero = builder.insert_element(vector(ir.Undefined), number, ir.IntType(32)(0))
            return builder.shuffle_vector(in_lane_zero, in_lane_zero, lane_zero_everywhere)

        table = builder.bitcast(arguments[0], vector.as_pointer())
        row_a, row_b, sine_row = (builder.gep(table, [row], source_etype=vector) for row in arguments[1:4])
        u, v, sin = (builder.load(row, align=8, typ=vector) for row in (row_a, row_b, sine_row))
        cosine, damping_a, damping_b = map(broadcast, arguments[4:])
        new_a = builder.fadd(builder.fmul(cosine, u), builder.fmul(sin, v))
        new_b = builder.fsub(builder.fmul(cosine, v), builder.fmul(sin, u))
        builder.store(builder.fmul(damping_a, new_a), row_a, align=8)
        builder.store(builder.fmul(damping_b, new_b), row_b, align=8)
        return arguments[1]  # a dummy, of the signature's type

    return types.int64(values, *[types.int64] * 3, *[types.float64] * 3), emit


@_inlined
def _anticommute(first: Pointer, i: int, second: Pointer, j: int, words: int) -> int:
    """Return 1 if the Paulis that start at `first[i]` and `second[j]` anticommute, and otherwise 0."""
    half = words // 2
    overlap = (first[i] & second[j + half]) ^ (first[i + half] & second[j])
    word = 1
    while word < half:
        overlap ^= (first[i + word] & second[j + half + word]) ^ (first[i + half + word] & second[j + word])
        word += 1
    return _count_ones(overlap) & 1


@intrinsic
def _count_ones(_: Context, word: types.Integer) -> tuple[Signature, Callable[..., ir.Value]]:
    """Count the bits of a word that are 1."""
    return types.int64(types.int64), lambda _context, builder, _signature, values: builder.ctpop(values[0])
