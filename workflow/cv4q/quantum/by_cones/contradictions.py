"""Doubts an estimate that is far from a full simulation's value, or from its own corrected one."""

import math
from collections.abc import Sequence

import numpy as np

from cv4q.arrays import Booleans, Floats
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind, likewise
from cv4q.statistics.fits import Corrected, Fit
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES

_CONTRADICTED, _SIGNIFICANT = 5.0, 3.0  # standard errors, if only one number is compared
_ROUNDING = 1e-9
_BEYOND_CORRECTING = DiagnosticKind.LOST_TERMS, DiagnosticKind.UNEXPLAINED_CHECKS


def contradiction_diagnostics(fits: Sequence[Fit], instances: int, *, is_covered: bool) -> list[Diagnostic]:
    """Return a doubt if a full simulation contradicts any fit. `fits` must hold all their errors.

    `is_covered` says whether the `contradicted_gaps` are added to the error bars.
    """
    distances = list(map(_distances, fits))
    limit = _limit(distances, instances)
    largest = [own.max(initial=0) for own in distances]
    if not (numbers := [number for number, distance in enumerate(largest) if distance > limit]):
        return []
    worst = int(np.argmax(largest))
    whose = f" of observable {worst}{likewise(numbers, worst)}" if len(fits) > 1 else ""
    finding = (
        f"The shots{whose} contradict the surrogate, which is a full simulation here, by "
        f"{largest[worst]:.0f} error bars. So the device did not run this circuit with the assumed noise."
    )
    remedy = (
        "The gap was added to the error bar. Look for a miscalibrated angle, which checks cannot see."
        if is_covered
        else "Calibrate the readout, run a batch with checks, or learn the noise again and give it as noise=."
    )
    return [Diagnostic(DiagnosticKind.CONTRADICTED_SIMULATION, finding, remedy)]


def contradicted_gaps(fits: Sequence[Fit], instances: int) -> list[Floats | None]:
    """Return how far each fit's terms are from a full simulation that contradicts them, [fit][term].

    A term that is not contradicted has 0, unless its sum is. A fit without any such term has None.
    """
    distances = list(map(_distances, fits))
    limit, gaps = _limit(distances, instances), list[Floats | None]()
    for fit, own in zip(fits, distances, strict=True):
        if not (fit.terms and (own > limit).any()):
            gaps.append(None)
            continue
        is_contradicted = fit.terms.is_complete.copy()
        if not (is_contradicted.all() and own[-1] > limit):
            is_contradicted[fit.terms.is_complete] = own[: fit.terms.is_complete.sum()] > limit
        gaps.append(np.where(is_contradicted, np.abs(fit.terms.values - fit.terms.modelled), 0))
    return gaps


def _distances(fit: Fit) -> Floats:
    """Return each fully simulated term's distance from its model in error bars, and the sum's if all are."""
    if not (terms := fit.terms) or not terms.is_complete.any():
        return np.zeros(0)
    gaps, variances = (terms.values - terms.modelled)[terms.is_complete], terms.variances[terms.is_complete]
    if terms.is_complete.all():
        gaps, variances = np.r_[gaps, gaps.sum()], np.r_[variances, fit.variance]
    return in_errors(gaps, variances)


def _limit(distances: Sequence[Floats], instances: int) -> float:
    """Return the distance past which one of so many is no chance. Too few instances have no such limit."""
    return among(sum(map(len, distances)), _CONTRADICTED) if instances >= MIN_INSTANCES else math.inf


def left_out_diagnostics(plain: Sequence[Fit], corrected: Sequence[Fit]) -> list[Diagnostic]:
    """Return one doubt if any observable's correction matters. It has the figures of the first of them."""
    verdicts = {
        number: (after.corrected, _matters(before, after.corrected))
        for number, (before, after) in enumerate(zip(plain, corrected, strict=True))
        if after.corrected
    }
    causes = [[d.finding for d in after.diagnostics if d.kind in _BEYOND_CORRECTING] for after in corrected]
    numbers = [number for number, (_, matters) in verdicts.items() if causes[number] or matters.any()]
    if not numbers:
        return []
    correction, matters = verdicts[numbers[0]]
    whose = (
        f"the value of observable {numbers[0]}{likewise(numbers, numbers[0])}"
        if len(plain) > 1
        else "the value"
    )
    finding = (
        f"The device left its noise model, and the correction that was left out would move {whose} by "
        f"{correction.value:.2g} ± {correction.variance**0.5:.2g}"
    )
    if len(matters) > 2 and matters[1:].any():
        finding += ", and some of its terms by more than their error bars"
    finding += ". The error bar does not cover that."
    distinct = dict.fromkeys(cause for number in numbers for cause in causes[number])
    return [
        Diagnostic(
            DiagnosticKind.CORRECTION_LEFT_OUT,
            " ".join([finding, *distinct]),
            "Estimate with the correction.",
        )
    ]


def _matters(before: Fit, correction: Corrected) -> Booleans:
    """Return whether the correction is significant and over an error bar, for the sum and then each term."""
    sizes, own, bars = (np.array([v]) for v in (correction.value, correction.variance, before.variance))
    if before.terms:
        sizes, own = np.r_[sizes, correction.term_values], np.r_[own, correction.term_variances]
        bars = np.r_[bars, before.terms.variances]
    return (in_errors(sizes, own) > among(len(sizes), _SIGNIFICANT)) & (in_errors(sizes, bars) > 1)


def in_errors(gaps: Floats, variances: Floats) -> Floats:
    return np.abs(gaps) / (np.sqrt(variances) + _ROUNDING * (1 + np.abs(gaps)))


def among(count: int, threshold: float) -> float:
    """As rare for the largest of so many as `threshold` is for one."""
    return math.sqrt(threshold**2 + 2 * math.log(max(count, 1)))
