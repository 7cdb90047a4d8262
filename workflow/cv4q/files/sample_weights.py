"""The weights that a samples table records, as a column of weights or as signs with γ."""

import warnings
from dataclasses import dataclass

import numpy as np

from cv4q.files.cells import quoted, rounding_errors, with_ascii_minus
from cv4q.files.recorded import cross_check
from cv4q.files.table import Table
from cv4q.statistics.validation import Floats

_SAME_GAMMA = 0.05  # relative; wide enough for a γ with two digits


@dataclass(frozen=True)
class WeightColumns:
    """Each of the three columns may be missing."""

    table: Table
    weight: int | None
    sign: int | None
    gamma: int | None

    def weights(self, numbers: dict[int, Floats], gamma: float | None) -> Floats:
        """Each row's weight, from the parsed columns and a γ that was given apart."""
        path = self.table.path
        if gamma is not None and (self.weight is not None or self.gamma is not None):
            raise ValueError(f"{path} has its own weights or γ. Leave out --gamma, which is for signs alone.")
        if self.weight is not None:
            self._compare(numbers[self.weight], numbers, "its weight")
            return numbers[self.weight]
        if self.sign is None:
            raise ValueError(f"{path} has no column of weights or signs beside the observables.")
        signs = self._signs(self.sign, needed=True)
        if gamma is not None:
            return signs * gamma
        if self.gamma is None:
            raise ValueError(
                f"{path} has signs but no γ, and a weight is their product. Add a column 'gamma', or pass "
                "--gamma."
            )
        sizes = numbers[self.gamma]
        for row in np.flatnonzero(sizes <= 0)[:1]:
            raise ValueError(f"{self.table.place(row, self.gamma)}: γ must be above 0.")
        if np.ptp(sizes) > 1e-6 * sizes.max():
            warnings.warn(
                f"{path}: γ ranges from {sizes.min():.7g} to {sizes.max():.7g}, but one QPD has one γ. If "
                "the rows come from different experiments, estimate each from a file of its own.",
                stacklevel=1,
            )
        return signs * sizes

    def check(self, computed: Floats, numbers: dict[int, Floats], qpd_error: float) -> None:
        """Hold what the table records against the weights that its terms give."""
        if (column := self.weight) is not None:
            rounding = rounding_errors(self.table.cells(column)[:1000], numbers[column], least_digits=2)
            cross_check(numbers[column], computed, rounding, qpd_error, lambda r: self.table.place(r, column))
        self._compare(computed, numbers, "the weight of its terms")

    def _compare(self, weights: Floats, numbers: dict[int, Floats], source: str) -> None:
        if self.sign is not None:
            for row in np.flatnonzero(self._signs(self.sign, needed=False) * weights < 0)[:1]:
                advice = " If 'weight' holds only the size, name it 'gamma'." * bool((weights > 0).all())
                raise ValueError(
                    f"{self.table.place(row, self.sign)}: the row has this sign, but {source} is "
                    f"{weights[row]:.9g}.{advice}"
                )
        if self.gamma is None:
            return
        sizes, gammas = np.abs(weights), numbers[self.gamma]
        for row in np.flatnonzero(np.abs(sizes - gammas) > _SAME_GAMMA * sizes)[:1]:
            finding = f"{self.table.place(row, self.gamma)}: γ is {gammas[row]:.9g}, but {source} is "
            finding += f"{weights[row]:.9g}."
            if (sizes == 1).all():
                raise ValueError(f"{finding} If 'weight' holds only the sign, name it 'sign'.")
            if self.sign is not None and np.ptp(sizes) <= _SAME_GAMMA * sizes.max():
                raise ValueError(f"{finding} Correct one of them, or remove this column.")
            warnings.warn(f"{finding} This column is not used.", stacklevel=1)

    def _signs(self, column: int, needed: bool) -> Floats:
        """+1 and −1. Other marks are refused if the signs are needed, and else give zeros."""
        cells = self.table.labels(column)
        signs = {cell: _sign(cell) for cell in dict.fromkeys(cells)}
        for cell in (cell for cell, sign in signs.items() if not sign):
            finding = f"{self.table.place(cells.index(cell), column)}: {quoted(cell)} is not +1 or -1."
            if needed:
                raise ValueError(f"{finding} Tools differ in which sign 0, 1, True and False stand for.")
            warnings.warn(f"{finding} This column is not used.", stacklevel=1)
            return np.zeros(len(cells))
        return np.fromiter(map(signs.__getitem__, cells), float, len(cells))


def _sign(cell: str) -> int:
    text = with_ascii_minus(cell).replace(",", ".")
    try:
        value = complex(text + "1" * (text in "+-"))
    except ValueError:
        return 0
    return int(value.real) if value in (1, -1) else 0
