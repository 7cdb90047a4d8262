"""Reads the samples of `cv4q estimate` from one NetCDF file.

The file has the results x, and either each instance's weight or the QPD (q and p) with the drawn indices k.
"""

import math
from collections import Counter

import netCDF4
import numpy as np

from cv4q.arrays import Floats, cell_name, real_array
from cv4q.files.netcdf import open_netcdf
from cv4q.files.samples.recorded import (
    IndexedSamples,
    Samples,
    WeightedSamples,
    cross_check_weights,
    precision_of_weights,
    zero_padding,
)
from cv4q.opening import FilePath
from cv4q.statistics.qpd import QPD

MAX_VARIABLE_BYTES = 2**31

_REQUIRED_VARIABLES = (
    "It needs x(instance, observable), and either k(instance, site) and q(site, term) or weight(instance)."
)


def read_netcdf_samples(path: FilePath) -> Samples:
    with open_netcdf(path) as dataset:
        try:
            return _read_samples(dataset)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None


def _read_samples(dataset: netCDF4.Dataset) -> Samples:
    variables = dataset.variables
    is_indexed = "k" in variables or "q" in variables or "weight" not in variables
    required = ("x", "k", "q") if is_indexed else ("x",)
    for name in required:
        if name not in variables:
            raise ValueError(f"there is no variable {name}. {_REQUIRED_VARIABLES}")
    if "P" in variables and "p" not in variables:
        raise ValueError("if P holds the probabilities with which terms were drawn, name it p.")

    axes = ("instance",) if variables["x"].ndim == 1 else ("instance", "observable")
    x = _read_floats(dataset, "x", axes)
    if not x.size:
        raise ValueError("x is empty.")
    x = x.reshape(len(x), -1)
    observables = _read_observable_names(dataset, x.shape[1]) if len(axes) == 2 else ["x"]
    if not is_indexed:
        return WeightedSamples(observables, x, _read_floats(dataset, "weight", ("instance",)))

    qpd = QPD(_read_terms(dataset, "q"), _read_terms(dataset, "p") if "p" in variables else None)
    k = _read_without_gaps(dataset, "k", ("instance", "site"))
    computed = qpd.weights(k)  # also checks k, while the message can still name the file
    if "weight" not in variables:
        return IndexedSamples(observables, x, qpd, k)
    recorded = _read_floats(dataset, "weight", ("instance",))
    precision = precision_of_weights(qpd, variables["q"].dtype, variables["weight"].dtype)
    gap = cross_check_weights(recorded, computed, 0.0, precision, "weight[instance {}]".format)
    return IndexedSamples(observables, x, qpd, k, gap)


def _read_masked(dataset: netCDF4.Dataset, name: str, axes: tuple[str, ...]) -> np.ndarray:
    """Return a numeric variable with its axes in this order, masked where it has fill values."""
    variable = dataset[name]
    if sorted(variable.dimensions) != sorted(axes):
        raise ValueError(
            f"{name} has the axes ({', '.join(variable.dimensions)}); name them {' and '.join(axes)}."
        )
    if not isinstance(variable.datatype, np.dtype) or variable.datatype.kind not in "iuf":
        raise ValueError(f"{name} must hold real numbers.")
    if math.prod(variable.shape) * variable.datatype.itemsize > MAX_VARIABLE_BYTES:
        raise ValueError(f"{name} is larger than the limit of {MAX_VARIABLE_BYTES // 2**30} GiB.")
    return variable[...].transpose([variable.dimensions.index(axis) for axis in axes])


def _read_without_gaps(dataset: netCDF4.Dataset, name: str, axes: tuple[str, ...]) -> np.ndarray:
    values = _read_masked(dataset, name, axes)
    if np.ma.is_masked(values):
        index = np.unravel_index(np.ma.getmaskarray(values).argmax(), values.shape)
        stored = np.ma.getdata(values)[index]
        advice = " If 0 is a real value, save the file without _FillValue=0." if stored == 0 else ""
        raise ValueError(
            f"{cell_name(name, axes, np.array(index))} is missing: it holds the fill value.{advice}"
        )
    return np.ascontiguousarray(np.ma.getdata(values))


def _read_floats(dataset: netCDF4.Dataset, name: str, axes: tuple[str, ...]) -> Floats:
    return real_array(_read_without_gaps(dataset, name, axes), name, axes)


def _read_terms(dataset: netCDF4.Dataset, name: str) -> Floats:
    """Return q or p, [site, term]. Fill values after a site's last term stand for terms with q = p = 0."""
    axes = ("site", "term")
    values = np.ma.filled(_read_masked(dataset, name, axes).astype(float), np.nan)
    return real_array(zero_padding(values), name, axes)


def _read_observable_names(dataset: netCDF4.Dataset, count: int) -> list[str]:
    if "observable" not in dataset.variables:
        return [str(number) for number in range(count)]
    labels = np.ma.getdata(dataset["observable"][...])
    if labels.dtype.kind == "S" and labels.ndim == 2:  # NetCDF 3 stores text as rows of characters
        labels = np.array([b"".join(row) for row in labels])
    if labels.shape != (count,):
        raise ValueError(f"observable must hold a name for each of the {count} columns of x.")
    names = [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels]
    for name, copies in Counter(names).items():
        if copies > 1:
            raise ValueError(f"{copies} observables are named {name!r}.")
    return names
