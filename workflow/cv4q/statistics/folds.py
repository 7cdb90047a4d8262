"""Cross-fitting: each fold of the instances takes its coefficients from the other folds."""

import zlib

import numpy as np

from cv4q.statistics.draws import Draws
from cv4q.statistics.validation import Floats

FOLDS = 10


class Folds:
    """A split of the rows, and the training sets that leave out one fold or two.

    Training set f leaves out fold f. The later ones leave out a pair, and serve only the error bar.
    """

    def __init__(self, draws: Draws) -> None:
        # Rows may come sorted. One fixed shuffle would then deal the extreme rows to the same folds in every
        # sample, which is a bias. This seed changes with the sample, yet knows nothing of the rows' order.
        counts = draws.counts()
        rng = np.random.default_rng(zlib.crc32(counts[counts > 0].astype("<i8").tobytes()))
        self.count = count = min(FOLDS, draws.instances)
        self.rows = np.array_split(rng.permutation(draws.instances), count)
        self.sizes = np.array([len(rows) for rows in self.rows], dtype=float)
        first, second = np.triu_indices(count, 1)
        self._without = np.diag(np.arange(count))  # [fold, fold] the training set that leaves out both
        self._without[first, second] = self._without[second, first] = count + np.arange(len(first))
        left_out = np.eye(count)
        self.training: Floats = 1 - np.vstack([left_out, left_out[first] + left_out[second]])  # [set, fold]

    def sums(self, values: Floats) -> Floats:
        """[instance, ...] → [fold, ...]."""
        return np.array([values[rows].sum(axis=0) for rows in self.rows])

    def products(self, first: Floats, second: Floats) -> Floats:
        """Sums of products: [instance, a] and [instance, b] → [fold, a, b]."""
        return np.array([first[rows].T @ second[rows] for rows in self.rows])

    def estimate(self, y: Floats, controls: Floats, coefficients: Floats) -> tuple[float, float]:
        """The mean of y − λ·V and its variance.

        Args:
            y: [instance].
            controls: V, [instance, control], each with the mean 0.
            coefficients: λ, [training set, control], each a function of that set's rows alone.
        """
        n, own = len(y), coefficients[: self.count]
        residuals = np.concatenate(
            [y[rows] - controls[rows] @ fitted for rows, fitted in zip(self.rows, own, strict=True)]
        )
        # shifts[f, g] is what fold g's data did to fold f's sum. The covariance of the two folds' sums is
        # exactly the expectation of shifts[f, g]·shifts[g, f].
        shifts = np.einsum("fga,fa->fg", own[:, None] - coefficients[self._without], self.sums(controls))
        dependence = (shifts * shifts.T).sum() / (n * (n - 1))
        # That is right on average, but too small in a sample that has missed a control's rare values. There
        # the fit extrapolates to the controls' true means, and a jackknife over the folds shows how shakily.
        extrapolation = (self.count - 1) * (own @ controls.mean(axis=0)).var()
        return residuals.mean(), residuals.var(ddof=1) / n + max(dependence, extrapolation)
