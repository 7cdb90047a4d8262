"""Coefficients for controls whose covariances are known only from the sample."""

import numpy as np

from cv4q.statistics.folds import Folds
from cv4q.statistics.validation import Floats

_CONSTANT = 1e-12  # a variance this small against the mean square is a rounding error
_COLLINEAR = 1e-9
_RIDGE = 3.0


def regress(folds: Folds, y: Floats, controls: Floats, penalty: Floats) -> Floats:
    """Ridge regression of `y[instance]` on `controls[instance, control]` → [training set, control].

    The ridge grows with the share of y that stays unexplained, so a perfect control is not shrunk and
    useless ones are. `penalty[..., control]` is added to each control's sum of squares.
    """
    table = np.c_[controls, y, np.ones(len(y))]
    # Adding up folds, never subtracting one, keeps a left-out fold from the fit even in its rounding.
    moments = np.tensordot(folds.training, folds.products(table, table), axes=1)
    sums, n = moments[:, :-1, -1], moments[:, -1, -1]
    centred = moments[:, :-1, :-1] - sums[:, :, None] * sums[:, None, :] / n[:, None, None]
    squares = np.einsum("taa->ta", centred)
    varies = squares > _CONSTANT * np.einsum("taa->ta", moments)[:, :-1]
    to_unit = varies / np.sqrt(np.where(varies, squares, 1))
    correlations = centred * to_unit[:, :, None] * to_unit[:, None, :]
    gram, target, identity = correlations[:, :-1, :-1], correlations[:, :-1, -1:], np.eye(controls.shape[1])

    def solve(ridge: Floats) -> Floats:
        return np.linalg.solve(gram + (ridge + _COLLINEAR)[..., None] * identity, target)[..., 0]

    fitted = varies[:, :-1].sum(axis=1)
    unexplained = np.maximum(1 - (solve(np.zeros(1)) * target[..., 0]).sum(axis=1), 0)
    spare = n - 1 - fitted
    noise = np.where(spare > 0, np.minimum(unexplained * (n - 1) / np.maximum(spare, 1), 1), 1)
    ridge = (_RIDGE * noise * fitted / n)[:, None] + penalty * to_unit[:, :-1] ** 2
    return solve(ridge) * to_unit[:, :-1] * np.sqrt(np.maximum(squares[:, -1:], 0))
