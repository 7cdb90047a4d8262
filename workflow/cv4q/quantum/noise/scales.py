"""How much of each site's noise PEC cancels, and bounds on the bias that the rest leaves."""

from collections.abc import Mapping
from numbers import Real
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from cv4q.arrays import Floats
from cv4q.quantum.paulis.labels import parse_pauli, sparse_label


class ScalesFields(TypedDict):
    values: float | list[float]
    bounds: dict[str, float]
    fingerprint: str


class Scales:
    """Scales for `PEC`, with what is known of the bias under them. NumPy sees the array `values`.

    Args:
        values: The share of each rate that is cancelled, from 0 to 1: [site], or one number for all.
        bounds: By a Pauli's label, the most that the remaining noise can move its value.
        fingerprint: Of the circuit and the noise for which `bounds` hold. `PEC` refuses any others.

    >>> Scales([1, 0, 0.5], {"Z1 X0": 0.02})
    Scales(sites=3, cancelled=2, bounds=1)
    """

    def __init__(
        self, values: ArrayLike, bounds: Mapping[str, float] | None = None, fingerprint: str = ""
    ) -> None:
        if not isinstance(fingerprint, str):
            raise ValueError(f"fingerprint must be text, not {fingerprint!r:.60}.")
        self.values, self.bounds, self.fingerprint = _checked_values(values), _checked(bounds), fingerprint

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        cancelled = np.count_nonzero(self.values)
        return f"Scales(sites={self.values.size}, cancelled={cancelled}, bounds={len(self.bounds)})"

    def to_dict(self) -> ScalesFields:
        """Plain data for JSON, from which `Scales(**data)` builds it again."""
        return {"values": self.values.tolist(), "bounds": dict(self.bounds), "fingerprint": self.fingerprint}


ScalesLike = Scales | ArrayLike


def for_sites(scales: ScalesLike, sites: int) -> Scales:
    """A user's scales, with one value for each site."""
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
    except ValueError:  # ragged
        values = np.array(None)
    if values.dtype.kind not in "biuf" or values.ndim > 1:
        found = f"an array of shape {values.shape}" if values.ndim > 1 else f"this {type(given).__name__}"
        if values.ndim == 1 and isinstance(given, list | tuple):
            odd = (f"a list that holds {entry!r:.40}" for entry in given if not isinstance(entry, Real))
            found = next(odd, found)
        raise ValueError(f"scales must be one number, or a flat list with one for each site, not {found}.")
    values = values.astype(float)
    for site in np.flatnonzero(~((values >= 0) & (values <= 1)))[:1].tolist():
        raise ValueError(
            f"scales{f'[{site}]' * values.ndim} is {values.flat[site]:g}, but a scale is the share of a rate "
            "that is cancelled, from 0 to 1."
        )
    values.flags.writeable = False
    return values


def _checked(bounds: object) -> dict[str, float]:
    """With one spelling for each Pauli."""
    if not isinstance(bounds, Mapping | None):
        raise ValueError(f"bounds must map Paulis' labels to numbers, not be a {type(bounds).__name__}.")
    found: dict[str, float] = {}
    for label, bound in (bounds or {}).items():
        if (
            isinstance(bound, bool)
            or not isinstance(bound, int | float | np.floating | np.integer)
            or not 0 <= bound < 1e300
        ):
            raise ValueError(
                f"The bias bound of {label} is {bound!r:.40}, but it must be a number from 0 up."
            )
        if (name := sparse_label(parse_pauli(label)[0])) in found:
            raise ValueError(f"There are two bias bounds for {name}.")
        found[name] = float(bound)
    return found
