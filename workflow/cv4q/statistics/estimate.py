"""`cv4q.estimate`: where users' data enter the statistics."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Floats, Seed, real_array
from cv4q.public import inner
from cv4q.statistics import estimators
from cv4q.statistics.controls import Controls
from cv4q.statistics.covariance import covariance_of_plain
from cv4q.statistics.crossfit import CrossFit
from cv4q.statistics.diagnostics import DiagnosticKind, warn
from cv4q.statistics.estimators import Applied
from cv4q.statistics.methods import NAMED_METHODS, CustomMethod, apply_method, method_name, min_instances
from cv4q.statistics.qpd import QPD
from cv4q.statistics.rare_events import plain_floored
from cv4q.statistics.result import Estimate, shaped
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import (
    CONE_METHODS,
    check_plausible,
    sample_diagnostics,
    sample_weights,
)
from cv4q.statistics.twirls import check_twirl_is_undone

MethodLike = str | Controls | CrossFit | CustomMethod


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
    name, table = method_name(method), results.reshape(instances, -1)
    diagnostics = sample_diagnostics(sample, name)
    if any(diagnostic.kind == DiagnosticKind.IMPLAUSIBLE_SAMPLE for diagnostic in diagnostics):
        check_plausible(sample)
    # An observable's constant would hide the signs of its other terms.
    check_twirl_is_undone(qpd.num_sites, (table - table.mean(axis=0)).T)
    applied = apply_method(method, sample, table)
    warn([*diagnostics, *applied.diagnostics], stacklevel=2)
    return plain_estimate(name, applied, sample.w, results, sample_weights(sample.qpd).rms)


def plain_estimate(method: str, applied: Applied, w: Floats, results: Floats, rms: float) -> Estimate:
    """With its floors and the basic estimate, in the shape of the user's `results`. `rms` is the weights'."""
    table, variances = results.reshape(len(w), -1), applied.variances
    if method not in CONE_METHODS:  # which have other weights, and see to their floors
        variances = plain_floored(variances, table, rms)
    covariance = covariance_of_plain(variances, applied.spread)
    basic, basic_variances, *_ = applied if method == "basic" else estimators.basic(w, table)
    numbers = (applied.values, variances, basic, plain_floored(basic_variances, table, rms))
    return shaped(Estimate(method, *numbers, len(w)), several=results.ndim == 2, covariance=covariance)


def checked_method(
    method: MethodLike, sample: Sample, names: Sequence[str] = NAMED_METHODS
) -> str | CustomMethod:
    """A user's method as `apply_method` takes it, or one of `names`."""
    if isinstance(method, Controls):
        products, qpd = inner(method), sample.qpd
        if not (np.array_equal(products.qpd.q, qpd.q) and np.array_equal(products.qpd.p, qpd.p)):
            raise ValueError("These Controls were built for another QPD, so their means do not apply.")
        sample.control_sets["controls"] = products.whitened(sample.draws)
        method = "controls"
    elif isinstance(method, CrossFit):
        method = inner(method)
    elif not isinstance(method, CustomMethod) and not (isinstance(method, str) and method in names):
        hint = " The methods surrogate and lightcone by name need PEC.estimate."
        is_cone = str(method) in CONE_METHODS
        raise ValueError(
            f"Unknown method {method!r}. Use {', '.join(names)}, or an object: "
            f"cv4q.Controls(...), cv4q.CrossFit(...) or pec.surrogate(...).{hint * is_cone}"
        )
    name = method_name(method)
    if (instances := len(sample.k)) < min_instances(name):
        raise ValueError(f"Method {name} needs at least {min_instances(name)} instances, not {instances}.")
    return method
