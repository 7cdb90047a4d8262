"""The shots of one job, as the device read them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cv4q.arrays import Booleans, Bytes, Integers
from cv4q.quantum.shots.bits import unpack
from cv4q.quantum.shots.measurements import Shots


@dataclass(frozen=True, eq=False)
class JobShots:
    """A run is one circuit with its shots. Bit i belongs to the batch's i-th measured qubit."""

    bits: Bytes  # [run, shot, byte]
    flips: Bytes  # [run, byte] the bits that the twirl inverted before they were read
    kept: Booleans  # [run, shot] false where post-selection dropped a shot, or the run had fewer

    def __eq__(self, other: object) -> bool:
        return other is self or (
            isinstance(other, JobShots)
            and all(np.array_equal(array, vars(other)[name]) for name, array in vars(self).items())
        )

    def part(self, runs: slice | Integers, shots: int | None = None) -> Self:
        return type(self)(self.bits[runs, :shots], self.flips[runs], self.kept[runs, :shots])

    def untwirled(self, qubits: Sequence[int]) -> Shots:
        """With an instance for each run. `qubits` has the one behind each bit."""
        used = np.flatnonzero(self.kept.any(axis=0)).max(initial=0) + 1
        bits = unpack(self.bits[:, :used] ^ self.flips[:, None], len(qubits))
        return Shots.of(bits, qubits, self.kept[:, :used])


def unread(flips: Bytes) -> JobShots:
    """Those of a job that is not back."""
    return JobShots(
        np.zeros((len(flips), 0, flips.shape[1]), np.uint8), flips, np.zeros((len(flips), 0), bool)
    )


def joined(parts: Sequence[JobShots]) -> JobShots:
    """All their runs. Those with fewer shots are filled up with shots that are not kept."""
    most = max(part.kept.shape[1] for part in parts)

    def filled(array: np.ndarray) -> np.ndarray:
        return np.pad(array, [(0, 0), (0, most - array.shape[1]), (0, 0)][: array.ndim])

    return JobShots(
        np.concatenate([filled(part.bits) for part in parts]),
        np.concatenate([part.flips for part in parts]),
        np.concatenate([filled(part.kept) for part in parts]),
    )
