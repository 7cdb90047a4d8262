"""Exact means and covariances of products over independent sites."""

import numpy as np

from cv4q.statistics.flat_qpd import FlatQPD
from cv4q.statistics.validation import Floats

_NUMBERS_PER_BLOCK = 1 << 21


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
