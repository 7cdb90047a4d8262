"""The order in which to rotate and measure, so that few qubits are live at once.

A rotation matters to a later operator only through a chain of operators that anticommute. Those that
matter to it are its light cone; all others can wait until after it.
"""

from collections.abc import Iterator

import numpy as np

from cv4q.quantum.program import to_integer
from cv4q.statistics.validation import Integers


def light_cones(rotations: Integers, measurements: Integers) -> Iterator[tuple[list[int], int]]:
    """Each measurement, after those rotations of its light cone that have not been done yet.

    A rotation that is in no measurement's cone is never done.
    """
    count = len(rotations)
    rows = np.vstack([rotations, measurements])
    # flips[qubit][code] has a bit for each row that anticommutes with this Pauli on this qubit.
    flips = [(0, z, x, x ^ z) for x, z in ((to_integer(q & 1), to_integer(q & 2)) for q in rows.T)]
    letters = [[(qubit, code) for qubit, code in enumerate(row) if code] for row in rotations.tolist()]

    def anticommuting(row: int) -> int:
        rows = 0
        for qubit, code in letters[row]:
            rows ^= flips[qubit][code]
        return rows

    cones = {index: 1 << (count + index) for index in range(len(measurements))}
    for row in reversed(range(count)):
        others = anticommuting(row)
        for index, cone in cones.items():
            if cone & others:
                cones[index] = cone | 1 << row

    waiting = (1 << count) - 1
    moved = [sum(1 << qubit for qubit, code in row if code & 1) for row in letters]
    awake = 0
    while cones:
        index = min(cones, key=lambda index: (cones[index] & waiting).bit_count())
        due = cones.pop(index) & waiting
        waiting ^= due
        pending, order = [row for row, bit in enumerate(reversed(f"{due:b}")) if bit == "1"], []
        # Each round wakes the qubits of the first pending rotation, then does all it can without others.
        while pending:
            awake |= moved[pending[0]]
            blocked, postponed = 0, []
            for row in pending:
                if moved[row] & ~awake or blocked >> row & 1:
                    blocked |= anticommuting(row)
                    postponed.append(row)
                else:
                    order.append(row)
            pending = postponed
        yield order, index
