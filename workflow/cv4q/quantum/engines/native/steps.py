"""The layout of the tables that the native engine's Python code writes and its kernels read.

- A trajectory is one shot with its own noise. It is a string of sign bits, in 32-bit words. The first bits
  flip bits of the outcome, and fill whole 64-bit words. Each later one negates a rotation.
- A step is a rotation, a measurement or a new qubit, on a state that holds only the live qubits. Those are
  the qubits that have left |0⟩ and have not yet been measured. `live_qubits.py` writes the steps.
- The kernel runs the steps regrouped as passes over the state (`passes.py`). A pass loads one small group of
  amplitudes after another, and takes it through several turns. A turn is a rotation, a change of scale, or
  the weighing that sums the probabilities of a measurement's two results.
"""

from enum import IntEnum

BATCH = 16  # trajectories whose coins lie together, and the most lanes that a vector has
MAX_WIDTH = 24  # the most qubits that may be live at once
INDEX_BITS = 63  # a schedule that is too wide to run can still be written down, up to this width
NEVER_SET = -1  # a sign bit that is 0 in every trajectory: the kernel puts a word of zeros before the others
# The qubits of a block. Its 2^11 amplitudes of 16 lanes fill half of a 512 KiB second-level cache.
BLOCK_WIDTH = 11
# The qubits of a group. Its 2^3 amplitudes fill half of the registers of AVX-512, and all those of AVX2.
GROUP_WIDTH = 3


class StepKind(IntEnum):
    IMAGINARY = 0  # a diagonal rotation, then one that mixes pairs of amplitudes with a factor −i·t
    REAL = 1  # as IMAGINARY, with a factor ±t because the second Pauli has an odd number of Ys
    DIAGONAL = 2  # two diagonal rotations
    SCALE = 3  # multiply the state by the step's tangent, to keep its norm in range
    GROW = 4  # one more qubit, in |0⟩, as the top bit
    MEASURE = 5  # measure Z^z, and drop the bit X


# The columns of a step. WIDTH counts the live qubits. The rotation is about X^X·Z^Z, and the sign bit BIT
# negates it. Z0 and BIT0 belong to the diagonal rotation that comes first. A measurement's BIT is its number.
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
PASS_COLUMNS = VECTORS + GROUP_WIDTH
# The columns of a turn. FORM picks its code in `registers.py`. A rotation's form holds its X and Z parts in
# the pass's basis, and weighing has a form for each Z part too. TURN_Z is the Z part on the whole index.
# FIRST_BIT and SECOND_BIT are the sign bits of the two rotations that a turn may merge.
FORM, TURN_Z, FIRST_BIT, SECOND_BIT = range(4)
TURN_COLUMNS = 4
WEIGH_FORM = 1 << 2 * GROUP_WIDTH
SCALE_FORM = WEIGH_FORM + (1 << GROUP_WIDTH)
