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
    """As `read_netcdf`, but with the file's axes and coordinates."""
    with open_kind(path, kind) as file:
        dataset = xr.Dataset({name: (array.dimensions, array[...]) for name, array in file.variables.items()})
        return dataset.set_coords(getattr(file, "coordinates", "").split()), json.loads(file.settings)


def as_variables(dataset: xr.Dataset) -> Variables:
    """For `write_netcdf`."""
    return {str(name): (" ".join(map(str, v.dims)), v.values) for name, v in dataset.variables.items()}


def write_rows(
    path: str | os.PathLike[str],
    dataset: xr.Dataset,
    axes: Sequence[str],
    columns: Sequence[str],
    counts: Collection[str] = (),
) -> None:
    """A CSV file with a row for each place on the axes. `counts` names floats to be written as integers."""
    frame = dataset[list(columns)].to_dataframe(axes).reset_index()
    cells = {name: frame[name].tolist() for name in columns}
    cells |= {name: [int(n) if n < _LARGEST_COUNT else n for n in cells[name]] for name in counts}
    write_csv(path, columns, zip(*cells.values(), strict=True))
