"""The paper's three estimators of E[W·X], with their variances.

Each takes the weights `w[instance]` and the unweighted results `x[instance, observable]`. The variables are
the paper's symbols.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.statistics.controls import WhitenedControls
from cv4q.statistics.diagnostics import Diagnostic


class MethodResult(NamedTuple):
    """A method's estimate of each observable, before any floor has widened its error bar."""

    values: Floats  # [observable]
    variances: Floats  # [observable]
    spread: Floats  # [instance, observable] addends whose mean is the value, up to a constant and a factor
    diagnostics: Sequence[Diagnostic] = ()


def basic(w: Floats, x: Floats) -> MethodResult:
    """Estimate by the mean of W·X. This is Algorithm 1."""
    y = w[:, None] * x
    return MethodResult(y.mean(axis=0), y.var(axis=0, ddof=1) / len(w), y)


def centered(w: Floats, x: Floats, mean_weight: float) -> MethodResult:
    """Estimate with W as a control, whose coefficient is the mean of X. This is Algorithm 2."""
    n = len(w)
    x_mean = x.mean(axis=0)
    r = x - x_mean
    z = ((n * w - mean_weight) / (n - 1))[:, None] * r
    covariance = (w - w.mean()) @ r / (n - 1)
    variance = z.var(axis=0, ddof=1) / n + (covariance / (n - 1)) ** 2
    return MethodResult(z.mean(axis=0) + mean_weight * x_mean, variance, z)


def control_variates(w: Floats, x: Floats, controls: WhitenedControls) -> MethodResult:
    """Estimate with fitted controls. This is Algorithm 3, for controls whose K is the identity.

    The sums over controls are taken before the products with R, so that no array has all three axes
    instance, control and observable.
    """
    n = len(w)
    v, c = controls.values, controls.weight_covariance
    x_mean = x.mean(axis=0)
    r = x - x_mean
    g = w[:, None] * v
    g -= g.mean(axis=0)
    w_res = w - v @ c

    # Σ_a S_a V_a is the term with the full-sample covariance, less each instance's own share of it.
    self_share = n / ((n - 1) * (n - 2)) * (g * v).sum(axis=1)
    z = ((n * w - w_res) / (n - 1) + self_share)[:, None] * r - v @ (g.T @ r / (n - 2))
    value = z.mean(axis=0) + w_res.mean() * x_mean
    z += np.outer(w_res - w_res.mean(), x_mean)  # now Y, up to a constant

    h = ((n - 2) * c + n * g) / (n - 1)  # L_a = R·h_a
    l_variance = ((h * h).sum(axis=1) @ (r * r) - ((h.T @ r) ** 2).sum(axis=0) / n) / (n - 1)
    variance = z.var(axis=0, ddof=1) / n + np.maximum(l_variance, 0) / ((n - 2) * (n - 3))
    return MethodResult(value, variance, z)
