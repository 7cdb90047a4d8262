"""Doubts an estimate whose jobs, or whose rounds, give different values."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers, sums_by
from cv4q.quantum.by_cones.contradictions import among, in_errors
from cv4q.quantum.shots.measurements import named_jobs
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.fits import Fit, with_shared_errors

_APART = 4.0  # standard errors, if only one number is compared
_FEWEST = 8  # instances on each side of a comparison


class _Gap(NamedTuple):
    errors: float  # its size in standard errors
    size: float
    jobs: Sequence[int]
    observable: int


def disagreement_diagnostics(
    jobs: Sequence[Integers], fits: Sequence[Sequence[Fit]], weights: Floats
) -> list[Diagnostic]:
    """From `jobs[round][instance]` and `fits[round][observable]`, whose shared errors are still apart."""
    gaps = list(_between_rounds(jobs, fits, weights))
    for numbers, of_round in zip(jobs, fits, strict=True):
        gaps += _within_round(numbers, of_round)
    if not gaps or (gap := max(gaps)).errors <= among(len(gaps), _APART):
        return []
    whose = f"observable {gap.observable}" if len(fits[0]) > 1 else "the value"
    finding = (
        f"The jobs disagree: by {named_jobs(gap.jobs)}, {whose} is {abs(gap.size):.2g} "
        f"{'higher' if gap.size > 0 else 'lower'} than by the others, which is {gap.errors:.0f} standard "
        "errors."
    )
    remedy = (
        "The device changed, or results went to the wrong job. Compare them with batch.estimate(jobs=[…]), "
        "and leave a job out only for a cause other than its value."
    )
    return [Diagnostic(DiagnosticKind.DISAGREEING_JOBS, finding, remedy)]


def _between_rounds(
    jobs: Sequence[Integers], fits: Sequence[Sequence[Fit]], weights: Floats
) -> Iterator[_Gap]:
    """Each round against the mean of the others, after their corrections."""
    for observable, by_round in enumerate(zip(*fits, strict=True) if len(fits) > 1 else ()):
        totals = [with_shared_errors(fit) for fit in by_round]
        values, variances = np.array([(fit.value, fit.variance) for fit in totals]).T
        rest = 1 - weights
        sizes = values - (weights @ values - weights * values) / rest
        errors = in_errors(sizes, variances + (weights**2 @ variances - weights**2 * variances) / rest**2)
        # Of two rounds each is as far from the other, and the later one is named.
        for number in range(len(fits) == 2, len(fits)):
            yield _Gap(errors[number], sizes[number], np.unique(jobs[number]).tolist(), observable)


def _within_round(jobs: Integers, fits: Sequence[Fit]) -> Iterator[_Gap]:
    """Each job against the others. They share their calibration and their correction, so those cancel."""
    numbers, places, counts = np.unique(jobs, return_inverse=True, return_counts=True)
    shares, compared = counts / len(jobs), np.flatnonzero(np.minimum(counts, len(jobs) - counts) >= _FEWEST)
    for observable, fit in enumerate(fits if len(compared) else ()):
        moves = fit.scaled_spread
        sums, squares = (sums_by(places, values, len(numbers)) for values in (moves, moves**2))
        own = squares - sums**2 / counts
        others = squares.sum() - squares - sums**2 / np.maximum(len(jobs) - counts, 1)
        # A job that met a rare event shows it in its own spread, and one that met none in that of all.
        variances = np.maximum(
            own * (1 - shares) ** 2 + others * shares**2, fit.variance * shares * (1 - shares)
        )
        errors = in_errors(sums, variances)
        for place in compared[len(numbers) == 2 :]:
            size = sums[place] / (shares[place] * (1 - shares[place]))
            yield _Gap(errors[place], size, [int(numbers[place])], observable)
