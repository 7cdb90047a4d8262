"""Where the batches of a study on a device lie, which of them the study waits for, and how jobs read them.

A batch is a file under measured/ that holds the circuits of one experiment at one depth, and the shots that
a device gave for them. The `export` job lists the batches that lack results in two files under results/: a
page for people, and a list for `missing_batches`.
"""

import hashlib
import json
from pathlib import Path

from cv4q.batch.batch_data import BatchData
from cv4q.batch.file import read_batch
from cv4q.batch.learning import read_any_batch
from cv4q.opening import FilePath
from cv4q.store.storable import StorableBatch
from cv4q.study.settings import MissingJobs

MISSING_PAGE = "missing.md"
MISSING_LIST = "missing.json"  # a list of paths within measured/
STUDY_NOTES: dict[str, object] = {"drawn_by": "study"}  # tells a study's batches from the user's own


def missing_batches(folder: FilePath = ".") -> list[Path]:
    """Return the batches that the study in this folder waits for, as its last run listed them.

    Batches of experiments or depths that the config no longer has are not among them. In a folder where no
    study has run, they are those under measured/ that you made yourself and that lack results.
    """
    measured, results = Path(folder, "measured"), Path(folder, "results")
    page, listing = results / MISSING_PAGE, results / MISSING_LIST
    if not measured.is_dir():
        raise ValueError(f"There is no folder {measured}. Run the study first, with `device: true`.")
    if listing.exists():
        paths = [measured / name for name in json.loads(listing.read_text("utf-8"))]
        return [path for path in paths if read_any_batch(path).missing]
    if page.exists():
        raise ValueError(
            f"There is no {listing} beside {page}, as after a run of cv4q 1.2. Run the study's export again "
            "(`cv4q run export`, with the same config), which keeps every batch."
        )
    if results.exists():  # a run that waits for nothing removes both files
        return []

    batches = {path: read_any_batch(path) for path in sorted(measured.glob("*/*.nc"))}
    has_study_batches = any(
        isinstance(one, BatchData) and one.notes == STUDY_NOTES for one in batches.values()
    )
    if has_study_batches or Path(folder, ".snakemake").exists():
        raise ValueError(f"There is no {page}, which says what the study needs. Run the study first.")
    return [path for path, batch_data in batches.items() if batch_data.missing]


def batch_path(folder: Path, experiment: str, n_trot: int) -> Path:
    return folder / experiment / f"n{n_trot}.nc"


def file_digest(path: Path) -> str:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()[:32]
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None


def read_unchanged(path: str, digest: str) -> BatchData:
    """Return a batch without the rounds that were never sent, if its file still has this digest."""
    batch_data = read_batch(path)
    if file_digest(Path(path)) != digest:
        raise ValueError(f"{path} has changed since this run began. Run again.")
    return batch_data.without_idle_rounds()


def missing_jobs(batch_data: StorableBatch) -> MissingJobs:
    runs = sum(batch_data.runs(job) for job in batch_data.missing)
    return MissingJobs(
        missing=len(batch_data.missing),
        total=batch_data.job_count,
        shots=runs * batch_data.shots,
        submitted=[(job, sent.job_id) for job, sent in sorted(batch_data.ledger.awaited.items())],
    )


def serving_basis(batch_data: BatchData, letters: str) -> str | None:
    """Return the first of the batch's bases that has these letters, if one has. I stands for any letter."""
    for basis in batch_data.bases:
        if all(needed in ("I", measured) for needed, measured in zip(letters, basis, strict=True)):
            return basis
    return None
