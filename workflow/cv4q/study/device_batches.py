"""Where a device's batches lie, and what a study takes from one."""

import hashlib
from pathlib import Path

from cv4q.batch.file import read_batch
from cv4q.batch.record import Record


def batch_path(folder: Path, experiment: str, n_trot: int) -> Path:
    return folder / experiment / f"n{n_trot}.nc"


def file_digest(path: Path) -> str:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()[:32]
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None


def read_unchanged(path: str, digest: str) -> Record:
    record = read_batch(path)
    if file_digest(Path(path)) != digest:
        raise ValueError(f"{path} has changed since this run began. Run again.")
    return record


def lacks(record: Record) -> str:
    """For the list of missing batches: the jobs that have no results, and their shots."""
    shots = sum(map(record.runs, record.missing)) * record.shots
    return f"{len(record.missing)} of {len(record.jobs)} | {shots:,}"


def serving_basis(record: Record, letters: str) -> str | None:
    """The first of the batch's bases that has these letters. I stands for any."""
    fitting = (
        basis for basis in record.bases if all(a in ("I", b) for a, b in zip(letters, basis, strict=True))
    )
    return next(fitting, None)
