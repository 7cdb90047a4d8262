"""Tags the circuits of a batch's jobs, and sorts the results that come back by those tags.

A *run* is one circuit with its shots. A circuit's *tag* stands in its metadata, and names its batch, its job
and its first run in that job. Results arrive as *chunks* of consecutive runs. Chunks that have lost their
tags are assigned by their order.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from numbers import Real
from typing import NamedTuple

from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from cv4q.arrays import Floats
from cv4q.quantum.shots.bits import pack
from cv4q.quantum.shots.result_chunks import FLIPS, REGISTER, Registers, ResultChunk, Selection, entry
from cv4q.quantum.shots.tags import KEY
from cv4q.store.job_shots import MAX_BITS, JobShots
from cv4q.store.storable import StorableBatch

# A circuit that measures into the register `REGISTER`, its angles [run, parameter], and each run's shots.
Pub = tuple[QuantumCircuit, Floats, int]
# For post-selection: a function from one chunk's registers to the shots to keep, [run, shot]; or a list of
# such masks, one for each chunk.
Keep = Callable[[Registers], ArrayLike] | Sequence[ArrayLike] | None

# All runs are stored at the length of the longest. Past so many shots, at most this share may be padding.
_MANY_SHOTS = 2**26
_MOST_PADDING = 0.95


class _ChunkStart(NamedTuple):
    job: int
    run: int


def tag_pubs(pubs: Sequence[Pub], batch_data: StorableBatch, job: int) -> None:
    """Write a tag into the circuit of each of a job's PUBs. No two PUBs may share a circuit object."""
    first_run = 0
    for circuit, angles, _ in pubs:
        circuit.metadata = {KEY: {"batch": batch_data.identity_of(job), "job": job, "run": first_run}}
        first_run += len(angles)


def bound_circuits(pubs: Sequence[Pub]) -> list[QuantumCircuit]:
    """Return each run of a job's tagged PUBs as a circuit without parameters, which has its own tag."""
    circuits: list[QuantumCircuit] = []
    for template, angles, _ in pubs:
        for row in angles:
            circuit = template.assign_parameters(row)
            circuit.metadata = {KEY: {**template.metadata[KEY], "run": len(circuits)}}
            circuits.append(circuit)
    return circuits


def shots_by_job(
    batch_data: StorableBatch, chunks: Sequence[ResultChunk], job: int | None, keep: Keep
) -> dict[int, JobShots]:
    """Return the shots of each job that these chunks hold. Every job must be whole.

    Chunks with tags may come in any order, and among other batches'. Chunks without tags must be in the
    order of the runs of `job`, or of the whole batch if that is None.
    """
    chunks, keep = _without_other_batches(batch_data, chunks, keep)
    is_tagged = _all_or_none([chunk.tag is not None for chunk in chunks], "name their job")
    # IBM's Executor draws its own twirls, and returns their flips.
    is_from_executor = _all_or_none([chunk.has_flips for chunk in chunks], f"have {FLIPS}{REGISTER}")
    starts = [_start_from_tag(batch_data, chunk.tag, job) for chunk in chunks] if is_tagged else []
    _check_size(batch_data, chunks)
    parts = _shots_of_chunks(chunks, len(batch_data.measured), keep)

    if is_tagged:
        results = _assign_by_tags(batch_data, starts, parts)
    elif job is None and is_from_executor:
        raise ValueError(
            "Without their passthrough_data, nothing shows that these results are this batch's. Give the "
            "whole of job.result(), or vouch for them with job=."
        )
    else:
        results = _assign_by_order(batch_data, JobShots.joined(parts), job)
    if is_from_executor:
        return results
    return {number: replace(shots, flips=batch_data.flips(number)) for number, shots in results.items()}


def _identities(batch_data: StorableBatch) -> set[str]:
    """Return all identities with which the batch's jobs are tagged."""
    return {batch_data.identity_of(job) for job in range(batch_data.job_count)}


def _without_other_batches(
    batch_data: StorableBatch, chunks: Sequence[ResultChunk], keep: Keep
) -> tuple[Sequence[ResultChunk], Keep]:
    """Drop the chunks that are tagged for other batches, unless none is tagged for this one.

    A list of masks may have one for each chunk that was given, or for each that is left.
    """
    identities = _identities(batch_data)
    owners = [entry(chunk.tag, "batch") for chunk in chunks]
    is_ours = [isinstance(owner, str) and owner in identities for owner in owners]
    if not any(is_ours):
        return chunks, keep
    is_taken = [ours or owner is None for ours, owner in zip(is_ours, owners, strict=True)]
    if keep is not None and not callable(keep) and len(keep) == len(chunks):
        keep = list(compress(keep, is_taken))
    return list(compress(chunks, is_taken)), keep


def _all_or_none(answers: Sequence[bool], predicate: str) -> bool:
    """Return the answer on which all chunks agree, and refuse a mixture."""
    if any(answers) and not all(answers):
        raise ValueError(f"Some of the results {predicate} and some do not. Add each kind on its own.")
    return all(answers)


