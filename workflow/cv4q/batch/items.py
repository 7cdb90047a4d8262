"""Deals a batch's circuits to its jobs, as items.

A *run* is one circuit with its shots. It is a PEC instance, a *check* (a Clifford copy of the circuit, whose
result is known), or a randomization of the readout calibration. An *item* holds the runs of one job that
share a template circuit: it becomes one PUB for a sampler, or one item for IBM's Executor. A batch grows by
*rounds*, each of which has jobs of its own.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Bytes, Floats, Integers
from cv4q.batch.limits import StatedLimits
from cv4q.store.storable import StorableBatch


class ItemRole(Enum):
    INSTANCES = auto()  # rows of k, measured in one basis, and among them that basis's checks
    CALIBRATION = auto()  # the readout's: |0…0⟩, measured at once


@dataclass(frozen=True, eq=False)
class Item:
    """The runs of one job that share a template circuit."""

    role: ItemRole
    job: int
    runs: slice  # the item's place among the job's runs
    letters: str  # its basis; empty for the calibration
    rows: slice  # the rows of k, or the calibration's randomizations, behind the runs that are no checks
    # The next two twirl a sampler's circuits. The Executor draws its own twirls.
    twirls: Bytes  # [run, layer, X or Z part, byte] on the qubits in use, after each layer
    flips: Bytes  # [run, byte] X before the measurement
    is_check: Booleans  # [run]
    check_gates: Bytes  # [check, gap, qubit] the number of the Clifford before each layer and after the last

    @property
    def size(self) -> int:
        """The number of runs."""
        return len(self.flips)

    def places(self, *, of_checks: bool = False) -> Integers:
        """Return the places among the job's runs of the item's checks, or else of its other runs."""
        return self.runs.start + np.flatnonzero(self.is_check == of_checks)


class TwirledBatch(StorableBatch):
    """A batch whose jobs are made of items."""

    @abstractmethod
    def job_items(self, job: int) -> list[Item]:
        """Return a job's items, in the order in which it runs them."""

    @abstractmethod
    def load_of_a_run(self, stated: StatedLimits) -> Floats:
        """Return the most that one run takes of each limit of a sampler's job, as a share of it."""


class Twirls(NamedTuple):
    """The twirls of all instances, or of all checks, before they are dealt to jobs."""

    layers: Bytes  # [basis, run, layer, X or Z part, byte]
    flips: Bytes  # [basis, run, byte]

    def part(self, runs: slice) -> "Twirls":
        return Twirls(self.layers[:, runs], self.flips[:, runs])


class Round(NamedTuple):
    """The sizes of one round: independent instances, with checks and a calibration of their own."""

    identity: str  # travels with each of its jobs, and comes back with the results
    jobs: int
    instances: int
    calibration: int  # randomizations
    checks: int  # in each basis


def renumbered_after(earlier: Sequence[Round], items: Sequence[Item]) -> tuple[Item, ...]:
    """Return a round's items with their jobs and rows counted on from those of the earlier rounds."""
    earlier_jobs = sum(round.jobs for round in earlier)
    earlier_rows = {
        ItemRole.INSTANCES: sum(round.instances for round in earlier),
        ItemRole.CALIBRATION: sum(round.calibration for round in earlier),
    }
    renumbered = []
    for item in items:
        offset = earlier_rows[item.role]
        rows = slice(offset + item.rows.start, offset + item.rows.stop)
        renumbered.append(replace(item, job=earlier_jobs + item.job, rows=rows))
    return tuple(renumbered)


def deal_to_jobs(
    jobs: int,
    bases: Sequence[str],
    instance_twirls: Twirls,
    calibration_flips: Bytes,
    check_twirls: Twirls,
    check_gates: Bytes,
) -> tuple[Item, ...]:
    """Return one round's items, job by job.

    Each job has its share of the instances and checks in every basis, and then of the calibration.

    Args:
        calibration_flips: [randomization, byte]
        check_gates: [basis, check, gap, qubit]
    """
    items = []
    for job in range(jobs):
        rows = _share(instance_twirls.flips.shape[1], job, jobs)
        checks = _share(check_gates.shape[1], job, jobs)
        is_check = _spread_checks(checks.stop - checks.start, rows.stop - rows.start)
        size = len(is_check)  # of each basis's item
        if size:
            for basis, letters in enumerate(bases):
                item = Item(
                    ItemRole.INSTANCES,
                    job,
                    runs=slice(basis * size, (basis + 1) * size),
                    letters=letters,
                    rows=rows,
                    twirls=_interleaved(
                        instance_twirls.layers[basis, rows], check_twirls.layers[basis, checks], is_check
                    ),
                    flips=_interleaved(
                        instance_twirls.flips[basis, rows], check_twirls.flips[basis, checks], is_check
                    ),
                    is_check=is_check,
                    check_gates=check_gates[basis, checks],
                )
                items.append(item)

        randomizations = _share(len(calibration_flips), job, jobs)
        flips = calibration_flips[randomizations]
        if len(flips):
            start = len(bases) * size
            item = Item(
                ItemRole.CALIBRATION,
                job,
                runs=slice(start, start + len(flips)),
                letters="",
                rows=randomizations,
                twirls=flips[:, :0, None, None],  # the calibration has no layers
                flips=flips,
                is_check=np.zeros(len(flips), bool),
                check_gates=check_gates[0, :0],
            )
            items.append(item)
    return tuple(items)


def _share(count: int, job: int, jobs: int) -> slice:
    """Return one job's part of `count` things, which are shared as evenly as can be."""
    return slice(-(-count * job // jobs), -(-count * (job + 1) // jobs))


def _spread_checks(checks: int, instances: int) -> Booleans:
    """Return which runs are checks: the middle ones of equal stretches. Files rely on this order."""
    is_check = np.zeros(checks + instances, dtype=bool)
    is_check[(2 * np.arange(checks) + 1) * len(is_check) // max(2 * checks, 1)] = True
    return is_check


def _interleaved(instance_rows: Bytes, check_rows: Bytes, is_check: Booleans) -> Bytes:
    """Return one table [run, …] with the instances' rows and the checks' rows in their places."""
    if not len(check_rows):
        return instance_rows
    table = np.empty((len(is_check), *instance_rows.shape[1:]), instance_rows.dtype)
    table[~is_check] = instance_rows
    table[is_check] = check_rows
    return table
