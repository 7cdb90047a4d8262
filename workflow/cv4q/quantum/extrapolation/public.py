"""`cv4q.extrapolate`, for values that another tool has measured at several noise gains.

The *surrogate* is a truncated classical simulation, and a *residual* is a measured value less the
surrogate's. A sum of Paulis has only its total measured, so it is extrapolated as one curve.
"""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cv4q.arrays import Floats, real_array, real_number
from cv4q.public import inner
from cv4q.quantum.circuits.mix_ups import check_observables
from cv4q.quantum.cones import LightCones
from cv4q.quantum.extrapolation.curves import Curve, NoiseLevel, PauliModels, sum_of_curves
from cv4q.quantum.extrapolation.diagnostics import (
    faint_diagnostic,
    pathless_diagnostic,
    unexplained_curve_diagnostic,
)
from cv4q.quantum.extrapolation.gains import MAX_GAIN, MAX_GAINS
from cv4q.quantum.extrapolation.prior import (
    Posterior,
    Residuals,
    are_erased,
    are_unexplained,
    extrapolate_residuals,
    without_shot_noise,
)
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import ObservablesLike, PauliSum, named_pauli_sums
from cv4q.quantum.pec import PEC
from cv4q.statistics.covariance import MAX_OBSERVABLES
from cv4q.statistics.diagnostics import warn
from cv4q.statistics.methods import EXTRAPOLATE
from cv4q.statistics.result import Estimate, shape_for_user
from cv4q.statistics.term_means import LOST_ERROR
from cv4q.threads import in_threads

_MAX_SCALE_ERROR = 1.0
_SCALE_STEPS = np.linspace(-3, 3, 13)  # in units of `scale_error`
_SLIGHT_NOISE = NoiseLevel(0, 1e-3)  # for derivatives at zero noise
_LARGEST_ERROR = 1e6  # in units of its observable's size
_CONTRADICTING_ERRORS = 5
_IMPOSSIBLE_ERRORS = 6  # standard errors by which no value can pass its observable's range


