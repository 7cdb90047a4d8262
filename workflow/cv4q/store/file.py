"""Reads and saves the NetCDF file of any kind of batch. Saving merges, so it never drops a measured shot.

This module writes the batch's ledger: its shots, and the attempts to send its jobs. The batch's
`BatchFormat` supplies the rest. docs/formats.md describes the variables.
"""

import glob
import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Generic, NamedTuple
from urllib.parse import quote, unquote

import numpy as np
from filelock import FileLock, Timeout

from cv4q.arrays import Bytes
from cv4q.files.migrations import upgraded
from cv4q.files.netcdf import Variables, read_with_format, write_netcdf
from cv4q.opening import FilePath
from cv4q.store.job_shots import JobShots
from cv4q.store.ledger import Delivery, Ledger, Submission
from cv4q.store.storable import Data, StorableBatch

_LOCK_SECONDS = 120

LedgerChange = Callable[[Ledger], Ledger]


class FileContent(NamedTuple):
    """What a batch's file holds, in the current format."""

    path: FilePath
    variables: Mapping[str, np.ndarray]
    settings: Mapping[str, Any]

    def byte_array(self, name: str, *shape: int) -> Bytes:
        """Return a variable, which must be bytes of this shape."""
        array = np.asarray(self.variables[name])
        if array.shape != shape or array.dtype != np.uint8:
            raise ValueError(f"{self.path} was edited: {name} should be bytes of shape {shape}.")
        return array

    def packed_bits(self, name: str, *shape: int) -> Bytes:
        """Return a variable whose last axis packs eight bits to a byte. `shape` ends with those bits."""
        *leading, bits = shape
        return self.byte_array(name, *leading, -(-bits // 8))


@dataclass(frozen=True)
class BatchFormat(Generic[Data]):
    """How one kind of batch is written to its file and read back, apart from its ledger."""

    # The file's `cv4q_kind`. It is short and ends with "batch", so that no other writer replaces the file.
    kind: str
    encode: Callable[[Data], tuple[Variables, Mapping[str, object]]]  # gives the variables and the settings
    decode: Callable[[FileContent], Data]


def read_file(path: FilePath, file_format: BatchFormat[Data]) -> Data:
    """Return the batch in a file of any release, with its ledger."""
    try:
        variables, settings, version = read_with_format(path, file_format.kind)
        if settings.pop("checksum") != _checksum(settings):
            raise ValueError(f"{path} is damaged or was edited: its settings do not match their checksum.")
        content = FileContent(path, *upgraded(file_format.kind, version, variables, settings))
        batch_data = file_format.decode(content)
        return batch_data.with_ledger(_decode_ledger(content, batch_data))
    except (KeyError, IndexError, TypeError, UnicodeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged or was edited ({error!r}).") from None


def save_file(
    path: FilePath, file_format: BatchFormat[Data], batch_data: Data, change: LedgerChange | None = None
) -> Data:
    """Merge a batch into its file, and return it with all the jobs, shots and submissions that were there.

    Any other file is left alone, even another batch without results, whose jobs may be waiting in a queue.
    `change` is applied to the merged ledger, while no other process can save.
    """
    with _locked(path):
        stored, merged = merged_with_file(path, file_format, batch_data)
        if change:
            merged = merged.with_ledger(change(merged.ledger))
        if stored is None or not merged.has_same_content(stored):
            _write(path, file_format, merged)
        elif stored.ledger != merged.ledger:
            _write(path, file_format, stored.with_ledger(merged.ledger))
    return merged


def merged_with_file(
    path: FilePath, file_format: BatchFormat[Data], batch_data: Data
) -> tuple[Data | None, Data]:
    """Return the batch in the file, or None, and the given batch merged with it. Nothing is written."""
    if not (Path(path).is_file() and Path(path).stat().st_size):
        return None, batch_data
    try:
        stored = read_file(path, file_format)
        return stored, merged_copies(stored, batch_data)
    except ValueError as error:
        raise ValueError(
            f"{path} was not overwritten. {error} For a new experiment, save under another name."
        ) from None


def merged_copies(stored: Data, batch_data: Data) -> Data:
    """Return `batch_data` with the jobs, shots and submissions of a stored copy of the same batch."""
    if stored.identity != batch_data.identity:
        raise batch_data.mismatch_error("It holds another batch.")
    reconciled = batch_data.reconciled_with(stored)
    return reconciled.with_ledger(stored.ledger.merged(batch_data.ledger))


def mark_beside_file(path: Path, submission: Submission) -> None:
    """Keep a job's id, or that it was withdrawn, in the name of an empty file. A full disk takes that too."""
    outcome = "withdrawn" if submission.is_withdrawn else f"id={quote(submission.job_id, safe='')}"
    path.with_name(f".{path.name}.{submission.token}.{outcome}").touch()


def _completed_from_marks(submission: Submission, path: Path) -> Submission:
    """Return the submission with what `mark_beside_file` has kept about it."""
    if submission.job_id or submission.is_withdrawn:
        return submission
    prefix = f".{path.name}.{submission.token}."
    for mark in path.parent.glob(f"{glob.escape(prefix)}*"):
        outcome, _, job_id = mark.name.removeprefix(prefix).partition("=")
        submission = replace(submission, job_id=unquote(job_id), is_withdrawn=outcome == "withdrawn")
    return submission


@contextmanager
def _locked(path: FilePath) -> Iterator[None]:
    """Keep other processes from saving to this path, whether or not its file exists yet."""
    target = Path(os.path.realpath(path))
    if not os.access(target.parent, os.W_OK):
        yield  # a folder that is missing or read-only takes no lock, and any write to it fails by itself
        return
    lock = target.with_name(f".{target.name}.lock")
    try:
        with FileLock(lock, timeout=_LOCK_SECONDS):
            yield
    except Timeout:
        raise ValueError(
            f"{target} was not saved, since another process has held {lock} for {_LOCK_SECONDS} "
            "seconds. Save again, or under another name."
        ) from None


def _checksum(settings: Mapping[str, object]) -> str:
    """Return a digest of the settings. HDF5 guards each variable by a checksum, but no long attribute."""
    as_read_back = json.loads(json.dumps(settings))
    return hashlib.sha256(json.dumps(as_read_back, sort_keys=True).encode()).hexdigest()


def _write(path: FilePath, file_format: BatchFormat[Data], batch_data: Data) -> None:
    own_variables, own_settings = file_format.encode(batch_data)
    ledger = batch_data.ledger
    settings = {
        **own_settings,
        "deliveries": [{"job": delivery.job, "moves": delivery.moves} for delivery in ledger.deliveries],
        "submissions": [asdict(submission) for submission in ledger.submissions],
    }
    settings["checksum"] = _checksum(settings)
    variables = {**own_variables, **_encode_all_shots(batch_data)}
    write_netcdf(path, file_format.kind, variables, settings, over_batch=True)


def _encode_all_shots(batch_data: StorableBatch) -> Variables:
    """Return the shots in use as one table, job after job, and a table for each result that is set aside."""
    results = batch_data.results
    shots_per_run = np.zeros(batch_data.job_count, np.int64)
    for job, shots in results.items():
        shots_per_run[job] = shots.kept.shape[1]
    variables: dict[str, tuple[str, np.ndarray]] = {"job_shots": ("job", shots_per_run)}
    if results:
        variables |= _encode_shots("", JobShots.joined([results[job] for job in sorted(results)]))
    for number, delivery in enumerate(batch_data.ledger.deliveries):
        if delivery.is_aside:
            variables |= _encode_shots(f"aside{number}_", delivery.shots)
    return variables


def _encode_shots(prefix: str, shots: JobShots) -> dict[str, tuple[str, np.ndarray]]:
    return {
        f"{prefix}outcome": (f"{prefix}run {prefix}shot byte", shots.bits),
        f"{prefix}outcome_flip": (f"{prefix}run byte", shots.flips),
        f"{prefix}kept": (f"{prefix}run {prefix}shot", shots.kept.view(np.uint8)),
    }


def _decode_ledger(content: FileContent, batch_data: StorableBatch) -> Ledger:
    results = _decode_results(content, batch_data)
    deliveries = []
    for number, entry in enumerate(content.settings["deliveries"]):
        job, moves = entry["job"], entry["moves"]
        is_aside = moves % 2 == 1
        if is_aside:
            prefix = f"aside{number}_"
            length = content.variables[f"{prefix}kept"].shape[-1]
            shots = _decode_shots(content, prefix, batch_data.runs(job), length, len(batch_data.measured))
        else:
            shots = results[job]
        deliveries.append(Delivery(job, shots, moves))
    submissions = [
        _completed_from_marks(Submission(**entry), Path(content.path))
        for entry in content.settings["submissions"]
    ]
    return Ledger(tuple(deliveries), tuple(submissions))


def _decode_results(content: FileContent, batch_data: StorableBatch) -> dict[int, JobShots]:
    """Return the shots in use, by job."""
    shots_per_run = content.variables["job_shots"].tolist()
    if len(shots_per_run) != batch_data.job_count:
        raise ValueError(f"{content.path} was edited: job_shots should have an entry for each job.")
    runs_per_job = {job: batch_data.runs(job) for job, shots in enumerate(shots_per_run) if shots}
    if not runs_per_job:
        return {}
    all_runs = sum(runs_per_job.values())
    table = _decode_shots(content, "", all_runs, max(shots_per_run), len(batch_data.measured))
    results, start = {}, 0
    for job, runs in runs_per_job.items():
        results[job] = table.part(slice(start, start + runs), shots_per_run[job])
        start += runs
    return results


def _decode_shots(content: FileContent, prefix: str, runs: int, shots: int, width: int) -> JobShots:
    return JobShots(
        content.packed_bits(f"{prefix}outcome", runs, shots, width),
        content.packed_bits(f"{prefix}outcome_flip", runs, width),
        content.byte_array(f"{prefix}kept", runs, shots) != 0,
    )
