"""`cv4q.estimate_from_weights`, for data that have each instance's weight but not the terms that it drew."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Floats, real_array
from cv4q.statistics import estimators
from cv4q.statistics.controls import WhitenedControls
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind, warn
from cv4q.statistics.estimate import finish_estimate
from cv4q.statistics.estimators import MethodResult
from cv4q.statistics.methods import AUTO, BASIC, CENTERED, CV1, METHODS_WITHOUT_CIRCUIT, Method
from cv4q.statistics.plausibility import ALARM, binomial_evidence
from cv4q.statistics.result import Estimate
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES, MIN_OF_EACH_SIGN, WeightDistribution

_SAME_SIZE = 1e-6  # relative; products in single precision differ by less
_MAX_WEIGHT = 1e140  # variances hold the weight's square
_MAX_SIGMAS = 6  # standard errors between the weights' average and their stated mean

# The methods that can do without the indices, from worst to best. Each takes w, x and the exact E[W].
_ESTIMATORS: dict[Method, Callable[[Floats, Floats, float], MethodResult]] = {
    BASIC: lambda w, x, mean: estimators.basic(w, x),
    CENTERED: estimators.centered,
    CV1: lambda w, x, mean: estimators.control_variates(w, x, _weight_as_control(w, mean)),
}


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
    chosen_method = _checked_method(method, w)
    size = np.abs(w).max()
    if not 0 < size <= _MAX_WEIGHT or abs(mean) > _MAX_WEIGHT:
        raise ValueError(
            f"The largest weight is {size:.3g} and mean_weight is {mean:.3g}. Some weight must be above 0 in "
            f"size, and nothing above {_MAX_WEIGHT:g}."
        )

    if chosen_method.uses_controls:  # the control is the weight, so the method relies on its mean
        _check_mean_is_possible(w, mean)
    method_result = _ESTIMATORS[chosen_method](w, results.reshape(len(w), -1), mean)
    warn(_diagnostics(w, chosen_method, mean), stacklevel=2)
    rms_weight = size * np.sqrt(np.mean((w / size) ** 2))
    return finish_estimate(chosen_method, method_result, w, results, rms_weight)


def allowed_methods(w: Floats) -> list[str]:
    """Return the names that `estimate_from_weights` takes with these weights, from worst to best."""
    names = [BASIC.name, CENTERED.name]
    if len(w) >= CV1.min_instances and _have_one_size(w):
        names.append(CV1.name)
    return names


def _have_one_size(w: Floats) -> bool:
    return bool(np.ptp(np.abs(w)) <= _SAME_SIZE * np.abs(w).max())


def _checked_method(name: str, w: Floats) -> Method:
    if not isinstance(name, str) or name not in METHODS_WITHOUT_CIRCUIT:
        raise ValueError(f"Unknown method {name!r}. With weights alone, use basic, centered, cv1 or auto.")
    allowed_names = allowed_methods(w)
    method = METHODS_WITHOUT_CIRCUIT[name]
    if method is AUTO:
        method = METHODS_WITHOUT_CIRCUIT[allowed_names[-1]]
    if method not in _ESTIMATORS:
        raise ValueError(
            f"Method {method.name} needs the QPD and the term drawn at each site. These weights alone allow "
            f"{', '.join(allowed_names)}."
        )
    method.check_instances(len(w))
    if method.name not in allowed_names:
        raise ValueError(
            f"Method cv1 needs the weights' exact variance, which is known only if all have the same size. "
            f"These range from {np.abs(w).min():.7g} to {np.abs(w).max():.7g} in size; use centered."
        )
    return method


def _check_mean_is_possible(w: Floats, mean: float) -> None:
    gamma = np.abs(w).max()
    # Weights of ±γ have a mean inside (−γ, γ), or at one end if they never take the other sign.
    has_other_sign = (w * mean < 0).any()
    largest_mean = gamma * (1 - _SAME_SIZE if has_other_sign else 1 + _SAME_SIZE)
    if _have_one_size(w) and abs(mean) > largest_mean:
        raise ValueError(
            f"These weights are all ±{gamma:.7g}, so their mean cannot be {mean:.7g}. If they are only "
            "signs, multiply them by γ; otherwise give the right mean weight."
        )


def _weight_as_control(w: Floats, mean: float) -> WhitenedControls:
    """Return weights of ±γ as their own control, whose variance is γ² − E[W]². Constant ones give none."""
    gamma = np.abs(w).mean()
    if abs(mean) >= gamma * (1 - _SAME_SIZE):
        return WhitenedControls(np.zeros((len(w), 0)), np.zeros(0))
    deviation = np.sqrt((gamma - mean) * (gamma + mean))
    return WhitenedControls(((w - mean) / deviation)[:, None], np.array([deviation]))


def _diagnostics(w: Floats, method: Method, mean: float) -> list[Diagnostic]:
    """Return the diagnostics of these weights, or refuse them if they contradict a mean that is relied on."""
    n, size, negative = len(w), np.abs(w).max(), (w < 0).sum()
    mean_square = np.mean((w / size) ** 2)
    evenness = mean_square**2 / np.mean((w / size) ** 4)
    negative_chance = negative / n
    if _have_one_size(w):
        chance_by_mean = (1 - mean / size) / 2
        is_implausible = binomial_evidence(negative, n, chance_by_mean) > ALARM
        if abs(mean) < size * (1 - _SAME_SIZE):
            negative_chance = chance_by_mean
    else:
        # No exact test exists without the weights' distribution, so this one waits for the normal limit.
        has_rare_sign = 0 < min(negative, n - negative) < MIN_OF_EACH_SIGN
        is_normal = n * evenness >= MIN_INSTANCES and not has_rare_sign
        is_implausible = is_normal and abs(w.mean() - mean) > _MAX_SIGMAS * w.std() / np.sqrt(n)
    weights = WeightDistribution(float(size * np.sqrt(mean_square)), evenness, mean, float(negative_chance))
    diagnostics = weights.diagnostics(n, int(negative), method.name)
    if not is_implausible:
        return diagnostics
    finding = f"The weights average {w.mean():.4g}, which is implausible if their exact mean is {mean:.7g}."
    if method.uses_controls:
        raise ValueError(
            f"{finding} The method {method.name} relies on that mean, so its estimate would be wrong. Give "
            "the right mean weight and a row for each independent draw, or use the method basic, which needs "
            "no mean."
        )
    remedy = "The method basic does not use that mean, but it needs every row to be an independent draw."
    return [*diagnostics, Diagnostic(DiagnosticKind.IMPLAUSIBLE_SAMPLE, finding, remedy)]
