"""Keeps a batch and its file in step while its jobs run, also when the disk is full.

No shot that comes back is lost. Shots that are refused are saved too, but *set aside*, which means unused.
"""

import atexit
import io
import tempfile
import uuid
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, NamedTuple

import numpy as np

from cv4q.files.writing import write_atomically
from cv4q.opening import FilePath
from cv4q.quantum.shots.result_chunks import ResultChunk
from cv4q.store.file import BatchFormat, LedgerChange, mark_beside_file, merged_copies, save_file
from cv4q.store.job_shots import JobShots
from cv4q.store.ledger import Ledger, Submission
from cv4q.store.sampler import UserSampler
from cv4q.store.storable import Data
from cv4q.store.tagging import shots_by_job


class _UnsavedBatch(NamedTuple):
    file_format: BatchFormat[Any]
    batch_data: Any


# The batches that hold more than their files, since a save failed. The next save to such a file takes its
# batch up, from whichever call it comes.
_unsaved: dict[Path, _UnsavedBatch] = {}


class SavedBatch(ABC, Generic[Data]):
    """A batch while its jobs run. Whatever fails, `batch_data` has all that is known.

    Each kind of batch has a subclass, which says what its jobs send to a sampler. Without a path, the batch
    is kept in memory alone.
    """

    file_format: BatchFormat[Data]

    def __init__(self, batch_data: Data, path: FilePath | None) -> None:
        self.batch_data = batch_data
        self.path = None if path is None else Path(path).absolute()

    def __str__(self) -> str:
        return str(self.path or f"the batch {self.batch_data.identity:.8}")

    @abstractmethod
    def program(self, sampler: UserSampler, job: int) -> list[Any]:
        """Return a job's PUBs, tagged by `tag_pubs`. For IBM's Executor, return a list of one program."""

    @abstractmethod
    def shot_seconds(self, sampler: UserSampler) -> float:
        """Return the time that one shot takes on this sampler."""

    def check_runnable(self, sampler: UserSampler) -> None:
        """Refuse a sampler that cannot run the circuits. This is asked before any job is sent."""

    def objection(self, job: int, shots: JobShots) -> str:
        """Return why these shots cannot be the job's, in whole sentences, or nothing if they may be."""
        return ""

    @property
    def is_saved(self) -> bool:
        return self.path not in _unsaved

    @property
    def due(self) -> list["BatchJob"]:
        """The jobs that have still to be sent."""
        awaited = self.batch_data.ledger.awaited
        return [BatchJob(self, job) for job in self.batch_data.missing if job not in awaited]

    def save(self, change: LedgerChange | None = None) -> None:
        """Merge the batch with its file. `change` is applied while no other process can save."""
        if self.path is None:
            if change:
                self._change_in_memory(change)
            return
        unsaved = _unsaved.get(self.path)
        if unsaved and unsaved.batch_data.identity == self.batch_data.identity and self.path.exists():
            self.batch_data = merged_copies(unsaved.batch_data, self.batch_data)
        self.batch_data = save_file(self.path, self.file_format, self.batch_data, change)
        _unsaved.pop(self.path, None)

    def record_submission(self, submission: Submission) -> None:
        """Save a job's id, or that it was withdrawn. Another process must learn that even on a full disk."""
        try:
            self._record(lambda ledger: ledger.with_submission(submission))
        except BaseException as error:
            if self.path:
                mark_beside_file(self.path, submission)
            if not isinstance(error, Exception):  # an interrupt goes on, but a failed save is tried later
                raise

    def record_results(self, submission: Submission, chunks: list[ResultChunk]) -> None:
        """Save this batch's share of the results of a sampler's job, and raise if they cannot be used."""
        job = submission.job
        try:
            shots = shots_by_job(self.batch_data, self._share_of(chunks, submission), job, keep=None)[job]
        except ValueError as error:
            raise ValueError(f"{error} Their bits are kept in {self._rescue(job, chunks)}.") from None
        objection = self.objection(job, shots)
        if objection:
            self._record(lambda ledger: ledger.with_unused(job, shots))
        else:
            self._record(lambda ledger: _with_delivery(ledger, submission, shots))
        if self.batch_data.results.get(job) != shots:
            cause = objection or f"While job {job} ran, it was set aside or got other results."
            raise ValueError(
                f"{cause} The shots are saved but set aside; batch.restore({job}) uses them all the same."
            )

    def _record(self, change: LedgerChange) -> None:
        """Save something that has happened. If that fails, the batch keeps it for a later save."""
        try:
            self.save(change)
        except BaseException:
            self._change_in_memory(change)
            if self.path:
                _unsaved[self.path] = _UnsavedBatch(self.file_format, self.batch_data)
            raise

    def _change_in_memory(self, change: LedgerChange) -> None:
        self.batch_data = self.batch_data.with_ledger(change(self.batch_data.ledger))

    def _share_of(self, chunks: list[ResultChunk], submission: Submission) -> list[ResultChunk]:
        """Return this batch's chunks of a job that several batches shared, if no tags tell them apart.

        There is a chunk for each PUB or circuit that was sent, so their order tells.
        """
        if submission.first_pub is None or any(chunk.tag is not None for chunk in chunks):
            return chunks
        share, runs = [], 0
        for chunk in chunks[submission.first_pub :]:
            if runs >= self.batch_data.runs(submission.job):
                break
            share.append(chunk)
            chunk_runs, _ = chunk.size(len(self.batch_data.measured))
            runs += chunk_runs
        return share or chunks

    def _rescue(self, job: int, chunks: list[ResultChunk]) -> Path:
        """Write bits that fit no job to a file beside the batch's, and return its path."""
        arrays: dict[str, Any] = {}
        for number, chunk in enumerate(chunks):
            by_name = {**chunk.registers, "counts": chunk.weights, "outcomes": chunk.outcomes}
            arrays |= {f"{number}.{name}": array for name, array in by_name.items() if array is not None}
        content = io.BytesIO()
        np.savez_compressed(content, **arrays)
        neighbour = self.path or Path(tempfile.gettempdir(), "cv4q")
        path = neighbour.with_name(f"{neighbour.stem}.job{job}-{uuid.uuid4().hex[:8]}.npz")
        write_atomically(path, content.getvalue())
        return path


class BatchJob(NamedTuple):
    """One job of one batch."""

    batch: SavedBatch[Any]
    job: int


def _with_delivery(ledger: Ledger, submission: Submission, shots: JobShots) -> Ledger:
    """Enter a submission's shots. They are set aside if the job was given up or overtaken while it ran."""
    job = submission.job
    entry = next((known for known in ledger.submissions if known.token == submission.token), None)
    is_withdrawn = entry is not None and entry.is_withdrawn
    # A local simulator's job enters the ledger only now, and yields to one that was sent meanwhile.
    is_overtaken = job in ledger.results or (entry is None and job in ledger.awaited)
    if not is_withdrawn and not is_overtaken:
        return ledger.with_submission(submission).with_results({job: shots})
    return ledger.with_unused(job, shots)


@atexit.register
def _save_at_exit() -> None:
    for path, unsaved in list(_unsaved.items()):
        with suppress(OSError, ValueError):  # the first failure was raised
            save_file(path, unsaved.file_format, unsaved.batch_data)
