"""The items of a batch. An item is one PUB of a sampler's job, or one item of the Executor's."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from cv4q.arrays import Bytes


class ItemRole(Enum):
    INSTANCES = auto()  # rows of k, measured in one basis
    CALIBRATION = auto()  # of the readout: |0…0⟩, measured at once


@dataclass(frozen=True, eq=False)
class Item:
    """The runs of one job that share a template circuit. A run is one circuit with its shots."""

    role: ItemRole
    job: int
    runs: slice  # of the job's
    letters: str  # its basis; empty for the calibration
    rows: slice  # of k, or of the calibration's randomizations
    # What cv4q twirls a sampler's circuits with. The Executor draws its own.
    twirls: Bytes  # [run, layer, X or Z part, byte] on the qubits in use, after each layer
    flips: Bytes  # [run, byte] X before the measurement

    @property
    def size(self) -> int:
        return len(self.flips)


def dealt_to_jobs(
    jobs: int, bases: Sequence[str], twirls: Bytes, flips: Bytes, calibration_flips: Bytes
) -> tuple[Item, ...]:
    """Each job has its share of the instances in every basis, and then its share of the calibration.

    `twirls` and `flips` have the axes [basis, instance] in place of an item's [run].
    """
    no_twirls = calibration_flips[:, :0, None, None]  # it has no layers
    wholes = [(ItemRole.INSTANCES, *whole) for whole in zip(bases, twirls, flips, strict=True)]
    wholes.append((ItemRole.CALIBRATION, "", no_twirls, calibration_flips))
    items = []
    for job in range(jobs):
        start = 0
        for role, letters, all_twirls, all_flips in wholes:
            first, last = (-(-len(all_flips) * bound // jobs) for bound in (job, job + 1))
            if last > first:
                rows, runs = slice(first, last), slice(start, start + last - first)
                items.append(Item(role, job, runs, letters, rows, all_twirls[rows], all_flips[rows]))
                start = runs.stop
    return tuple(items)
