"""Control variates that are products over the sites, with their exact moments, and the paper's CV sets.

A *product* is Π_m factors[k_m], with one factor for each term of the QPD. A control is a product, or a linear
combination of several. As in the paper, μ is the controls' mean, K their covariance, and C their covariance
with the weight. Products of thousands of factors overflow, so each is kept as a scaled one and a logarithm.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Floats, Seed
from cv4q.statistics.qpd import Draws, FlatQPD

CONTROL_SETS = ("cv1", "cv2", "cv3", "cv4", "cv5")
GROUP_WEIGHTS = "cv4"  # the set whose number of controls grows with the QPD
MAX_CONTROLS = 1000

_THETA = np.array([-1.5, -0.75, 0, 0.75, 1.5])[:, None]  # the parameters of cv2
_PHI = np.array([-3, -1.5, 0, 1.5, 3])[:, None]  # the parameters of cv3
_RANDOM_CONTROLS = 5
_NUMBERS_PER_BLOCK = 1 << 21
# Variances below these are rounding errors. The first is relative to a control's mean square, the second
# to the variance of what was combined to make it.
_CONSTANT = 1e-22
_CANCELLED = 1e-13
_SINGULAR = 1e-10  # the pseudoinverse's cut-off, for K scaled to a unit diagonal


@dataclass(frozen=True)
class WhitenedControls:
    """Controls at the sampled instances, transformed so that μ = 0 and K is the identity."""

    values: Floats  # [instance, control]
    weight_covariance: Floats  # [control], the paper's C


@dataclass(frozen=True)
class _ScaledProducts:
    """Products that were scaled to a mean square of 1.

    To give C, the weight is one more product, the last, in every field but `evaluate`.
    """

    evaluate: Callable[[Draws], Floats]  # gives [instance, product]
    means: Floats  # [product]
    covariance: Floats  # [product, product]
    log_scales: Floats  # [product] the logarithm of what each was divided by


class ProductControls:
    """The controls `mixing[control, product]` @ products, with their exact moments under `qpd`."""

    def __init__(self, qpd: FlatQPD, products: _ScaledProducts, mixing: Floats) -> None:
        covariance, log_scales = products.covariance, products.log_scales
        self.qpd = qpd
        self._evaluate, self._means = products.evaluate, products.means[:-1]

        # Each control is exp(_log_scale) times a mix of the scaled products with coefficients up to 1.
        log_sizes = _log_abs(mixing) + log_scales[:-1]
        self._log_scale = np.nan_to_num(log_sizes.max(axis=1), neginf=0.0)
        self._mixing = np.sign(mixing) * np.exp(log_sizes - self._log_scale[:, None])
        self._K = self._mixing @ covariance[:-1, :-1] @ self._mixing.T
        self._C = self._mixing @ covariance[:-1, -1]
        self._log_weight_scale = log_scales[-1]

        # Whitening drops the controls that are constant, and the combinations that repeat others.
        variances = np.diag(self._K)
        uncancelled_variances = (np.abs(self._mixing) @ np.sqrt(np.diag(covariance)[:-1])) ** 2
        varies = variances > np.maximum(_CONSTANT, _CANCELLED * uncancelled_variances)
        to_unit = np.eye(len(mixing))[:, varies] / np.sqrt(variances[varies])
        eigenvalues, vectors = np.linalg.eigh(to_unit.T @ self._K @ to_unit)
        is_kept = eigenvalues > _SINGULAR
        self._whitener = to_unit @ vectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])

    @property
    def mean(self) -> Floats:
        return _times_exp(self._mixing @ self._means, self._log_scale)

    @property
    def covariance(self) -> Floats:
        return _times_exp(self._K, self._log_scale[:, None] + self._log_scale)

    @property
    def weight_covariance(self) -> Floats:
        return _times_exp(self._C, self._log_scale + self._log_weight_scale)

    def values(self, draws: Draws) -> Floats:
        """Return the controls as they were defined, [instance, control]."""
        return _times_exp(self._evaluate(draws) @ self._mixing.T, self._log_scale)

    def whitened(self, draws: Draws) -> WhitenedControls:
        deviations = self._evaluate(draws) - self._means
        return WhitenedControls(
            deviations @ (self._mixing.T @ self._whitener),
            _times_exp(self._C @ self._whitener, self._log_weight_scale),
        )


def control_set(qpd: FlatQPD, name: str, seed: Seed = 0) -> ProductControls:
    """Build one of the paper's `CONTROL_SETS` for any QPD. Only cv5 uses the seed."""
    if name == GROUP_WEIGHTS:
        return _group_weights(qpd)
    u = qpd.w / qpd.gammas[qpd.site]  # ±1 when p is proportional to |q|
    # The paper splits a site's terms by sign. Splitting off the largest term is the same in PEC,
    # and gains twice as much in circuit cutting.
    is_largest = np.zeros(u.size, dtype=bool)
    is_largest[qpd.largest_terms(np.abs(qpd.q))] = True
    if name == "cv1":
        factors = u[None, :]
    elif name == "cv2":
        factors = u * np.where(is_largest, 1 + _THETA, 1 - _THETA)
    elif name == "cv3":
        factors = u * np.where(is_largest, 1, 1 - _PHI)
    else:
        # Terms that cannot be drawn take no random number, so that padding a site changes nothing.
        factors = np.zeros((_RANDOM_CONTROLS, u.size))
        possible = qpd.p > 0
        factors[:, possible] = np.random.default_rng(seed).standard_normal((_RANDOM_CONTROLS, possible.sum()))
    return site_products(qpd, factors)


