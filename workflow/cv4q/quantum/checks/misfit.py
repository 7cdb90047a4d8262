"""Tests whether the checks contradict every local Pauli noise.

Readings of one path may scatter widely and still be sound, since drift and imperfect twirls average out in
the instances as they do in the checks. So the tests look only for paths whose means the fit cannot follow,
and for readings below 0, which no Pauli noise gives at any time.
"""

import numpy as np

from cv4q.arrays import Floats, sums_by
from cv4q.quantum.checks.fit import DeviceFit

_HARMLESS_SCATTER = 0.1  # of a reading's mean, where no repeats show the scatter
_LOPSIDED = 0.05  # what an unknown readout may shift a reading by
_TILT, _SHARE = 4.0, 0.05  # the alternative: this share of the readings is so many standard errors below 0
_ALARM = 12.0  # the log of the evidence against the fit


def unexplained_shares(fit: DeviceFit) -> Floats:
    """[term] by what share of their size its readings are off, if that is beyond chance; else 0."""
    return np.minimum(np.hypot(_of_paths(fit), _of_signs(fit)), 1)


def _of_paths(fit: DeviceFit) -> Floats:
    readings, count = fit.readings, len(fit.readings.numbers)
    _, firsts, paths, repeats = np.unique(readings.paths, True, True, True)

    def by_path(values: Floats) -> Floats:
        return sums_by(paths, values, len(repeats)) / repeats

    def by_term(values: Floats) -> Floats:
        return sums_by(readings.terms[firsts], values, count)

    residuals, sizes = readings.values - fit.expected, by_path(fit.expected) ** 2
    squares, of_shots = by_path(residuals) ** 2, by_path(fit.shot_variances)
    within = by_term(repeats * (by_path(residuals**2) - squares) - (repeats - 1) * of_shots)
    scatter = np.maximum(within, 0) / np.maximum(by_term((repeats - 1) * sizes), 1e-9) + _HARMLESS_SCATTER**2
    # Where few shots go wrong, one more of them is no surprise.
    odd_shot = by_path((2 / (readings.shots * readings.factors[readings.terms])) ** 2)
    allowed = (of_shots + odd_shot + scatter[readings.terms[firsts]] * sizes) / repeats
    # Chernoff's bound on a sum of squares, for each term and then for all together.
    sums, numbers = (np.r_[by_term(v), v.sum()] for v in (squares / allowed, np.ones(len(repeats))))
    excess = np.maximum(sums / np.maximum(numbers, 1), 1)
    is_off = numbers * (excess - 1 - np.log(excess)) / 2 > _ALARM + np.log(count)
    missed, whole = np.maximum(by_term(repeats * (squares - allowed)), 0), by_term(repeats * sizes)
    return np.sqrt(missed / np.maximum(whole, 1e-9)) * (is_off[:-1] | is_off[-1])


def _of_signs(fit: DeviceFit) -> Floats:
    readings, terms, count = fit.readings, fit.readings.terms, len(fit.readings.numbers)
    variances = (1 / readings.shots + _LOPSIDED**2) / readings.factors[terms] ** 2 + readings.twirl_variances[
        terms
    ]
    tilted = -_TILT * readings.values / np.sqrt(variances) - _TILT**2 / 2
    evidence = sums_by(terms, np.logaddexp(np.log1p(-_SHARE), np.log(_SHARE) + tilted), count)
    missed = sums_by(terms, (tilted > 0) * (fit.expected - readings.values), count)
    return (
        missed / np.maximum(sums_by(terms, fit.expected, count), 1e-9) * (evidence > _ALARM + np.log(count))
    )
