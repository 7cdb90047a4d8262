"""Compiled loops that replay a recorded Pauli propagation, and one for the mean field that ranks its terms.

A Pauli *term* lives in a *slot*, and the propagation is a list of 2×2 *mixes* of slots, which `choosing.py`
records. An instance's insertions only change the signs of the mixes' sines. A slot's *damping* is the factor
that it has gathered since its last mix, and 0 if it was empty.

Arguments are bare pointers to flat arrays, and nothing allocates or raises, so that `jit.load` can run the
code without Numba. The plain twins are in tests/quantum/surrogate/.
"""

from llvmlite import ir
from numba import types
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from cv4q.quantum.surrogate.backward_pass import LANES
from cv4q.quantum.surrogate.slot_sets import Intrinsic, Pointer, anticommute, shifted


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
                    odd = anticommute(shifted(sites, site * words), shifted(targets, target * words), words)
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


def sum_paths(
    mixes: Pointer,  # [mix, (slot, slot, rotation)]
    dampings: Pointer,  # [mix, 2]
    count: int,
    matrices: Pointer,  # [rotation, 3] a mix's factors for staying, for moving to its second slot, and back
    sums: Pointer,  # [slot] in: its value in the initial state; out: the sum over the paths that end in it
) -> None:
    """Go through the mixes as `replay` does for one instance without insertions, but with any factors."""
    for mix in range(count - 1, -1, -1):
        a, b, factors = mixes[3 * mix], mixes[3 * mix + 1], shifted(matrices, 3 * mixes[3 * mix + 2])
        u, v = sums[a], sums[b]
        sums[a] = dampings[2 * mix] * (factors[0] * u + factors[1] * v)
        sums[b] = dampings[2 * mix + 1] * (factors[0] * v + factors[2] * u)


def rotate_mean_field(
    bounds: Pointer,  # [rotation + 1] where its factors start; a *factor* is a qubit on which it acts
    qubits: Pointer,  # [factor]
    codes: Pointer,  # [factor] of the rotation's Pauli there
    squared_sines: Pointer,  # [rotation]
    rotations: int,
    squares: Pointer,  # [qubit, code] ⟨P⟩², which is changed in place
    before: Pointer,  # out: [factor, code] its qubit's squares before the rotation
    after: Pointer,  # out: [factor, code]
) -> None:
    """Take the mean field of `backward_pass.py` through some rotations with random signs."""
    for rotation in range(rotations):
        for factor in range(bounds[rotation], bounds[rotation + 1]):
            staying, moving = 1 - squared_sines[rotation], squared_sines[rotation]
            for other in range(bounds[rotation], bounds[rotation + 1]):
                if other != factor:
                    moving *= squares[4 * qubits[other] + codes[other]]
            row, old, axis = shifted(squares, 4 * qubits[factor]), shifted(before, 4 * factor), codes[factor]
            for code in range(4):
                old[code] = row[code]
            for code in range(4):
                if code != 0 and code != axis:
                    row[code] = staying * old[code] + moving * old[code ^ axis]
                after[4 * factor + code] = row[code]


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
) -> Intrinsic:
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
