"""Controls that are products over sites, or linear combinations of such products."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cv4q.statistics.draws import Draws
from cv4q.statistics.flat_qpd import FlatQPD
from cv4q.statistics.moments import group_moments, normalised, product_moments
from cv4q.statistics.validation import Floats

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


@dataclass(frozen=True)
class _Scaled:
    """Products with a mean square of 1. The weight rides along as the last in all but `evaluate`, for C."""

    evaluate: Callable[[Draws], Floats]  # → [instance, product]
    means: Floats
    covariance: Floats
    log_scales: Floats


class Products:
    """The controls `mixing[control, product]` @ products, with their exact moments under `qpd`."""

    def __init__(self, qpd: FlatQPD, products: _Scaled, mixing: Floats) -> None:
        covariance, log_scales = products.covariance, products.log_scales
        self.qpd, self._evaluate, self._means = qpd, products.evaluate, products.means[:-1]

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
        return _rescaled(self._mixing @ self._means, self._log_scale)

    @property
    def covariance(self) -> Floats:
        return _rescaled(self._K, self._log_scale[:, None] + self._log_scale)

    @property
    def weight_covariance(self) -> Floats:
        return _rescaled(self._C, self._log_scale + self._log_weight_scale)

    def values(self, draws: Draws) -> Floats:
        return _rescaled(self._evaluate(draws) @ self._mixing.T, self._log_scale)

    def whitened(self, draws: Draws) -> Whitened:
        deviations = self._evaluate(draws) - self._means
        return Whitened(
            deviations @ (self._mixing.T @ self._whitener),
            _rescaled(self._C @ self._whitener, self._log_weight_scale),
        )


def site_products(qpd: FlatQPD, factors: Floats, mixing: Floats | None = None) -> Products:
    """From `factors[product, term]`. Without `mixing` each product is a control."""
    scaled, log_scales = normalised(qpd, np.vstack([factors, qpd.w]))
    products = _Scaled(
        lambda draws: draws.product(scaled[:-1]), *product_moments(qpd, scaled), log_scales.sum(axis=1)
    )
    return Products(qpd, products, np.eye(len(factors)) if mixing is None else mixing)


def group_weights(qpd: FlatQPD) -> Products:
    """The weight of each group of sites, and then the whole weight, each divided by its γ."""
    (scaled,), (log_sites,) = normalised(qpd, qpd.w[None, :])
    means, covariance = group_moments(qpd, scaled)
    own = log_sites - np.log(qpd.gammas)
    log_scales = np.r_[np.bincount(qpd.groups, own), own.sum(), log_sites.sum()]

    def evaluate(draws: Draws) -> Floats:
        return np.c_[draws.group_products(scaled, qpd.groups[qpd.site]), draws.product(scaled[None, :])]

    twice = np.r_[np.arange(len(means)), len(means) - 1]
    products = _Scaled(evaluate, means[twice], covariance[np.ix_(twice, twice)], log_scales)
    return Products(qpd, products, np.eye(len(means)))


def _log_abs(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(np.abs(values))


def _rescaled(values: Floats, log_scale: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.sign(values) * np.exp(_log_abs(values) + log_scale)
