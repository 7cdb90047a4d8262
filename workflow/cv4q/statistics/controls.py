"""Controls that are products over sites, or linear combinations of such products."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cv4q.statistics.draws import Draws
from cv4q.statistics.moments import normalised, product_moments
from cv4q.statistics.qpd import QPD
from cv4q.statistics.validation import Floats, real_array

MAX_CONTROLS = 1000

# Variances below these are rounding errors. The first is relative to a control's mean square, the second
# to the variance of what was combined to make it.
_CONSTANT = 1e-22
_CANCELLED = 1e-13
# The pseudoinverse's cut-off, for K scaled to a unit diagonal.
_SINGULAR = 1e-10


@dataclass(frozen=True)
class Whitened:
    """Controls at the sampled instances, transformed so that μ = 0 and K is the identity."""

    values: Floats  # [instance, control]
    weight_covariance: Floats  # [control], the paper's C


class Controls:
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
        factors = np.array([qpd._like_q(rows, f"v[control {a}]") for a, rows in enumerate(v)])
        mixing = np.eye(len(v))
        if coefficients is not None:
            mixing = np.atleast_2d(real_array(coefficients, "coefficients", ("control", "product")))
            if mixing.shape[1] != len(v) or not len(mixing):
                raise ValueError(f"coefficients has shape {mixing.shape}, but v holds {len(v)} products.")
        self._prepare(qpd, factors, mixing)

    @classmethod
    def _from_flat(cls, qpd: QPD, factors: Floats) -> Self:
        controls = cls.__new__(cls)
        controls._prepare(qpd, factors, np.eye(len(factors)))
        return controls

    def _prepare(self, qpd: QPD, factors: Floats, mixing: Floats) -> None:
        # The weight rides along as the last product, which gives C.
        self._qpd = qpd
        scaled, log_scales = normalised(qpd, np.vstack([factors, qpd._w]))
        means, covariance = product_moments(qpd, scaled)
        self._factors, self._means = scaled[:-1], means[:-1]

        # Each control is exp(_log_scale) times a mix of the scaled products with coefficients up to 1.
        log_sizes = _log_abs(mixing) + log_scales[:-1]
        self._log_scale = np.nan_to_num(log_sizes.max(axis=1), neginf=0.0)
        self._mixing = np.sign(mixing) * np.exp(log_sizes - self._log_scale[:, None])
        self._K = self._mixing @ covariance[:-1, :-1] @ self._mixing.T
        self._C = self._mixing @ covariance[:-1, -1]
        self._log_weight_scale = log_scales[-1]

        variances = np.diag(self._K)
        combined = (np.abs(self._mixing) @ np.sqrt(np.diag(covariance)[:-1])) ** 2
        varies = variances > np.maximum(_CONSTANT, _CANCELLED * combined)
        to_unit = np.eye(len(mixing))[:, varies] / np.sqrt(variances[varies])
        eigenvalues, vectors = np.linalg.eigh(to_unit.T @ self._K @ to_unit)
        kept = eigenvalues > _SINGULAR
        self._whitener = to_unit @ vectors[:, kept] / np.sqrt(eigenvalues[kept])

    @property
    def mean(self) -> Floats:
        """μ, [control]."""
        return _rescaled(self._mixing @ self._means, self._log_scale)

    @property
    def covariance(self) -> Floats:
        """K, [control, control]."""
        return _rescaled(self._K, self._log_scale[:, None] + self._log_scale)

    @property
    def weight_covariance(self) -> Floats:
        """C, each control's covariance with the weight, [control]."""
        return _rescaled(self._C, self._log_scale + self._log_weight_scale)

    def values(self, k: ArrayLike) -> Floats:
        """V for each row of k: [instance, site] → [instance, control]."""
        return _rescaled(self._qpd._draws(k).product(self._factors) @ self._mixing.T, self._log_scale)

    def _whitened(self, draws: Draws) -> Whitened:
        deviations = draws.product(self._factors) - self._means
        return Whitened(
            deviations @ (self._mixing.T @ self._whitener),
            _rescaled(self._C @ self._whitener, self._log_weight_scale),
        )


def _log_abs(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(np.abs(values))


def _rescaled(values: Floats, log_scale: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.sign(values) * np.exp(_log_abs(values) + log_scale)
