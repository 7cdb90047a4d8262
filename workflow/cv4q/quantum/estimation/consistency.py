"""Compares an estimate with other values that it should equal, and gives a diagnostic where it does not.

There are three comparisons. A surrogate that dropped nothing is a *full simulation*, which the shots should
match. A correction that the user left out should be small. And all jobs and rounds should agree.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Floats, Integers, sums_by
from cv4q.quantum.shots.measurements import named_jobs
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind, likewise
from cv4q.statistics.fits import AppliedCorrection, Fit, with_shared_errors
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES

# Each comparison's threshold in standard errors, if only one number is compared.
_CONTRADICTED, _SIGNIFICANT, _DISAGREEING = 5.0, 3.0, 4.0
_FEWEST_COMPARED = 8  # instances on each side of a comparison of jobs
_ROUNDING = 1e-9
_BEYOND_CORRECTING = DiagnosticKind.LOST_TERMS, DiagnosticKind.UNEXPLAINED_CHECKS


def contradiction_diagnostics(fits: Sequence[Fit], instances: int, *, is_covered: bool) -> list[Diagnostic]:
    """Return a diagnostic if a full simulation contradicts any fit. `fits` must hold all their errors.

    `is_covered` says whether the `contradicted_gaps` are added to the error bars.
    """
    distances = [_distances_from_simulation(fit) for fit in fits]
    limit = _contradiction_limit(distances, instances)
    largest = [fit_distances.max(initial=0) for fit_distances in distances]
    contradicted = [number for number, distance in enumerate(largest) if distance > limit]
    if not contradicted:
        return []
    worst = int(np.argmax(largest))
    whose = f" of observable {worst}{likewise(contradicted, worst)}" if len(fits) > 1 else ""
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
    distances = [_distances_from_simulation(fit) for fit in fits]
    limit = _contradiction_limit(distances, instances)
    gaps: list[Floats | None] = []
    for fit, fit_distances in zip(fits, distances, strict=True):
        terms, is_too_far = fit.terms, fit_distances > limit
        if not (terms and is_too_far.any()):
            gaps.append(None)
            continue
        is_contradicted = terms.is_complete.copy()
        is_sum_contradicted = terms.is_complete.all() and is_too_far[-1]
        if not is_sum_contradicted:
            is_contradicted[terms.is_complete] = is_too_far[: terms.is_complete.sum()]
        gaps.append(np.where(is_contradicted, np.abs(terms.values - terms.modelled), 0))
    return gaps


def _distances_from_simulation(fit: Fit) -> Floats:
    """Return each fully simulated term's distance from its model in error bars, and the sum's if all are."""
    terms = fit.terms
    if not terms or not terms.is_complete.any():
        return np.zeros(0)
    gaps = (terms.values - terms.modelled)[terms.is_complete]
    variances = terms.variances[terms.is_complete]
    if terms.is_complete.all():
        gaps, variances = np.r_[gaps, gaps.sum()], np.r_[variances, fit.variance]
    return _count_standard_errors(gaps, variances)


def _contradiction_limit(distances: Sequence[Floats], instances: int) -> float:
    """Return the distance past which one of so many is no chance. Too few instances have no such limit."""
    if instances < MIN_INSTANCES:
        return math.inf
    return _threshold_for_many(sum(map(len, distances)), _CONTRADICTED)


def left_out_diagnostics(plain_fits: Sequence[Fit], corrected_fits: Sequence[Fit]) -> list[Diagnostic]:
    """Return one diagnostic if the correction that was left out matters for any observable.

    It has the figures of the first such observable. The fits must hold all their errors.
    """
    concerned: dict[int, AppliedCorrection] = {}
    causes: list[str] = []  # the findings that not even the correction would mend
    for number, (plain, corrected) in enumerate(zip(plain_fits, corrected_fits, strict=True)):
        if corrected.corrected is None:
            continue
        findings = [d.finding for d in corrected.diagnostics if d.kind in _BEYOND_CORRECTING]
        if findings or _correction_matters(plain, corrected.corrected).any():
            concerned[number] = corrected.corrected
            causes += findings
    if not concerned:
        return []

    first = min(concerned)
    correction = concerned[first]
    whose = "the value"
    if len(plain_fits) > 1:
        whose += f" of observable {first}{likewise(concerned, first)}"
    finding = (
        f"The device left its noise model, and the correction that was left out would move {whose} by "
        f"{correction.value:.2g} ± {correction.variance**0.5:.2g}"
    )
    matters_for_terms = _correction_matters(plain_fits[first], correction)[1:]
    if len(matters_for_terms) > 1 and matters_for_terms.any():
        finding += ", and some of its terms by more than their error bars"
    finding += ". The error bar does not cover that."
    finding = " ".join([finding, *dict.fromkeys(causes)])
    return [Diagnostic(DiagnosticKind.CORRECTION_LEFT_OUT, finding, "Estimate with the correction.")]


def _correction_matters(plain: Fit, correction: AppliedCorrection) -> Booleans:
    """Return whether the correction is significant and over an error bar, for the sum and then each term."""
    sizes = np.array([correction.value])
    correction_variances = np.array([correction.variance])
    plain_variances = np.array([plain.variance])
    if plain.terms:
        sizes = np.r_[sizes, correction.term_values]
        correction_variances = np.r_[correction_variances, correction.term_variances]
        plain_variances = np.r_[plain_variances, plain.terms.variances]
    threshold = _threshold_for_many(len(sizes), _SIGNIFICANT)
    is_significant = _count_standard_errors(sizes, correction_variances) > threshold
    return is_significant & (_count_standard_errors(sizes, plain_variances) > 1)


class _JobGap(NamedTuple):
    """How far some jobs' value of one observable is above that of the other jobs."""

    standard_errors: float
    size: float
    jobs: Sequence[int]
    observable: int


