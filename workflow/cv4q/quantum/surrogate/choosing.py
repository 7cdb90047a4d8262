"""The compiled loop that takes an observable back through a light cone, and chooses the terms to keep.

A Pauli *term* lives in a *slot*. A rotation turns each term that anticommutes with it and one *partner* into
each other, so the whole propagation is a list of 2×2 *mixes* of slots. `choose_terms` runs the steps of
`backward_pass.py`, and records that list for `kernel.py`.

Most terms lack their partner. That one is then only a *child*, which gets a slot and a mix if it survives the
next trimming, as few do. Otherwise its parent just shrinks by the cosine. Those cosines and the noise wait as
*pending* factors on a slot, and join its next mix.

Arguments are bare pointers to flat arrays, and nothing allocates or raises, so that `jit.load` can run the
code without Numba. Where a condition is hard to predict, it is added to a count and is no branch. The plain
twin is in tests/quantum/surrogate/test_model.py.
"""

from typing import NamedTuple

from llvmlite import ir
from numba import types
from numba.core.typing import Context
from numba.extending import intrinsic

from cv4q.quantum.surrogate.backward_pass import (
    COLUMNS,
    REMAINING,
    SCORE,
    SQUARE,
    VALUE,
    WHOLE,
    Action,
)
from cv4q.quantum.surrogate.record import Record, prune, renumber
from cv4q.quantum.surrogate.slot_sets import (
    Intrinsic,
    Pointer,
    Terms,
    anticommute,
    contains,
    count_ones,
    inlined,
    list_alive,
    lowest_bit,
    mark_anticommuting,
    mark_turned,
    shifted,
    write_word,
)

# Insertions undo cancellations, so a term is also ranked by the size that it has under random signs.
_RANDOM_SHARE = 0.3
_QUARTER_OCTAVE = 1 << 50  # as a difference of ranks, which are the bits of scores
_RANK_STEP = 1 << 24  # about four parts in a billion of a score
_HIGHEST_RANK = 2**63 - 1


class _Slots(NamedTuple):
    """The numbers of each slot. A term's *score*, by which it is kept, is its size times its guess."""

    hashes: Pointer  # of its Pauli; that of a product is the XOR of the factors' hashes
    sizes: Pointer  # about its squared coefficient
    guesses: Pointer  # the ranking's guess at ⟨P⟩²
    cosines: Pointer  # the product of the pending cosines, or 0 before its term's first mix
    state: Pointer  # [slot, column]
    ranks_with_noise: int  # otherwise the dampings are only recorded, and the choice is that without noise


class _Children(NamedTuple):
    """The missing partners of the last rotation."""

    parents: Pointer  # [child] its parent's slot
    guesses: Pointer  # [child]


