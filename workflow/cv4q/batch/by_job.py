"""Checks what a batch's jobs returned, and sorts it by job."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cv4q.batch.job_shots import JobShots, joined, pack, unpack
from cv4q.batch.record import MAX_BITS, REGISTER, Record
from cv4q.quantum.shots.result_objects import counted_bits, unpacked
from cv4q.quantum.shots.tags import KEY

# From one item's registers, each booleans [run, shot, bit], to the shots to keep [run, shot]; or those masks.
Keep = Callable[[Mapping[str, np.ndarray]], Any] | Sequence[Any] | None

_FLIPS = f"measurement_flips.{REGISTER}"
_FORMS = (
    "Give what job.result() returned, a list of counts with one for each circuit, the path of a file with "
    "either, or a list of such pieces."
)
_FEWEST_TO_JUDGE, _LEAST_FIDELITY = 32, 0.5  # shots of the calibration


class Piece(NamedTuple):
    """Consecutive runs."""

    registers: Mapping[str, np.ndarray]  # each [run, shot, bit]
    tag: Any = None  # the batch, the job and the first run, if they came back


def pieces(result: Any, read_file: Callable[[Any], Any]) -> Iterator[Piece]:
    """`read_file` gives any of the other forms for a path."""
    if isinstance(result, Piece):
        yield result
    elif isinstance(result, str) or hasattr(result, "__fspath__"):
        content = read_file(result)
        try:
            yield from pieces(content, read_file)
        except ValueError as error:
            raise ValueError(f"{result}: {error}") from None
    elif hasattr(result, "passthrough_data"):
        yield from executed(result, result.passthrough_data)
    elif hasattr(result, "join_data"):  # a sampler's, for one PUB
        registers = {name: unpacked(own) for name, own in result.data.items() if hasattr(own, "num_bits")}
        yield sampled(registers, result.metadata)
    elif hasattr(result, "get_counts") and hasattr(result, "results"):  # of `backend.run`
        for number, own in enumerate(result.results):
            tag = _entry(own.header, "metadata", KEY)
            yield Piece(_counted(result.get_counts(number), f"circuit {number}"), tag)
    elif hasattr(result, "num_bits"):
        yield sampled({REGISTER: unpacked(result)}, None)
    elif isinstance(result, Mapping) and REGISTER in result:
        yield Piece(result)
    elif isinstance(result, np.ndarray):
        yield Piece({REGISTER: result})
    elif hasattr(result, "__iter__") and not isinstance(result, Mapping | bytes):
        for number, own in enumerate(result):
            if isinstance(own, Mapping) and REGISTER not in own:
                yield Piece(_counted(own, f"circuit {number}"))
            else:
                yield from pieces(own, read_file)
    else:
        raise ValueError(f"A {type(result).__name__} holds no batch's results. {_FORMS}")


def executed(items: Iterable[Mapping[str, np.ndarray]], passthrough_data: Any) -> Iterator[Piece]:
    """The Executor's result."""
    tag, run = _entry(passthrough_data, KEY), 0
    for item in items:
        yield Piece(item, {**tag, "run": run} if isinstance(tag, Mapping) else None)
        run += len(np.atleast_1d(item.get(REGISTER, ())))


def sampled(registers: Mapping[str, np.ndarray], metadata: Any) -> Piece:
    """One PUB's result. A circuit without parameters has no axis [run]."""
    shaped = {name: bits[None] if bits.ndim == 2 else bits for name, bits in registers.items()}
    return Piece(shaped, _entry(metadata, "circuit_metadata", KEY))


def by_job(record: Record, found: Sequence[Piece], job: int | None, keep: Keep) -> dict[int, JobShots]:
    """Pieces with tags may come in any order. The others must be in the order of the circuits."""
    if not found:
        raise ValueError(f"The results are empty. {_FORMS}")
    tagged = [piece.tag is not None for piece in found]
    if any(tagged) and not all(tagged):
        raise ValueError("Some of the results name their job and some do not. Add each kind on its own.")
    for piece in found if all(tagged) else ():
        _check_tag(record, piece.tag, job)
    if keep is not None and not callable(keep) and len(keep) != len(found):
        raise ValueError(f"keep has {len(keep)} masks, but the results have {len(found)} items.")
    if sum(np.size(piece.registers.get(REGISTER, ())) for piece in found) > 2 * MAX_BITS:
        raise ValueError(f"The results have more than {2 * MAX_BITS:,} bits, the limit.")
    parts = [_measured(record, piece, number, keep) for number, piece in enumerate(found)]
    by_executor = [_FLIPS in piece.registers for piece in found]
    if any(by_executor) and not all(by_executor):
        raise ValueError(f"Some of the results have {_FLIPS} and some do not. Add each kind on its own.")

    if all(tagged):
        results = _by_tags(record, [piece.tag for piece in found], parts)
    elif job is None and any(by_executor):
        raise ValueError(
            "Without their passthrough_data, nothing shows that these results are this batch's. Give the "
            "whole of job.result(), or vouch for them with job=."
        )
    else:
        results = _in_order(record, joined(parts), job)
    if any(by_executor):
        return results
    for number, own in results.items():
        flips = np.concatenate([record.own_flips(item) for item in record.items(number)])
        results[number] = JobShots(own.bits, flips, own.kept)
        if not all(tagged):
            _check_calibration(record, number, results[number])
    return results


def _entry(found: Any, *keys: str) -> Any:
    for key in keys:
        found = found.get(key) if isinstance(found, Mapping) else None
    return found


