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
    weight_gap: float = 0.0  # how far, relatively, the rounding of q and p is seen to have moved the weights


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
) -> float:
    """Refuse recorded weights that the indices and the QPD do not reproduce.

    Returns the largest relative gap between them that only the rounding of the QPD explains, or 0.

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
    if not len(apart := np.flatnonzero(excess > 0)):
        return 0.0
    gap = float((np.abs(recorded - computed)[apart] / size[apart]).max())
    notify(
        f"{place(apart[0])}: the weights differ from the QPD's by up to {100 * gap:.2g}%, which its "
        "rounding can explain. The estimate uses the QPD; write q and p with all their digits.",
        "rounded-numbers",
    )
    return gap