def choose_terms(
    kinds: Pointer,  # [step] these three are the fields of a `BackwardPass`
    operands: Pointer,  # [step, 2, word]
    numbers: Pointer,  # [step, 4]
    steps: int,
    words: int,
    budget: int,
    ranks_with_noise: int,
    first_paulis: Pointer,  # [term, word] the observable's, whose values are already in `state`
    bit_hashes: Pointer,  # [bit of a Pauli] random numbers
    rotation_cosines: Pointer,  # [rotation]
    state: Pointer,  # [slot, column]
    stride: int,  # the number of slots over 64
    counts: Pointer,  # [3] in: the number of terms; out: those of the ends and the mixes, and 1 if it trimmed
    mixes: Pointer,  # out: these five make a `Record`, whose last places are those of the ends
    noiseless_dampings: Pointer,
    whole_dampings: Pointer,
    remaining_dampings: Pointer,
    noises: int,
    ends: Pointer,  # out: [end] the slot of a term that is left at the start of the circuit
    new_slots: Pointer,  # [slot] in: −1; out: its number in `mixes`, if anything of it reaches an end
    influence: Pointer,  # out: [site] the share of the terms' scores that an insertion there negates
    floats: Pointer,  # [4, slot] out: each slot's pending cosines first; the rest is scratch
    paulis: Pointer,  # [slot, word] the remaining arguments are scratch, and these two start as 0
    sets: Pointer,  # [bit of a Pauli and five more, word of a set]
    integers: Pointer,  # [7, slot]
    table: Pointer,  # [8 × slot]
) -> None:
    """Take the terms back through all steps, keep at most `budget` of them, and record the mixes."""
    size = 64 * stride
    terms = Terms(words, paulis, stride, shifted(sets, 5 * stride), sets)
    taken, positive = shifted(sets, stride), shifted(sets, 2 * stride)
    marked, also_marked = shifted(sets, 3 * stride), shifted(sets, 4 * stride)
    slots = _Slots(
        integers, shifted(floats, size), shifted(floats, 2 * size), floats, state, ranks_with_noise
    )
    children = _Children(shifted(integers, size), shifted(floats, 3 * size))
    hits, scratch = shifted(integers, 2 * size), shifted(integers, 3 * size)
    record = Record(mixes, noiseless_dampings, whole_dampings, remaining_dampings, noises)

    for slot in range(counts[0]):
        for word in range(words):
            write_word(terms, slot, word, first_paulis[slot * words + word])
        terms.alive[slot >> 6] |= 1 << (slot & 63)
        slots.hashes[slot] = _hash(shifted(first_paulis, slot * words), words, bit_hashes)
        slots.cosines[slot] = slots.guesses[slot] = 1.0
        slots.sizes[slot] = _size(slots, slot)

    length = (counts[0] + 63) // 64  # of a set, without the words that have never had a term
    recorded = child_count = cut = axis_hash = 0
    axis, rotation, total = operands, numbers, 1.0  # the first two belong to the last rotation
    for step in range(steps):
        kind, operand, number = kinds[step], shifted(operands, 2 * words * step), shifted(numbers, 4 * step)
        if kind == Action.ROTATE:
            axis, rotation, axis_hash = operand, number, _hash(operand, words, bit_hashes)
            mark_turned(terms, length, axis, marked, positive)
            count = list_alive(terms, length, marked, hits)
            pairs, child_count = _pair_up(slots, axis_hash, hits, count, children.parents, scratch, table)
            for pair in range(pairs):
                _mix(slots, record, recorded + pair, hits[pair], scratch[pair], positive, rotation)
            recorded += pairs
            for child in range(child_count):
                parent = children.parents[child]
                children.guesses[child] = slots.guesses[parent]
                slots.sizes[parent] *= rotation[0] * rotation[0]
                slots.cosines[parent] *= rotation[0]

        elif kind == Action.WEIGH:
            second = shifted(operand, words)
            mark_anticommuting(terms, length, second, marked)
            mark_anticommuting(terms, length, operand, also_marked)
            _weigh(slots.guesses, length, marked, also_marked, number)
            axis_code = anticommute(axis, second, words) + 2 * anticommute(axis, operand, words)
            for child in range(child_count):
                parent = children.parents[child]
                parent_code = contains(marked, parent) + 2 * contains(also_marked, parent)
                children.guesses[child] *= number[parent_code ^ axis_code]

        elif kind == Action.REQUIRE:
            mark_anticommuting(terms, length, operand, marked)
            for index in range(length):
                terms.alive[index] &= ~marked[index]
            kept, axis_code = 0, anticommute(axis, operand, words)
            for child in range(child_count):
                parent = children.parents[child]
                children.parents[kept], children.guesses[kept] = parent, children.guesses[child]
                kept += contains(marked, parent) == axis_code
            child_count = kept

        elif kind == Action.TRIM:
            excess = child_count - budget
            for index in range(length):
                excess += count_ones(terms.alive[index])
            if excess > 0:
                squared_tangent = rotation[1] * rotation[1] / (rotation[0] * rotation[0])
                child_count, cut = _drop_lowest(
                    terms, length, slots, children, child_count, squared_tangent, excess, cut, marked, hits
                )
                counts[2] = 1
            # A child takes no slot that was freed since the rotation, as that may be another one's parent.
            index = 0
            for child in range(child_count):
                while taken[index] == -1:
                    index += 1
                slot, parent = 64 * index + lowest_bit(~taken[index]), children.parents[child]
                taken[index] |= 1 << (slot & 63)
                terms.alive[index] |= 1 << (slot & 63)
                for word in range(words):
                    write_word(terms, slot, word, paulis[parent * words + word] ^ axis[word])
                slots.hashes[slot] = slots.hashes[parent] ^ axis_hash
                slots.guesses[slot], slots.cosines[slot] = children.guesses[child], 0.0
                slots.cosines[parent] /= rotation[0]  # the mix applies it
                _mix(slots, record, recorded + child, parent, slot, positive, rotation)
            recorded, child_count, length = recorded + child_count, 0, max(length, index + 1)
            for index in range(length):
                taken[index] = terms.alive[index]

        else:  # Action.DAMP, of which a layer has many in a row
            if kinds[step - 1] != Action.DAMP:
                total = 1e-300  # never 0, since it is divided by
                for hit in range(list_alive(terms, length, terms.alive, hits)):
                    score = slots.sizes[hits[hit]] * slots.guesses[hits[hit]]
                    state[COLUMNS * hits[hit] + SCORE] = score
                    total += score
            mark_anticommuting(terms, length, operand, marked)
            negated, whole, remaining = 0.0, number[0], number[2]
            for hit in range(list_alive(terms, length, marked, hits)):
                row = shifted(state, COLUMNS * hits[hit])
                row[WHOLE], row[REMAINING] = whole * row[WHOLE], remaining * row[REMAINING]
                negated += row[SCORE]
            influence[int(number[1])] = negated / total
            if ranks_with_noise and step + 1 < steps and kinds[step + 1] != Action.DAMP:
                for hit in range(list_alive(terms, length, terms.alive, hits)):
                    slots.sizes[hits[hit]] = _size(slots, hits[hit])

    counts[0] = list_alive(terms, length, terms.alive, ends)
    next_places = scratch
    for slot in range(64 * length):
        next_places[slot] = -1
    for end in range(counts[0]):
        next_places[ends[end]], new_slots[ends[end]] = 2 * recorded + end, 0
        _record_pending(slots, record, ends[end], 2 * recorded + end)
    first = prune(record, recorded, next_places, rotation_cosines, new_slots)
    renumber(record, first, recorded, counts[0], new_slots, 64 * length)
    counts[1] = recorded - first


