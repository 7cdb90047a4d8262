"""`cv4q.estimate`, which takes a QPD, its draws and their results; and the check of a user's method."""

from typing import cast

from numpy.typing import ArrayLike

from cv4q.arrays import Floats, Seed, real_array
from cv4q.public import Public, inner
from cv4q.statistics import estimators
from cv4q.statistics.covariance import covariance_of_spreads
from cv4q.statistics.diagnostics import DiagnosticKind, warn
from cv4q.statistics.estimators import MethodResult
from cv4q.statistics.methods import BASIC, METHODS, METHODS_WITHOUT_CIRCUIT, Method
from cv4q.statistics.qpd import QPD
from cv4q.statistics.rare_events import floor_by_results
from cv4q.statistics.result import Estimate, shape_for_user
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import check_plausible, sample_diagnostics, sample_weights
from cv4q.statistics.twirls import check_twirl_is_undone
from cv4q.statistics.user_controls import Controls, CrossFit

MethodLike = str | Controls | CrossFit | Method


def estimate(
    qpd: QPD,
    k: ArrayLike,
    x: ArrayLike,
    method: MethodLike = "cv2",
    *,
    seed: Seed = 0,
) -> Estimate:
    """Estimate E[W·X] without bias, with an error bar.

    Args:
        k: The term that each instance drew at each site, [instance, site], from 0. Rows must be
            independent draws from `qpd`.
        x: Each instance's result before weighting, [instance] or [instance, observable].
        method: A method's name, your own `Controls` or `CrossFit`, or what `PEC.surrogate` returns.
        seed: For the random controls of `cv5`, which is also a candidate of `auto`.

    >>> qpd = QPD([[1.1, -0.1]] * 8)
    >>> k = qpd.sample(500, seed=1)
    >>> result = estimate(qpd, k, 0.9 ** k.sum(axis=1))
    >>> print(f"{result.value:.2f} ± {result.stderr:.2f}")
    1.08 ± 0.00
    """
    if not isinstance(qpd, QPD):
        raise ValueError(f"qpd must be a cv4q.QPD, not {type(qpd).__name__}.")
    sample = Sample(qpd, k, seed)
    results = real_array(x, "x", ("instance", "observable"))
    instances = len(sample.w)
    if results.shape[:1] != (instances,):
        raise ValueError(
            f"x has shape {results.shape}, but k has {instances} instances; x needs a row for each."
        )

    method = checked_method(method, sample)
    table = results.reshape(instances, -1)
    diagnostics = sample_diagnostics(sample, method)
    if any(diagnostic.kind == DiagnosticKind.IMPLAUSIBLE_SAMPLE for diagnostic in diagnostics):
        check_plausible(sample)
    # The means are taken out, since an observable's constant would hide the signs of its other terms.
    check_twirl_is_undone(qpd.num_sites, (table - table.mean(axis=0)).T)
    method_result = method.apply(sample, table)
    warn([*diagnostics, *method_result.diagnostics], stacklevel=2)
    return finish_estimate(method, method_result, sample.w, results, sample_weights(sample.qpd).rms)


def finish_estimate(
    method: Method, method_result: MethodResult, w: Floats, results: Floats, rms_weight: float
) -> Estimate:
    """Add the floors, the covariance and the basic estimate to what a method made of a user's `results`.

    The estimate has the axis [observable] if `results[instance, ...]` has it.
    """
    table = results.reshape(len(w), -1)
    variances = method_result.variances
    if not method.uses_cones:  # a method with cones has other weights, and has applied its own floors
        variances = floor_by_results(variances, table, rms_weight)
    basic = method_result if method is BASIC else estimators.basic(w, table)
    basic_variances = floor_by_results(basic.variances, table, rms_weight)
    return shape_for_user(
        Estimate(method.name, method_result.values, variances, basic.values, basic_variances, len(w)),
        several=results.ndim == 2,
        covariance=covariance_of_spreads(variances, method_result.spread),
    )


def checked_method(method: MethodLike, sample: Sample, *, has_circuit: bool = False) -> Method:
    """Return the `Method` that a user's name or object stands for, if it can be applied to this sample."""
    if isinstance(method, Controls | CrossFit):
        method = inner(cast(Public[Method], method))
    elif not isinstance(method, Method):
        method = _named_method(method, has_circuit)
    elif method.needs_circuit:
        method = _named_method(method.name, has_circuit)
    method.check(sample)
    return method


def _named_method(name: object, has_circuit: bool) -> Method:
    available = METHODS if has_circuit else METHODS_WITHOUT_CIRCUIT
    if isinstance(name, str) and name in available:
        return available[name]
    message = (
        f"Unknown method {name!r}. Use {', '.join(available)}, or an object: "
        "cv4q.Controls(...), cv4q.CrossFit(...) or pec.surrogate(...)."
    )
    if str(name) in METHODS:
        message += " The methods surrogate and lightcone by name need PEC.estimate."
    raise ValueError(message)
