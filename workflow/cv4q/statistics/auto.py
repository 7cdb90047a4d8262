"""The method `auto`: each fold uses the control sets that did best on the other folds."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cv4q.arrays import Floats
from cv4q.statistics.controls import CONTROL_SETS
from cv4q.statistics.estimators import Applied
from cv4q.statistics.folds import Folds
from cv4q.statistics.products import MAX_CONTROLS
from cv4q.statistics.sample import Sample

# A candidate's share goes as its risk to the power −_SHARPNESS·instances, so near ties are averaged.
_SHARPNESS = 0.1
_ROUNDING = 1e-14  # risks below this share of Σy² cannot be told apart
_NUMBERS_AT_ONCE = 2**17


@dataclass(frozen=True)
class _Candidate:
    columns: slice  # among the controls of all sets
    gram: Floats  # [fold, control, control]
    centred_only: bool = False


def auto(sample: Sample, x: Floats) -> Applied:
    """From `x[instance, observable]`."""
    chooser = _Chooser(sample)
    folds, v = chooser.folds, chooser.v
    # Several observables at once save Python's time, as long as their tables stay in the cache.
    step = max(1, _NUMBERS_AT_ONCE // (folds.training.size * v.shape[1] + len(x)))
    parts = (x[:, start : start + step] for start in range(0, x.shape[1], step))
    found = [folds.estimate(sample.w[:, None] * part, v, chooser.coefficients(part)) for part in parts]
    values, variances, spread = (np.concatenate(column, axis=-1) for column in zip(*found, strict=True))
    return Applied(values, variances, spread)


class _Chooser:
    """Cross-validation inside each training set. It sees the instances only through each fold's sums."""

    def __init__(self, sample: Sample) -> None:
        self.folds = folds = Folds(sample.draws)
        sets = [sample.controls(name) for name in _usable_sets(sample)]
        self._w, self.v = sample.w, np.hstack([controls.values for controls in sets])
        self._c = np.concatenate([controls.weight_covariance for controls in sets])
        self._v_sums, self._wv_sums = folds.sums(self.v), folds.products(self.v, sample.w[:, None])

        # `basic` is the candidate without controls, and `centered` is cv1 with a simpler coefficient.
        self._candidates = [_Candidate(slice(0, 0), np.zeros((folds.count, 0, 0)))]
        for values in (controls.values for controls in sets):
            start = self._candidates[-1].columns.stop
            columns = slice(start, start + values.shape[1])
            self._candidates.append(_Candidate(columns, folds.products(values, values)))
        self._candidates.append(replace(self._candidates[1], centred_only=True))

        self._inside = np.ascontiguousarray(folds.training.T)  # [fold, training set]
        # [fold, fold, training set]: the set less the first fold; the whole set, if that one is not in it.
        self._rest = self._inside * (1 - np.eye(folds.count))[:, :, None]

    def coefficients(self, x: Floats) -> Floats:
        """λ for the controls of all sets, [training set, observable, control]."""
        folds, y = self.folds, self._w[:, None] * x
        yv_sums, sizes = folds.products(self.v, y), self._over_rest(folds.sizes[:, None, None])
        # The paper's λ: the mean of X times C, plus the sample covariance of X and W·V.
        x_mean = self._over_rest(folds.sums(x)[:, None]) / sizes
        centring = x_mean * self._c[:, None, None]
        covariance = (self._over_rest(yv_sums) - x_mean * self._over_rest(self._wv_sums)) / np.maximum(
            sizes - 1, 1
        )
        fits = [
            centring[:, c.columns] + (0 if c.centred_only else covariance[:, c.columns])
            for c in self._candidates
        ]

        # A risk is the sum of squares of y − λ·V about its mean, each fold with λ from the rest of the set.
        instances = folds.training @ folds.sizes
        square, total = (folds.sums(values).T @ folds.training.T for values in (y * y, y))
        risks = np.empty((len(fits), *square.shape))
        for risk, candidate, fit in zip(risks, self._candidates, fits, strict=True):
            change = self._dot(fit, _mapped(candidate.gram, fit) - 2 * yv_sums[:, candidate.columns, :, None])
            shift = self._over_set(_mapped(self._v_sums[:, None, candidate.columns], fit)[:, 0])
            risk[:] = square + change - (total - shift) ** 2 / instances + self._unseen(candidate, fit)
        risks = np.maximum(risks, _ROUNDING * square + np.finfo(float).tiny)
        shares = (risks.min(axis=0) / risks) ** (_SHARPNESS * instances)

        left_out, sets = folds.training.argmin(axis=1), np.arange(len(instances))
        coefficients = np.zeros((len(instances), self.v.shape[1], x.shape[1]))
        for candidate, fit, share in zip(self._candidates, fits, shares / shares.sum(axis=0), strict=True):
            coefficients[:, candidate.columns] += share.T[:, None] * fit[left_out, :, :, sets]
        return coefficients.mT

    def _unseen(self, candidate: _Candidate, fit: Floats) -> Floats:
        """How far the sum of squares of λ·V falls short of its exact expectation, [observable, training set].

        The shortfall lies in tails that the sample has not met, where a fit is likely to be wrong. The part
        of λ·V along the weight is left out: it cancels the same part of y.
        """
        c = self._c[candidate.columns]
        across = fit - _mapped(c[None], fit) * (c / (c @ c or 1))[:, None, None]
        shortfall = self.folds.sizes[:, None, None] * np.eye(len(c)) - candidate.gram  # K is the identity
        return np.maximum(self._dot(across, _mapped(shortfall, across)), 0)

    def _over_rest(self, sums: Floats) -> Floats:
        """[fold, control, observable] → [fold, control, observable, training set]"""
        return (sums.reshape(len(sums), -1).T @ self._rest).reshape(*sums.shape, len(self.folds.training))

    def _over_set(self, values: Floats) -> Floats:
        """Add up [fold, observable, training set] over each set's own folds."""
        return np.einsum("fs,fos->os", self._inside, values)

    def _dot(self, first: Floats, second: Floats) -> Floats:
        """Likewise a product [fold, control, observable, training set], also over the controls."""
        return self._over_set(np.einsum("faos,faos->fos", first, second))


def _mapped(matrices: Floats, fit: Floats) -> Floats:
    """Each fold's matrix times its coefficients, [fold, control, observable, training set]."""
    folds, controls, *rest = fit.shape
    return (matrices @ fit.reshape(folds, controls, math.prod(rest))).reshape(
        folds, matrices.shape[-2], *rest
    )


def _usable_sets(sample: Sample) -> list[str]:
    """All sets, but cv4 only if it is within its limit and has fewer controls than there are instances."""
    controls = sample.qpd.groups.max(initial=-1) + 2
    too_many = controls > min(MAX_CONTROLS, len(sample.w) - 1)
    return [name for name in CONTROL_SETS if not (name == "cv4" and too_many)]
