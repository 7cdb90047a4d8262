"""`cv4q.Controls`: a user's own product controls."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cv4q.statistics.products import MAX_CONTROLS, Products, site_products
from cv4q.statistics.public import Public, inner
from cv4q.statistics.qpd import QPD
from cv4q.statistics.validation import Floats, real_array


class Controls(Public[Products]):
    """Control variates V_a = Π_m v[a][m][k_m], with their exact moments under `qpd`.

    Args:
        v: Factors, `v[product][site][term]`.
        coefficients: [control, product]. If given, the controls are these combinations of the products.

    No estimate depends on the controls' scale, or on duplicate and constant controls among them.

    >>> controls = Controls(QPD([[1.5, -0.5]]), [[[1, -1]]])
    >>> controls.mean, controls.covariance
    (array([0.5]), array([[0.75]]))
    """

    def __init__(self, qpd: QPD, v: Any, *, coefficients: ArrayLike | None = None) -> None:
        if not isinstance(qpd, QPD):
            raise ValueError(f"qpd must be a cv4q.QPD, not {type(qpd).__name__}.")
        if not hasattr(v, "__len__") or not 0 < len(v) <= MAX_CONTROLS:
            raise ValueError(f"v must list 1 to {MAX_CONTROLS} controls, as v[control][site][term].")
        factors = np.array([inner(qpd).like_q(rows, f"v[control {a}]") for a, rows in enumerate(v)])
        mixing = np.eye(len(v))
        if coefficients is not None:
            mixing = np.atleast_2d(real_array(coefficients, "coefficients", ("control", "product")))
            if mixing.shape[1] != len(v) or not len(mixing):
                raise ValueError(f"coefficients has shape {mixing.shape}, but v holds {len(v)} products.")
        self._inner = site_products(inner(qpd), factors, mixing)

    @property
    def mean(self) -> Floats:
        """μ, [control]."""
        return self._inner.mean

    @property
    def covariance(self) -> Floats:
        """K, [control, control]."""
        return self._inner.covariance

    @property
    def weight_covariance(self) -> Floats:
        """C, each control's covariance with the weight, [control]."""
        return self._inner.weight_covariance

    def values(self, k: ArrayLike) -> Floats:
        """V for each row of k: [instance, site] → [instance, control]."""
        return self._inner.values(self._inner.qpd.draws(k))