def extrapolate(
    pec: PEC,
    observables: ObservablesLike,
    gains: ArrayLike,
    values: ArrayLike,
    errors: ArrayLike,
    *,
    terms: int | None = None,
    scale_error: float = 0.1,
) -> Estimate:
    """Extrapolate values that were measured under amplified noise, with an error bar that covers the bias.

    Args:
        pec: The circuit, with the noise model whose rates were amplified.
        observables: One observable or a list of them, as for `PEC.estimate`.
        gains: The noise in units of the model's, [gain] or [observable, gain]. Give the true gains if you
            know them, and otherwise the stated ones.
        values: The measured values, corrected for the readout, [observable, gain].
        errors: Their standard errors, which are taken to be independent. One number may stand for all.
        terms: How many Paulis the surrogate keeps for each term. Default: 8,192.
        scale_error: The share by which the model's rates may be off from the device's.
    """
    if not isinstance(pec, PEC):
        raise ValueError(f"pec must be a cv4q.PEC, not a {type(pec).__name__}.")
    noisy_circuit = inner(pec)
    by_name, several = named_pauli_sums(observables, noisy_circuit.circuit.qubits)
    sums = list(by_name.values())
    check_observables(noisy_circuit.circuit, sums)
    for name, observable in by_name.items():
        if not observable.varying:
            raise ValueError(f"The observable {name} is a constant, so there is nothing to extrapolate.")
    constants = np.array([observable.coefficients.get((), 0.0) for observable in sums])
    sizes = np.array([np.abs(list(observable.varying.values())).sum() for observable in sums])
    gain_table, measured, stderrs = _checked_curves(gains, values, errors, constants, sizes)
    scale_error = real_number(scale_error, "scale_error", 0)
    if scale_error > _MAX_SCALE_ERROR:
        raise ValueError(f"scale_error is {scale_error:g}, but it is a share such as 0.1, and at most 1.")

    # The prior is for values from −1 to 1, so each sum loses its constant and is divided by its size.
    unit_values, unit_errors = (measured - constants[:, None]) / sizes[:, None], stderrs / sizes[:, None]
    steps = _SCALE_STEPS if scale_error else np.zeros(1)
    levels = [
        [NoiseLevel(0, gain) for gain in np.outer(np.exp(scale_error * steps), row).ravel()]
        for row in gain_table
    ]
    curves, pathless = _unit_curves(noisy_circuit, sums, levels, terms)
    residuals = _residuals(curves, levels, steps, unit_values, unit_errors)
    posterior = extrapolate_residuals(residuals)

    is_lost = posterior.variances > LOST_ERROR**2
    as_modelled = unit_values[:, 0] - residuals.values[len(steps) // 2, :, 0]
    is_lost |= are_erased(unit_values[:, 0], as_modelled, unit_errors[:, 0] ** 2, residuals.last_changes)
    pathless_sizes = np.array([sum(abs(c) for p, c in one.varying.items() if p in pathless) for one in sums])
    classical = np.array([curve.classical for curve in curves])
    # Only the inserted noise is sure to be the model's. If the device's own is off by some share, all gains
    # are off by as much, and the extrapolation ends that far from zero noise.
    drifts = scale_error * _slopes_at_zero(curves, posterior.values)
    # A surrogate that dropped nothing leaves no residual, unless the noise model or the circuit is wrong.
    is_complete = np.array([curve.is_complete for curve in curves])
    allowed = _CONTRADICTING_ERRORS**2 * (posterior.variances + drifts**2)
    is_contradicted = is_complete & (posterior.values**2 > allowed)
    is_unexplained = are_unexplained(residuals, posterior, classical)
    unmeasured = LOST_ERROR * np.where(is_lost | is_unexplained, sizes, pathless_sizes)
    unmeasured = np.hypot(unmeasured, np.where(is_contradicted & ~is_lost, sizes * posterior.values, 0))
    scales = np.where(is_lost, 0, sizes)

    def variances(of: Posterior) -> Floats:
        return scales**2 * (of.variances + drifts**2) + unmeasured**2

    unknown = np.full(len(sums), math.nan)
    lasting_variances = np.minimum(variances(without_shot_noise(residuals, posterior)), variances(posterior))
    estimate = Estimate(
        method=EXTRAPOLATE.name,
        value=constants + scales * (classical + posterior.values),
        variance=variances(posterior),
        basic_value=unknown,
        basic_variance=unknown,
        instances=0,
        trusts_model=True,
        classical=constants + sizes * classical,
        extrapolation_stderr=np.sqrt(lasting_variances),
        gains=gain_table,
        amplified=measured,
        amplified_stderr=stderrs,
    )
    covariance = None
    if 1 < len(sums) <= MAX_OBSERVABLES:
        shared_bias = scales[:, None] * np.c_[posterior.shared_bias, drifts]
        covariance = shared_bias @ shared_bias.T + np.outer(unmeasured, unmeasured)
        own_bias = scales * posterior.own_bias
        covariance += np.outer(own_bias, own_bias) * _overlaps(sums)
        np.fill_diagonal(covariance, estimate.variance)

    diagnostics = noisy_circuit.circuit_diagnostics(sums)
    findings = [
        (is_lost, faint_diagnostic),
        ((is_unexplained | is_contradicted) & ~is_lost, unexplained_curve_diagnostic),
    ]
    for is_affected, diagnostic in findings:
        if is_affected.any():
            diagnostics.append(diagnostic(f"{', '.join(compress(by_name, is_affected)):.200}"))
    if pathless:
        diagnostics.append(pathless_diagnostic(sorted(pathless)))
    warn(diagnostics, stacklevel=2)
    return shape_for_user(estimate, several=several, covariance=covariance, names=list(by_name))


def _slopes_at_zero(curves: Sequence[Curve], residuals: Floats) -> Floats:
    """Return each value's derivative by the gain at zero noise, if its residual there is `residuals`."""
    changes = [
        curve.values[_SLIGHT_NOISE] - curve.classical - residual * curve.dampings_at([_SLIGHT_NOISE])[0]
        for curve, residual in zip(curves, residuals, strict=True)
    ]
    return np.array(changes) / _SLIGHT_NOISE.model


def _overlaps(observables: Sequence[PauliSum]) -> Floats:
    """Return the cosines between the observables' coefficients, [observable, observable]."""
    columns: dict[Pauli, int] = {}
    entries = []
    for row, observable in enumerate(observables):
        norm = math.hypot(*observable.varying.values())
        for pauli, coefficient in observable.varying.items():
            entries.append((coefficient / norm, row, columns.setdefault(pauli, len(columns))))
    numbers, *places = zip(*entries, strict=True)
    table = sparse.csr_array((numbers, tuple(places)))
    return (table @ table.T).toarray()


def _checked_curves(
    gains: ArrayLike, values: ArrayLike, errors: ArrayLike, constants: Floats, sizes: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the gains, values and errors as tables [observable, gain], in the order of rising gains.

    Each observable lies within `sizes` of its constant.
    """
    axes = "observable", "gain"
    measured = np.atleast_2d(real_array(values, "values", axes))
    if len(measured) != len(sizes) or not 2 <= measured.shape[1] <= MAX_GAINS:
        raise ValueError(
            f"values has shape {np.shape(values)}, but needs a row for each of the {len(sizes)} observables, "
            f"and a column for each of 2 to {MAX_GAINS} gains."
        )

    def as_table(given: ArrayLike, name: str) -> Floats:
        numbers = real_array(given, name, axes)
        if numbers.shape not in ((), measured.shape[1:], measured.shape):
            raise ValueError(f"{name} has shape {numbers.shape}, but values has {measured.shape}.")
        return np.broadcast_to(numbers, measured.shape)

    gain_table, stderrs = as_table(gains, "gains"), as_table(errors, "errors")
    problems = {
        f"gains must be above 0 and at most {MAX_GAIN:g}": (gain_table <= 0) | (gain_table > MAX_GAIN),
        "gains must not all be equal": np.ptp(gain_table, axis=1, keepdims=True) == 0,
        "errors must be above 0": stderrs <= 0,
        "errors must not dwarf the observable's range": stderrs > _LARGEST_ERROR * sizes[:, None],
        "values must be within the observable's range": (
            np.abs(measured - constants[:, None]) > sizes[:, None] + _IMPOSSIBLE_ERRORS * np.abs(stderrs)
        ),
    }
    for rule, is_broken in problems.items():
        if is_broken.any():
            row = np.argwhere(is_broken)[0, 0]
            raise ValueError(
                f"{rule}, but observable {row} has the gains {gain_table[row].tolist()}, the values "
                f"{measured[row].tolist()} and the errors {stderrs[row].tolist()}."
            )
    order = np.argsort(gain_table, axis=1, kind="stable")
    gain_table, measured, stderrs = (
        np.take_along_axis(t, order, axis=1) for t in (gain_table, measured, stderrs)
    )
    return gain_table, measured, stderrs


def _unit_curves(
    noisy_circuit: NoisyCircuit,
    observables: Sequence[PauliSum],
    levels: Sequence[Sequence[NoiseLevel]],
    terms: int | None,
) -> tuple[list[Curve], set[Pauli]]:
    """Return each observable's curve at its `levels`, in units of its size; and the Paulis without a path."""
    budget = None if terms is None else noisy_circuit.budget(terms)
    wanted: dict[Pauli, list[NoiseLevel]] = {}
    for observable, own_levels in zip(observables, levels, strict=True):
        for pauli in observable.varying:
            wanted.setdefault(pauli, [_SLIGHT_NOISE]).extend(own_levels)
    cones, rates = LightCones(noisy_circuit.program, noisy_circuit.sites), noisy_circuit.sites.rates

    def curve_of(pauli: Pauli) -> Curve:
        return PauliModels(cones, rates, pauli, budget).curve(wanted[pauli])

    by_pauli = dict(zip(wanted, in_threads(curve_of, list(wanted)), strict=True))
    curves = []
    for observable, own_levels in zip(observables, levels, strict=True):
        coefficients = np.array(list(observable.varying.values()))
        parts = [by_pauli[pauli] for pauli in observable.varying]
        curves.append(
            sum_of_curves(parts, coefficients / np.abs(coefficients).sum(), [_SLIGHT_NOISE, *own_levels])
        )
    return curves, {pauli for pauli, curve in by_pauli.items() if curve.is_pathless}


def _residuals(
    curves: Sequence[Curve],
    levels: Sequence[Sequence[NoiseLevel]],
    steps: Floats,
    values: Floats,
    errors: Floats,
) -> Residuals:
    """Return what the curves leave of `values[observable, gain]`, if the model's rates are off by `steps`.

    Each observable's `levels` go through its gains once for each step.
    """

    def by_step(rows: Sequence[Floats]) -> Floats:
        return np.reshape(rows, (len(curves), len(steps), -1)).swapaxes(0, 1)

    expected = by_step([curve.values_at(own) for curve, own in zip(curves, levels, strict=True)])
    covariances = errors[:, :, None] ** 2 * np.eye(errors.shape[1])
    if len(steps) > 1:
        # The rates that one observable meets may also be off by a factor of their own.
        middle = len(steps) // 2
        own_shifts = (expected[middle + 1] - expected[middle - 1]) / (steps[middle + 1] - steps[middle - 1])
        covariances += own_shifts[:, :, None] * own_shifts[:, None, :]
    return Residuals(
        values=values - expected,
        dampings=by_step([curve.dampings_at(own) for curve, own in zip(curves, levels, strict=True)]),
        scale_weights=np.exp(-(steps**2) / 2),
        covariances=covariances,
        changes=np.array([curve.changes for curve in curves]),
    )
