"""The steps that `StepWriter` writes, and the passes in which the kernel runs them."""

from enum import IntEnum

BATCH = 16  # trajectories whose coins lie together, and the most lanes that a vector has
MAX_WIDTH = 24  # live qubits
INDEX_BITS = 63  # a schedule that is too wide to run can still be written down, up to this width
# A trajectory is a string of sign bits, in 32-bit words. The first flip outcome bits, and fill whole
# 64-bit words. Each later one negates a rotation. In the kernel a word of zeros comes before them all.
NEVER_SET = -1
# 2^11 amplitudes of 16 lanes fill half of a 512 KiB second-level cache.
BLOCK_WIDTH = 11
# 2^3 amplitudes fill half of the registers of AVX-512, and all those of AVX2.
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


# The columns of a pass, which takes one group of amplitudes after another through the turns FIRST to STOP.
# - FREE has the bits of the index that tell the groups apart.
# - An amplitude whose index has a bit of FRESH starts as 0.
# - DROPPED is the bit of a qubit that was just measured in Z^DROPPED_Z. The state collapses as it is read.
# - MEASUREMENT is the number of the measurement that is decided after the pass, or −1.
# - With INNER = 0, a group is held in registers, and its basis is in the columns from VECTORS on. Otherwise
#   it is a block, which the next INNER passes run over, and VECTORS is the number of its basis.
FIRST, STOP, FREE, FRESH, DROPPED, DROPPED_Z, MEASUREMENT, INNER, VECTORS = range(9)
PASS_COLUMNS = VECTORS + HELD_WIDTH
# The columns of a turn. A rotation's form holds its X and Z parts in the pass's basis. Weighing, which sums
# the probabilities of a measurement's two results, has a form for each Z part too.
FORM, TURN_Z, FIRST_BIT, SECOND_BIT = range(4)
TURN_COLUMNS = 4
WEIGH_FORM = 1 << 2 * HELD_WIDTH
SCALE_FORM = WEIGH_FORM + (1 << HELD_WIDTH)
