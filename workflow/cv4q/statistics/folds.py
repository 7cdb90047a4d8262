"""Cross-fitting: each fold of the instances takes its coefficients from a regression on the other folds.

With controls V of mean 0 and coefficients λ, an instance gives W·X − λ·V. Its λ does not depend on it, so the
estimate stays unbiased however λ is found. docs/derivations.md derives the error bar.
"""

import zlib
from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Floats
from cv4q.statistics.qpd import Draws

_CONSTANT = 1e-12  # a variance this small against the mean square is a rounding error
_COLLINEAR = 1e-9  # is added to the diagonal, so that equal controls leave the regression solvable
_RIDGE = 3.0  # scales the penalty by which `regress` shrinks useless controls
REGRESSION_CONSTANTS = np.array([_CONSTANT, _COLLINEAR, _RIDGE])  # for the kernel that does as `regress` does
FOLDS = 10


@dataclass(frozen=True)
class FittedControls:
    """What the controls of several fits take from each instance. Each field adds up over fits of a sum."""

    values: Floats  # [instance, fit] λ·V
    shifts: Floats  # [fold f, fold g, fit] what g's data did to f's sum
    extrapolations: Floats  # [fold, fit] that fold's λ times the mean of V

    def __add__(self, other: "FittedControls") -> "FittedControls":
        return FittedControls(
            self.values + other.values, self.shifts + other.shifts, self.extrapolations + other.extrapolations
        )

    @property
    def total(self) -> "FittedControls":
        """The sum over all the fits, as a single fit."""
        fields = self.values, self.shifts, self.extrapolations
        return FittedControls(*(field.sum(axis=-1, keepdims=True) for field in fields))

    @property
    def variance(self) -> Floats:
        """The variance that fitting adds to what the instances' spread shows, [fit]."""
        n = len(self.values)
        # The covariance of two folds' sums is exactly the expectation of shifts[f, g]·shifts[g, f].
        dependence = np.einsum("fgm,gfm->m", self.shifts, self.shifts) / (n * (n - 1))
        # `dependence` is right on average, but too small in a sample that has missed a control's rare values.
        # There the fit extrapolates to the controls' true means, and a jackknife shows how shakily.
        jackknife = (len(self.shifts) - 1) * self.extrapolations.var(axis=0)
        return np.maximum(dependence, jackknife)


