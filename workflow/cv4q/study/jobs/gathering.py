"""How the jobs that gather or show results read and write them: as xarray datasets."""

from collections.abc import Iterator

import xarray as xr

from cv4q.files.datasets import as_dataset, as_variables
from cv4q.study.jobs.job import Job
from cv4q.study.settings import Settings
from cv4q.study.tables.keys import KEYS


def read_datasets(job: Job[Settings], kind: str) -> Iterator[xr.Dataset]:
    """Each input of a kind, with the settings that made it as its attributes."""
    for path, (arrays, settings) in zip(job.files[kind], job.read_each(kind), strict=True):
        yield as_dataset(path, arrays).assign_attrs(settings)


def write_table(job: Job[Settings], kind: str, table: xr.Dataset) -> None:
    job.write(kind, as_variables(table), coordinates=" ".join(KEYS))
