"""The estimator that uses the surrogate."""

import warnings
from collections.abc import Sequence

import numpy as np

from cv4q.quantum.surrogate.propagation import Propagation
from cv4q.statistics.diagnostics import MIN_INSTANCES, ReliabilityWarning, Weights, warn
from cv4q.statistics.draws import row_blocks
from cv4q.statistics.flat_qpd import FlatQPD
from cv4q.statistics.folds import Folds
from cv4q.statistics.methods import Method
from cv4q.statistics.regression import regress
from cv4q.statistics.sample import Sample
from cv4q.statistics.validation import Floats, Integers

_IMAGINARY_INSTANCES = 6
_SUSPICIOUS = 5.0  # standard errors


class Surrogate(Method):
    """A model of each observable's result as a function of k. `PEC.surrogate` builds it."""

    name = "surrogate"

    def __init__(self, rates: Floats, propagations: Sequence[Propagation]) -> None:
        self._rates, self._propagations = rates, list(propagations)
        self._means = [propagation.noiseless() for propagation in propagations]

    @property
    def cost(self) -> np.ndarray:
        """Multiply-adds per instance, [observable]."""
        return np.array([propagation.cost for propagation in self._propagations], dtype=np.int64)

    def weights(self, qpd: FlatQPD) -> list[Weights]:
        """The weights that each observable's estimate uses."""
        gammas = [float(qpd.gammas[p.cone.site_numbers].prod()) for p in self._propagations]
        return [Weights(gamma, 1, 1, (1 - 1 / gamma) / 2) for gamma in gammas]

    def estimate(self, sample: Sample, x: Floats) -> tuple[Floats, Floats]:
        self._check(sample.qpd, x)
        k, folds = sample.k, Folds(sample.draws)
        site_squares = sample.qpd.per_site(sample.qpd.q * sample.qpd.w)
        results = np.empty((2, x.shape[1]))
        for column, (propagation, mean) in enumerate(zip(self._propagations, self._means, strict=True)):
            inside = propagation.cone.site_numbers
            mean_square = site_squares[inside].prod()
            rows, sites = _insertions(k, inside)
            weight, simple, covariance = _simple_controls(sample.qpd, propagation, len(x), rows, sites)
            model = propagation.values(len(x), rows, sites)
            controls = np.c_[simple, weight * model - mean]
            # A combination of controls that is tiny in this sample may be large in a rare instance. Fitted to
            # shot noise, it would move the estimate by many error bars. So the fit also counts some imaginary
            # instances, spread as the controls truly are, in which the model is right.
            spread = np.pad(covariance, (0, 1))
            spread[-1, -1] = mean_square * propagation.scrambled_square
            # The fit is of what the model leaves, so that the model's coefficient is shrunk towards 1.
            left = x[:, column] - model
            coefficients = regress(folds, weight, left, controls, _IMAGINARY_INSTANCES * spread)
            value, variance = folds.estimate(weight * left, controls, coefficients)
            results[:, column] = mean + value, variance
            scale = np.abs(sample.w * x[:, column]).max()
            _warn_if_cone_leaks(column, (sample.w - weight) * (left - value), scale)
            doubts = self.weights(sample.qpd)[column].problems(len(x), int((weight < 0).sum()), self.name)
            warn((f"Within the light cone of observable {column}: {doubt}" for doubt in doubts), stacklevel=4)
        return results[0], results[1]

    def _check(self, qpd: FlatQPD, x: Floats) -> None:
        if x.shape[1] != len(self._propagations):
            raise ValueError(
                f"This surrogate was built for {len(self._propagations)} observables, but x has {x.shape[1]}."
            )
        excess = np.expm1(2 * self._rates) / 2
        q = np.c_[1 + excess, -excess].ravel()
        if qpd.q.shape != q.shape or (qpd.lengths != 2).any() or not np.allclose(qpd.q, q, 1e-12, 0):
            raise ValueError(
                "This surrogate was built for another QPD, so its mean does not apply. "
                "Pass the qpd of the PEC that built it."
            )


def _warn_if_cone_leaks(observable: int, differences: Floats, scale: float) -> None:
    """`differences[instance]` is what the sites outside the cone add, which should average to 0."""
    error = differences.std(ddof=1) / np.sqrt(len(differences)) + 1e-9 * scale
    if len(differences) >= MIN_INSTANCES and scale and abs(differences.mean()) > _SUSPICIOUS * error:
        warnings.warn(
            f"Observable {observable} depends on insertions outside its light cone, so the surrogate's "
            "estimate is biased. Check that x holds the observables that the surrogate was built for, in "
            "that order, and that the device's noise is twirled; or use the method 'auto'.",
            ReliabilityWarning,
            stacklevel=5,
        )


def _insertions(k: Integers, sites: Integers) -> tuple[Integers, Integers]:
    """The row, and the place in `sites`, of each 1 in those columns of k. They come row by row."""
    places = np.full(k.shape[1], -1)
    places[sites] = np.arange(len(sites))
    found = [np.flatnonzero(k[rows] != 0) + rows.start * k.shape[1] for rows in row_blocks(*k.shape)]
    rows, columns = np.divmod(np.concatenate(found), max(k.shape[1], 1))
    inside = places[columns] >= 0
    return rows[inside], places[columns[inside]]


def _simple_controls(
    qpd: FlatQPD, propagation: Propagation, instances: int, rows: Integers, sites: Integers
) -> tuple[Floats, Floats, Floats]:
    """The cone's weight [instance], three controls of mean 0 [instance, control], and their covariance.

    Each is that weight times a factor per insertion: 1; what the insertion leaves of the observable; and 0.
    They stand in where the model is poor. Unlike cv2's, no factor exceeds 1, so their tails are light.
    """
    numbers = propagation.cone.site_numbers
    q, w = qpd.q.reshape(-1, 2)[numbers], qpd.w.reshape(-1, 2)[numbers]
    factors = np.c_[np.ones(len(numbers)), 1 - 2 * propagation.influence, np.zeros(len(numbers))]
    products = np.full((instances, factors.shape[1]), w[:, 0].prod())
    np.multiply.at(products, rows, (w[:, 1] / w[:, 0])[sites, None] * factors[sites])
    means = (q[:, :1] + q[:, 1:] * factors).prod(axis=0)
    squares = (q * w)[:, :, None, None]
    moments = (squares[:, 0] + squares[:, 1] * factors[:, :, None] * factors[:, None, :]).prod(axis=0)
    return products[:, 0], products - means, moments - np.outer(means, means)
