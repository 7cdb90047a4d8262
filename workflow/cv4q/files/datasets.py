"""cv4q's files as xarray datasets. Importing xarray is slow, so the numerous jobs use `netcdf` alone."""

import json
import os
from collections.abc import Collection, Sequence
from typing import Any

import xarray as xr

from cv4q.files.netcdf import Variables, open_kind
from cv4q.files.writing import write_csv

_LARGEST_COUNT = 1e15  # a float holds every integer up to it


def read_dataset(path: str | os.PathLike[str], kind: str) -> tuple[xr.Dataset, dict[str, Any]]:
    """Return a cv4q file of this kind as a dataset with its axes and coordinates, and its settings."""
    with open_kind(path, kind) as file:
        dataset = xr.Dataset({name: (array.dimensions, array[...]) for name, array in file.variables.items()})
        coordinates = getattr(file, "coordinates", "").split()
        return dataset.set_coords(coordinates), json.loads(file.settings)


def as_variables(dataset: xr.Dataset) -> Variables:
    """Return a dataset's variables in the form that `write_netcdf` takes."""
    return {
        str(name): (" ".join(map(str, variable.dims)), variable.values)
        for name, variable in dataset.variables.items()
    }


def write_rows(
    path: str | os.PathLike[str],
    dataset: xr.Dataset,
    axes: Sequence[str],
    columns: Sequence[str],
    counts: Collection[str] = (),
) -> None:
    """Write a CSV file with a row for each place on the axes.

    `counts` names the columns of floats that are to be written as integers.
    """
    frame = dataset[list(columns)].to_dataframe(axes).reset_index()
    by_column = {name: frame[name].tolist() for name in columns}
    for name in counts:
        by_column[name] = [int(count) if count < _LARGEST_COUNT else count for count in by_column[name]]
    rows = zip(*by_column.values(), strict=True)
    write_csv(path, columns, rows)
