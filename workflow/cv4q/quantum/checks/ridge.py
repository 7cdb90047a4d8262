"""Solves the ridge system (I + BᵀB)·x = s for a sparse B whose entries can be sorted to lie near a diagonal.

Each column of B has a *place* along a line. Where each row has entries only in columns with nearby places, as
in a wide and shallow circuit, the system is banded. Its time then grows in proportion to the circuit's width,
even for as many right-hand *sides* s as there are qubits, if each side is local too.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

from cv4q.arrays import Floats, Integers

# Blocks of this many rows, and of this many sides, are made dense, which trades Python's overhead against
# work on zeros. `benchmarks/run checks_time` measures the resulting time.
_ROWS_AT_ONCE = 256
_SIDES_AT_ONCE = 32
# The solution for a local side has died away this many band widths beyond it. No benchmark sets this;
# tests/quantum/checks/test_fit.py compares the result with a dense solver's.
_MARGIN = 2


class Ordering:
    """The order in which to factorise, and in which form, for all matrices with one pattern of entries.

    Where there are fewer rows than columns, the *dual* form (I + BᵀB)⁻¹ = I − Bᵀ(I + BBᵀ)⁻¹B is cheaper.

    Attributes:
        order: The columns that have entries, by place; in the dual form, the rows.
        width: The width of the band.
        factor_size: The number of entries in the Cholesky factor.
    """

    def __init__(self, pattern: sparse.csr_array, places: Floats) -> None:
        """`places[column]` puts the columns in order. A row's place is the mean of its columns' places."""
        entries = (pattern != 0).astype(float)
        row_places = entries @ places / np.maximum(entries.sum(axis=1), 1)
        columns, column_width = _order_and_width(entries, places)
        rows, row_width = _order_and_width(entries.T.tocsr(), row_places)
        self.is_dual = len(rows) * row_width**2 < len(columns) * column_width**2
        self.order, self.width = (rows, row_width) if self.is_dual else (columns, column_width)
        self.factor_size = len(self.order) * self.width


class Ridge:
    """The factorised system I + BᵀB, for B = `matrix`."""

    def __init__(self, matrix: sparse.csr_array, ordering: Ordering) -> None:
        self._ordering = ordering
        self._sorted = (matrix.T.tocsr() if ordering.is_dual else matrix)[:, ordering.order]
        self._factor = cholesky_banded(
            _banded_gram(self._sorted, ordering.width), overwrite_ab=True, lower=True, check_finite=False
        )

    def solve(self, sides: Floats) -> Floats:
        """Solve for dense `sides[column, side]`."""
        if self._ordering.is_dual:
            return sides - self._sorted @ self._solve_window(0, self._sorted.T @ sides)
        order = self._ordering.order
        solution = sides.copy()  # the system is the identity on columns without entries
        solution[order] = self._solve_window(0, sides[order])
        return solution

    def solve_sparse(self, sides: sparse.csr_array) -> sparse.csr_array:
        """Solve approximately for `sides[side, column]`, each of which has only some neighbouring columns."""
        if self._ordering.is_dual:
            return sides - self._solve_nearby(sides @ self._sorted) @ self._sorted.T
        order = self._ordering.order
        selection = sparse.csr_array(  # [sorted column, column]
            (np.ones(len(order)), order, np.arange(len(order) + 1)), (len(order), sides.shape[1])
        )
        sorted_sides = sides @ selection.T
        return sides + (self._solve_nearby(sorted_sides) - sorted_sides) @ selection

    def _solve_nearby(self, sides: sparse.csr_array) -> sparse.csr_array:
        """Solve the banded system for `sides[side, sorted column]`, each in a window around its entries."""
        column_count = sides.shape[1]
        margin = _MARGIN * self._ordering.width
        firsts, lasts = _row_spans(sides)
        order = np.argsort(firsts + lasts)
        solutions = []
        for block in np.split(order, range(_SIDES_AT_ONCE, len(order), _SIDES_AT_ONCE)):
            start = max(firsts[block].min() - margin, 0)
            stop = min(lasts[block].max() + 1 + margin, column_count)
            stop = max(stop, start)  # all sides of the block may be empty
            dense_sides = sides[block][:, start:stop].toarray()
            window = sparse.csr_array(self._solve_window(start, dense_sides.T).T)
            entries = window.data, window.indices + start, window.indptr
            solutions.append(sparse.csr_array(entries, (len(block), column_count)))
        return sparse.vstack(solutions, format="csr")[np.argsort(order)]

    def _solve_window(self, start: int, sides: Floats) -> Floats:
        """Solve with the part of the factor that begins at `start`, and is as long as `sides[row, side]`."""
        if not sides.size:
            return sides
        factor = self._factor[:, start : start + len(sides)]
        return cho_solve_banded((factor, True), sides, check_finite=False)


def _order_and_width(entries: sparse.csr_array, places: Floats) -> tuple[Integers, int]:
    """Return the columns that have entries, sorted by place, and the most of them that a row spans."""
    used = np.unique(entries.indices)
    order = used[np.argsort(places[used], kind="stable")]
    firsts, lasts = _row_spans(entries[:, order])
    return order, int((lasts - firsts).max(initial=0)) + 1


def _row_spans(matrix: sparse.csr_array) -> tuple[Integers, Integers]:
    """Return each row's first and last column. An empty row ends before it starts."""
    row_count, column_count = matrix.shape
    firsts = np.full(row_count, column_count)
    lasts = np.full(row_count, -1)
    filled = np.flatnonzero(np.diff(matrix.indptr))
    firsts[filled] = np.minimum.reduceat(matrix.indices, matrix.indptr[filled])
    lasts[filled] = np.maximum.reduceat(matrix.indices, matrix.indptr[filled])
    return firsts, lasts


def _banded_gram(matrix: sparse.csr_array, width: int) -> Floats:
    """Return I + MᵀM in LAPACK's banded form, where entry [i, j] with i ≥ j stands at [i − j, j]."""
    column_count = matrix.shape[1]
    flat = np.zeros(width * column_count + 1)  # the last number collects the entries outside the band
    firsts, lasts = _row_spans(matrix)
    order = np.argsort(firsts + lasts)
    for block in np.split(order, range(_ROWS_AT_ONCE, len(order), _ROWS_AT_ONCE)):
        rows = matrix[block]
        columns = np.flatnonzero(np.bincount(rows.indices))
        dense = rows[:, columns].toarray()
        diagonals = columns - columns[:, None]  # i − j
        targets = np.where((diagonals >= 0) & (diagonals < width), width * columns[:, None] + diagonals, -1)
        flat[targets] += dense.T @ dense
    band = flat[:-1].reshape(column_count, width).T
    band[0] += 1
    return band
