"""Reading and writing for the few jobs that gather or show results, which work on xarray datasets."""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from cv4q.files.datasets import as_variables, read_dataset, write_rows
from cv4q.study.jobs.job import Job
from cv4q.study.settings import Settings
from cv4q.study.tables.sweeps import point_columns
from cv4q.study.tables.tasks import AXES, is_applied
from cv4q.study.tasks import KEYS

if TYPE_CHECKING:
    from cv4q.study.figures.style import Sheet


def read_datasets(job: Job[Settings], kind: str) -> Iterator[xr.Dataset]:
    """Yield each input of a kind, with the settings that made it as its attributes."""
    for dataset, settings in job.read_with(read_dataset, kind):
        yield dataset.assign_attrs(settings)


def write_table(job: Job[Settings], kind: str, table: xr.Dataset) -> None:
    """Write a table of tasks as the job's NetCDF output of this kind."""
    job.write(kind, as_variables(table), coordinates=" ".join([*KEYS, *point_columns(table)]))


def write_csv_table(
    job: Job[Settings],
    name: str,
    table: xr.Dataset,
    axes: Sequence[str],
    columns: Sequence[str],
    counts: Collection[str] = (),
) -> None:
    """Write a row for each place on the axes. `counts` names the floats to be written as integers.

    A sweep's columns come last, so that the others keep their places. A method has no row for a task to
    which it was not applied.
    """
    if "is_extrapolated" in table:
        tasks, methods = np.nonzero(is_applied(table).transpose(*AXES).values)
        table = table.isel({"task": xr.Variable("row", tasks), "method": xr.Variable("row", methods)})
        axes = ["row"]
    write_rows(job.output(name), table, axes, [*columns, *point_columns(table)], counts)


def write_figures(job: Job[Settings], figures: Mapping[str, "Sheet"]) -> None:
    """Write each figure to the outputs `{name}_png` and `{name}_pdf`."""
    for name, figure in figures.items():
        job.write_file(f"{name}_png", figure.as_png())
        job.write_file(f"{name}_pdf", figure.as_pdf())


def write_layouts(job: Job[Settings], figures: Mapping[str, "Sheet"]) -> None:
    """Write where each figure's panels lie in its PNG file, so that the report can rearrange them."""
    job.write_file("layouts", json.dumps({name: figure.layout() for name, figure in figures.items()}))
