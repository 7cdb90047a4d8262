"""Solves (I + BᵀB)·x = s for a sparse B whose entries lie near a diagonal, once it is sorted by place.

Where each row has only near neighbours' columns, as in a wide and shallow circuit, the time grows in
proportion to the width, also for as many local right-hand sides as there are qubits.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

from cv4q.arrays import Floats, Integers

MAX_BAND = 2**27  # numbers in the factor
_ROWS_AT_ONCE, _SIDES_AT_ONCE = 256, 32
_MARGIN = 2  # widths of the band, on each side, within which a local solution has died away


class Layout:
    """The order and the side on which to solve, for all matrices with this pattern of entries.

    Where there are fewer rows than columns, (I + BᵀB)⁻¹ = I − Bᵀ(I + BBᵀ)⁻¹B is cheaper.
    """

    def __init__(self, pattern: sparse.csr_array, places: Floats) -> None:
        """`places[column]` puts the columns in order."""
        entries = (pattern != 0).astype(float)
        of_rows = entries @ places / np.maximum(entries.sum(axis=1), 1)
        options = [_ordered(entries, places), _ordered(entries.T.tocsr(), of_rows)]
        self.is_dual = min((False, True), key=lambda dual: len(options[dual][0]) * options[dual][1] ** 2)
        self.order, self.width = options[self.is_dual]
        if (size := len(self.order) * self.width) > MAX_BAND:
            raise ValueError(
                f"The fit of the checks would need {size / 2**27:.1f} GiB, past its limit of "
                f"{MAX_BAND / 2**27:.0f} GiB, since some terms reach across many qubits. Estimate with "
                "correct=False, or make batches with fewer such terms."
            )


class Ridge:
    def __init__(self, matrix: sparse.csr_array, layout: Layout) -> None:
        self._matrix, self._layout = matrix, layout
        self._sorted = (matrix.T.tocsr() if layout.is_dual else matrix)[:, layout.order]
        self._factor = cholesky_banded(
            _band(self._sorted, layout.width), overwrite_ab=True, lower=True, check_finite=False
        )

    def solve(self, sides: Floats) -> Floats:
        """[column, side]"""
        if self._layout.is_dual:
            return sides - self._sorted @ self._within(0, self._sorted.T @ sides)
        solution = sides.copy()
        solution[self._layout.order] = self._within(0, sides[self._layout.order])
        return solution

    def solve_local(self, sides: sparse.csr_array) -> sparse.csr_array:
        """[side, column], for sides that each have only some neighbouring columns."""
        order = self._layout.order
        if self._layout.is_dual:
            return sides - self._near(sides @ self._sorted) @ self._sorted.T
        placed = sparse.csr_array(
            (np.ones(len(order)), order, np.arange(len(order) + 1)), (len(order), sides.shape[1])
        )
        inside = sides @ placed.T
        return sides + (self._near(inside) - inside) @ placed

    def _near(self, sides: sparse.csr_array) -> sparse.csr_array:
        count, margin = sides.shape[1], _MARGIN * self._layout.width
        firsts, lasts = _spans(sides)
        order, parts = np.argsort(firsts + lasts), []
        for chosen in np.split(order, range(_SIDES_AT_ONCE, len(order), _SIDES_AT_ONCE)):
            start, stop = max(firsts[chosen].min() - margin, 0), min(lasts[chosen].max() + 1 + margin, count)
            stop = max(stop, start)
            part = sparse.csr_array(self._within(start, sides[chosen][:, start:stop].toarray().T).T)
            parts.append(
                sparse.csr_array((part.data, part.indices + start, part.indptr), (len(chosen), count))
            )
        return sparse.vstack(parts, format="csr")[np.argsort(order)]

    def _within(self, start: int, sides: Floats) -> Floats:
        if not sides.size:
            return sides
        return cho_solve_banded(
            (self._factor[:, start : start + len(sides)], True), sides, check_finite=False
        )


def _ordered(entries: sparse.csr_array, places: Floats) -> tuple[Integers, int]:
    """The columns that have entries, in order; and how many of them a row spans at most."""
    used = np.unique(entries.indices)
    order = used[np.argsort(places[used], kind="stable")]
    firsts, lasts = _spans(entries[:, order])
    return order, int((lasts - firsts).max(initial=0)) + 1


def _spans(matrix: sparse.csr_array) -> tuple[Integers, Integers]:
    """Each row's first and last column. An empty row ends before it starts."""
    firsts, lasts = np.full(matrix.shape[0], matrix.shape[1]), np.full(matrix.shape[0], -1)
    filled = np.flatnonzero(np.diff(matrix.indptr))
    firsts[filled] = np.minimum.reduceat(matrix.indices, matrix.indptr[filled])
    lasts[filled] = np.maximum.reduceat(matrix.indices, matrix.indptr[filled])
    return firsts, lasts


def _band(matrix: sparse.csr_array, width: int) -> Floats:
    """I + MᵀM in LAPACK's form, where entry [i, j] with i ≥ j stands at [i − j, j]."""
    count = matrix.shape[1]
    flat = np.zeros(width * count + 1)
    firsts, lasts = _spans(matrix)
    order = np.argsort(firsts + lasts)
    for chosen in np.split(order, range(_ROWS_AT_ONCE, len(order), _ROWS_AT_ONCE)):
        rows = matrix[chosen]
        columns = np.flatnonzero(np.bincount(rows.indices))
        dense = rows[:, columns].toarray()
        below = columns - columns[:, None]
        flat[np.where((below >= 0) & (below < width), width * columns[:, None] + below, -1)] += (
            dense.T @ dense
        )
    band = flat[:-1].reshape(count, width).T
    band[0] += 1
    return band
