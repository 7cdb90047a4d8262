"""Product controls: a user's own (`cv4q.Controls`), and the paper's CV sets 1 to 5 for any QPD."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Floats, Ragged, Seed, real_array
from cv4q.public import Public, inner
from cv4q.statistics.products import MAX_CONTROLS, Products, group_weights, site_products
from cv4q.statistics.qpd import QPD, FlatQPD

CONTROL_SETS = ("cv1", "cv2", "cv3", "cv4", "cv5")
_THETA = np.array([-1.5, -0.75, 0, 0.75, 1.5])[:, None]
_PHI = np.array([-3, -1.5, 0, 1.5, 3])[:, None]
_RANDOM_CONTROLS = 5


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

    def __init__(
        self, qpd: QPD, v: Sequence[Ragged] | Floats, *, coefficients: ArrayLike | None = None
    ) -> None:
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


def control_set(qpd: FlatQPD, name: str, seed: Seed = 0) -> Products:
    """Build one of `CONTROL_SETS`. Only cv5 uses the seed."""
    u = qpd.w / qpd.gammas[qpd.site]  # ±1 when p is proportional to |q|
    # The paper splits a site's terms by sign. Splitting off the largest term is the same in PEC,
    # and gains twice as much in circuit cutting.
    largest = np.zeros(u.size, dtype=bool)
    largest[qpd.largest(np.abs(qpd.q))] = True
    if name == "cv1":
        factors = u[None, :]
    elif name == "cv2":
        factors = u * np.where(largest, 1 + _THETA, 1 - _THETA)
    elif name == "cv3":
        factors = u * np.where(largest, 1, 1 - _PHI)
    elif name == "cv4":
        groups = qpd.groups.max(initial=-1) + 1
        if groups >= MAX_CONTROLS:
            raise ValueError(
                f"cv4 has one control per group of sites, and this QPD has {groups:,} groups; the limit is "
                f"{MAX_CONTROLS - 1}. Name fewer with QPD(q, groups=...), or use another method."
            )
        return group_weights(qpd)
    else:
        # Terms that cannot be drawn take no random number, so that padding a site changes nothing.
        factors = np.zeros((_RANDOM_CONTROLS, u.size))
        possible = qpd.p > 0
        factors[:, possible] = np.random.default_rng(seed).standard_normal((_RANDOM_CONTROLS, possible.sum()))
    return site_products(qpd, factors)
