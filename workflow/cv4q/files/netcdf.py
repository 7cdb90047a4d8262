"""cv4q's NetCDF files. They are plain xarray datasets, handled with netCDF4 alone since it imports faster.

Files pass through memory. HDF5 then never needs a lock, which some cluster file systems lack, and a full
disk is reported as such.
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

FORMAT_VERSION = 4  # the newest that can be read
BATCH_KIND = "batch"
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
    version: int = 1,
) -> None:
    """Write a compressed dataset. Its coordinates are the variables named like an axis, and `coordinates`.

    `version` is the oldest format that holds it, so that older releases refuse only what they would misread.
    """
    with _NETCDF_LOCK:
        image = _file_image(kind, variables, settings, coordinates, version)
    write_atomically(path, image, over_batch=kind == BATCH_KIND)


def _file_image(
    kind: str, variables: Variables, settings: Mapping[str, object], coordinates: str, version: int
) -> memoryview:
    dataset = netCDF4.Dataset("cv4q", "w", memory=1)
    versions = {name: sys.modules[name].__version__ for name in _PACKAGES if name in sys.modules}
    dataset.setncatts(
        {
            "cv4q_format": version,
            "cv4q_kind": kind,
            **({"coordinates": coordinates} if coordinates else {}),
            "settings": json.dumps(settings, sort_keys=True),
            "versions": json.dumps({"cv4q": __version__, "python": platform.python_version(), **versions}),
            **({"seed": str(settings["seed"])} if "seed" in settings else {}),
        }
    )
    for name, (axis_names, data) in variables.items():
        axes, values = axis_names.split(), np.asarray(data)
        for axis, size in zip(axes, values.shape, strict=True):
            if axis not in dataset.dimensions:
                dataset.createDimension(axis, size)
        if values.dtype.kind in "UO":
            variable, values = dataset.createVariable(name, str, axes), values.astype(object)
        else:
            options: dict[str, Any] = (
                {"compression": "zlib", "complevel": 1, "fletcher32": True} if axes else {}
            )
            variable = dataset.createVariable(name, values.dtype, axes, fill_value=False, **options)
        if values.size:
            variable[...] = values
    return _without_padding(dataset.close())


def _without_padding(image: memoryview) -> memoryview:
    """The buffer grows in steps of 64 KiB. HDF5's superblock (version 2 or 3) says where the file ends."""
    return image[: int.from_bytes(image[28:36], "little")] if image[8] in (2, 3) and image[9] == 8 else image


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
        if (found := getattr(dataset, "cv4q_kind", None)) != kind or "settings" not in dataset.ncattrs():
            raise ValueError(f"{path} is not a cv4q {kind} file" + (f"; it holds {found}." if found else "."))
        dataset.set_auto_maskandscale(False)
        yield dataset


def read_netcdf(
    path: str | os.PathLike[str], kind: str, *names: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The named variables (default: all) and the settings of a cv4q file of this kind."""
    with open_kind(path, kind) as dataset:
        if missing := [name for name in names if name not in dataset.variables]:
            raise ValueError(f"{path} lacks the variable {missing[0]}.")
        return {name: dataset[name][...] for name in names or dataset.variables}, json.loads(dataset.settings)
