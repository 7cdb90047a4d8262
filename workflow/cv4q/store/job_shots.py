"""The shots of one job, as the device read them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cv4q.arrays import Booleans, Bytes, Integers
from cv4q.quantum.shots.bits import unpack
from cv4q.quantum.shots.measurements import Shots

MAX_BITS = 2**32  # the most that one batch may ask for, as shots times measured qubits


@dataclass(frozen=True, eq=False)
class JobShots:
    """The shots of a job's runs. A run is one circuit, and bit i belongs to the i-th measured qubit."""

    bits: Bytes  # [run, shot, byte]
    flips: Bytes  # [run, byte] the bits that the twirl inverted before they were read
    kept: Booleans  # [run, shot] false where post-selection dropped a shot, or the run had fewer

    def __eq__(self, other: object) -> bool:
        if other is self:
            return True
        return (
            isinstance(other, JobShots)
            and np.array_equal(self.bits, other.bits)
            and np.array_equal(self.flips, other.flips)
            and np.array_equal(self.kept, other.kept)
        )

    @classmethod
    def without_shots(cls, flips: Bytes) -> Self:
        """Return runs with these flips [run, byte] and no shots, to stand in for a job that is not back."""
        runs, width = flips.shape
        return cls(np.zeros((runs, 0, width), np.uint8), flips, np.zeros((runs, 0), bool))

    @classmethod
    def joined(cls, parts: Sequence["JobShots"]) -> Self:
        """Return the runs of all parts in a row. Short runs are padded with shots that are not kept."""
        most_shots = max(part.kept.shape[1] for part in parts)
        bits, kept = [], []
        for part in parts:
            padding = (0, most_shots - part.kept.shape[1])
            bits.append(np.pad(part.bits, [(0, 0), padding, (0, 0)]))
            kept.append(np.pad(part.kept, [(0, 0), padding]))
        flips = [part.flips for part in parts]
        return cls(np.concatenate(bits), np.concatenate(flips), np.concatenate(kept))

    def part(self, runs: slice | Integers, shots: int | None = None) -> Self:
        """Return some of the runs, each cut to its first `shots` shots if that is given."""
        return type(self)(self.bits[runs, :shots], self.flips[runs], self.kept[runs, :shots])

    def untwirled(self, qubits: Sequence[int]) -> Shots:
        """Return the shots with their flips undone. `qubits` names the qubit behind each bit."""
        length = np.flatnonzero(self.kept.any(axis=0)).max(initial=0) + 1  # without the padding
        bits = unpack(self.bits[:, :length] ^ self.flips[:, None], len(qubits))
        return Shots.of(bits, qubits, self.kept[:, :length])