def site_products(qpd: FlatQPD, factors: Floats, mixing: Floats | None = None) -> ProductControls:
    """Build controls from `factors[product, term]`. Without `mixing`, each product is a control."""
    scaled, log_scales = _normalised_factors(qpd, np.vstack([factors, qpd.w]))
    means, covariance = _product_moments(qpd, scaled)

    def evaluate(draws: Draws) -> Floats:
        return draws.product(scaled[:-1])

    products = _ScaledProducts(evaluate, means, covariance, log_scales.sum(axis=1))
    return ProductControls(qpd, products, np.eye(len(factors)) if mixing is None else mixing)


def _group_weights(qpd: FlatQPD) -> ProductControls:
    """Build cv4: the weight of each group of sites, and then the whole weight, each divided by its γ."""
    if qpd.num_groups >= MAX_CONTROLS:
        raise ValueError(
            f"cv4 has one control per group of sites, and this QPD has {qpd.num_groups:,} groups; the limit "
            f"is {MAX_CONTROLS - 1}. Name fewer with QPD(q, groups=...), or use another method."
        )
    (scaled,), (log_site_scales,) = _normalised_factors(qpd, qpd.w[None, :])
    means, covariance = _group_moments(qpd, scaled)
    log_ratios = log_site_scales - np.log(qpd.gammas)
    log_scales = np.r_[np.bincount(qpd.groups, log_ratios), log_ratios.sum(), log_site_scales.sum()]

    def evaluate(draws: Draws) -> Floats:
        return np.c_[draws.group_products(scaled, qpd.groups[qpd.site]), draws.product(scaled[None, :])]

    # The whole weight stands twice: as the last control, and as the weight that gives C.
    rows = np.r_[np.arange(len(means)), len(means) - 1]
    products = _ScaledProducts(evaluate, means[rows], covariance[np.ix_(rows, rows)], log_scales)
    return ProductControls(qpd, products, np.eye(len(means)))


def _normalised_factors(qpd: FlatQPD, factors: Floats) -> tuple[Floats, Floats]:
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


def _product_moments(qpd: FlatQPD, factors: Floats) -> tuple[Floats, Floats]:
    """Return the mean [product] and the covariance [product, product] of Π_m factors[product, k_m].

    E[VV'] − E[V]E[V'] would cancel to nothing when the noise is weak. So covariances are carried
    instead of raw moments, and sites are merged in pairs, which also keeps rounding errors small.
    """
    products = len(factors)
    site_means = qpd.per_site(qpd.p * factors)
    deviations = ((factors - site_means[:, qpd.site]) * np.sqrt(qpd.p)).T
    total_mean, total_covariance = np.ones((1, products)), np.zeros((1, products, products))
    for length in np.unique(qpd.lengths):
        equally_long = np.flatnonzero(qpd.lengths == length)
        step = max(1, _NUMBERS_PER_BLOCK // (products * max(products, length)))
        for start in range(0, len(equally_long), step):
            sites = equally_long[start : start + step]
            deviation = deviations[qpd.starts[sites, None] + np.arange(length)]
            mean, covariance = site_means.T[sites], deviation.mT @ deviation
            while len(mean):
                if len(mean) % 2:  # the last one has no partner, and joins the total
                    total_mean, total_covariance = _merge(
                        total_mean, total_covariance, mean[-1:], covariance[-1:]
                    )
                mean, covariance = _merge(mean[:-1:2], covariance[:-1:2], mean[1::2], covariance[1::2])
    return total_mean[0], total_covariance[0]


def _merge(mean1: Floats, cov1: Floats, mean2: Floats, cov2: Floats) -> tuple[Floats, Floats]:
    """Return the mean and covariance of the elementwise product of two independent random vectors.

    The first axis of each argument counts separate pairs of vectors.
    """
    square1 = mean1[:, :, None] * mean1[:, None, :]
    square2 = mean2[:, :, None] * mean2[:, None, :]
    return mean1 * mean2, cov1 * (cov2 + square2) + square1 * cov2


def _group_moments(qpd: FlatQPD, factors: Floats) -> tuple[Floats, Floats]:
    """Return the mean and covariance of one product per group of sites, and last of that over all sites.

    `factors[term]` must be normalised. The groups are independent, so this costs one pass over the sites.
    """
    site_means = qpd.per_site(qpd.p * factors)
    site_variances = qpd.per_site(qpd.p * (factors - site_means[qpd.site]) ** 2)
    means = np.ones(qpd.num_groups)
    np.multiply.at(means, qpd.groups, site_means)
    with np.errstate(divide="ignore"):
        log_squared_means = np.bincount(qpd.groups, np.log1p(-np.minimum(site_variances, 1)), len(means))
    variances = -np.expm1(np.r_[log_squared_means, log_squared_means.sum()])
    mean_of_other_groups = np.cumprod(np.r_[1, means])[:-1] * np.cumprod(np.r_[1, means[::-1]])[-2::-1]
    covariance = np.diag(variances)
    covariance[-1, :-1] = covariance[:-1, -1] = variances[:-1] * mean_of_other_groups
    return np.r_[means, means.prod()], covariance


def _log_abs(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(np.abs(values))


def _times_exp(values: Floats, log_scale: Floats) -> Floats:
    """Return values·exp(log_scale), which may fit in a float even where the second factor does not."""
    with np.errstate(over="ignore"):
        return np.sign(values) * np.exp(_log_abs(values) + log_scale)
