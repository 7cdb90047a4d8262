"""What a user recorded of an experiment, whichever file it came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Floats
from cv4q.files.tables.cells import Labels, listing, quoted
from cv4q.notices import notify
from cv4q.opening import FilePath
from cv4q.statistics.qpd import QPD

# Relative differences between recorded and computed weights.
_SINGLE_PRECISION = 1e-5
_MAX_FROM_ROUNDED_QPD = 0.02


@dataclass(frozen=True)
class IndexedSamples:
    observables: list[str]
    x: Floats  # [instance, observable]
    qpd: QPD
    k: np.ndarray  # [instance, site]


@dataclass(frozen=True)
class WeightedSamples:
    observables: list[str]
    x: Floats  # [instance, observable]
    weights: Floats  # [instance]


@dataclass(frozen=True)
class Choices:
    """What the user said about the file."""

    observables: Sequence[str] | None = None
    sheet: str | None = None
    gamma: float | None = None


def chosen(names: Sequence[str], wanted: Sequence[str], path: FilePath) -> list[int]:
    """The positions of the wanted names. One that is not among `names` may be a list with commas."""
    labels, positions = Labels(names), []
    for entry in wanted:
        for name in entry.split(",") if labels.find(entry) is None else [entry]:
            if (position := labels.find(name)) is None:
                raise ValueError(
                    f"{path} has no observable {quoted(name)}; it has {listing(names) or 'none'}."
                )
            positions.append(position)
    return list(dict.fromkeys(positions))


def cross_check(
    recorded: Floats,
    computed: Floats,
    rounding: Floats | float,
    qpd_error: float,
    place: Callable[[int], str],
) -> None:
    """Refuse recorded weights that the indices and the QPD do not reproduce.

    Args:
        rounding: The absolute error that each recorded weight may have.
        qpd_error: The relative error that the computed weights may have.
        place: Names a row's weight in the file.
    """
    size = np.abs(computed)
    excess = np.abs(recorded - computed) - rounding - _SINGLE_PRECISION * size
    wrong = np.flatnonzero(excess > min(qpd_error, _MAX_FROM_ROUNDED_QPD) * size)
    for row in wrong[:1]:
        raise ValueError(
            f"{place(row)}: the weight is {recorded[row]:.9g}, but this row's terms give "
            f"{computed[row]:.9g}; {len(wrong):,} of {len(recorded):,} rows disagree. Check that they were "
            "drawn from this q and p, and that both are written with all their digits."
        )
    for row in np.flatnonzero(excess > 0)[:1]:
        gap = (np.abs(recorded - computed)[excess > 0] / size[excess > 0]).max()
        notify(
            f"{place(row)}: the weights differ from the QPD's by up to {100 * gap:.2g}%, which its "
            "rounding can explain. The estimate uses the QPD and may be off by as much; write q and p with "
            "all their digits.",
            "rounded-numbers",
        )