@inlined
def _hash(pauli: Pointer, words: int, bit_hashes: Pointer) -> int:
    total = 0
    for word in range(words):
        bits = pauli[word]
        while bits:
            total ^= bit_hashes[64 * word + lowest_bit(bits)]
            bits &= bits - 1
    return total


@inlined
def _ranked_pending(slots: _Slots, slot: int) -> float:
    """Return the product of a slot's pending factors, as far as they count in the choice."""
    return slots.cosines[slot] * (slots.state[COLUMNS * slot + WHOLE] if slots.ranks_with_noise else 1.0)


@inlined
def _size(slots: _Slots, slot: int) -> float:
    row, pending = shifted(slots.state, COLUMNS * slot), _ranked_pending(slots, slot)
    return (row[VALUE] * row[VALUE] + _RANDOM_SHARE * row[SQUARE]) * pending * pending


@inlined
def _pair_up(
    slots: _Slots,
    axis_hash: int,
    hits: Pointer,
    count: int,
    parents: Pointer,
    others: Pointer,
    table: Pointer,
) -> tuple[int, int]:
    """Sort the `count` slots in `hits` into pairs, and parents. Return the numbers of both.

    The pairs' slots end up in `hits` and `others`. Partners have the same *key*, the lower of their two
    hashes, and meet in `table` by linear probing. Any other two terms share a key once in 2⁶³ times.
    """
    mask = 1
    while mask < 4 * count:
        mask = 2 * mask + 1
    for cell in range(mask + 1):
        table[cell] = count  # this number of no hit marks a free cell
    keys, partners = shifted(others, count), shifted(others, 2 * count + 1)  # [hit], and a spare one
    for hit in range(count):
        own_hash = slots.hashes[hits[hit]]
        keys[hit] = keys[count] = key = min(own_hash, own_hash ^ axis_hash)  # so a free cell ends the search
        cell = key & mask
        while keys[table[cell]] != key:
            cell = (cell + 1) & mask
        partners[hit], partners[table[cell]] = table[cell], hit
        table[cell] = hit

    pairs = singles = 0
    for hit in range(count):
        slot, partner = hits[hit], partners[hit]
        parents[singles] = slot
        singles += partner == count
        hits[pairs], others[pairs] = slot, hits[partner]
        pairs += (hit < partner) & (partner < count)
    return pairs, singles


@inlined
def _mix(
    slots: _Slots, record: Record, mix: int, slot: int, partner: int, positive: Pointer, rotation: Pointer
) -> None:
    """Record the mix of a term and its partner, with their pending factors, and apply it to their numbers."""
    swap = (slot ^ partner) * contains(positive, slot)
    a, b = partner ^ swap, slot ^ swap
    record.mixes[3 * mix], record.mixes[3 * mix + 1], record.mixes[3 * mix + 2] = a, b, int(rotation[2])
    _record_pending(slots, record, a, 2 * mix)
    _record_pending(slots, record, b, 2 * mix + 1)

    cos, sin = rotation[0], rotation[1]
    keep_a, keep_b = _ranked_pending(slots, a), _ranked_pending(slots, b)
    row_a, row_b = shifted(slots.state, COLUMNS * a), shifted(slots.state, COLUMNS * b)
    u, v = keep_a * row_a[VALUE], keep_b * row_b[VALUE]
    u_square, v_square = keep_a * keep_a * row_a[SQUARE], keep_b * keep_b * row_b[SQUARE]
    _restart(slots, a, cos * u - sin * v, cos * cos * u_square + sin * sin * v_square)
    _restart(slots, b, sin * u + cos * v, sin * sin * u_square + cos * cos * v_square)


@inlined
def _restart(slots: _Slots, slot: int, value: float, square: float) -> None:
    """Give a slot new numbers, and nothing pending."""
    row = shifted(slots.state, COLUMNS * slot)
    row[VALUE], row[SQUARE] = value, square
    row[WHOLE] = row[REMAINING] = slots.cosines[slot] = 1.0
    slots.sizes[slot] = value * value + _RANDOM_SHARE * square


