"""`cv4q.CrossFit`: controls of which only the means are known."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Floats, real_array
from cv4q.public import Public
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.estimators import Applied
from cv4q.statistics.folds import Folds, regress
from cv4q.statistics.methods import CustomMethod
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES

MAX_CONTROLS = 200
_SUSPICIOUS = 6.0  # standard errors between a control's sample mean and its stated one


class CrossFit(Public["_Regressed"]):
    """Controls that are given like x, with their true weighted means. Pass it to `estimate` as `method`.

    Do not multiply `values` by the weight: cv4q does, as it does for x. Each tenth of the instances takes its
    coefficients from the others. The weight itself is always one more control.

    Args:
        values: Each instance's auxiliary result or prediction before weighting, [instance] or
            [instance, control]. A model must not have been trained on these instances.
        mean: E[W·values], one number or [control]. For an observable in PEC it is the noiseless value.
        stderr: The standard error of `mean`, if it was estimated, without bias, from other data. It enters
            the error bar. The errors of several controls may be correlated; the worst case is assumed.

    >>> from cv4q import QPD, estimate
    >>> qpd = QPD([[1.1, -0.1]] * 8)
    >>> k = qpd.sample(500, seed=1)
    >>> model = 0.5 ** k.sum(axis=1)
    >>> result = estimate(qpd, k, 2 * model, CrossFit(model, mean=1.05**8, stderr=0.001))
    >>> print(f"{result.value:.2f} ± {result.stderr:.3f}")
    2.95 ± 0.002
    """

    def __init__(self, values: ArrayLike, mean: ArrayLike, stderr: ArrayLike = 0) -> None:
        table = real_array(values, "values", ("instance", "control"))
        if not table.ndim or not table.size:
            raise ValueError(f"values has shape {table.shape}; it must be [instance] or [instance, control].")
        table = table.reshape(len(table), -1).copy()
        if (controls := table.shape[1]) > MAX_CONTROLS:
            raise ValueError(
                f"values has {controls:,} columns, one per control; the limit is {MAX_CONTROLS}. "
                "Its axes are [instance, control]."
            )
        means, errors = (
            _per_control(mean, "mean", controls),
            _per_control(stderr, "stderr", controls),
        )
        for control in np.flatnonzero(errors < 0)[:1]:
            raise ValueError(f"stderr[control {control}] is {errors[control]}; it cannot be negative.")
        self._inner = _Regressed(table, means, errors)


@dataclass(frozen=True)
class _Regressed(CustomMethod):
    values: Floats  # [instance, control]
    mean: Floats  # [control]
    stderr: Floats  # [control]
    name = "crossfit"

    def estimate(self, sample: Sample, x: Floats) -> Applied:
        w, n = sample.w, len(x)
        if len(self.values) != n:
            raise ValueError(f"CrossFit's values has {len(self.values)} rows, but k has {n} instances.")
        weighted = w[:, None] * self.values - self.mean
        wrong_means = self._wrong_means(sample, weighted)
        used = [control for control in range(len(self.mean)) if control not in wrong_means]
        controls, stderr = np.c_[w - sample.qpd.mean_weight, weighted[:, used]], np.r_[0, self.stderr[used]]
        folds = Folds(sample.draws)
        columns = []
        # What an uncertain mean costs, so that the fit leans on it no more than pays.
        penalty = n * (folds.training @ folds.sizes)[:, None, None] * np.diag(stderr**2)
        for observed in x.T:
            coefficients = regress(folds, w, observed, controls, penalty)
            (value,), (variance,), spread = folds.estimate(
                (w * observed)[:, None], controls, coefficients[:, None]
            )
            slopes = folds.sizes @ coefficients[: folds.count] / n  # of the value, against each mean
            columns.append((value, variance + (np.abs(slopes) @ stderr) ** 2, spread[:, 0]))
        return Applied.stacked(columns, list(wrong_means.values()))

    def _wrong_means(self, sample: Sample, weighted: Floats) -> dict[int, Diagnostic]:
        """Return a doubt for each control whose sample contradicts its stated mean, by its number."""
        qpd, n = sample.qpd, len(weighted)
        if n < MIN_INSTANCES:
            return {}
        # Rare weights may be missing from the sample, so their exact variance is a floor for the spread.
        weight_variance = max(np.prod(qpd.per_site(qpd.q * qpd.w)) - qpd.mean_weight**2, 0)
        squares = (self.values**2).mean(axis=0)
        spread = np.maximum(weighted.var(axis=0, ddof=1), weight_variance * squares)
        error = np.sqrt(spread / n + self.stderr**2 + squares / n**2)
        offset = weighted.mean(axis=0)
        diagnostics = {}
        for control in np.flatnonzero((np.abs(offset) > _SUSPICIOUS * error) & (error > 0)).tolist():
            finding = (
                f"W·values averages {offset[control] + self.mean[control]:.4g} ± {error[control]:.2g} for "
                f"control {control}, but its mean is given as {self.mean[control]:.4g}. A wrong mean would "
                "bias the estimate, so that control was left out."
            )
            remedy = "Give values without the weight, and mean as E[W·values]."
            diagnostics[control] = Diagnostic(DiagnosticKind.WRONG_MEAN, finding, remedy)
        return diagnostics


def _per_control(numbers: ArrayLike, name: str, controls: int) -> Floats:
    array = real_array(numbers, name, ("control",))
    if array.ndim and len(array) != controls:
        raise ValueError(f"{name} has {len(array)} numbers, but values has {controls} controls.")
    return np.broadcast_to(array, controls).copy()
