"""Decides which stored batch answers each point of one call, and which of a later call."""

import itertools
import threading
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from cv4q.batch.file import read_batch
from cv4q.batch.sampler import UserSampler
from cv4q.batch.saved_batch import SavedBatch
from cv4q.estimator.call_folders import CallFolder, claim_folder
from cv4q.estimator.folder import BatchFolder, short_digest
from cv4q.estimator.points import PubPoint

_counting = threading.Lock()


class Repeats:
    """Counts how often an Estimator was asked for each point, since each time gets an independent batch."""

    def __init__(self) -> None:
        self._taken: dict[str, set[int]] = defaultdict(set)

    def take(self, digest: str) -> int:
        """Return the lowest number that no other call has for this point."""
        with _counting:
            number = next(number for number in itertools.count() if number not in self._taken[digest])
            self._taken[digest].add(number)
        return number

    def mark(self, numbers: Iterable[tuple[str, int]], *, as_taken: bool) -> None:
        with _counting:
            for digest, number in numbers:
                if as_taken:
                    self._taken[digest].add(number)
                else:
                    self._taken[digest].discard(number)


class Call:
    """One call of `Estimator.run`, from its points' files to its result.

    Its batches go into the user's folder, or into one of its own if they are paid for. A local simulator's
    otherwise stay in memory.
    """

    def __init__(
        self,
        points: Sequence[PubPoint],
        sampler: UserSampler,
        users_folder: Path | None,
        repeats: Repeats,
        *,
        with_checks: bool,
    ) -> None:
        self._repeats = repeats
        self._own_folder: CallFolder | None = None
        self.folder: BatchFolder | None = None
        if users_folder:
            self.folder = BatchFolder(users_folder, sampler.identity)
            self.folder.check_adopted()
        elif points and not sampler.is_local:
            question = sorted(point.digest for point in points), with_checks, sampler.identity
            self._own_folder = claim_folder(short_digest(question, 20))
            self.folder = BatchFolder(self._own_folder.path, sampler.identity)
        self.numbers = {point: repeats.take(point.digest) for point in points}
        self.files: dict[PubPoint, Path] = {}
        if self.folder:
            in_this_call = Repeats()  # a call's own folder does not depend on the calls before it
            for point in points:
                number = in_this_call.take(point.digest) if self._own_folder else self.numbers[point]
                self.files[point] = self.folder.batch_file(point, number, with_checks=with_checks)

    @property
    def has_own_folder(self) -> bool:
        return self._own_folder is not None

    def stored_batches(self) -> dict[PubPoint, SavedBatch]:
        """Return the batches that earlier calls saved. A call's own folder keeps only what was paid for."""
        batches = {}
        for point, path in self.files.items():
            if not path.exists():
                continue
            batch_data = read_batch(path)
            if self._own_folder and not batch_data.ledger.is_paid_for:
                path.unlink()  # it is drawn again, since the noise model may have changed
            else:
                batches[point] = SavedBatch(batch_data, path)
        return batches

    def abandon(self) -> None:
        """End a call that gave no job. Asking again then finds whatever it has paid for."""
        self._mark_numbers(as_taken=False)
        if self._own_folder:
            self._own_folder.release()

    def interrupt(self) -> None:
        """Note that the job's `result` failed. Asking again then finds the same batches."""
        self._mark_numbers(as_taken=False)
        if self._own_folder:
            self._own_folder.interrupt()

    def resume(self) -> None:
        """Take the batches back, as the job's `result` is called."""
        self._mark_numbers(as_taken=True)
        if self._own_folder:
            self._own_folder.resume()

    def finish(self) -> None:
        """End a call that gave its result. Only a user's folder lets its batches answer again."""
        if self._own_folder:
            self._own_folder.finish()

    def _mark_numbers(self, *, as_taken: bool) -> None:
        self._repeats.mark(
            ((point.digest, number) for point, number in self.numbers.items()), as_taken=as_taken
        )
