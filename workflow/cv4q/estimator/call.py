"""Decides which stored batch answers each point of one call of `Estimator.run`.

A *point* is a PUB's circuit at one set of parameter values, and becomes one batch. Its *digest* names the
question that it asks. Each time that an Estimator is asked for a point, it gets an independent batch.

A paid call is always saved. If the user gave no folder, the call gets one of its own in the user's state
directory.
"""

import copy
import threading
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from cv4q.batch.file import read_batch
from cv4q.batch.running import SavedPECBatch
from cv4q.estimator.folder import BatchFolder
from cv4q.estimator.points import PubPoint
from cv4q.store.call_folders import CallFolder, claim_folder, short_digest
from cv4q.store.sampler import UserSampler

_repeats_lock = threading.Lock()  # it stands outside `Repeats`, so that an Estimator can be pickled


class Repeats:
    """Numbers the times that an Estimator is asked for each point, from 0."""

    def __init__(self) -> None:
        self._taken: dict[str, set[int]] = defaultdict(set)  # by the point's digest

    def take_next(self, digest: str) -> int:
        """Take and return the lowest number that no other call has for this point."""
        with _repeats_lock:
            number = 0
            while number in self._taken[digest]:
                number += 1
            self._taken[digest].add(number)
        return number

    def give_back(self, numbers: dict[PubPoint, int]) -> None:
        with _repeats_lock:
            for point, number in numbers.items():
                self._taken[point.digest].discard(number)

    def take_again(self, numbers: dict[PubPoint, int]) -> None:
        with _repeats_lock:
            for point, number in numbers.items():
                self._taken[point.digest].add(number)


class Call:
    """The files of one call's batches, from the start of the call to its result.

    The batches go into the user's folder, or else into the call's own if they are paid for. A local
    simulator's batches otherwise stay in memory. A call that is only planned leaves no trace.
    """

    def __init__(
        self,
        points: Sequence[PubPoint],
        sampler: UserSampler,
        users_folder: Path | None,
        repeats: Repeats,
        *,
        with_checks: bool,
        method: str,
        is_only_planned: bool = False,
    ) -> None:
        self._repeats = repeats = copy.deepcopy(repeats) if is_only_planned else repeats
        self._own_folder: CallFolder | None = None
        self.folder: BatchFolder | None = None
        if users_folder:
            self.folder = BatchFolder(users_folder, sampler.identity)
            self.folder.check_adopted()
        elif points and not (sampler.is_local or is_only_planned):
            question = sorted(point.digest for point in points), with_checks, sampler.identity
            self._own_folder = claim_folder(short_digest(question, 20))
            self.folder = BatchFolder(self._own_folder.path, sampler.identity)
        # How often the Estimator has been asked for each point before
        self.numbers = {point: repeats.take_next(point.digest) for point in points}
        self.files: dict[PubPoint, Path] = {}
        if self.folder:
            in_this_call = Repeats()  # a call's own folder does not depend on the calls before it
            for point in points:
                number = in_this_call.take_next(point.digest) if self._own_folder else self.numbers[point]
                self.files[point] = self.folder.batch_file(point, number, method, with_checks=with_checks)

    @property
    def has_own_folder(self) -> bool:
        return self._own_folder is not None

    def stored_batches(self) -> dict[PubPoint, SavedPECBatch]:
        """Return the batches that earlier calls saved. A call's own folder keeps only what was paid for."""
        batches = {}
        for point, path in self.files.items():
            if not path.exists():
                continue
            batch_data = read_batch(path)
            if self._own_folder and not batch_data.ledger.is_paid_for:
                path.unlink()  # it is drawn again, since the noise model may have changed
            else:
                batches[point] = SavedPECBatch(batch_data, path)
        return batches

    def abandon(self) -> None:
        """End a call that gave no job. Asking again then finds whatever it has paid for."""
        self._repeats.give_back(self.numbers)
        if self._own_folder:
            self._own_folder.release()

    def interrupt(self) -> None:
        """Note that the job's `result` failed. Asking again then finds the same batches."""
        self._repeats.give_back(self.numbers)
        if self._own_folder:
            self._own_folder.interrupt()

    def resume(self) -> None:
        """Undo `interrupt`, since the job's `result` is being called."""
        self._repeats.take_again(self.numbers)
        if self._own_folder:
            self._own_folder.resume()

    def finish(self) -> None:
        """End a call that gave its result. Only a user's folder lets its batches answer again."""
        if self._own_folder:
            self._own_folder.finish()