def _counted(counts: Mapping[Any, Any], where: str) -> dict[str, np.ndarray]:
    """Shots in the order of their bit strings, so that equal counts give equal results."""
    for key, count in counts.items():
        if isinstance(count, bool) or not isinstance(count, Real) or count < 0 or count % 1 != 0:
            raise ValueError(
                f"The counts of {where} have {count!r:.40} for {key!r:.200}, which is no number of shots. "
                "Give counts as they were measured, without probabilities or mitigation."
            )
    if (total := sum(counts.values())) * max((len(str(key)) for key in counts), default=0) > MAX_BITS // 16:
        raise ValueError(f"The counts of {where} have {total:,} shots, too many for one circuit.")
    (bits,), weights = counted_bits(dict(sorted(counts.items(), key=lambda pair: str(pair[0]))), where)
    return {REGISTER: np.repeat(bits, weights.astype(int), axis=0)[None]}


def _check_tag(record: Record, tag: Any, job: int | None) -> None:
    if (other := _entry(tag, "batch")) != record.identity:
        whose = f"the batch {other!s:.8}" if other else "no batch"
        raise ValueError(
            f"These results are of {whose}, but this is the batch {record.identity:.8}. Load the batch that "
            "was saved when the job was sent."
        )
    if tag.get("job") not in range(record.jobs) or not isinstance(tag.get("run"), Real):
        raise ValueError(f"The results' tag is damaged: {tag!r:.200}.")
    if job not in (None, tag["job"]):
        raise ValueError(f"These results are of job {tag['job']}, not of job {job}.")


def _measured(record: Record, piece: Piece, number: int, keep: Keep) -> JobShots:
    def booleans(values: Any, name: str, shape: tuple[Any, ...]) -> np.ndarray:
        array = np.asarray(values)
        sizes = zip(array.shape, shape, strict=False)
        if array.ndim != len(shape) or not all(a == b or (a and isinstance(b, str)) for a, b in sizes):
            wanted = ", ".join(map(str, shape))
            raise ValueError(f"Result {number}: {name} have the shape {array.shape}, not ({wanted}).")
        if array.dtype != bool and not np.isin(array, (0, 1)).all():
            raise ValueError(f"Result {number}: {name} must be booleans, or 0 and 1.")
        return array.astype(bool, copy=False)

    registers, width = piece.registers, len(record.measured)
    if REGISTER not in registers:
        raise ValueError(f"Result {number} has no register {REGISTER!r}, only {list(registers)}.")
    bits = booleans(registers[REGISTER], "the bits", ("runs", "shots", width))
    flips, kept = np.zeros((len(bits), width), bool), np.ones(bits.shape[:2], bool)
    if _FLIPS in registers:
        flips = booleans(registers[_FLIPS], "the flips", (len(bits), 1, width))[:, 0]
    if keep is not None:
        kept = booleans(keep(registers) if callable(keep) else keep[number], "the shots to keep", kept.shape)
    return JobShots(pack(bits), pack(flips), kept)


def _by_tags(record: Record, tags: Sequence[Any], parts: Sequence[JobShots]) -> dict[int, JobShots]:
    jobs: dict[int, list[tuple[int, JobShots]]] = defaultdict(list)
    for tag, part in zip(tags, parts, strict=True):
        jobs[int(tag["job"])].append((int(tag["run"]), part))
    for job, own in jobs.items():
        own.sort(key=lambda pair: pair[0])
        end = 0
        for start, size in (*((start, len(part.bits)) for start, part in own), (record.runs(job), 0)):
            if start != end:
                problem = f"lack circuit {end}" if start > end else f"have circuit {start} twice, or too many"
                raise ValueError(f"The results of job {job} {problem}. Give each job whole, and once.")
            end += size
    return {job: joined([part for _, part in own]) for job, own in jobs.items()}


def _in_order(record: Record, runs: JobShots, job: int | None) -> dict[int, JobShots]:
    sizes = {own: record.runs(own) for own in (range(record.jobs) if job is None else [job])}
    if len(runs.bits) != sum(sizes.values()):
        raise ValueError(
            f"There are results of {len(runs.bits):,} circuits, but "
            f"{'the batch' if job is None else f'job {job}'} has {sum(sizes.values()):,}."
            + " For the results of one job, say which with job=."
            * (len(sizes) > 1)
        )
    ends = np.cumsum(list(sizes.values())).tolist()
    return {own: runs.part(slice(end - sizes[own], end)) for own, end in zip(sizes, ends, strict=True)}


def _check_calibration(record: Record, job: int, measured: JobShots) -> None:
    """The calibration reads the flips, which are random and so mark the job and the bits' order."""
    item = record.items(job)[-1]
    own = measured.part(item.runs)
    if item.basis is not None or own.kept.sum() < _FEWEST_TO_JUDGE:
        return

    def fits(bits: np.ndarray) -> bool:
        wrong = (bits ^ unpack(own.flips, bits.shape[-1])[:, None])[own.kept].mean(axis=0)
        return bool(np.mean(1 - 2 * wrong >= _LEAST_FIDELITY) >= 0.5)

    if not fits(bits := unpack(own.bits, len(record.measured))):
        cause = (
            "Their bits are reversed: a bit string must end with bit 0, as in Qiskit."
            if fits(bits[..., ::-1])
            else "They are of another batch or job, or out of order."
        )
        raise ValueError(f"The results' calibration circuits did not read what job {job} prepared. {cause}")