@inlined
def _record_pending(slots: _Slots, record: Record, slot: int, place: int) -> None:
    record.noiseless[place] = cosines = slots.cosines[slot]
    if record.noises > 1:
        record.whole[place] = cosines * slots.state[COLUMNS * slot + WHOLE]
    if record.noises > 2:
        record.remaining[place] = cosines * slots.state[COLUMNS * slot + REMAINING]


@inlined
def _weigh(guesses: Pointer, length: int, low: Pointer, high: Pointer, factors: Pointer) -> None:
    """Multiply each slot's guess by `factors[code]`. Two sets have the codes' bits, and `factors[0]` is 1."""
    for_x, for_z, for_y = factors[1], factors[2], factors[3]
    for index in range(length):
        low_bits, high_bits, block = low[index], high[index], shifted(guesses, 64 * index)
        if low_bits | high_bits:
            for bit in range(64):
                is_low, is_high = low_bits & 1 << bit, high_bits & 1 << bit
                block[bit] *= (for_y if is_low else for_z) if is_high else (for_x if is_low else 1.0)


@inlined
def _drop_lowest(
    terms: Terms,
    length: int,
    slots: _Slots,
    children: _Children,
    child_count: int,
    squared_tangent: float,
    excess: int,
    last_cut: int,
    marked: Pointer,
    scratch: Pointer,  # [5, slot]
) -> tuple[int, int]:
    """Drop the `excess` terms and children with the lowest scores. Return the children left, and the cut.

    The *cut* is the highest rank that is dropped. It seldom lies far above the last one, so only the terms
    up to a little above that are looked at, unless they are too few.
    """
    low_slots, ranks = scratch, shifted(scratch, 64 * terms.stride)  # the children's ranks come first
    for child in range(child_count):
        size = squared_tangent * slots.sizes[children.parents[child]]
        ranks[child] = _rank(size * children.guesses[child])

    bound, margin, candidates, low_count = last_cut, _QUARTER_OCTAVE, 0, 0
    while candidates < excess:
        bound += min(margin, _HIGHEST_RANK - bound)
        margin = 4 * min(margin, _HIGHEST_RANK // 4)
        for index in range(length):
            sizes, guesses, bits = shifted(slots.sizes, 64 * index), shifted(slots.guesses, 64 * index), 0
            for bit in range(64):
                bits |= 1 << bit if _rank(sizes[bit] * guesses[bit]) <= bound else 0
            marked[index] = bits
        candidates = low_count = list_alive(terms, length, marked, low_slots)
        for child in range(child_count):
            candidates += ranks[child] <= bound
    for place in range(low_count):
        ranks[child_count + place] = _rank(slots.sizes[low_slots[place]] * slots.guesses[low_slots[place]])
    cut, ties = _select(ranks, child_count + low_count, excess, shifted(ranks, child_count + low_count))

    kept = 0
    for child in range(child_count):
        is_tie = (ranks[child] == cut) & (ties > 0)
        ties -= is_tie
        children.parents[kept], children.guesses[kept] = children.parents[child], children.guesses[child]
        kept += (ranks[child] >= cut) - is_tie
    for place in range(low_count):
        rank, slot = ranks[child_count + place], low_slots[place]
        is_tie = (rank == cut) & (ties > 0)
        ties -= is_tie
        terms.alive[slot >> 6] ^= ((rank < cut) + is_tie) << (slot & 63)
    return kept, cut


@inlined
def _select(ranks: Pointer, count: int, wanted: int, scratch: Pointer) -> tuple[int, int]:
    """Return the highest of the `wanted` lowest ranks, and how many of those equal it, by quickselect."""
    while True:
        pivot, below, equal = ranks[count // 2], 0, 0
        for place in range(count):
            below += ranks[place] < pivot
            equal += ranks[place] == pivot
        if below < wanted <= below + equal:
            return pivot, wanted - below
        goes_up, kept = wanted > below, 0
        for place in range(count):
            scratch[kept] = rank = ranks[place]
            kept += rank > pivot if goes_up else rank < pivot
        ranks, count, wanted = scratch, kept, wanted - below - equal if goes_up else wanted


@inlined
def _rank(score: float) -> int:
    """Return a whole number that is in the order of the scores, and gives even NaN a place.

    Scores that differ only by rounding get the same rank, so that every CPU breaks their tie alike.
    """
    return (_bits(score) + _RANK_STEP // 2) & (_HIGHEST_RANK - _RANK_STEP + 1)


@intrinsic
def _bits(_: Context, number: types.Float) -> Intrinsic:
    """Return the integer that has a float's bits."""
    return types.int64(types.float64), lambda _context, builder, _signature, values: builder.bitcast(
        values[0], ir.IntType(64)
    )
