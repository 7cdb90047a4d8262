"""The method `auto`: each fold of the instances uses the control sets that did best on the other folds.

The candidates are `basic`, `centered` and the paper's CV sets. A candidate's *risk* is its sum of squared
residuals in a cross-validation inside a training set (see `folds.py`). docs/derivations.md has the reasons.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cv4q.arrays import Floats
from cv4q.statistics.controls import CONTROL_SETS, GROUP_WEIGHTS, MAX_CONTROLS
from cv4q.statistics.estimators import MethodResult
from cv4q.statistics.sample import Sample

# A candidate's share goes as its risk to the power −_SHARPNESS·instances, so near ties are averaged.
_SHARPNESS = 0.1
_ROUNDING = 1e-14  # risks below this share of Σy² cannot be told apart
_NUMBERS_AT_ONCE = 2**17


@dataclass(frozen=True)
class _Candidate:
    columns: slice  # the place of its controls among those of all sets
    gram: Floats  # [fold, control, control] its controls' sums of products
    centred_only: bool = False  # whether its coefficient is only the mean of X times C, as in `centered`


def auto(sample: Sample, x: Floats) -> MethodResult:
    """Estimate each observable from its unweighted results, `x[instance, observable]`."""
    chooser = _Chooser(sample)
    folds, v = sample.folds, chooser.v
    # Several observables at once save Python's time, as long as their tables stay in the cache.
    step = max(1, _NUMBERS_AT_ONCE // (folds.training.size * v.shape[1] + len(x)))
    values, variances, spreads = [], [], []
    for start in range(0, x.shape[1], step):
        block = x[:, start : start + step]
        value, variance, spread = folds.estimate(sample.w[:, None] * block, v, chooser.coefficients(block))
        values.append(value)
        variances.append(variance)
        spreads.append(spread)
    return MethodResult(np.concatenate(values), np.concatenate(variances), np.concatenate(spreads, axis=1))


class _Chooser:
    """Cross-validates the candidates inside each training set. It sees only each fold's sums."""

    def __init__(self, sample: Sample) -> None:
        self._folds = folds = sample.folds
        self._w = sample.w
        sets = [sample.controls(name) for name in _usable_sets(sample)]
        self.v = np.hstack([controls.values for controls in sets])  # [instance, control] of all sets
        self._c = np.concatenate([controls.weight_covariance for controls in sets])
        self._v_sums = folds.sums(self.v)
        self._wv_sums = folds.products(self.v, sample.w[:, None])

        # `basic` is the candidate without controls, and `centered` is cv1 with a simpler coefficient.
        self._candidates = [_Candidate(slice(0, 0), np.zeros((folds.count, 0, 0)))]
        for controls in sets:
            start = self._candidates[-1].columns.stop
            columns = slice(start, start + controls.values.shape[1])
            self._candidates.append(_Candidate(columns, folds.products(controls.values, controls.values)))
        self._candidates.append(replace(self._candidates[1], centred_only=True))

        self._is_in_set = np.ascontiguousarray(folds.training.T)  # [fold, training set]
        # [fold f, fold g, training set] whether g is in the *rest*: that set, less f if f is in it.
        self._is_in_rest = self._is_in_set * (1 - np.eye(folds.count))[:, :, None]

    def coefficients(self, x: Floats) -> Floats:
        """Return λ for the controls of all sets, [training set, observable, control].

        It is the mean of the candidates' coefficients, in which those with the least risk count most.
        """
        folds, y = self._folds, self._w[:, None] * x
        yv_sums = folds.products(self.v, y)
        fits = self._candidate_fits(x, yv_sums)
        instances = folds.training @ folds.sizes  # [training set]
        risks = self._risks(y, yv_sums, fits, instances)
        shares = (risks.min(axis=0) / risks) ** (_SHARPNESS * instances)
        shares /= shares.sum(axis=0)

        # The rest of a set without a fold that it leaves out anyway is the whole set.
        left_out, sets = folds.training.argmin(axis=1), np.arange(len(instances))
        coefficients = np.zeros((len(instances), self.v.shape[1], x.shape[1]))
        for candidate, fit, share in zip(self._candidates, fits, shares, strict=True):
            coefficients[:, candidate.columns] += share.T[:, None] * fit[left_out, :, :, sets]
        return coefficients.mT

    def _candidate_fits(self, x: Floats, yv_sums: Floats) -> list[Floats]:
        """Return each candidate's λ from the rest of each set, [fold, control, observable, training set]."""
        folds = self._folds
        sizes = self._sum_over_rest(folds.sizes[:, None, None])
        # The paper's λ is the mean of X times C, plus the sample covariance of X and W·V.
        x_mean = self._sum_over_rest(folds.sums(x)[:, None]) / sizes
        centring = x_mean * self._c[:, None, None]
        products = self._sum_over_rest(yv_sums) - x_mean * self._sum_over_rest(self._wv_sums)
        covariance = products / np.maximum(sizes - 1, 1)
        fits = []
        for candidate in self._candidates:
            if candidate.centred_only:
                fits.append(centring[:, candidate.columns].copy())
            else:
                fits.append(centring[:, candidate.columns] + covariance[:, candidate.columns])
        return fits

    def _risks(self, y: Floats, yv_sums: Floats, fits: list[Floats], instances: Floats) -> Floats:
        """Return the sum of squares of y − λ·V about its mean, [candidate, observable, training set].

        Each fold takes its λ from the rest of the set.
        """
        folds = self._folds
        y_squares = folds.sums(y * y).T @ folds.training.T
        y_sums = folds.sums(y).T @ folds.training.T
        risks = np.empty((len(fits), *y_squares.shape))
        for number, (candidate, fit) in enumerate(zip(self._candidates, fits, strict=True)):
            gradient = _matrix_times(candidate.gram, fit) - 2 * yv_sums[:, candidate.columns, :, None]
            squares = y_squares + self._dot_over_set(fit, gradient)
            fitted_sums = _matrix_times(self._v_sums[:, None, candidate.columns], fit)[:, 0]
            sums = y_sums - self._sum_over_set(fitted_sums)
            risks[number] = squares - sums**2 / instances + self._unseen_risk(candidate, fit)
        return np.maximum(risks, _ROUNDING * y_squares + np.finfo(float).tiny)

    def _unseen_risk(self, candidate: _Candidate, fit: Floats) -> Floats:
        """Return how far the sum of squares of λ·V is below its expectation, [observable, training set].

        The shortfall lies in tails that the sample has not met, where a fit is likely to be wrong. The part
        of λ·V along the weight is left out: it cancels the same part of y.
        """
        c = self._c[candidate.columns]
        across_weight = fit - _matrix_times(c[None], fit) * (c / (c @ c or 1))[:, None, None]
        shortfall = self._folds.sizes[:, None, None] * np.eye(len(c)) - candidate.gram  # K is the identity
        return np.maximum(self._dot_over_set(across_weight, _matrix_times(shortfall, across_weight)), 0)

    def _sum_over_rest(self, sums: Floats) -> Floats:
        """Add up `sums[fold, control, observable]` over each rest, which adds the axis [training set]."""
        totals = sums.reshape(len(sums), -1).T @ self._is_in_rest
        return totals.reshape(*sums.shape, len(self._folds.training))

    def _sum_over_set(self, values: Floats) -> Floats:
        """Add up `values[fold, observable, training set]` over each set's own folds."""
        return np.einsum("fs,fos->os", self._is_in_set, values)

    def _dot_over_set(self, first: Floats, second: Floats) -> Floats:
        """Add up a product [fold, control, observable, training set] over controls and each set's folds."""
        return self._sum_over_set(np.einsum("faos,faos->fos", first, second))


def _matrix_times(matrices: Floats, fit: Floats) -> Floats:
    """Multiply each fold's matrix with its coefficients, `fit[fold, control, observable, training set]`."""
    folds, controls, *other_axes = fit.shape
    products = matrices @ fit.reshape(folds, controls, math.prod(other_axes))
    return products.reshape(folds, matrices.shape[-2], *other_axes)


def _usable_sets(sample: Sample) -> list[str]:
    """Return all CV sets, but cv4 only if it is within its limit and has fewer controls than instances."""
    group_controls = sample.qpd.num_groups + 1
    if group_controls > min(MAX_CONTROLS, len(sample.w) - 1):
        return [name for name in CONTROL_SETS if name != GROUP_WEIGHTS]
    return list(CONTROL_SETS)
