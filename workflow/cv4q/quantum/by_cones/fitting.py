"""Cross-fits many groups of terms at once, each on its own four controls."""

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.jit import load
from cv4q.statistics.folds import REGRESSION_CONSTANTS, Correction, Folds

KERNEL = "cv4q.quantum.by_cones.kernel"
CONTROLS = 4
MOMENTS = (CONTROLS + 1) * (CONTROLS + 2) + 2  # the sums that a regression needs
SETS = 56  # at least the training sets, and whole vectors
_SIGNATURE = "float64 " * 4 + "int int64 int64 int int float64 int64" + " float64" * 5


def cross_fitted(folds: Folds, w: Floats, x: Floats, controls: Floats, penalty: Floats) -> Correction:
    """`regress` and `Folds.correction`, but with the axes [control, fit, instance]."""
    (fits, n), count = w.shape, folds.count
    values, shifts, extrapolations = (
        np.empty((fits, n)),
        np.empty((fits, count, count)),
        np.empty((fits, count)),
    )
    training = np.ones((count, SETS))
    training[:, : len(folds.training)] = folds.training.T
    load(KERNEL, "cross_fit", _SIGNATURE)(
        *(controls, w, x, penalty, fits, folds.order, folds.bounds, n, count, training, folds.without),
        *(REGRESSION_CONSTANTS, values, shifts, extrapolations),
        np.empty(count * MOMENTS + (MOMENTS + CONTROLS) * SETS),
    )
    return Correction(values.T, shifts.transpose(1, 2, 0), extrapolations.T)
