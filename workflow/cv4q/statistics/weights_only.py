"""Estimates from each instance's weight, for data whose indices were not recorded."""

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Floats, real_array
from cv4q.statistics import estimators
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind, warn
from cv4q.statistics.estimate import plain_estimate
from cv4q.statistics.methods import NAMED_METHODS, min_instances
from cv4q.statistics.plausibility import ALARM, binomial_evidence
from cv4q.statistics.products import Whitened
from cv4q.statistics.result import Estimate
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES, MIN_OF_EACH_SIGN, Weights

_SAME_SIZE = 1e-6  # relative; products in single precision differ by less
_MAX_WEIGHT = 1e140  # variances hold the weight's square
_MAX_SIGMAS = 6


def estimate_from_weights(
    weights: ArrayLike, x: ArrayLike, method: str = "auto", *, mean_weight: float = 1.0
) -> Estimate:
    """Estimate E[W·X] without bias, with an error bar, when only the weights are known.

    Args:
        weights: Each instance's weight, such as its sign times γ, [instance]. Instances must be independent.
        x: Each instance's result before weighting, [instance] or [instance, observable].
        method: "basic", "centered" or, if all weights have the same size, "cv1". "auto" takes the last of
            these that the weights allow.
        mean_weight: The exact E[W]. It is 1 for a trace-preserving decomposition, as in PEC.

    >>> weights = np.random.default_rng(1).choice([2.0, -2.0], 400, p=[0.75, 0.25])
    >>> result = estimate_from_weights(weights, np.where(weights > 0, 0.5, 0.4))
    >>> print(f"{result.method}: {result.value:.2f}")
    cv1: 0.55
    """
    w = real_array(weights, "weights", ("instance",))
    results = real_array(x, "x", ("instance", "observable"))
    mean = float(real_array(mean_weight, "mean_weight", ()))
    if w.ndim != 1 or results.shape[:1] != w.shape:
        raise ValueError(
            f"weights has shape {w.shape} and x has {results.shape}; both need a row per instance."
        )
    method = _checked_method(method, w)
    size = np.abs(w).max()
    if not 0 < size <= _MAX_WEIGHT or abs(mean) > _MAX_WEIGHT:
        raise ValueError(
            f"The largest weight is {size:.3g} and mean_weight is {mean:.3g}. Some weight must be above 0 in "
            f"size, and nothing above {_MAX_WEIGHT:g}."
        )

    table = results.reshape(len(w), -1)
    if method == "basic":
        applied = estimators.basic(w, table)
    else:
        _check_mean_is_possible(w, mean)
        applied = (
            estimators.control_variates(w, table, _sign_control(w, mean))
            if method == "cv1"
            else estimators.centered(w, table, mean)
        )
    warn(_diagnostics(w, method, mean), stacklevel=2)
    return plain_estimate(method, applied, w, results, size * np.sqrt(np.mean((w / size) ** 2)))


def allowed_methods(w: Floats) -> list[str]:
    """The methods that these weights allow, from worst to best."""
    has_cv1 = len(w) >= min_instances("cv1") and _have_one_size(w)
    return ["basic", "centered", "cv1"] if has_cv1 else ["basic", "centered"]


def _have_one_size(w: Floats) -> bool:
    return bool(np.ptp(np.abs(w)) <= _SAME_SIZE * np.abs(w).max())


def _checked_method(method: str, w: Floats) -> str:
    if not isinstance(method, str) or method not in ("auto", *NAMED_METHODS):
        raise ValueError(f"Unknown method {method!r}. With weights alone, use basic, centered, cv1 or auto.")
    allowed = allowed_methods(w)
    method = allowed[-1] if method == "auto" else method
    if method not in ("basic", "centered", "cv1"):
        raise ValueError(
            f"Method {method} needs the QPD and the term drawn at each site. These weights alone allow "
            f"{', '.join(allowed)}."
        )
    if len(w) < min_instances(method):
        raise ValueError(f"Method {method} needs at least {min_instances(method)} instances, not {len(w)}.")
    if method not in allowed:
        raise ValueError(
            f"Method cv1 needs the weights' exact variance, which is known only if all have the same size. "
            f"These range from {np.abs(w).min():.7g} to {np.abs(w).max():.7g} in size; use centered."
        )
    return method


def _check_mean_is_possible(w: Floats, mean: float) -> None:
    gamma = np.abs(w).max()
    # Weights of ±γ have a mean inside (−γ, γ), or at one end if they never take the other sign.
    reachable = gamma * (1 - _SAME_SIZE if (w * mean < 0).any() else 1 + _SAME_SIZE)
    if _have_one_size(w) and abs(mean) > reachable:
        raise ValueError(
            f"These weights are all ±{gamma:.7g}, so their mean cannot be {mean:.7g}. If they are only "
            "signs, multiply them by γ; otherwise give the right mean weight."
        )


def _sign_control(w: Floats, mean: float) -> Whitened:
    """The weight as its own control: for weights of ±γ, its variance is γ² − E[W]²."""
    gamma = np.abs(w).mean()
    if abs(mean) >= gamma * (1 - _SAME_SIZE):
        return Whitened(np.zeros((len(w), 0)), np.zeros(0))
    deviation = np.sqrt((gamma - mean) * (gamma + mean))
    return Whitened(((w - mean) / deviation)[:, None], np.array([deviation]))


def _diagnostics(w: Floats, method: str, mean: float) -> list[Diagnostic]:
    """Return the doubts about these weights, or refuse them if they contradict a mean that is relied on."""
    n, size, negative = len(w), np.abs(w).max(), (w < 0).sum()
    second, fourth = (np.mean((w / size) ** power) for power in (2, 4))
    evenness = second**2 / fourth
    if _have_one_size(w):
        is_implausible = binomial_evidence(negative, n, (1 - mean / size) / 2) > ALARM
        chance = (1 - mean / size) / 2 if abs(mean) < size * (1 - _SAME_SIZE) else negative / n
    else:
        # No exact test exists without the weights' distribution, so this one waits for the normal limit.
        chance = negative / n
        is_normal = n * evenness >= MIN_INSTANCES and not 0 < min(negative, n - negative) < MIN_OF_EACH_SIGN
        is_implausible = is_normal and abs(w.mean() - mean) > _MAX_SIGMAS * w.std() / np.sqrt(n)
    weights = Weights(float(size * np.sqrt(second)), evenness, mean, negative=float(chance))
    diagnostics = weights.diagnostics(n, int(negative), method)
    if not is_implausible:
        return diagnostics
    finding = f"The weights average {w.mean():.4g}, which is implausible if their exact mean is {mean:.7g}."
    if method != "basic":
        raise ValueError(
            f"{finding} The method {method} relies on that mean, so its estimate would be wrong. Give the "
            "right mean weight and a row for each independent draw, or use the method basic, which needs no "
            "mean."
        )
    remedy = "The method basic does not use that mean, but it needs every row to be an independent draw."
    return [*diagnostics, Diagnostic(DiagnosticKind.IMPLAUSIBLE_SAMPLE, finding, remedy)]
