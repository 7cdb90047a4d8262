"""Where a device's batches lie, and what a study takes from one."""

import hashlib
from pathlib import Path

import numpy as np

from cv4q.batch.file import read_batch
from cv4q.batch.record import Record
from cv4q.study.shots_file import Run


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
    return f"{len(record.missing)} of {record.jobs} | {shots:,}"


def serving_basis(record: Record, letters: str) -> int | None:
    """The first of the batch's bases that has these letters. I stands for any."""
    fits = (all(a in ("I", b) for a, b in zip(letters, own, strict=True)) for own in record.bases)
    return next((number for number, own in enumerate(fits) if own), None)


def measured_run(record: Record, letters: str) -> Run:
    def shots(basis: int | None) -> tuple[np.ndarray, np.ndarray | None]:
        bits, kept = record.joined(basis).untwirled(len(record.measured))
        whole = np.zeros((*kept.shape, len(letters)), bool)
        whole[..., record.measured] = bits
        return whole, None if kept.all() else kept

    basis = serving_basis(record, letters)
    assert basis is not None
    outcomes, kept = shots(basis)
    calibration, calibration_kept = shots(None) if record.calibration else (None, None)
    return Run(letters, outcomes, calibration, kept, calibration_kept)
