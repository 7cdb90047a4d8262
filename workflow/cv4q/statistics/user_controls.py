"""The control variates that a user can bring as a method: `cv4q.Controls` and `cv4q.CrossFit`.

`Controls` are products over the sites, whose moments are known exactly. Of the controls of `CrossFit` only
the means are known, so their coefficients are cross-fitted. Each public class holds the `Method` that
applies it.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Floats, Ragged, real_array
from cv4q.public import Public, inner
from cv4q.statistics import estimators
from cv4q.statistics.controls import MAX_CONTROLS, ProductControls, site_products
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.estimators import MethodResult
from cv4q.statistics.folds import regress
from cv4q.statistics.methods import Method
from cv4q.statistics.qpd import QPD
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES

_MAX_CROSS_FITTED = 200  # controls
_SUSPICIOUS = 6.0  # standard errors between a control's sample mean and its stated one


class Controls(Public["_ProductMethod"]):
    """Control variates V_a = Π_m v[a][m][k_m], with their exact moments under `qpd`.

    Args:
        v: Factors, `v[product][site][term]`.
        coefficients: [control, product]. If given, the controls are these combinations of the products.

    No estimate depends on the controls' scale, or on duplicate and constant controls among them.

    >>> controls = Controls(QPD([[1.5, -0.5]]), [[[1, -1]]])
    >>> controls.mean, controls.covariance
    (array([0.5]), array([[0.75]]))
    """

    def __init__(
        self, qpd: QPD, v: Sequence[Ragged] | Floats, *, coefficients: ArrayLike | None = None
    ) -> None:
        if not isinstance(qpd, QPD):
            raise ValueError(f"qpd must be a cv4q.QPD, not {type(qpd).__name__}.")
        if not hasattr(v, "__len__") or not 0 < len(v) <= MAX_CONTROLS:
            raise ValueError(f"v must list 1 to {MAX_CONTROLS} controls, as v[control][site][term].")
        factors = np.array([inner(qpd).flatten_like_q(rows, f"v[control {a}]") for a, rows in enumerate(v)])
        mixing = np.eye(len(v))
        if coefficients is not None:
            mixing = np.atleast_2d(real_array(coefficients, "coefficients", ("control", "product")))
            if mixing.shape[1] != len(v) or not len(mixing):
                raise ValueError(f"coefficients has shape {mixing.shape}, but v holds {len(v)} products.")
        self._inner = _ProductMethod(site_products(inner(qpd), factors, mixing))

    @property
    def mean(self) -> Floats:
        """The controls' exact mean μ, [control]."""
        return self._inner.controls.mean

    @property
    def covariance(self) -> Floats:
        """The controls' exact covariance K, [control, control]."""
        return self._inner.controls.covariance

    @property
    def weight_covariance(self) -> Floats:
        """The controls' exact covariance with the weight, C, [control]."""
        return self._inner.controls.weight_covariance

    def values(self, k: ArrayLike) -> Floats:
        """Return V for each row of `k[instance, site]`, as [instance, control]."""
        controls = self._inner.controls
        return controls.values(controls.qpd.draws(k))


class _ProductMethod(Method):
    """The paper's estimator with a user's own products as its controls."""

    def __init__(self, controls: ProductControls) -> None:
        super().__init__("controls", has_user_controls=True)
        self.controls = controls

    def check(self, sample: Sample) -> None:
        built_for, qpd = self.controls.qpd, sample.qpd
        if not (np.array_equal(built_for.q, qpd.q) and np.array_equal(built_for.p, qpd.p)):
            raise ValueError("These Controls were built for another QPD, so their means do not apply.")
        super().check(sample)

    def apply(self, sample: Sample, x: Floats) -> MethodResult:
        return estimators.control_variates(sample.w, x, self.controls.whitened(sample.draws))


class CrossFit(Public["_CrossFitMethod"]):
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
        controls = table.shape[1]
        if controls > _MAX_CROSS_FITTED:
            raise ValueError(
                f"values has {controls:,} columns, one per control; the limit is {_MAX_CROSS_FITTED}. "
                "Its axes are [instance, control]."
            )
        means = _one_per_control(mean, "mean", controls)
        errors = _one_per_control(stderr, "stderr", controls)
        if (errors < 0).any():
            control = (errors < 0).argmax()
            raise ValueError(f"stderr[control {control}] is {errors[control]}; it cannot be negative.")
        self._inner = _CrossFitMethod(table, means, errors)


class _CrossFitMethod(Method):
    """A cross-fitted regression on the weight and on W·values, less their means."""

    def __init__(self, values: Floats, mean: Floats, stderr: Floats) -> None:
        super().__init__("crossfit", has_user_controls=True)
        self.values = values  # [instance, control]
        self.mean = mean  # [control]
        self.stderr = stderr  # [control]

    def apply(self, sample: Sample, x: Floats) -> MethodResult:
        w, n = sample.w, len(x)
        if len(self.values) != n:
            raise ValueError(f"CrossFit's values has {len(self.values)} rows, but k has {n} instances.")
        deviations = w[:, None] * self.values - self.mean
        wrong_means = self._wrong_means(sample, deviations)
        trusted = [control for control in range(len(self.mean)) if control not in wrong_means]
        controls = np.c_[w - sample.qpd.mean_weight, deviations[:, trusted]]
        stderr = np.r_[0, self.stderr[trusted]]

        folds = sample.folds
        # The penalty is what an uncertain mean costs, so that the fit leans on it no more than pays.
        penalty = n * (folds.training @ folds.sizes)[:, None, None] * np.diag(stderr**2)
        values, variances, spreads = [], [], []
        for results in x.T:
            coefficients = regress(folds, w, results, controls, penalty)
            value, variance, spread = folds.estimate((w * results)[:, None], controls, coefficients[:, None])
            slopes = folds.sizes @ coefficients[: folds.count] / n  # of the value, against each mean
            values.append(value[0])
            variances.append(variance[0] + (np.abs(slopes) @ stderr) ** 2)
            spreads.append(spread[:, 0])
        diagnostics = list(wrong_means.values())
        return MethodResult(np.array(values), np.array(variances), np.array(spreads).T, diagnostics)

    def _wrong_means(self, sample: Sample, deviations: Floats) -> dict[int, Diagnostic]:
        """Return a diagnostic for each control whose sample contradicts its stated mean, by its number.

        `deviations[instance, control]` is W·values less that mean.
        """
        qpd, n = sample.qpd, len(deviations)
        if n < MIN_INSTANCES:
            return {}
        # Rare weights may be missing from the sample, so their exact variance is a floor for the spread.
        weight_variance = max(np.prod(qpd.per_site(qpd.q * qpd.w)) - qpd.mean_weight**2, 0)
        mean_squares = (self.values**2).mean(axis=0)
        variances = np.maximum(deviations.var(axis=0, ddof=1), weight_variance * mean_squares)
        error = np.sqrt(variances / n + self.stderr**2 + mean_squares / n**2)
        offset = deviations.mean(axis=0)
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


def _one_per_control(numbers: ArrayLike, name: str, controls: int) -> Floats:
    array = real_array(numbers, name, ("control",))
    if array.ndim and len(array) != controls:
        raise ValueError(f"{name} has {len(array)} numbers, but values has {controls} controls.")
    return np.broadcast_to(array, controls).copy()
