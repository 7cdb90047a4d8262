"""Gives a paid call a folder of its own in the user's state directory, if the user named no place for it.

That folder has a marker until its call has returned a result, and is locked while a live process works on it.
So the same call in a later run takes up an unfinished folder, never a finished one, and never that of another
live process.
"""

import hashlib
import shutil
import threading
import uuid
import weakref
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout
from platformdirs import user_state_path

_MARKER = "unfinished"
_LOCK = ".lock"

# The calls of this process whose `result` failed. Each keeps its lock for as long as its job could ask again.
_interrupted: weakref.WeakValueDictionary[Path, "CallFolder"] = weakref.WeakValueDictionary()
_interrupted_lock = threading.Lock()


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


def claim_folder(digest: str) -> CallFolder:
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
            f"{error.strerror}. Nothing was sent. Give the Estimator a folder=, or learn_noise a path.",
        ) from None
    return folder


def _calls_directory() -> Path:
    return user_state_path("cv4q") / "calls"


def short_digest(value: object, length: int = 8) -> str:
    """Return a hash of the value's repr, for the name of a file."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:length]
