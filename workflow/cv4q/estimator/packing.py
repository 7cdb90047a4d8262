"""Packs the jobs of several batches into few jobs of the sampler."""

import math
from collections.abc import Iterable

import numpy as np

from cv4q.arrays import Floats
from cv4q.batch.batch_data import BatchData
from cv4q.batch.limits import job_load
from cv4q.batch.saved_batch import BatchJob

_ROOM = 0.999  # of a job, since a batch's runs do not divide evenly


def fewest_jobs(loads: Iterable[Floats]) -> int:
    """If each batch is split into so many, each job can take an equal share of all of them."""
    total = float(np.max(sum(loads, np.zeros(1))))
    return 1 if total <= 1 else math.ceil(total / _ROOM)


def packed(parts: list[BatchJob]) -> list[list[BatchJob]]:
    """Each goes to the emptiest group that has room. IBM wants the same shots for all PUBs of a job."""
    loads = {part: _load(part.batch.batch_data, part.job) for part in parts}
    groups: list[list[BatchJob]] = []
    totals: list[Floats] = []
    for part in parts:
        able = [
            number
            for number, group in enumerate(groups)
            if group[0].batch.batch_data.shots == part.batch.batch_data.shots
            and group[-1].batch is not part.batch
            and (totals[number] + loads[part]).max() <= 1
        ]
        if not able:
            able, groups, totals = [len(groups)], [*groups, []], [*totals, 0 * loads[part]]
        number = min(able, key=lambda number: totals[number].max())
        groups[number].append(part)
        totals[number] = totals[number] + loads[part]
    return groups


def _load(batch_data: BatchData, job: int) -> Floats:
    sizes = (
        len(batch_data.measured),
        batch_data.runs(job),
        batch_data.shots,
        batch_data.job_limits.shot_seconds,
    )
    return job_load(batch_data.noisy_circuit.circuit, *sizes)
