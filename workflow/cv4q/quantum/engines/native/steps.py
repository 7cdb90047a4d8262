"""The instructions that `StepWriter` writes and the kernel runs."""

from enum import IntEnum

LANES = 16
MAX_WIDTH = 24  # live qubits
INDEX_BITS = 63  # a schedule that is too wide to run can still be written down, up to this width
# A trajectory is a string of sign bits, in 32-bit words. The first flip outcome bits, and fill whole
# 64-bit words. Each later one negates a rotation. In the kernel a word of zeros comes before them all.
NEVER_SET = -1
# 2^11 amplitudes of 16 lanes fill half of a 512 KiB second-level cache.
BLOCK_WIDTH = 11


class StepKind(IntEnum):
    IMAGINARY = 0  # a diagonal rotation, then one that mixes pairs of amplitudes with a factor −i·t
    REAL = 1  # the same with a factor ±t: the second Pauli has an odd number of Ys
    DIAGONAL = 2  # two diagonal rotations
    SCALE = 3
    GROW = 4  # one more qubit, in |0⟩, as the top bit
    MEASURE = 5  # measure Z^z, and drop the bit X
    BLOCKED = 6  # run the next Z steps on one block of the state after another


# The columns of a step. Z0 and BIT0 belong to the first, diagonal rotation, and Z1 and BIT1 to one that
# `blocking.py` may put before that. Within BLOCKED steps X and the Zs refer to the index in the block, and
# the OUTERs to the block's place in the state. The kernel counts on the order of the BITs and OUTERs.
KIND, WIDTH, X, Z, BIT, Z0, BIT0, Z1, BIT1, OUTER, OUTER0, OUTER1 = range(12)
COLUMNS = 12
