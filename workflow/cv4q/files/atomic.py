"""Writes a file whole or not at all."""

import glob
import os
import uuid
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], content: bytes | memoryview | str) -> None:
    """After a crash or a full disk, `path` holds its old content or the new, never a part. Text is UTF-8."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        for leftover in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):  # of killed processes
            leftover.unlink(missing_ok=True)
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)
