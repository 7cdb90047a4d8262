"""Compiled helpers for sets of slots, by which a step finds the Pauli terms that it changes.

Each term of a propagation lives in a *slot*, and a set of slots has one bit for each. For each bit of a
Pauli, `Terms.holders` has the set of the terms with that bit. So those that anticommute with some Pauli are
the XOR of a few sets, which takes one instruction for hundreds of terms.

A Pauli is `words` integers: the first half has its X bits, and the second its Z bits. `length` is the number
of a set's words that are in use. Nothing here allocates or raises, so that `jit.load` can run the code.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from llvmlite import ir
from numba import njit, types
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

Pointer: TypeAlias = types.CPointer
Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value]]
inlined = njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


class Terms(NamedTuple):
    """The Paulis in all slots. A slot that is not `alive` still has its last one."""

    words: int
    paulis: Pointer  # [slot, word]
    stride: int  # the words of a set
    holders: Pointer  # [bit of a Pauli, word of a set]
    alive: Pointer  # the set of the slots that hold a term


@inlined
def write_word(terms: Terms, slot: int, word: int, bits: int) -> None:
    """Replace one word of a slot's Pauli."""
    changed = terms.paulis[slot * terms.words + word] ^ bits
    terms.paulis[slot * terms.words + word] = bits
    while changed:
        terms.holders[(64 * word + lowest_bit(changed)) * terms.stride + (slot >> 6)] ^= 1 << (slot & 63)
        changed &= changed - 1


@inlined
def mark_anticommuting(terms: Terms, length: int, pauli: Pointer, marked: Pointer) -> None:
    """Make `marked` the set of the slots that anticommute with a Pauli, whether they are alive or not."""
    half = terms.words // 2
    for index in range(length):
        marked[index] = 0
    for word in range(terms.words):
        bits, other_word = pauli[word], word + half if word < half else word - half
        while bits:
            holders = shifted(terms.holders, (64 * other_word + lowest_bit(bits)) * terms.stride)
            for index in range(length):
                marked[index] ^= holders[index]
            bits &= bits - 1


@inlined
def mark_turned(terms: Terms, length: int, axis: Pointer, turned: Pointer, positive: Pointer) -> None:
    """Mark the terms P that anticommute with a rotation's `axis` G, and those whose iGP has a plus sign.

    Each qubit on which G and P anticommute gives GP a factor i or −i. The two sets count those powers of i,
    as the low and the high bit of a number for each slot.
    """
    half = terms.words // 2
    for index in range(length):
        turned[index] = positive[index] = 0
    for word in range(half):
        qubits = axis[word] | axis[half + word]
        while qubits:
            bit = lowest_bit(qubits)
            has_x, has_z = -(axis[word] >> bit & 1), -(axis[half + word] >> bit & 1)  # all ones or none
            x = shifted(terms.holders, (64 * word + bit) * terms.stride)
            z = shifted(terms.holders, (64 * (half + word) + bit) * terms.stride)
            for index in range(length):
                anticommutes = (has_x & z[index]) ^ (has_z & x[index])
                has_minus = x[index] ^ ~has_z if has_x else z[index]
                positive[index] ^= anticommutes & (turned[index] ^ has_minus)
                turned[index] ^= anticommutes
            qubits &= qubits - 1


@inlined
def list_alive(terms: Terms, length: int, marked: Pointer, slots: Pointer) -> int:
    """Write the slots of a set that hold a term into `slots`, in ascending order. Return their number."""
    count = 0
    for index in range(length):
        bits = marked[index] & terms.alive[index]
        end = count + count_ones(bits)
        # Eight at a time may write past the end, but the loop's exit is then far easier to predict.
        while count < end:
            for place in range(8):
                slots[count + place] = 64 * index + lowest_bit(bits)
                bits &= bits - 1
            count += 8
        count = end
    return count


@inlined
def contains(marked: Pointer, slot: int) -> int:
    """Return 1 if the set has the slot, and otherwise 0."""
    return marked[slot >> 6] >> (slot & 63) & 1


@inlined
def anticommute(first: Pointer, second: Pointer, words: int) -> int:
    """Return 1 if two Paulis anticommute, and otherwise 0."""
    half = words // 2
    overlap = (first[0] & second[half]) ^ (first[half] & second[0])
    word = 1
    while word < half:
        overlap ^= (first[word] & second[half + word]) ^ (first[half + word] & second[word])
        word += 1
    return count_ones(overlap) & 1


@intrinsic
def shifted(_: Context, pointer: Pointer, offset: types.Integer) -> Intrinsic:
    """Return the pointer to `pointer[offset]`."""
    return pointer(pointer, types.int64), lambda context, builder, _signature, values: builder.gep(
        values[0], [values[1]], source_etype=context.get_data_type(pointer.dtype)
    )


@intrinsic
def count_ones(_: Context, word: types.Integer) -> Intrinsic:
    """Count the bits of a word that are 1."""
    return types.int64(types.int64), lambda _context, builder, _signature, values: builder.ctpop(values[0])


@intrinsic
def lowest_bit(_: Context, word: types.Integer) -> Intrinsic:
    """Return the place of a word's lowest 1, or 64 if it has none."""
    return types.int64(types.int64), lambda _context, builder, _signature, values: builder.cttz(
        values[0], ir.IntType(1)(0)
    )
