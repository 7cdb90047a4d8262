"""cv4q's NetCDF files. They are plain xarray datasets, handled with netCDF4 alone since it imports faster.

Files pass through memory. HDF5 then never needs a lock, which some cluster file systems lack, and a full
disk is reported as such.

Each file has a *kind*, such as "shots", and its *settings*: the JSON of all that its content depends on.
"""

import json
import os
import platform
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import ArrayLike

from cv4q import __version__
from cv4q.files.writing import write_atomically

# Every file is written in this format. A change to any layout raises it, and adds a step to `migrations.py`.
FORMAT_VERSION = 5
BATCH_KIND = "batch"
LEARNING_KIND = "learning batch"
# A file names the versions of those of these packages that were in use.
_PACKAGES = ("numpy", "netCDF4", "llvmlite", "qiskit", "qiskit_aer")
# netCDF4 crashes the process if two threads enter it at once, even for different files.
_NETCDF_LOCK = threading.RLock()

# For each variable, the names of its axes (separated by spaces) and its values.
Variables = Mapping[str, tuple[str, ArrayLike]]


def write_netcdf(
    path: str | os.PathLike[str],
    kind: str,
    variables: Variables,
    settings: Mapping[str, object],
    coordinates: str = "",
    *,
    over_batch: bool = False,
) -> None:
    """Write a compressed dataset. Its coordinates are the variables named like an axis, and `coordinates`.

    Only a batch's own save may set `over_batch`, which lets the file replace a batch.
    """
    with _NETCDF_LOCK:
        image = _file_image(variables, _attributes(kind, settings, coordinates))
    write_atomically(path, image, over_batch=over_batch)


def _attributes(kind: str, settings: Mapping[str, object], coordinates: str) -> dict[str, object]:
    attributes: dict[str, object] = {"cv4q_format": FORMAT_VERSION, "cv4q_kind": kind}
    if coordinates:
        attributes["coordinates"] = coordinates
    attributes["settings"] = json.dumps(settings, sort_keys=True)
    packages = {name: sys.modules[name].__version__ for name in _PACKAGES if name in sys.modules}
    attributes["versions"] = json.dumps(
        {"cv4q": __version__, "python": platform.python_version(), **packages}
    )
    if "seed" in settings:
        attributes["seed"] = str(settings["seed"])
    return attributes


def _file_image(variables: Variables, attributes: dict[str, object]) -> memoryview:
    """Return the bytes of a NetCDF file."""
    dataset = netCDF4.Dataset("cv4q", "w", memory=1)
    dataset.setncatts(attributes)
    for name, (axes, values) in variables.items():
        _add_variable(dataset, name, axes.split(), np.asarray(values))
    return _without_padding(dataset.close())


def _add_variable(dataset: netCDF4.Dataset, name: str, axes: list[str], values: np.ndarray) -> None:
    for axis, size in zip(axes, values.shape, strict=True):
        if axis not in dataset.dimensions:
            dataset.createDimension(axis, size)
    variable: netCDF4.Variable
    if values.dtype.kind in "UO":
        variable = dataset.createVariable(name, str, axes)
        values = values.astype(object)
    elif axes:
        variable = dataset.createVariable(
            name, values.dtype, axes, fill_value=False, compression="zlib", complevel=1, fletcher32=True
        )
        variable.set_var_chunk_cache(size=0)  # each chunk is written once, so a cache would only take memory
    else:  # HDF5 neither compresses a single number nor gives it a checksum
        variable = dataset.createVariable(name, values.dtype, axes, fill_value=False)
    if values.size:
        variable[...] = values


def _without_padding(image: memoryview) -> memoryview:
    """Cut a file's image at the end that its HDF5 superblock gives. The buffer grows in steps of 64 KiB."""
    superblock_version, address_bytes = image[8], image[9]
    if superblock_version not in (2, 3) or address_bytes != 8:
        return image
    return image[: int.from_bytes(image[28:36], "little")]


@contextmanager
def open_netcdf(path: str | os.PathLike[str]) -> Iterator[netCDF4.Dataset]:
    """Open any NetCDF file, ours or a user's, unless it is damaged or in a format newer than ours."""
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        with _NETCDF_LOCK, netCDF4.Dataset("cv4q", memory=content or b"empty") as dataset:
            version = getattr(dataset, "cv4q_format", FORMAT_VERSION)
            if not isinstance(version, int | np.integer) or version > FORMAT_VERSION:
                raise ValueError(
                    f"{path} is in format {version}, from a newer cv4q. This one reads up to format "
                    f"{FORMAT_VERSION}; upgrade it."
                )
            yield dataset
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", error)
        raise ValueError(f"{path} is truncated, damaged or no NetCDF file ({cause}).") from None


@contextmanager
def open_kind(path: str | os.PathLike[str], kind: str) -> Iterator[netCDF4.Dataset]:
    """Open a cv4q file of this kind. Its variables read as they were written, with nothing masked."""
    with open_netcdf(path) as dataset:
        stored_kind = getattr(dataset, "cv4q_kind", None)
        if stored_kind != kind or "settings" not in dataset.ncattrs():
            ending = f"; it holds {stored_kind}." if stored_kind else "."
            raise ValueError(f"{path} is not a cv4q {kind} file{ending}")
        dataset.set_auto_maskandscale(False)
        yield dataset


def file_kind(path: str | os.PathLike[str]) -> str | None:
    with open_netcdf(path) as dataset:
        return getattr(dataset, "cv4q_kind", None)


def read_netcdf(
    path: str | os.PathLike[str], kind: str, *names: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the named variables (default: all) and the settings of a cv4q file of this kind."""
    with open_kind(path, kind) as dataset:
        for name in names:
            if name not in dataset.variables:
                raise ValueError(f"{path} lacks the variable {name}.")
        variables = {name: dataset[name][...] for name in names or dataset.variables}
        return variables, json.loads(dataset.settings)


def read_with_format(path: str | os.PathLike[str], kind: str) -> tuple[dict[str, Any], dict[str, Any], int]:
    """Return all variables, the settings and the format of a cv4q file, for `migrations.upgraded`."""
    with open_kind(path, kind) as dataset:
        variables = {name: dataset[name][...] for name in dataset.variables}
        return variables, json.loads(dataset.settings), int(getattr(dataset, "cv4q_format", 1))
