"""Controls that are products over sites, or linear combinations of such products, and their exact moments."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Floats
from cv4q.statistics.draws import Draws
from cv4q.statistics.qpd import FlatQPD

_NUMBERS_PER_BLOCK = 1 << 21
MAX_CONTROLS = 1000
# Variances below these are rounding errors. The first is relative to a control's mean square, the second
# to the variance of what was combined to make it.
_CONSTANT = 1e-22
_CANCELLED = 1e-13
# The pseudoinverse's cut-off, for K scaled to a unit diagonal.
_SINGULAR = 1e-10


def normalised(qpd: FlatQPD, factors: Floats) -> tuple[Floats, Floats]:
    """Scale `factors[product, term]` to a mean square of 1 at each site.

    Returns the scaled factors and the log of each scale, [product, site]. From here on no moment exceeds
    1, however many sites there are.
    """
    factors = np.where(qpd.p > 0, factors, 0.0)
    peak = np.maximum.reduceat(np.abs(factors), qpd.starts, axis=1)
    peak[peak == 0] = 1.0
    factors /= peak[:, qpd.site]
    rms = np.sqrt(qpd.per_site(qpd.p * factors**2))
    rms[rms == 0] = 1.0
    return factors / rms[:, qpd.site], np.log(peak) + np.log(rms)


def product_moments(qpd: FlatQPD, factors: Floats) -> tuple[Floats, Floats]:
    """The mean [product] and covariance [product, product] of Π_m factors[product, k_m].

    E[VV'] − E[V]E[V'] would cancel to nothing when the noise is weak. So covariances are carried
    instead of raw moments, and sites are merged in pairs, which also keeps rounding errors small.
    """
    products = len(factors)
    site_means = qpd.per_site(qpd.p * factors)
    deviations = ((factors - site_means[:, qpd.site]) * np.sqrt(qpd.p)).T
    total = np.ones((1, products)), np.zeros((1, products, products))
    for length in np.unique(qpd.lengths):
        alike = np.flatnonzero(qpd.lengths == length)
        step = max(1, _NUMBERS_PER_BLOCK // (products * max(products, length)))
        for start in range(0, len(alike), step):
            sites = alike[start : start + step]
            deviation = deviations[qpd.starts[sites, None] + np.arange(length)]
            mean, covariance = site_means.T[sites], deviation.mT @ deviation
            while len(mean):
                if len(mean) % 2:
                    total = _merge(*total, mean[-1:], covariance[-1:])
                mean, covariance = _merge(mean[:-1:2], covariance[:-1:2], mean[1::2], covariance[1::2])
    return total[0][0], total[1][0]


def group_moments(qpd: FlatQPD, factors: Floats) -> tuple[Floats, Floats]:
    """`product_moments` of a product per group of sites, and then of the product over all sites.

    `factors[term]` must be normalised. The groups are independent, so this costs one pass over the sites.
    """
    site_means = qpd.per_site(qpd.p * factors)
    site_variances = qpd.per_site(qpd.p * (factors - site_means[qpd.site]) ** 2)
    means = np.ones(qpd.groups.max(initial=-1) + 1)
    np.multiply.at(means, qpd.groups, site_means)
    with np.errstate(divide="ignore"):
        log_squares = np.bincount(qpd.groups, np.log1p(-np.minimum(site_variances, 1)), len(means))
    variances = -np.expm1(np.r_[log_squares, log_squares.sum()])
    others = np.cumprod(np.r_[1, means])[:-1] * np.cumprod(np.r_[1, means[::-1]])[-2::-1]
    covariance = np.diag(variances)
    covariance[-1, :-1] = covariance[:-1, -1] = variances[:-1] * others
    return np.r_[means, means.prod()], covariance


def _merge(mean1: Floats, cov1: Floats, mean2: Floats, cov2: Floats) -> tuple[Floats, Floats]:
    """The moments of the elementwise product of two independent random vectors."""
    square1, square2 = (mean[:, :, None] * mean[:, None, :] for mean in (mean1, mean2))
    return mean1 * mean2, cov1 * (cov2 + square2) + square1 * cov2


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
    excess = log_sites - np.log(qpd.gammas)
    log_scales = np.r_[np.bincount(qpd.groups, excess), excess.sum(), log_sites.sum()]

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