def _start_from_tag(batch_data: StorableBatch, tag: object, job: int | None) -> _ChunkStart:
    """Return the job and the first run that a chunk's tag names. `job` is the one that the user named."""
    owner = entry(tag, "batch")
    tagged_job, run = entry(tag, "job"), entry(tag, "run")
    jobs = range(batch_data.job_count)
    if isinstance(tagged_job, Real) and tagged_job in jobs and isinstance(run, Real):
        start = _ChunkStart(int(float(tagged_job)), int(float(run)))
        if batch_data.identity_of(start.job) == owner:
            if job is not None and job != start.job:
                raise ValueError(f"These results are of job {tagged_job}, not of job {job}.")
            return start
    if isinstance(owner, str) and owner in _identities(batch_data):
        raise ValueError(f"The results' tag is damaged: {tag!r:.200}.")
    whose = f"the batch {owner!s:.8}" if owner else "no batch"
    raise batch_data.mismatch_error(
        f"These results are of {whose}, but this is the batch {batch_data.identity:.8}. Load the batch that "
        "was saved when the job was sent, with all the rounds that it had then."
    )


def _check_size(batch_data: StorableBatch, chunks: Sequence[ResultChunk]) -> None:
    """Refuse results that would not fit in memory once counts are single shots and short runs are padded."""
    width = len(batch_data.measured)
    sizes = [chunk.size(width) for chunk in chunks]
    shots_per_run = [shots for _, shots in sizes]
    most_shots = max(shots_per_run)
    given_runs = sum(runs for runs, _ in sizes)
    given_shots = sum(runs * shots for runs, shots in sizes)
    padded_shots = given_runs * most_shots
    all_runs = max(given_runs, sum(batch_data.runs(job) for job in range(batch_data.job_count)))

    is_too_large = all_runs * most_shots * max(width, 8) > 2 * MAX_BITS
    is_mostly_padding = padded_shots > _MANY_SHOTS and given_shots < (1 - _MOST_PADDING) * padded_shots
    if is_too_large or is_mostly_padding:
        longest = chunks[shots_per_run.index(most_shots)]
        raise ValueError(
            f"{longest.where} has {most_shots:,} shots of one circuit, too many for a batch that stores all "
            f"its {all_runs:,} circuits at the length of the longest. It asked for {batch_data.shots:,} of "
            "each."
        )


def _shots_of_chunks(chunks: Sequence[ResultChunk], width: int, keep: Keep) -> list[JobShots]:
    """Return each chunk's shots. Their flips are those that came back with them, and otherwise zero."""
    if keep is not None and not callable(keep) and len(keep) != len(chunks):
        raise ValueError(f"keep has {len(keep)} masks, but the results have {len(chunks)} items.")
    parts = []
    for number, chunk in enumerate(chunks):
        _check_width(chunk, width)
        single_shots = chunk.as_single_shots(width)
        bits, flips = single_shots.measured_bits(width)
        selection: Selection | None = keep if keep is None or callable(keep) else keep[number]
        parts.append(
            JobShots(pack(bits), pack(flips[:, 0]), single_shots.kept_shots(selection, bits.shape[:2]))
        )
    return parts


def _check_width(chunk: ResultChunk, width: int) -> None:
    if chunk.outcomes is not None:  # integers have no width of their own
        return
    bits, _ = chunk.measured_bits(width)
    if bits.shape[2] != width:
        raise ValueError(
            f"{chunk.where} has {bits.shape[2]} bits, but the batch measures {width} qubits."
            + chunk.register_hint(width)
        )


def _assign_by_tags(
    batch_data: StorableBatch, starts: Sequence[_ChunkStart], parts: Sequence[JobShots]
) -> dict[int, JobShots]:
    by_job: Mapping[int, list[tuple[int, JobShots]]] = defaultdict(list)
    for start, part in zip(starts, parts, strict=True):
        by_job[start.job].append((start.run, part))
    results = {}
    for job, placed_parts in by_job.items():
        placed_parts.sort(key=lambda placed: placed[0])
        next_run = 0
        for first_run, part in placed_parts:
            _check_no_gap(job, first_run, next_run)
            next_run += len(part.bits)
        _check_no_gap(job, batch_data.runs(job), next_run)
        results[job] = JobShots.joined([part for _, part in placed_parts])
    return results


def _check_no_gap(job: int, start: int, previous_end: int) -> None:
    """Refuse a job's results unless a chunk, or the job's end, comes just where the previous chunk ends."""
    if start == previous_end:
        return
    if start > previous_end:
        problem = f"lack circuit {previous_end}"
    else:
        problem = f"have circuit {start} twice, or too many"
    raise ValueError(f"The results of job {job} {problem}. Give each job whole, and once.")


def _assign_by_order(batch_data: StorableBatch, shots: JobShots, job: int | None) -> dict[int, JobShots]:
    jobs = range(batch_data.job_count) if job is None else [job]
    expected_runs = sum(batch_data.runs(number) for number in jobs)
    if len(shots.bits) != expected_runs:
        whole = "the batch" if job is None else f"job {job}"
        message = f"There are results of {len(shots.bits):,} circuits, but {whole} has {expected_runs:,}."
        if len(jobs) > 1:
            message += " For the results of one job, say which with job=."
        raise batch_data.mismatch_error(message)
    results, start = {}, 0
    for number in jobs:
        end = start + batch_data.runs(number)
        results[number] = shots.part(slice(start, end))
        start = end
    return results