class Folds:
    """A split of the instances into folds, and the training sets that leave out one fold or two.

    Training set f leaves out fold f. The later ones leave out a pair, and serve only the error bar.
    """

    def __init__(self, draws: Draws) -> None:
        # Rows may come sorted. One fixed shuffle would then deal the extreme rows to the same folds in every
        # sample, which is a bias. This seed changes with the sample, yet knows nothing of the rows' order.
        counts = draws.counts()
        rng = np.random.default_rng(zlib.crc32(counts[counts > 0].astype("<i8").tobytes()))
        self.count = count = min(FOLDS, draws.instances)
        self.order = rng.permutation(draws.instances)  # the rows, fold after fold
        self.rows = np.array_split(self.order, count)  # [fold] its rows
        self.sizes = np.array([len(rows) for rows in self.rows], dtype=float)
        self.bounds = np.r_[0, self.sizes.cumsum()].astype(np.int64)  # of the folds in `order`

        first, second = np.triu_indices(count, 1)
        self.without = np.diag(np.arange(count))  # [fold, fold] the training set that leaves out both
        self.without[first, second] = self.without[second, first] = count + np.arange(len(first))
        left_out = np.eye(count)
        # [training set, fold] is 1 where the set has the fold, and else 0.
        self.training: Floats = 1 - np.vstack([left_out, left_out[first] + left_out[second]])

    def sums(self, values: Floats) -> Floats:
        """Add up `values[instance, ...]` within each fold, as [fold, ...]."""
        return np.array([values[rows].sum(axis=0) for rows in self.rows])

    def products(self, first: Floats, second: Floats) -> Floats:
        """Add up `first[instance, ..., a]` times `second[instance, ..., b]`, as [fold, ..., a, b]."""
        middle_axes = range(1, first.ndim - 1)
        left, right = (*middle_axes, -1, 0), (*middle_axes, 0, -1)
        return np.array([first[rows].transpose(left) @ second[rows].transpose(right) for rows in self.rows])

    def correction(self, controls: Floats, coefficients: Floats) -> FittedControls:
        """Return λ·V for each of several fits.

        Args:
            controls: V, [instance, fit, control], each with the mean 0.
            coefficients: λ, [training set, fit, control], each a function of that set's rows alone.
        """
        by_fold, sums = coefficients[: self.count], self.sums(controls)
        values = np.empty((len(controls), coefficients.shape[1]))
        for rows, fold_coefficients in zip(self.rows, by_fold, strict=True):
            values[rows] = np.einsum("ima,ma->im", controls[rows], fold_coefficients)
        shifts = np.einsum("fgma,fma->fgm", by_fold[:, None] - coefficients[self.without], sums)
        extrapolations = np.einsum("fma,ma->fm", by_fold, sums.sum(axis=0)) / len(controls)
        return FittedControls(values, shifts, extrapolations)

    def estimate(self, y: Floats, controls: Floats, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the means of `y[instance, fit]` − λ·V, their variances, and their addends [instance, fit].

        All fits have the same `controls[instance, control]`.
        """
        correction = self.correction(controls[:, None], coefficients)
        residuals = y - correction.values
        variances = residuals.var(axis=0, ddof=1) / len(y) + correction.variance
        return residuals.mean(axis=0), variances, residuals


def regress(folds: Folds, w: Floats, x: Floats, controls: Floats, penalty: Floats) -> Floats:
    """Return the coefficients of a ridge regression of W·X on `controls[instance, ..., control]`.

    They are [training set, ..., control]. Axes in place of the dots, which w and x have too, count separate
    fits.

    The first control must be the weight less its mean. The ridge shrinks towards the estimator `centered`,
    so a constant added to X changes only that control's coefficient. It grows with the share that stays
    unexplained: useless controls are shrunk and a perfect one is not. `penalty[..., control, control]` is
    added to the controls' sums of products.
    """
    # Adding up folds, never subtracting one, keeps a left-out fold from the fit even in its rounding.
    table = np.concatenate([controls, np.stack([w * x, np.ones(x.shape)], axis=-1)], axis=-1)
    moments = np.tensordot(folds.training, folds.products(table, table), axes=1)
    sums, n = moments[..., :-1, -1], moments[..., -1, -1]
    centred = moments[..., :-1, :-1] - sums[..., :, None] * sums[..., None, :] / n[..., None, None]
    x_mean = np.tensordot(folds.training, folds.sums(x), axes=1) / n
    # What is fitted is W·X less the part that `centered` would remove.
    centred[..., -1, :] -= x_mean[..., None] * centred[..., 0, :]
    centred[..., :, -1] -= x_mean[..., None] * centred[..., :, 0]

    squares = np.einsum("...aa->...a", centred)
    varies = squares > _CONSTANT * np.einsum("...aa->...a", moments)[..., :-1]
    to_unit = varies / np.sqrt(np.where(varies, squares, 1))
    correlations = centred * to_unit[..., :, None] * to_unit[..., None, :]
    gram, target = correlations[..., :-1, :-1], correlations[..., :-1, -1]
    identity = np.eye(controls.shape[-1])

    def solve(ridge: Floats) -> Floats:
        return np.linalg.solve(gram + ridge + _COLLINEAR * identity, target[..., None])[..., 0]

    varying_controls = varies[..., :-1].sum(axis=-1)
    unexplained = np.maximum(1 - (solve(np.zeros(1)) * target).sum(axis=-1), 0)
    freedom = n - 1 - varying_controls
    noise_share = np.where(freedom > 0, np.minimum(unexplained * (n - 1) / np.maximum(freedom, 1), 1), 1)
    ridge = (_RIDGE * noise_share * varying_controls / n)[..., None, None] * identity
    ridge += penalty * to_unit[..., :-1, None] * to_unit[..., None, :-1]
    coefficients = solve(ridge) * to_unit[..., :-1] * np.sqrt(np.maximum(squares[..., -1:], 0))
    coefficients[..., 0] += x_mean
    return coefficients
