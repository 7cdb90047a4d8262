"""Decides which stored batch answers each point of one call of `Estimator.run`.

A *point* is a PUB's circuit at one set of parameter values, and becomes one batch. Its *digest* names the
question that it asks. Each time that an Estimator is asked for a point, it gets an independent batch.

A paid call is always saved. If the user gave no folder, the call gets one of its own in the user's state
directory. That folder has a marker until its call has returned a result, and is locked while a live process
works on it. So the same call in a later run takes up an unfinished folder, never a finished one, and never
that of another live process.
"""

import shutil
import threading
import uuid
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from filelock import FileLock, Timeout
from platformdirs import user_state_path

from cv4q.batch.file import read_batch
from cv4q.batch.running import SavedPECBatch
from cv4q.estimator.folder import BatchFolder, short_digest
from cv4q.estimator.points import PubPoint
from cv4q.store.sampler import UserSampler

_MARKER = "unfinished"
_LOCK = ".lock"

# The calls of this process whose `result` failed. Each keeps its lock for as long as its job could ask again.
_interrupted: weakref.WeakValueDictionary[Path, "CallFolder"] = weakref.WeakValueDictionary()
_interrupted_lock = threading.Lock()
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
    simulator's batches otherwise stay in memory.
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
            self._own_folder = _claim_folder(short_digest(question, 20))
            self.folder = BatchFolder(self._own_folder.path, sampler.identity)
        # How often the Estimator has been asked for each point before
        self.numbers = {point: repeats.take_next(point.digest) for point in points}
        self.files: dict[PubPoint, Path] = {}
        if self.folder:
            in_this_call = Repeats()  # a call's own folder does not depend on the calls before it
            for point in points:
                number = in_this_call.take_next(point.digest) if self._own_folder else self.numbers[point]
                self.files[point] = self.folder.batch_file(point, number, with_checks=with_checks)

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


class CallFolder:
    """A call's own folder. Its lock ends with the process, or with the last job that refers to it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = FileLock(path / _LOCK, thread_local=False)

    def create(self) -> None:
        self.path.mkdir(parents=True)
        self._lock.acquire()
        (self.path / _MARKER).touch()

    def take_up(self) -> bool:
        """Lock the folder. Return False if a live process has it, or has finished it meanwhile."""
        try:
            if not self._lock.is_locked:
                self._lock.acquire(blocking=False)
        except (Timeout, FileNotFoundError):
            return False
        if not (self.path / _MARKER).exists():
            self._lock.release()
        return self._lock.is_locked

    def interrupt(self) -> None:
        """Keep the lock, but let the next call of this process with the same question take the folder up."""
        _interrupted[self.path] = self

    def resume(self) -> None:
        _interrupted.pop(self.path, None)

    def release(self) -> None:
        """Leave the call unfinished, for any process to take up. A folder that holds nothing is removed."""
        if all(path.name == _MARKER or path.name.startswith(".") for path in self.path.iterdir()):
            shutil.rmtree(self.path, ignore_errors=True)
        self._lock.release()

    def finish(self) -> None:
        """Have the batches answer no later call. They stay on disk, since they were paid for."""
        (self.path / _MARKER).unlink(missing_ok=True)
        self._lock.release()


def unfinished_folders(digest: str = "*") -> Iterator[Path]:
    """Yield the own folders of the calls with this digest (default: any) that have given no result."""
    for marker in sorted(_calls_directory().glob(f"{digest}-*/{_MARKER}")):
        yield marker.parent


def _claim_folder(digest: str) -> CallFolder:
    """Return the folder of an unfinished call with this digest that nobody works on, or else a new one."""
    try:
        for path in unfinished_folders(digest):
            with _interrupted_lock:
                folder = _interrupted.pop(path, None) or CallFolder(path)
            if folder.take_up():
                return folder
        folder = CallFolder(_calls_directory() / f"{digest}-{uuid.uuid4().hex[:12]}")
        folder.create()
    except OSError as error:
        raise OSError(
            error.errno,
            f"A job is saved before it is paid for, but {_calls_directory()} cannot be written: "
            f"{error.strerror}. Nothing was sent. Give the Estimator a folder=.",
        ) from None
    return folder


def _calls_directory() -> Path:
    return user_state_path("cv4q") / "calls"
