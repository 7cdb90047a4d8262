"""`cv4q.Scales`: how much of each site's noise PEC cancels, and bounds on the bias that the rest leaves.

A site is one generator of the noise at one layer of the circuit.
"""

from collections.abc import Mapping
from numbers import Real
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from cv4q.arrays import Floats
from cv4q.quantum.paulis.labels import parse_pauli, sparse_label


class ScalesFields(TypedDict):
    """A `Scales` as plain data, as files hold it."""

    values: float | list[float]
    bounds: dict[str, float]
    fingerprint: str


class Scales:
    """The shares of the noise that `PEC` cancels, with bounds on the bias. NumPy sees the array `values`.

    Args:
        values: The share of each rate that is cancelled, from 0 to 1: [site], or one number for all.
        bounds: The most that the remaining noise can move each Pauli's value, keyed by the Pauli's label.
        fingerprint: A digest of the circuit and the noise for which `bounds` hold. `PEC` refuses any others.

    >>> Scales([1, 0, 0.5], {"Z1 X0": 0.02})
    Scales(sites=3, cancelled=2, bounds=1)
    """

    def __init__(
        self, values: ArrayLike, bounds: Mapping[str, float] | None = None, fingerprint: str = ""
    ) -> None:
        if not isinstance(fingerprint, str):
            raise ValueError(f"fingerprint must be text, not {fingerprint!r:.60}.")
        self.values = _checked_values(values)
        self.bounds = _checked_bounds(bounds)
        self.fingerprint = fingerprint

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        cancelled = np.count_nonzero(self.values)
        return f"Scales(sites={self.values.size}, cancelled={cancelled}, bounds={len(self.bounds)})"

    def to_dict(self) -> ScalesFields:
        """Return plain data for JSON, from which `Scales(**data)` builds these scales again."""
        return {"values": self.values.tolist(), "bounds": dict(self.bounds), "fingerprint": self.fingerprint}


ScalesLike = Scales | ArrayLike


def scales_for_sites(scales: ScalesLike, sites: int) -> Scales:
    """Check a user's scales, and return them with one value for each site."""
    scales = scales if isinstance(scales, Scales) else Scales(scales)
    if not scales.values.ndim:
        return Scales(np.full(sites, scales.values), scales.bounds, scales.fingerprint)
    if len(scales.values) != sites:
        raise ValueError(
            f"There are {len(scales.values):,} scales, but {sites:,} sites: one for each generator of each "
            "layer, in time order, also those with the rate 0."
        )
    return scales


def _checked_values(given: object) -> Floats:
    try:
        values = np.asarray(given)
    except ValueError:  # a ragged list, which is refused below
        values = np.array(None)
    if values.dtype.kind not in "biuf" or values.ndim > 1:
        raise ValueError(
            "scales must be one number, or a flat list with one for each site, not "
            f"{_describe_wrong_form(given, values)}."
        )
    values = values.astype(float)
    wrong_sites = np.flatnonzero(~((values >= 0) & (values <= 1)))
    if len(wrong_sites):
        site = int(wrong_sites[0])
        name = f"scales[{site}]" if values.ndim else "scales"
        raise ValueError(
            f"{name} is {values.flat[site]:g}, but a scale is the share of a rate that is cancelled, from 0 "
            "to 1."
        )
    values.flags.writeable = False
    return values


def _describe_wrong_form(given: object, values: np.ndarray) -> str:
    if values.ndim > 1:
        return f"an array of shape {values.shape}"
    if values.ndim == 1 and isinstance(given, list | tuple):
        for entry in given:
            if not isinstance(entry, Real):
                return f"a list that holds {entry!r:.40}"
    return f"this {type(given).__name__}"


def _checked_bounds(bounds: object) -> dict[str, float]:
    """Check a user's bounds, and key them by sparse labels, so that each Pauli has one spelling."""
    if bounds is None:
        return {}
    if not isinstance(bounds, Mapping):
        raise ValueError(f"bounds must map Paulis' labels to numbers, not be a {type(bounds).__name__}.")
    by_sparse_label: dict[str, float] = {}
    for label, bound in bounds.items():
        is_number = isinstance(bound, int | float | np.floating | np.integer) and not isinstance(bound, bool)
        if not is_number or not 0 <= bound < 1e300:
            raise ValueError(
                f"The bias bound of {label} is {bound!r:.40}, but it must be a number from 0 up."
            )
        pauli, _ = parse_pauli(label)
        name = sparse_label(pauli)
        if name in by_sparse_label:
            raise ValueError(f"There are two bias bounds for {name}.")
        by_sparse_label[name] = float(bound)
    return by_sparse_label
