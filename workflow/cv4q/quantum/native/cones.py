"""The order in which to rotate and measure, so that few qubits are live at once."""

from collections.abc import Iterator

import numpy as np

from cv4q.quantum.program import to_integer
from cv4q.statistics.validation import Integers


def light_cones(rotations: Integers, measurements: Integers) -> Iterator[tuple[list[int], int]]:
    """Each measurement, after those rotations that must precede it and have not been done yet.

    A rotation matters to a measurement only through a chain of operators that anticommute. The rest can
    wait until after it, and a rotation that matters to no measurement is never done.
    """
    count = len(rotations)
    rows = np.vstack([rotations, measurements])
    # flips[qubit][code] has a bit for each row that anticommutes with this Pauli on this qubit.
    flips = [(0, z, x, x ^ z) for x, z in ((to_integer(q & 1), to_integer(q & 2)) for q in rows.T)]
    cones = {index: 1 << (count + index) for index in range(len(measurements))}
    for row in reversed(range(count)):
        anticommuting = 0
        for qubit in np.flatnonzero(rows[row]).tolist():
            anticommuting ^= flips[qubit][rows[row, qubit]]
        for index, cone in cones.items():
            if cone & anticommuting:
                cones[index] = cone | 1 << row

    waiting = (1 << count) - 1
    while cones:
        index = min(cones, key=lambda index: (cones[index] & waiting).bit_count())
        due = cones.pop(index) & waiting
        waiting ^= due
        yield [row for row, bit in enumerate(reversed(f"{due:b}")) if bit == "1"], index
