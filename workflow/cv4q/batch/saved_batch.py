"""Keeps a batch and its file in step while its jobs run, also when the disk is full."""

import atexit
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from cv4q.batch.batch_data import BatchData
from cv4q.batch.file import mark_beside_file, merged_copies, write_batch
from cv4q.batch.ledger import Ledger, Submission
from cv4q.opening import FilePath

# The records that hold more than their files, since a save failed. The next save to that file takes them up,
# from whichever call it comes.
_unsaved: dict[Path, BatchData] = {}


class SavedBatch:
    """A batch while its jobs run. Whatever fails, `batch_data` has all that is known."""

    def __init__(self, batch_data: BatchData, path: FilePath | None) -> None:
        """Without a path, the batch is kept in memory alone."""
        self.batch_data, self.path = batch_data, None if path is None else Path(path).absolute()

    def __str__(self) -> str:
        return str(self.path or f"the batch {self.batch_data.identity:.8}")

    @property
    def is_saved(self) -> bool:
        return self.path not in _unsaved

    @property
    def due(self) -> list["BatchJob"]:
        """The jobs that have still to be sent."""
        return [
            BatchJob(self, job)
            for job in self.batch_data.missing
            if job not in self.batch_data.ledger.awaited
        ]

    def save(self, change: Callable[[Ledger], Ledger] | None = None) -> None:
        """Merge the batch with its file. `change` is applied while no other process can save."""
        if self.path is None:
            self._apply(change)
            return
        unsaved = _unsaved.get(self.path)
        if unsaved and unsaved.identity == self.batch_data.identity and self.path.exists():
            self.batch_data = merged_copies(unsaved, self.batch_data)
        self.batch_data = write_batch(self.path, self.batch_data, change)
        _unsaved.pop(self.path, None)

    def note(self, change: Callable[[Ledger], Ledger]) -> None:
        """Save something that has happened. If that fails, the batch keeps it for a later save."""
        try:
            self.save(change)
        except BaseException:
            self._apply(change)
            if self.path:
                _unsaved[self.path] = self.batch_data
            raise

    def note_submission(self, sent: Submission) -> None:
        """Save a job's id, or that it was withdrawn. Another process must learn that even on a full disk."""
        try:
            self.note(partial(Ledger.with_submission, submission=sent))
        except BaseException as error:
            if self.path:
                mark_beside_file(self.path, sent)
            if not isinstance(error, Exception):
                raise

    def _apply(self, change: Callable[[Ledger], Ledger] | None) -> None:
        if change:
            self.batch_data = replace(self.batch_data, ledger=change(self.batch_data.ledger))


class BatchJob(NamedTuple):
    batch: SavedBatch
    job: int


@atexit.register
def _save_at_exit() -> None:
    for path, batch_data in list(_unsaved.items()):
        with suppress(OSError, ValueError):  # the first failure was raised
            write_batch(path, batch_data)