def disagreement_diagnostics(
    jobs: Sequence[Integers], fits: Sequence[Sequence[Fit]], weights: Floats
) -> list[Diagnostic]:
    """Return a diagnostic if a round differs from the other rounds, or a job from the others of its round.

    Args:
        jobs: The job that ran each instance, [round][instance].
        fits: [round][observable], with their shared errors still apart.
        weights: Each round's weight in the mean, [round].
    """
    gaps = list(_gaps_between_rounds(jobs, fits, weights))
    for round_jobs, round_fits in zip(jobs, fits, strict=True):
        gaps += _gaps_within_round(round_jobs, round_fits)
    if not gaps:
        return []
    gap = max(gaps)
    if gap.standard_errors <= _threshold_for_many(len(gaps), _DISAGREEING):
        return []
    whose = f"observable {gap.observable}" if len(fits[0]) > 1 else "the value"
    direction = "higher" if gap.size > 0 else "lower"
    finding = (
        f"The jobs disagree: by {named_jobs(gap.jobs)}, {whose} is {abs(gap.size):.2g} {direction} than by "
        f"the others, which is {gap.standard_errors:.0f} standard errors."
    )
    remedy = (
        "The device changed, or results went to the wrong job. Compare them with batch.estimate(jobs=[…]), "
        "and leave a job out only for a cause other than its value."
    )
    return [Diagnostic(DiagnosticKind.DISAGREEING_JOBS, finding, remedy, subject=named_jobs(gap.jobs))]


def _gaps_between_rounds(
    jobs: Sequence[Integers], fits: Sequence[Sequence[Fit]], weights: Floats
) -> Iterator[_JobGap]:
    """Compare each round with the mean of the others, after their corrections."""
    rounds = len(fits)
    if rounds < 2:
        return
    # Of two rounds each is as far from the other, and the later one is named.
    compared = [1] if rounds == 2 else range(rounds)
    for observable in range(len(fits[0])):
        totals = [with_shared_errors(round_fits[observable]) for round_fits in fits]
        values, variances = np.array([(fit.value, fit.variance) for fit in totals]).T
        others_values = (weights @ values - weights * values) / (1 - weights)
        others_variances = (weights**2 @ variances - weights**2 * variances) / (1 - weights) ** 2
        sizes = values - others_values
        errors = _count_standard_errors(sizes, variances + others_variances)
        for number in compared:
            yield _JobGap(errors[number], sizes[number], np.unique(jobs[number]).tolist(), observable)


def _gaps_within_round(jobs: Integers, fits: Sequence[Fit]) -> Iterator[_JobGap]:
    """Compare each job with the others. They share their calibration and correction, so those cancel."""
    numbers, places, counts = np.unique(jobs, return_inverse=True, return_counts=True)
    shares = counts / len(jobs)
    compared = np.flatnonzero(np.minimum(counts, len(jobs) - counts) >= _FEWEST_COMPARED)
    if len(numbers) == 2:  # each is as far from the other, and the later one is named
        compared = compared[1:]
    if not len(compared):
        return
    for observable, fit in enumerate(fits):
        moves = fit.scaled_spread
        sums = sums_by(places, moves, len(numbers))
        squares = sums_by(places, moves**2, len(numbers))
        own_scatter = squares - sums**2 / counts
        others_scatter = squares.sum() - squares - sums**2 / np.maximum(len(jobs) - counts, 1)
        # A job that met a rare event shows it in its own spread, and one that met none in that of all.
        variances = np.maximum(
            own_scatter * (1 - shares) ** 2 + others_scatter * shares**2, fit.variance * shares * (1 - shares)
        )
        errors = _count_standard_errors(sums, variances)
        for place in compared:
            size = sums[place] / (shares[place] * (1 - shares[place]))
            yield _JobGap(errors[place], size, [int(numbers[place])], observable)


def _count_standard_errors(gaps: Floats, variances: Floats) -> Floats:
    """Return each gap's size in standard errors. A rounding error stays small even without a variance."""
    return np.abs(gaps) / (np.sqrt(variances) + _ROUNDING * (1 + np.abs(gaps)))


def _threshold_for_many(count: int, threshold: float) -> float:
    """Return the limit that the largest of so many gaps passes as rarely as one gap passes `threshold`."""
    return math.sqrt(threshold**2 + 2 * math.log(max(count, 1)))
