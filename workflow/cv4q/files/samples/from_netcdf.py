"""Reads the samples of `cv4q estimate` from one NetCDF file."""

import math
from collections import Counter

import netCDF4
import numpy as np

from cv4q.arrays import Floats, place, real_array
from cv4q.files.netcdf import open_netcdf
from cv4q.files.samples.recorded import IndexedSamples, WeightedSamples, cross_check
from cv4q.opening import FilePath
from cv4q.statistics.qpd import QPD

MAX_VARIABLE_BYTES = 2**31

_LAYOUT = (
    "It needs x(instance, observable), and either k(instance, site) and q(site, term) or weight(instance)."
)


def read_netcdf_samples(path: FilePath) -> IndexedSamples | WeightedSamples:
    with open_netcdf(path) as dataset:
        try:
            return _samples(dataset)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None


def _samples(dataset: netCDF4.Dataset) -> IndexedSamples | WeightedSamples:
    names = dataset.variables
    is_indexed = "k" in names or "q" in names or "weight" not in names
    for name in ("x", "k", "q") if is_indexed else ("x",):
        if name not in names:
            raise ValueError(f"there is no variable {name}. {_LAYOUT}")
    if "P" in names and "p" not in names:
        raise ValueError("if P holds the probabilities with which terms were drawn, name it p.")

    axes = ("instance",) if names["x"].ndim == 1 else ("instance", "observable")
    x = _numbers(dataset, "x", axes)
    if not x.size:
        raise ValueError("x is empty.")
    x = x.reshape(len(x), -1)
    observables = _observables(dataset, x.shape[1]) if len(axes) == 2 else ["x"]
    if not is_indexed:
        return WeightedSamples(observables, x, _numbers(dataset, "weight", ("instance",)))

    qpd = QPD(_by_site(dataset, "q"), _by_site(dataset, "p") if "p" in names else None)
    k = _complete(dataset, "k", ("instance", "site"))
    computed = qpd.weights(k)  # also checks k, while the message can still name the file
    gap = 0.0
    if "weight" in names:
        epsilon = max(
            np.finfo(v.dtype).eps if v.dtype.kind == "f" else 0 for v in (names["q"], names["weight"])
        )
        recorded = _numbers(dataset, "weight", ("instance",))
        gap = cross_check(
            recorded, computed, 0.0, 2 * qpd.num_sites * float(epsilon), "weight[instance {}]".format
        )
    return IndexedSamples(observables, x, qpd, k, gap)


def _masked(dataset: netCDF4.Dataset, name: str, axes: tuple[str, ...]) -> np.ndarray:
    """A numeric variable with its axes in this order, masked where it has fill values."""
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


def _complete(dataset: netCDF4.Dataset, name: str, axes: tuple[str, ...]) -> np.ndarray:
    values = _masked(dataset, name, axes)
    if np.ma.is_masked(values):
        index = np.unravel_index(np.ma.getmaskarray(values).argmax(), values.shape)
        stored = np.ma.getdata(values)[index]
        advice = " If 0 is a real value, save the file without _FillValue=0." if stored == 0 else ""
        raise ValueError(f"{place(name, axes, np.array(index))} is missing: it holds the fill value.{advice}")
    return np.ascontiguousarray(np.ma.getdata(values))


def _numbers(dataset: netCDF4.Dataset, name: str, axes: tuple[str, ...]) -> Floats:
    return real_array(_complete(dataset, name, axes), name, axes)


def _by_site(dataset: netCDF4.Dataset, name: str) -> Floats:
    """Fill values after a site's last term are padding, which is the same as terms with q = p = 0."""
    axes = ("site", "term")
    values = np.ma.filled(_masked(dataset, name, axes).astype(float), np.nan)
    is_padding = np.logical_and.accumulate(np.isnan(values)[:, ::-1], axis=1)[:, ::-1]
    return real_array(np.where(is_padding, 0, values), name, axes)


def _observables(dataset: netCDF4.Dataset, count: int) -> list[str]:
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
