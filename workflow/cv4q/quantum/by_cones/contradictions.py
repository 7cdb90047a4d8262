"""Doubts an estimate that is far from a full simulation's value, or from its own corrected one."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from cv4q.arrays import Booleans, Floats
from cv4q.statistics.diagnostics import MIN_INSTANCES
from cv4q.statistics.doubts import Doubt, DoubtKind, likewise
from cv4q.statistics.fits import Corrected, Fit

_CONTRADICTED, _SIGNIFICANT = 5.0, 3.0  # standard errors, if only one number is compared
_ROUNDING = 1e-9
_BEYOND_CORRECTING = DoubtKind.LOST_TERMS, DoubtKind.UNEXPLAINED_CHECKS


def contradiction_doubts(fits: Sequence[Fit], instances: int) -> list[Doubt]:
    """Of the sums and the terms whose models dropped nothing. `fits` must hold all their errors."""
    distances, numbers = [np.zeros(0)], list[int]()
    for number, fit in enumerate(fits):
        if fit.terms and fit.terms.is_complete.any():
            terms = fit.terms
            gaps = (terms.values - terms.modelled)[terms.is_complete]
            variances = terms.variances[terms.is_complete]
            if terms.is_complete.all():
                gaps, variances = np.r_[gaps, gaps.sum()], np.r_[variances, fit.variance]
            distances.append(in_errors(gaps, variances))
            numbers += [number] * len(gaps)
    found = np.concatenate(distances)
    is_contradicted = found > among(len(found), _CONTRADICTED)
    if instances < MIN_INSTANCES or not is_contradicted.any():
        return []
    worst = numbers[found.argmax()]
    whose = f" of observable {worst}{likewise(compress(numbers, is_contradicted), worst)}" if fits[1:] else ""
    finding = (
        f"The shots{whose} contradict the surrogate, which is a full simulation here, by {found.max():.0f} "
        "error bars. So the device did not run this circuit with the noise that is assumed."
    )
    remedy = (
        "Look for a miscalibrated angle, which checks cannot see."
        if any(fit.corrected and math.isnan(fit.noise_shift) for fit in fits)
        else "Calibrate the readout, run a batch with checks, or learn the noise again and give it as noise=."
    )
    return [Doubt(DoubtKind.CONTRADICTED_SIMULATION, finding, remedy)]


def left_out_doubts(plain: Sequence[Fit], corrected: Sequence[Fit]) -> list[Doubt]:
    """Return one doubt if any observable's correction matters. It has the figures of the first of them."""
    verdicts = {
        number: (after.corrected, _matters(before, after.corrected))
        for number, (before, after) in enumerate(zip(plain, corrected, strict=True))
        if after.corrected
    }
    causes = [[d.finding for d in after.doubts if d.kind in _BEYOND_CORRECTING] for after in corrected]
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
        Doubt(DoubtKind.CORRECTION_LEFT_OUT, " ".join([finding, *distinct]), "Estimate with the correction.")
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
