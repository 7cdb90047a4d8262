"""Adds up the estimates of distinct Paulis to those of the observables that have them as terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cv4q.arrays import Booleans, Floats
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.statistics.fits import ErrorSource, Fit, SharedErrors, TermFits

# Whatever keeps a term from being measured may have one cause in all, so these errors add up as they are.
_UNMEASURED = ErrorSource("unmeasured terms", persists=True, is_of_each_term=True)


@dataclass(frozen=True)
class PauliValues:
    """A value for each distinct Pauli, with all its errors."""

    values: Floats  # [Pauli]
    moves: Floats  # [Pauli, instance] how far each instance moves the value
    errors: SharedErrors  # those that the instances' spread does not show, with a row for each Pauli
    unmeasured: Floats  # [Pauli] the error bar for what was in effect not measured


class Sums:
    """Some observables, as sums over one list of Paulis.

    Attributes:
        paulis: The distinct Paulis of all observables.
        rows: [observable][term] the place of the term's Pauli in that list.
        coefficients: [observable][term]
    """

    def __init__(self, observables: Sequence[PauliSum]) -> None:
        self.observables = observables
        self.paulis = sorted({pauli for observable in observables for pauli in observable.varying})
        row_of = {pauli: row for row, pauli in enumerate(self.paulis)}
        self.rows = [np.array([row_of[pauli] for pauli in one.varying], int) for one in observables]
        self.coefficients = [np.array(list(one.varying.values())) for one in observables]
        self._constants = np.array([one.coefficients.get((), 0.0) for one in observables])

    def values(self, by_pauli: Floats) -> Floats:
        """Return each observable's value, if the Paulis have these."""
        terms = zip(self.rows, self.coefficients, strict=True)
        return self._constants + [coefficients @ by_pauli[rows] for rows, coefficients in terms]

    def fits(self, paulis: PauliValues, classical: Floats, is_complete: Booleans) -> list[Fit]:
        """Return each observable's fit, with its shared errors still apart.

        `classical[Pauli]` is the surrogate's value, and `is_complete[Pauli]` whether it dropped nothing.
        """
        fits = []
        for constant, rows, coefficients in zip(self._constants, self.rows, self.coefficients, strict=True):
            places = np.arange(len(rows)), rows
            to_terms = sparse.csr_array((coefficients, places), (len(rows), len(self.paulis)))
            values, moves = to_terms @ paulis.values, to_terms @ paulis.moves
            sum_moves = moves.sum(axis=0)
            shared = {source: to_terms @ table for source, table in paulis.errors.items()}
            shared[_UNMEASURED] = (np.abs(coefficients) * paulis.unmeasured[rows])[:, None]
            terms = TermFits(
                values,
                variances=(moves**2).sum(axis=1),
                covariances=moves @ sum_moves,
                gammas=np.ones(len(rows)),
                is_complete=is_complete[rows],
                modelled=to_terms @ classical,
            )
            value, variance = float(constant + values.sum()), float(sum_moves @ sum_moves)
            fits.append(Fit(value, variance, shared, terms=terms, spread=sum_moves))
        return fits
