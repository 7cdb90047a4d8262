"""Coefficients for controls whose covariances are known only from the sample."""

import numpy as np

from cv4q.statistics.folds import Folds
from cv4q.statistics.validation import Floats

_CONSTANT = 1e-12  # a variance this small against the mean square is a rounding error
_COLLINEAR = 1e-9
_RIDGE = 3.0


def regress(folds: Folds, w: Floats, x: Floats, controls: Floats, penalty: Floats) -> Floats:
    """Ridge regression of W·X on `controls[instance, ..., control]` → [training set, ..., control].

    Axes in place of the dots, which w and x have too, count separate fits.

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

    fitted = varies[..., :-1].sum(axis=-1)
    unexplained = np.maximum(1 - (solve(np.zeros(1)) * target).sum(axis=-1), 0)
    spare = n - 1 - fitted
    noise = np.where(spare > 0, np.minimum(unexplained * (n - 1) / np.maximum(spare, 1), 1), 1)
    ridge = (_RIDGE * noise * fitted / n)[..., None, None] * identity
    ridge += penalty * to_unit[..., :-1, None] * to_unit[..., None, :-1]
    coefficients = solve(ridge) * to_unit[..., :-1] * np.sqrt(np.maximum(squares[..., -1:], 0))
    coefficients[..., 0] += x_mean
    return coefficients
