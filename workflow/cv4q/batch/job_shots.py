"""The shots of one job, as the device read them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cv4q.quantum.shots.measurements import Shots, post_selected


def pack(bits: np.ndarray) -> np.ndarray:
    """[..., bit] → bytes [..., byte], with bit 0 lowest in the first."""
    return np.packbits(bits, axis=-1, bitorder="little")


def unpack(octets: np.ndarray, count: int) -> np.ndarray:
    return np.unpackbits(octets, axis=-1, count=count, bitorder="little").view(bool)


@dataclass(frozen=True, eq=False)
class JobShots:
    """A run is one circuit with its shots. Bit i belongs to the batch's i-th measured qubit."""

    bits: np.ndarray  # [run, shot, byte]
    flips: np.ndarray  # [run, byte] the bits that the twirl inverted before they were read
    kept: np.ndarray  # [run, shot] false where post-selection dropped a shot, or the run had fewer

    def __eq__(self, other: object) -> bool:
        return isinstance(other, JobShots) and all(
            np.array_equal(own, vars(other)[name]) for name, own in vars(self).items()
        )

    def part(self, runs: slice, shots: int | None = None) -> Self:
        return type(self)(self.bits[runs, :shots], self.flips[runs], self.kept[runs, :shots])

    def untwirled(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The bits [run, shot, bit] with the twirl undone, and which shots are kept."""
        used = np.flatnonzero(self.kept.any(axis=0)).max(initial=0) + 1
        return unpack(self.bits[:, :used] ^ self.flips[:, None], count), self.kept[:, :used]

    def shots(self, measured: Sequence[int], qubits: int) -> Shots:
        """With an instance for each run."""
        bits, kept = self.untwirled(len(measured))
        shots = post_selected(bits, kept)
        planes = np.zeros((qubits, shots.planes.shape[1]), shots.planes.dtype)
        planes[list(measured)] = shots.planes
        return replace(shots, planes=planes)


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
