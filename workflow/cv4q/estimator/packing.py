"""Packs the jobs of several batches into few of the sampler's.

A *load* is the share that some circuits take of each limit of a sampler's job: its shots, its circuits, its
instructions, its time and its angles.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Floats
from cv4q.batch.limits import StatedLimits
from cv4q.store.saved_batch import BatchJob

_USABLE_SHARE = 0.999  # of a job, since a batch's circuits do not divide evenly among jobs


@dataclass
class _Group:
    """Jobs of several batches that will be sent as one job of the sampler."""

    jobs: list[BatchJob]
    load: Floats  # [limit]

    def has_room_for(self, batch_job: BatchJob, load: Floats) -> bool:
        # IBM wants the same shots for all PUBs of a job.
        has_same_shots = self.jobs[0].batch.batch_data.shots == batch_job.batch.batch_data.shots
        has_that_batch = self.jobs[-1].batch is batch_job.batch
        return has_same_shots and not has_that_batch and (self.load + load).max() <= 1


def pack_jobs(limits: StatedLimits, jobs: list[BatchJob]) -> list[list[BatchJob]]:
    """Sort batches' jobs, which come batch by batch, into groups. Each joins the emptiest that has room."""
    groups: list[_Group] = []
    for batch_job in jobs:
        batch_data = batch_job.batch.batch_data
        load = batch_data.runs(batch_job.job) * batch_data.load_of_a_run(limits)
        with_room = [group for group in groups if group.has_room_for(batch_job, load)]
        if with_room:
            emptiest = min(with_room, key=lambda group: group.load.max())
            emptiest.jobs.append(batch_job)
            emptiest.load = emptiest.load + load
        else:
            groups.append(_Group([batch_job], load))
    return [group.jobs for group in groups]


def fewest_jobs(loads: Iterable[Floats]) -> int:
    """Return how many jobs of the sampler hold these batches, if each takes an equal share of every batch."""
    total = float(np.max(sum(loads, np.zeros(1))))
    return 1 if total <= 1 else math.ceil(min(total, 1e100) / _USABLE_SHARE)
