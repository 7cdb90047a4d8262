"""Reads each row's weight from a samples table: from the column of weights, or as its sign times γ.

Columns that repeat what is already known must agree with it, since a mix-up among them scales every estimate.
"""

import numpy as np

from cv4q.arrays import Floats
from cv4q.files.samples.columns import Role, SortedColumns
from cv4q.files.samples.recorded import cross_check_weights
from cv4q.files.tables.cells import quote, rounding_errors, with_ascii_minus
from cv4q.notices import notify

_GAMMA_TOLERANCE = 0.05  # relative, between γ and a weight's size; it allows for a γ with two digits
_GAMMA_TOLERANCE_BETWEEN_ROWS = 1e-6  # relative


class WeightColumns:
    """A table's columns of weights, signs and γ, each of which may be missing."""

    def __init__(self, columns: SortedColumns, numbers: dict[int, Floats]) -> None:
        """`numbers` has the parsed cells of the columns of weights and γ, by column."""
        self._table = columns.table
        self._numbers = numbers
        self.weight = _only_column(columns, Role.WEIGHT)
        self.sign = _only_column(columns, Role.SIGN)
        self.gamma = _only_column(columns, Role.GAMMA)

    def read_weights(self, given_gamma: float | None) -> Floats:
        """Return each row's weight. `given_gamma` is the option --gamma."""
        path = self._table.path
        if given_gamma is not None and (self.weight is not None or self.gamma is not None):
            raise ValueError(f"{path} has its own weights or γ. Leave out --gamma, which is for signs alone.")
        if self.weight is not None:
            weights = self._numbers[self.weight]
            self._check_signs(weights, "its weight")
            self._check_gammas(weights, "its weight")
            self._refuse_several_gammas()
            return weights
        if self.sign is None:
            raise ValueError(f"{path} has no column of weights or signs beside the observables.")
        signs = self._read_signs(self.sign, are_needed=True)
        if given_gamma is not None:
            return signs * given_gamma
        if self.gamma is None:
            raise ValueError(
                f"{path} has signs but no γ, and a weight is their product. Add a column 'gamma', or pass "
                "--gamma."
            )
        gammas = self._numbers[self.gamma]
        if (gammas <= 0).any():
            row = int(np.argmax(gammas <= 0))
            raise ValueError(f"{self._table.place(row, self.gamma)}: γ must be above 0.")
        self._refuse_several_gammas()
        return signs * gammas

    def cross_check(self, computed: Floats, qpd_error: float) -> float:
        """Compare these columns with the weights that the drawn terms give, to within the QPD's error.

        Returns the relative gap that the rounding of the QPD has left between them.
        """
        gap = 0.0
        if (column := self.weight) is not None:
            recorded = self._numbers[column]
            rounding = rounding_errors(self._table.columns[column][:1000], recorded, least_digits=2)
            gap = cross_check_weights(
                recorded, computed, rounding, qpd_error, lambda row: self._table.place(row, column)
            )
        self._check_signs(computed, "the weight of its terms")
        self._check_gammas(computed, "the weight of its terms")
        if self.gamma is not None:
            # With a p of the user's own, the weights differ in size, and the column may hold each one's size.
            holds_sizes = np.allclose(self._numbers[self.gamma], np.abs(computed), _GAMMA_TOLERANCE, 0)
            if not holds_sizes:
                self._refuse_several_gammas()
        return gap

    def _refuse_several_gammas(self) -> None:
        if self.gamma is None:
            return
        gammas = self._numbers[self.gamma]
        differs = np.abs(gammas - gammas[0]) > _GAMMA_TOLERANCE_BETWEEN_ROWS * np.abs(gammas).max()
        if differs.any():
            row = int(differs.argmax())
            raise ValueError(
                f"{self._table.place(row, self.gamma)}: γ is {gammas[row]:.7g} here and "
                f"{gammas[0]:.7g} in the first row, but one experiment has one γ. Estimate each experiment "
                "from a file of its own. If all rows do estimate the same value, give their signed weights "
                "in a column 'weight', and remove this column."
            )

    def _check_signs(self, weights: Floats, weight_name: str) -> None:
        if self.sign is None:
            return
        disagrees = self._read_signs(self.sign, are_needed=False) * weights < 0
        if disagrees.any():
            row = int(disagrees.argmax())
            place = self._table.place(row, self.sign)
            message = f"{place}: the row has this sign, but {weight_name} is {weights[row]:.9g}."
            if (weights > 0).all():
                message += " If 'weight' holds only the size, name it 'gamma' or multiply it by the sign."
            raise ValueError(message)

    def _check_gammas(self, weights: Floats, weight_name: str) -> None:
        if self.gamma is None:
            return
        sizes, gammas = np.abs(weights), self._numbers[self.gamma]
        disagrees = np.abs(sizes - gammas) > _GAMMA_TOLERANCE * sizes
        if not disagrees.any():
            return
        row = int(disagrees.argmax())
        place = self._table.place(row, self.gamma)
        message = f"{place}: γ is {gammas[row]:.9g}, but {weight_name} is {weights[row]:.9g}."
        if (sizes == 1).all():
            raise ValueError(f"{message} If 'weight' holds only the sign, name it 'sign'.")
        # A number below 1 is no QPD's γ, but may be an angle of that name, as in QAOA.
        could_be_the_norm = self.sign is not None or gammas.min() >= 1
        have_one_size = np.ptp(sizes) <= _GAMMA_TOLERANCE * sizes.max()
        if could_be_the_norm and have_one_size:
            raise ValueError(f"{message} Correct one of them, or remove this column.")
        notify(f"{message} This column is not used.", "unused-input")

    def _read_signs(self, column: int, *, are_needed: bool) -> Floats:
        """Return +1 or −1 for each row. Other marks are refused if signs are needed, and else give zeros."""
        cells = self._table.labels(column)
        signs = {cell: _parse_sign(cell) for cell in dict.fromkeys(cells)}
        for cell, sign in signs.items():
            if sign == 0:
                message = f"{self._table.place(cells.index(cell), column)}: {quote(cell)} is not +1 or -1."
                if are_needed:
                    raise ValueError(f"{message} Tools differ in which sign 0, 1, True and False stand for.")
                notify(f"{message} This column is not used.", "unused-input")
                return np.zeros(len(cells))
        return np.array([signs[cell] for cell in cells], float)


def _only_column(columns: SortedColumns, role: Role) -> int | None:
    matches = columns.with_role(role)
    if len(matches) > 1:
        first, second = (quote(columns.table.header[column]) for column in matches[:2])
        raise ValueError(f"{columns.table.path}: both {first} and {second} could hold the {role}.")
    return matches[0] if matches else None


def _parse_sign(cell: str) -> int:
    """Return +1 or −1, or 0 for a cell that is no sign."""
    text = with_ascii_minus(cell).replace(",", ".")
    if text in ("+", "-"):
        text += "1"
    try:
        value = complex(text)
    except ValueError:
        return 0
    return int(value.real) if value in (1, -1) else 0
