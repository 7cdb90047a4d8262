"""The types of arrays, and checks that turn users' arrays into ones that the inner code can trust."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer]
Booleans = NDArray[np.bool]
Bytes = NDArray[np.uint8]
Seed = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None
Ragged = Sequence[Sequence[float] | Floats] | Floats  # rows that may differ in length
MAX_WORKERS = 1024  # threads or processes
_CELLS_PER_BLOCK = 1 << 20


def drawn_seed(seed: Seed) -> int:
    """Draw a whole number that can be stored, or joined with others, in place of any kind of seed."""
    return int(np.random.default_rng(seed).integers(2**63))


def cell_name(name: str, axes: Sequence[str], index: Sequence[int] | Integers) -> str:
    """Name one cell of an array, such as `x[instance 3, observable 0]`."""
    inside = ", ".join(f"{axis} {i}" for axis, i in zip(axes, index, strict=False))
    return f"{name}[{inside}]" if inside else name


def real_array(values: Any, name: str, axes: Sequence[str]) -> Floats:
    """Convert a user's array to finite floats. `axes` names the dimensions, of which there may be fewer."""
    try:
        array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values)
        if np.iscomplexobj(array):
            if np.any(array.imag):
                raise ValueError("some are complex")
            array = array.real
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be an array of real numbers, [{', '.join(axes)}]: {error}") from None
    if array.ndim > len(axes):
        raise ValueError(f"{name} has shape {array.shape}, but its axes should be [{', '.join(axes)}].")
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(
            f"{cell_name(name, axes, index)} is {array[tuple(index)]}; it must be a finite number."
        )
    return array


def whole_number(value: object, name: str, least: int, most: float = 1e100) -> int:
    """Check a user's integer. The default `most` only keeps products of sizes within the range of a float."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    if value > most:
        raise ValueError(f"{name} is too large; the limit is {most:,}.")
    return int(value)


def allocate_zeros(shape: tuple[int, ...], dtype: DTypeLike, what: str) -> np.ndarray:
    """Return zeros in a shape that the user chose. `what` names that choice, in case memory runs out."""
    try:
        return np.zeros(shape, dtype)
    except MemoryError:
        size = math.prod(shape) * np.dtype(dtype).itemsize / 2**30
        raise ValueError(
            f"{what} would need {size:,.1f} GiB, which is past the limit of this process's memory."
        ) from None


def ragged_array(rows: Ragged, name: str) -> tuple[Floats, Integers]:
    """Flatten `rows[site][term]`, whose sites may differ in length, to (values, length of each site)."""
    try:
        lengths = np.array([len(row) for row in rows], dtype=np.int64)
    except TypeError:
        raise ValueError(
            f"{name} must hold one list of numbers per site, such as [[1.1, -0.1], [1.2, -0.2]]."
        ) from None
    if lengths.size == 0:
        return np.zeros(0), lengths
    if lengths.min() == 0:
        raise ValueError(f"{name}[site {lengths.argmin()}] has no terms.")
    if lengths.min() == lengths.max():
        return real_array(rows, name, ("site", "term")).flatten(), lengths
    sites = [real_array(row, f"{name}[site {site}]", ("term",)) for site, row in enumerate(rows)]
    return np.concatenate(sites), lengths


def sums_by(groups: Integers, values: Floats, count: int) -> Floats:
    """Return the sum of the values in each of `count` groups. `groups` has each value's group."""
    return np.bincount(groups, values, count).astype(float, copy=False)


def row_blocks(rows: int, columns: int) -> Iterator[slice]:
    """Cut a table into blocks of rows, small enough that their temporaries stay in cache."""
    step = max(1, _CELLS_PER_BLOCK // max(columns, 1))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def real_number(number: object, name: str, least: float = 1e-30) -> float:
    """Check a user's positive number, such as a precision, a cost or a time."""
    checked = float(real_array(number, name, ()))
    if isinstance(number, bool) or not least <= checked <= 1e30:
        raise ValueError(f"{name} must be from {least:g} to 1e30, not {number}.")
    return checked
