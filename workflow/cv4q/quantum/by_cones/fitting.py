"""Cross-fits many groups of terms at once, each on its own four control variates.

A *group* is some terms of an observable that share one weight. Cross-fitting gives each *fold* of the
instances the coefficients of a regression on the other folds. The work is done in `kernel.py`, which takes
its sizes from here, so that this module can be imported without Numba.
"""

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.jit import load
from cv4q.statistics.folds import REGRESSION_CONSTANTS, FittedControls, Folds

KERNEL = "cv4q.quantum.by_cones.kernel"
CONTROLS = 4
# The sums that a regression needs: of the products of its controls and W·X, of each of those, of X and of 1.
MOMENTS = (CONTROLS + 1) * (CONTROLS + 2) + 2
# Ten folds have 55 training sets, which leave out one fold or two. One more fills up the last vector.
SETS = 56
_SIGNATURE = "float64 " * 4 + "int int64 int64 int int float64 int64" + " float64" * 5


def cross_fitted(folds: Folds, w: Floats, x: Floats, controls: Floats, penalty: Floats) -> FittedControls:
    """Return what `regress` and `Folds.correction` would, for many separate fits.

    Args:
        w: [fit, instance] the weights.
        x: [fit, instance] the results.
        controls: [control, fit, instance], each with the mean 0. The first is the weight less its mean.
        penalty: [fit, control, control] is added to the controls' sums of products.
    """
    fits, instances = w.shape
    training = np.ones((folds.count, SETS))
    training[:, : len(folds.training)] = folds.training.T
    values = np.empty((fits, instances))
    shifts = np.empty((fits, folds.count, folds.count))
    extrapolations = np.empty((fits, folds.count))
    scratch = np.empty(folds.count * MOMENTS + (MOMENTS + CONTROLS) * SETS)
    load(KERNEL, "cross_fit", _SIGNATURE)(
        *(controls, w, x, penalty, fits),
        *(folds.order, folds.bounds, instances, folds.count, training, folds.without),
        *(REGRESSION_CONSTANTS, values, shifts, extrapolations, scratch),
    )
    return FittedControls(values.T, shifts.transpose(1, 2, 0), extrapolations.T)
