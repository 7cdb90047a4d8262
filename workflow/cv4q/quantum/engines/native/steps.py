"""The steps that `StepWriter` writes, and the passes in which the kernel runs them."""

from enum import IntEnum

LANES = 16
MAX_WIDTH = 24  # live qubits
INDEX_BITS = 63  # a schedule that is too wide to run can still be written down, up to this width
# A trajectory is a string of sign bits, in 32-bit words. The first flip outcome bits, and fill whole
# 64-bit words. Each later one negates a rotation. In the kernel a word of zeros comes before them all.
NEVER_SET = -1
# 2^11 amplitudes of 16 lanes fill half of a 512 KiB second-level cache.
BLOCK_WIDTH = 11
# 2^3 amplitudes fill half of the registers of AVX-512.
HELD_WIDTH = 3


class StepKind(IntEnum):
    IMAGINARY = 0  # a diagonal rotation, then one that mixes pairs of amplitudes with a factor −i·t
    REAL = 1  # the same with a factor ±t: the second Pauli has an odd number of Ys
    DIAGONAL = 2  # two diagonal rotations
    SCALE = 3
    GROW = 4  # one more qubit, in |0⟩, as the top bit
    MEASURE = 5  # measure Z^z, and drop the bit X


# The columns of a step. Z0 and BIT0 belong to the first, diagonal rotation.
KIND, WIDTH, X, Z, BIT, Z0, BIT0 = range(7)
COLUMNS = 7


class PassKind(IntEnum):
    TURN = 0  # take the turns from FIRST to STOP, on one group of amplitudes after another
    BLOCKED = 1  # run the next Z passes, which have those turns, on one block after another
    GROW = 2
    MEASURE = 3


# A pass has a step's first five columns, and then these. In the first two kinds X holds the pivots of a
# basis, which is that from VECTORS on, or for a block the one with the number BIT.
FIRST, STOP, VECTORS = range(5, 8)
PASS_COLUMNS = VECTORS + HELD_WIDTH
# The columns of a turn. Its form is one of the two below, or twice its X part in the pass's basis plus its
# `StepKind`. PATTERN has a bit for each held amplitude, which is set where its sign is not the first one's.
FORM, TURN_Z, PATTERN, TURN_BIT = range(4)
TURN_COLUMNS = 4
DIAGONAL_FORM, SCALE_FORM = range(2)
