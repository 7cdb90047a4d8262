"""Where a device's batches lie, which of them a study waits for, and what it takes from one."""

import hashlib
import re
from pathlib import Path

from cv4q.batch.batch_data import BatchData
from cv4q.batch.file import read_batch
from cv4q.opening import FilePath, read_text

STUDY_NOTES: dict[str, object] = {"drawn_by": "study"}
_LISTED = re.compile(r"^\| .*?([^/\\|]+)[/\\](n\d+\.nc) \|", re.MULTILINE)  # a row of missing.md


def missing_batches(folder: FilePath = ".") -> list[Path]:
    """The batches that the study in this folder waits for, as its last run listed them in missing.md.

    Batches of experiments or depths that the config no longer has are not among them. In a folder where no
    study has run, they are those under measured/ that you made yourself and that lack results.
    """
    measured, results = Path(folder, "measured"), Path(folder, "results")
    if not measured.is_dir():
        raise ValueError(f"There is no folder {measured}. Run the study first, with `device: true`.")
    if (page := results / "missing.md").exists():
        listed = [measured.joinpath(*names) for names in _LISTED.findall(read_text(page))]
        return [path for path in listed if read_batch(path).missing]
    if results.exists():  # a run that waits for nothing removes the page
        return []
    records = {path: read_batch(path) for path in sorted(measured.glob("*/*.nc"))}
    if Path(folder, ".snakemake").exists() or any(r.notes == STUDY_NOTES for r in records.values()):
        raise ValueError(f"There is no {page}, which says what the study needs. Run the study first.")
    return [path for path, batch_data in records.items() if batch_data.missing]


def batch_path(folder: Path, experiment: str, n_trot: int) -> Path:
    return folder / experiment / f"n{n_trot}.nc"


def file_digest(path: Path) -> str:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()[:32]
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None


def read_unchanged(path: str, digest: str) -> BatchData:
    batch_data = read_batch(path)
    if file_digest(Path(path)) != digest:
        raise ValueError(f"{path} has changed since this run began. Run again.")
    return batch_data.without_idle_rounds()


def lacks(batch_data: BatchData) -> str:
    """For the list of missing batches: the jobs that have no results, their shots, and those submitted."""
    shots = sum(map(batch_data.runs, batch_data.missing)) * batch_data.shots
    ids = ", ".join(
        f"{job}: {sent.job_id or 'no id'}" for job, sent in sorted(batch_data.ledger.awaited.items())
    )
    return (
        f"{len(batch_data.missing)} of {len(batch_data.jobs)} | {shots:,} | {ids.replace('|', '/') or 'none'}"
    )


def serving_basis(batch_data: BatchData, letters: str) -> str | None:
    """The first of the batch's bases that has these letters. I stands for any."""
    fitting = (
        basis for basis in batch_data.bases if all(a in ("I", b) for a, b in zip(letters, basis, strict=True))
    )
    return next(fitting, None)
