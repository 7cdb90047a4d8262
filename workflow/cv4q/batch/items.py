"""The items of a batch. An item is one PUB of a sampler's job, or one item of the Executor's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Bytes, Integers


class ItemRole(Enum):
    INSTANCES = auto()  # rows of k, measured in one basis, and among them that basis's checks
    CALIBRATION = auto()  # of the readout: |0…0⟩, measured at once


@dataclass(frozen=True, eq=False)
class Item:
    """The runs of one job that share a template circuit. A run is one circuit with its shots."""

    role: ItemRole
    job: int
    runs: slice  # of the job's
    letters: str  # its basis; empty for the calibration
    rows: slice  # of k, or of the calibration's randomizations, for the runs that are no checks
    # What cv4q twirls a sampler's circuits with. The Executor draws its own.
    twirls: Bytes  # [run, layer, X or Z part, byte] on the qubits in use, after each layer
    flips: Bytes  # [run, byte] X before the measurement
    is_check: Booleans  # [run]
    check_gates: Bytes  # [check, gap, qubit], as in `quantum/checks/paths.py`

    @property
    def size(self) -> int:
        return len(self.flips)

    def places(self, *, of_checks: bool = False) -> Integers:
        """Where among the job's runs its checks are, or its other runs."""
        return self.runs.start + np.flatnonzero(self.is_check == of_checks)


class Twirls(NamedTuple):
    """Those of all instances, or of all checks. They have [basis, instance] in place of an item's [run]."""

    of_layers: Bytes
    flips: Bytes


class Round(NamedTuple):
    """Independent instances with checks and a calibration of their own, and the number of their jobs."""

    identity: str  # travels with each of its jobs, and comes back with the results
    jobs: int
    instances: int
    calibration: int  # randomizations
    checks: int  # in each basis


def appended(items: Sequence[Item], earlier: Sequence[Round]) -> tuple[Item, ...]:
    """A round's items, with their jobs and rows counted on from those of the earlier rounds."""
    jobs = sum(round.jobs for round in earlier)
    firsts = {
        ItemRole.INSTANCES: sum(round.instances for round in earlier),
        ItemRole.CALIBRATION: sum(round.calibration for round in earlier),
    }
    return tuple(
        replace(item, job=jobs + item.job, rows=slice(first + item.rows.start, first + item.rows.stop))
        for item in items
        for first in [firsts[item.role]]
    )


def dealt_to_jobs(
    jobs: int,
    bases: Sequence[str],
    of_instances: Twirls,
    calibration_flips: Bytes,
    of_checks: Twirls,
    check_gates: Bytes,
) -> tuple[Item, ...]:
    """A round's. Each job has its share of the instances and checks in every basis, then of the calibration.

    `check_gates` is [basis, check, gap, qubit].
    """
    items, no_checks = [], check_gates[0, :0]
    for job in range(jobs):
        rows, checks = _share(of_instances.flips.shape[1], job, jobs), _share(check_gates.shape[1], job, jobs)
        is_check, start = _spread(checks.stop - checks.start, rows.stop - rows.start), 0
        for basis, letters in enumerate(bases if len(is_check) else ()):
            twirls, flips = (
                _interleaved(usual[basis, rows], checking[basis, checks], is_check)
                for usual, checking in zip(of_instances, of_checks, strict=True)
            )
            runs, gates = slice(start, start + len(flips)), check_gates[basis, checks]
            items.append(Item(ItemRole.INSTANCES, job, runs, letters, rows, twirls, flips, is_check, gates))
            start = runs.stop
        rows = _share(len(calibration_flips), job, jobs)
        if size := len(flips := calibration_flips[rows]):
            runs, twirls = slice(start, start + size), flips[:, :0, None, None]  # it has no layers
            items.append(
                Item(ItemRole.CALIBRATION, job, runs, "", rows, twirls, flips, _spread(0, size), no_checks)
            )
    return tuple(items)


def _share(count: int, job: int, jobs: int) -> slice:
    return slice(*(-(-count * bound // jobs) for bound in (job, job + 1)))


def _spread(checks: int, others: int) -> Booleans:
    """Which runs are checks: the middle ones of equal stretches. Files rely on this order."""
    is_check = np.zeros(checks + others, dtype=bool)
    is_check[(2 * np.arange(checks) + 1) * len(is_check) // max(2 * checks, 1)] = True
    return is_check


def _interleaved(usual: Bytes, checking: Bytes, is_check: Booleans) -> Bytes:
    if not len(checking):
        return usual
    runs = np.empty((len(is_check), *usual.shape[1:]), usual.dtype)
    runs[~is_check], runs[is_check] = usual, checking
    return runs
