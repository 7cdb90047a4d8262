"""The method `auto`: each fold uses the control sets that did best on the other folds."""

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


@dataclass(frozen=True)
class _Candidate:
    columns: slice  # among the controls of all sets
    gram: Floats  # [fold, control, control]
    centred_only: bool = False


def auto(sample: Sample, x: Floats) -> Applied:
    """From `x[instance, observable]`."""
    chooser = _Chooser(sample)
    return Applied.stacked(
        chooser.folds.estimate(sample.w * observed, chooser.v, chooser.coefficients(observed))
        for observed in x.T
    )


class _Chooser:
    """Cross-validation inside each training set. It sees the instances only through each fold's sums."""

    def __init__(self, sample: Sample) -> None:
        self.folds = folds = Folds(sample.draws)
        sets = [sample.controls(name) for name in _usable_sets(sample)]
        self._w, self.v = sample.w, np.hstack([controls.values for controls in sets])
        self._c = np.concatenate([controls.weight_covariance for controls in sets])
        self._v_sums, self._wv_sums = folds.sums(self.v), self._sums_with_v(sample.w)

        # `basic` is the candidate without controls, and `centered` is cv1 with a simpler coefficient.
        self._candidates = [_Candidate(slice(0, 0), np.zeros((folds.count, 0, 0)))]
        for values in (controls.values for controls in sets):
            start = self._candidates[-1].columns.stop
            columns = slice(start, start + values.shape[1])
            self._candidates.append(_Candidate(columns, folds.products(values, values)))
        self._candidates.append(replace(self._candidates[1], centred_only=True))

        # [fold, training set, fold]: the set less the first fold; the whole set, if that one is not in it.
        self._rest = folds.training * (1 - np.eye(folds.count))[:, None, :]

    def coefficients(self, x: Floats) -> Floats:
        """λ for the controls of all sets, [training set, control], from `x[instance]`."""
        folds, y = self.folds, self._w * x
        yv_sums, sizes = self._sums_with_v(y), self._rest @ folds.sizes[:, None]
        # The paper's λ: the mean of X times C, plus the sample covariance of X and W·V.
        x_mean = self._rest @ folds.sums(x[:, None]) / sizes
        centring = x_mean * self._c
        covariance = (self._rest @ yv_sums - x_mean * (self._rest @ self._wv_sums)) / np.maximum(sizes - 1, 1)
        fits = [
            centring[..., c.columns] + (0 if c.centred_only else covariance[..., c.columns])
            for c in self._candidates
        ]

        # A risk is the sum of squares of y − λ·V about its mean, each fold with λ from the rest of the set.
        inside, instances = folds.training.T, folds.training @ folds.sizes
        square, total = folds.sums(y * y) @ inside, folds.sums(y) @ inside
        risks = np.empty((len(fits), len(instances)))
        for risk, candidate, fit in zip(risks, self._candidates, fits, strict=True):
            change = self._dot(fit, fit @ candidate.gram - 2 * yv_sums[:, None, candidate.columns])
            shift = self._dot(fit, self._v_sums[:, None, candidate.columns])
            risk[:] = square + change - (total - shift) ** 2 / instances + self._unseen(candidate, fit)
        risks = np.maximum(risks, _ROUNDING * square + np.finfo(float).tiny)
        shares = (risks.min(axis=0) / risks) ** (_SHARPNESS * instances)

        whole = inside.argmin(axis=0), np.arange(len(instances))
        coefficients = np.zeros((len(instances), self.v.shape[1]))
        for candidate, fit, share in zip(self._candidates, fits, shares / shares.sum(axis=0), strict=True):
            coefficients[:, candidate.columns] += share[:, None] * fit[whole]
        return coefficients

    def _unseen(self, candidate: _Candidate, fit: Floats) -> Floats:
        """How far the sum of squares of λ·V falls short of its exact expectation, [training set].

        The shortfall lies in tails that the sample has not met, where a fit is likely to be wrong. The part
        of λ·V along the weight is left out: it cancels the same part of y.
        """
        c = self._c[candidate.columns]
        across = fit - (fit @ c)[..., None] * c / (c @ c or 1)
        expected = self.folds.sizes[:, None, None] * across  # K is the identity
        return np.maximum(self._dot(across, expected - across @ candidate.gram), 0)

    def _dot(self, first: Floats, second: Floats) -> Floats:
        """Add up a product [fold, training set, control] over the controls and each set's own folds."""
        return np.einsum("sf,fsa,fsa->s", self.folds.training, first, second)

    def _sums_with_v(self, values: Floats) -> Floats:
        """Σ values·V, [fold, control]."""
        return self.folds.products(values[:, None], self.v)[:, 0]


def _usable_sets(sample: Sample) -> list[str]:
    """All sets, but cv4 only if it is within its limit and has fewer controls than there are instances."""
    controls = sample.qpd.groups.max(initial=-1) + 2
    too_many = controls > min(MAX_CONTROLS, len(sample.w) - 1)
    return [name for name in CONTROL_SETS if not (name == "cv4" and too_many)]
