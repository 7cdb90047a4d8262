"""How the jobs that gather or show results read and write them: as xarray datasets."""

from collections.abc import Collection, Iterator, Sequence

import xarray as xr

from cv4q.files.datasets import as_variables, read_dataset, write_rows
from cv4q.study.jobs.job import Job
from cv4q.study.settings import Settings
from cv4q.study.tables.keys import KEYS
from cv4q.study.tables.sweeps import point_columns


def read_datasets(job: Job[Settings], kind: str) -> Iterator[xr.Dataset]:
    """Each input of a kind, with the settings that made it as its attributes."""
    return (dataset.assign_attrs(settings) for dataset, settings in job.read_with(read_dataset, kind))


def write_table(job: Job[Settings], kind: str, table: xr.Dataset) -> None:
    job.write(kind, as_variables(table), coordinates=" ".join([*KEYS, *point_columns(table)]))


def write_csv_table(
    job: Job[Settings],
    name: str,
    table: xr.Dataset,
    axes: Sequence[str],
    columns: Sequence[str],
    counts: Collection[str] = (),
) -> None:
    """As `write_rows`. A sweep's columns come last, so that the others keep their places."""
    write_rows(job.output(name), table, axes, [*columns, *point_columns(table)], counts)
