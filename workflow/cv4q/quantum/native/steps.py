"""The instructions that the planner writes and the kernel runs."""

from enum import IntEnum

LANES = 16
# A trajectory is a string of sign bits, in 32-bit words. The first 64 flip outcome bits (at most 63 are
# used, so the last stays 0). Each later one negates a rotation.
OUTCOME_WORDS = 2
OUTCOME_BITS = 32 * OUTCOME_WORDS
NEVER_SET = OUTCOME_BITS - 1
# 2^7 amplitudes of 16 lanes fill half of a 32 KiB first-level cache.
BLOCK_WIDTH = 7


class Kind(IntEnum):
    IMAGINARY = 0  # a diagonal rotation, then one that mixes pairs of amplitudes with a factor −i·t
    REAL = 1  # the same with a factor ±t: the second Pauli has an odd number of Ys
    DIAGONAL = 2  # two diagonal rotations
    SCALE = 3
    GROW = 4  # one more qubit, in |0⟩, as the top bit
    MEASURE = 5  # measure Z^z, and drop the bit X
    BLOCKED = 6  # run the next Z steps on one block of the state after another


# The columns of a step. Z0 and BIT0 belong to the first, diagonal rotation. Within BLOCKED steps X, Z and
# Z0 refer to the index in the block, and OUTER and OUTER0 to the block's place in the state.
KIND, WIDTH, X, Z, BIT, Z0, BIT0, OUTER, OUTER0 = range(9)
COLUMNS = 9
