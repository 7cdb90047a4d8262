"""Checks the form and the tags of what a batch's jobs returned, and sorts it by job."""

import operator
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from cv4q.batch.batch_data import MAX_BITS, NO_CHECKS_HINT, BatchData
from cv4q.batch.job_shots import JobShots, joined
from cv4q.quantum.shots.bits import pack
from cv4q.quantum.shots.result_chunks import FLIPS, REGISTER, Registers, ResultChunk, Selection, entry

# From one item's registers to the shots to keep, [run, shot]; or those masks, one for each item.
Keep = Callable[[Registers], ArrayLike] | Sequence[ArrayLike] | None

# All runs are stored as long as the longest. Past so many shots, at most this share may be such padding.
_MANY_SHOTS, _MOST_PADDING = 2**26, 0.95


def by_job(
    batch_data: BatchData, chunks: Sequence[ResultChunk], job: int | None, keep: Keep
) -> dict[int, JobShots]:
    """Pieces with tags may come in any order, and among other batches'. The rest must be in order."""
    chunks, keep = _own(batch_data, chunks, keep)
    is_tagged = _all_or_none([chunk.tag is not None for chunk in chunks], "name their job")
    by_executor = _all_or_none([chunk.has_flips for chunk in chunks], f"have {FLIPS}{REGISTER}")
    starts = [_tagged_start(batch_data, chunk.tag, job) for chunk in chunks] if is_tagged else []
    _check_size(batch_data, chunks)
    parts = _runs(chunks, len(batch_data.measured), keep)

    if is_tagged:
        results = _by_tags(batch_data, starts, parts)
    elif job is None and by_executor:
        raise ValueError(
            "Without their passthrough_data, nothing shows that these results are this batch's. Give the "
            "whole of job.result(), or vouch for them with job=."
        )
    else:
        results = _in_order(batch_data, joined(parts), job)
    if by_executor:
        return results
    return {number: replace(shots, flips=batch_data.flips(number)) for number, shots in results.items()}


def _own(
    batch_data: BatchData, chunks: Sequence[ResultChunk], keep: Keep
) -> tuple[Sequence[ResultChunk], Keep]:
    """Without those of other batches, if any are this one's. Masks may be given for all, or for these."""
    identities = {round.identity for round in batch_data.rounds}
    batches = [entry(chunk.tag, "batch") for chunk in chunks]
    is_own = [isinstance(batch, str) and batch in identities for batch in batches]
    if not any(is_own):
        return chunks, keep
    is_taken = [own or batch is None for own, batch in zip(is_own, batches, strict=True)]
    if keep is not None and not callable(keep) and len(keep) == len(chunks):
        keep = list(compress(keep, is_taken))
    return list(compress(chunks, is_taken)), keep


def _check_size(batch_data: BatchData, chunks: Sequence[ResultChunk]) -> None:
    """Before counts become single shots, and short runs are filled up."""
    width = len(batch_data.measured)
    runs, shots = zip(*(chunk.size(width) for chunk in chunks), strict=True)
    longest, most = chunks[shots.index(max(shots))], max(shots)
    padded, taken = sum(runs) * most, sum(map(operator.mul, runs, shots))
    all_runs = max(sum(runs), sum(item.size for item in batch_data.items))
    if all_runs * most * max(width, 8) > 2 * MAX_BITS or (
        padded > _MANY_SHOTS and taken < (1 - _MOST_PADDING) * padded
    ):
        raise ValueError(
            f"{longest.where} has {most:,} shots of one circuit, too many for a batch that stores all "
            f"its {all_runs:,} circuits at the length of the longest. It asked for {batch_data.shots:,} of each."
        )


def _all_or_none(answers: Sequence[bool], what: str) -> bool:
    if any(answers) and not all(answers):
        raise ValueError(f"Some of the results {what} and some do not. Add each kind on its own.")
    return all(answers)


def _runs(chunks: Sequence[ResultChunk], width: int, keep: Keep) -> list[JobShots]:
    """With only the flips that came back."""
    if keep is not None and not callable(keep) and len(keep) != len(chunks):
        raise ValueError(f"keep has {len(keep)} masks, but the results have {len(chunks)} items.")
    parts = []
    for number, given in enumerate(chunks):
        if given.outcomes is None and (found := given.measured(width)[0].shape[2]) != width:
            raise ValueError(
                f"{given.where} has {found} bits, but the batch measures {width} qubits."
                + given.register_hint(width)
            )
        chunk = given.as_single_shots(width)
        bits, flips = chunk.measured(width)
        selection: Selection | None = keep if keep is None or callable(keep) else keep[number]
        parts.append(JobShots(pack(bits), pack(flips[:, 0]), chunk.kept(selection, bits.shape[:2])))
    return parts


def _tagged_start(batch_data: BatchData, tag: object, job: int | None) -> tuple[int, int]:
    """The job and the first run that a piece's tag names."""
    if (other := entry(tag, "batch")) not in [round.identity for round in batch_data.rounds]:
        whose = f"the batch {other!s:.8}" if other else "no batch"
        message = (
            f"These results are of {whose}, but this is the batch {batch_data.identity:.8}. Load the batch that "
            "was saved when the job was sent, with all the rounds that it had then."
        )
        raise ValueError(f"{message} {NO_CHECKS_HINT}" if batch_data.checks else message)
    assert isinstance(tag, Mapping)
    is_known = (
        tag.get("job") in range(len(batch_data.jobs)) and batch_data.identity_of(int(tag["job"])) == other
    )
    if not is_known or not isinstance(tag.get("run"), Real):
        raise ValueError(f"The results' tag is damaged: {tag!r:.200}.")
    if job not in (None, tag["job"]):
        raise ValueError(f"These results are of job {tag['job']}, not of job {job}.")
    return int(tag["job"]), int(tag["run"])


def _by_tags(
    batch_data: BatchData, starts: Sequence[tuple[int, int]], parts: Sequence[JobShots]
) -> dict[int, JobShots]:
    jobs: dict[int, list[tuple[int, JobShots]]] = defaultdict(list)
    for (job, run), part in zip(starts, parts, strict=True):
        jobs[job].append((run, part))
    for job, placed in jobs.items():
        placed.sort(key=lambda pair: pair[0])
        end = 0
        for start, size in (*((start, len(part.bits)) for start, part in placed), (batch_data.runs(job), 0)):
            if start != end:
                problem = f"lack circuit {end}" if start > end else f"have circuit {start} twice, or too many"
                raise ValueError(f"The results of job {job} {problem}. Give each job whole, and once.")
            end += size
    return {job: joined([part for _, part in placed]) for job, placed in jobs.items()}


def _in_order(batch_data: BatchData, runs: JobShots, job: int | None) -> dict[int, JobShots]:
    sizes = {
        number: batch_data.runs(number) for number in (range(len(batch_data.jobs)) if job is None else [job])
    }
    if len(runs.bits) != sum(sizes.values()):
        message = (
            f"There are results of {len(runs.bits):,} circuits, but "
            f"{'the batch' if job is None else f'job {job}'} has {sum(sizes.values()):,}."
        )
        if len(sizes) > 1:
            message += " For the results of one job, say which with job=."
        if batch_data.checks:
            message += f" {NO_CHECKS_HINT}"
        raise ValueError(message)
    ends = np.cumsum(list(sizes.values())).tolist()
    return {
        number: runs.part(slice(end - sizes[number], end)) for number, end in zip(sizes, ends, strict=True)
    }
