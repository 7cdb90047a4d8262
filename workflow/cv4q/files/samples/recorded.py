"""The samples that a user recorded, whichever file they came from, and the checks that all formats share.

An instance is one draw from a QPD. It is recorded either by the index k of the term drawn at each site, or by
its weight alone. Its results x are the observables' means over its shots, before any weight.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Floats
from cv4q.files.tables.cells import Labels, quote, quote_all
from cv4q.notices import notify
from cv4q.opening import FilePath
from cv4q.statistics.qpd import QPD

# Both are relative differences between recorded and computed weights.
_SINGLE_PRECISION = 1e-5
_MAX_GAP_FROM_ROUNDED_QPD = 0.02


@dataclass(frozen=True)
class IndexedSamples:
    observables: list[str]
    x: Floats  # [instance, observable]
    qpd: QPD
    k: np.ndarray  # [instance, site]
    weight_gap: float = 0.0  # how far, relatively, the rounding of q and p is seen to have moved the weights


@dataclass(frozen=True)
class WeightedSamples:
    observables: list[str]
    x: Floats  # [instance, observable]
    weights: Floats  # [instance]


Samples = IndexedSamples | WeightedSamples


@dataclass(frozen=True)
class Choices:
    """The user's options --observables, --sheet and --gamma."""

    observables: Sequence[str] | None = None
    sheet: str | None = None
    gamma: float | None = None


def find_observables(names: Sequence[str], wanted: Sequence[str], path: FilePath) -> list[int]:
    """Return the positions of the wanted names. An entry that is not among `names` may list several."""
    labels, positions = Labels(names), []
    for entry in wanted:
        entry_names = entry.split(",") if labels.find(entry) is None else [entry]
        for name in entry_names:
            position = labels.find(name)
            if position is None:
                raise ValueError(
                    f"{path} has no observable {quote(name)}; it has {quote_all(names) or 'none'}."
                )
            positions.append(position)
    return list(dict.fromkeys(positions))


def zero_padding(values: np.ndarray) -> np.ndarray:
    """Replace NaN after each site's last term by 0, in q or p [site, term]."""
    is_padding = np.logical_and.accumulate(np.isnan(values)[:, ::-1], axis=1)[:, ::-1]
    return np.where(is_padding, 0, values)


def precision_of_weights(qpd: QPD, *stored_types: np.dtype) -> float:
    """Return the relative error that a weight may have if its factors were stored in these types."""
    epsilon = max((float(np.finfo(dtype).eps) for dtype in stored_types if dtype.kind == "f"), default=0.0)
    return 2 * qpd.num_sites * epsilon


def cross_check_weights(
    recorded: Floats,
    computed: Floats,
    rounding: Floats | float,
    qpd_error: float,
    place: Callable[[int], str],
) -> float:
    """Refuse recorded weights that the indices and the QPD do not reproduce.

    Returns the largest relative gap between them that only the rounding of the QPD explains, or 0.

    Args:
        rounding: The absolute error that each recorded weight may have.
        qpd_error: The relative error that the computed weights may have.
        place: Names a row's weight in the file.
    """
    sizes, gaps = np.abs(computed), np.abs(recorded - computed)
    excess = gaps - rounding - _SINGLE_PRECISION * sizes
    wrong_rows = np.flatnonzero(excess > min(qpd_error, _MAX_GAP_FROM_ROUNDED_QPD) * sizes)
    if len(wrong_rows):
        row = wrong_rows[0]
        raise ValueError(
            f"{place(row)}: the weight is {recorded[row]:.9g}, but this row's terms give "
            f"{computed[row]:.9g}; {len(wrong_rows):,} of {len(recorded):,} rows disagree. Check that they "
            "were drawn from this q and p, and that both are written with all their digits."
        )
    inexact_rows = np.flatnonzero(excess > 0)
    if not len(inexact_rows):
        return 0.0
    gap = float((gaps[inexact_rows] / sizes[inexact_rows]).max())
    notify(
        f"{place(inexact_rows[0])}: the weights differ from the QPD's by up to {100 * gap:.2g}%, which its "
        "rounding can explain. The estimate uses the QPD; write q and p with all their digits.",
        "rounded-numbers",
    )
    return gap
