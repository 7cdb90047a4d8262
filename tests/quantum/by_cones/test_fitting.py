"""The kernel that fits many groups at once, against its plain twin."""

import numpy as np
import pytest

import cv4q
from cv4q.public import inner
from cv4q.quantum.by_cones.fitting import cross_fitted
from cv4q.statistics.folds import Folds, regress

QPD = cv4q.QPD([[1.1, -0.1]] * 4)


@pytest.mark.parametrize("instances", [3, 7, 10, 57, 400])
def test_the_kernel_fits_as_the_plain_regression_does(instances):
    rng, folds = np.random.default_rng(instances), Folds(inner(QPD).draws(QPD.sample(instances, 0)))
    w = 2.0 * rng.choice([1, -1], (6, instances), p=[0.7, 0.3])  # [fit, instance]
    controls = np.array([w - 1, *rng.standard_normal((3, *w.shape))])
    x = 0.3 + controls[1] / w + 0.1 * rng.standard_normal(w.shape)
    controls[2, 1], controls[3, 2], x[3], x[4] = 0.5, controls[1, 2], 0.0, 1.0  # constant, or collinear
    roots = rng.standard_normal((6, 4, 4))
    penalty = roots @ roots.mT

    found = cross_fitted(folds, w, x, controls, penalty)
    expected = folds.correction(controls.T, regress(folds, w.T, x.T, controls.T, penalty))
    assert np.abs(expected.values).max() > 0.1
    for name in ("values", "shifts", "extrapolations"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-6)
