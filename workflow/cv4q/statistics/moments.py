"""Exact means and covariances of products over independent sites."""

import numpy as np

from cv4q.statistics.qpd import QPD
from cv4q.statistics.validation import Floats

_NUMBERS_PER_BLOCK = 1 << 21


def normalised(qpd: QPD, factors: Floats) -> tuple[Floats, Floats]:
    """Scale `factors[product, term]` to a mean square of 1 at each site.

    Returns the scaled factors and the log of each product's scale. From here on no moment exceeds 1,
    however many sites there are.
    """
    factors = np.where(qpd._p > 0, factors, 0.0)
    peak = np.maximum.reduceat(np.abs(factors), qpd._starts, axis=1)
    peak[peak == 0] = 1.0
    factors /= peak[:, qpd._site]
    rms = np.sqrt(qpd._per_site(qpd._p * factors**2))
    rms[rms == 0] = 1.0
    return factors / rms[:, qpd._site], (np.log(peak) + np.log(rms)).sum(axis=1)


def product_moments(qpd: QPD, factors: Floats) -> tuple[Floats, Floats]:
    """The mean [product] and covariance [product, product] of Π_m factors[product, k_m].

    E[VV'] − E[V]E[V'] would cancel to nothing when the noise is weak. So covariances are carried
    instead of raw moments, and sites are merged in pairs, which also keeps rounding errors small.
    """
    products = len(factors)
    site_means = qpd._per_site(qpd._p * factors)
    deviations = ((factors - site_means[:, qpd._site]) * np.sqrt(qpd._p)).T
    total = np.ones((1, products)), np.zeros((1, products, products))
    for length in np.unique(qpd._lengths):
        alike = np.flatnonzero(qpd._lengths == length)
        step = max(1, _NUMBERS_PER_BLOCK // (products * max(products, length)))
        for start in range(0, len(alike), step):
            sites = alike[start : start + step]
            deviation = deviations[qpd._starts[sites, None] + np.arange(length)]
            mean, covariance = site_means.T[sites], deviation.mT @ deviation
            while len(mean):
                if len(mean) % 2:
                    total = _merge(*total, mean[-1:], covariance[-1:])
                mean, covariance = _merge(mean[:-1:2], covariance[:-1:2], mean[1::2], covariance[1::2])
    return total[0][0], total[1][0]


def _merge(mean1: Floats, cov1: Floats, mean2: Floats, cov2: Floats) -> tuple[Floats, Floats]:
    """The moments of the elementwise product of two independent random vectors."""
    square1, square2 = (mean[:, :, None] * mean[:, None, :] for mean in (mean1, mean2))
    return mean1 * mean2, cov1 * (cov2 + square2) + square1 * cov2
