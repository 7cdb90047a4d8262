"""What the checks found besides the correction: where the device left its model, and what to doubt."""

from collections.abc import Sequence

import numpy as np

from cv4q.arrays import Booleans, Floats, sums_by
from cv4q.quantum.checks.fit import DeviceFit
from cv4q.quantum.checks.unknowns import Unknowns
from cv4q.quantum.paulis.labels import Pauli, sparse_label
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.diagnostics import MIN_INSTANCES
from cv4q.statistics.doubts import Doubt, DoubtKind
from cv4q.statistics.result import Departure

_FEWEST_READINGS, _LEAST_CLARITY = 3, 5.0  # of a term that is seen; the second in standard errors from 0
# Twirled gates that are not quite Pauli noise, and drift, scatter the readings by so much of their mean.
_HARMLESS_SCATTER = 0.1
_ALARM = 12.0  # the log of the evidence against the fit
_MOST_NAMED = 10


def departures(unknowns: Unknowns, fit: DeviceFit) -> tuple[Departure, ...]:
    used = unknowns.circuit.used
    totals = (unknowns.shares * unknowns.uses[:, None]).T.tocsr()[used]  # [qubit, unknown]
    errors = np.sqrt(fit.errors(totals).variances) if fit.readings.count and used else np.zeros(len(used))
    columns = (column.tolist() for column in (totals @ unknowns.modelled, totals @ fit.change, errors))
    return tuple(map(Departure, used, *columns))


def unseen_terms(fit: DeviceFit) -> Booleans:
    """[term] whether it was certain in too few checks, or the noise leaves too little of it in them."""
    readings, count = fit.readings, len(fit.readings.numbers)
    if not readings.count:
        return np.zeros(count, dtype=bool)
    clarity = np.sqrt(np.bincount(readings.terms, fit.expected**2 / fit.shot_variances, count))
    return (np.bincount(readings.terms, minlength=count) < _FEWEST_READINGS) | (clarity < _LEAST_CLARITY)


def unexplained_shares(fit: DeviceFit) -> Floats:
    """[term] by what share of their size its paths miss the fit, if that is beyond chance; otherwise 0."""
    readings, count = fit.readings, len(fit.readings.numbers)
    if not readings.count:
        return np.zeros(count)
    repeats = np.maximum(np.bincount(readings.paths, minlength=readings.flips.shape[0]), 1)

    def by_path(values: Floats) -> Floats:
        return sums_by(readings.paths, values, len(repeats)) / repeats

    def by_term(values: Floats) -> Floats:
        return sums_by(readings.path_terms, values, count)

    # Where few shots go wrong, one more of them is no surprise.
    odd_shot = 2 / (readings.shots * readings.factors[readings.terms])
    allowed = by_path(fit.shot_variances + odd_shot**2 + (_HARMLESS_SCATTER * fit.expected) ** 2) / repeats
    is_read, squares = allowed > 0, by_path(readings.values - fit.expected) ** 2
    ratios: Floats = squares / np.where(is_read, allowed, 1)
    # Chernoff's bound on a sum of squares, for each term and for all together.
    sums, paths = (np.r_[by_term(v), v.sum()] for v in (ratios, is_read.astype(np.float64)))
    excess = np.maximum(sums / np.maximum(paths, 1), 1)
    is_off = paths * (excess - 1 - np.log(excess)) / 2 > _ALARM + np.log(count)
    missed = by_term(repeats * (squares - allowed)) / np.maximum(
        by_term(repeats * by_path(fit.expected) ** 2), 1e-300
    )
    return np.sqrt(np.clip(missed, 0, 1)) * (is_off[:-1] | is_off[-1])


def few_checks(measurements: Measurements) -> list[Doubt]:
    counts = [np.count_nonzero(checks.shots.totals) for checks in measurements.checks.values()]
    if min(counts, default=MIN_INSTANCES) >= MIN_INSTANCES:
        return []
    finding = f"A basis has only {min(counts)} checks, so the correction's error may be far too small."
    return [Doubt(DoubtKind.FEW_CHECKS, finding, f"Use at least {MIN_INSTANCES}.")]


def lost(terms: Sequence[Pauli]) -> Doubt:
    qubits = sorted({qubit for term in terms for qubit, _ in term})
    return Doubt(
        DoubtKind.LOST_TERMS,
        f"The device has lost {_named(terms)}, on {_listed('qubit', qubits)}: it left under a quarter of "
        "the signal that its noise model promises. A lost term is not corrected, and has the error bar of "
        "one that was not measured.",
        "For the sum of the others, estimate again with an observable that leaves the lost ones out.",
    )


def unseen(terms: Sequence[Pauli]) -> Doubt:
    return Doubt(
        DoubtKind.UNSEEN_TERMS,
        f"The checks cannot see {_named(terms)}, so the correction is a guess there, and the error bar was "
        "widened.",
        "Use more checks or more shots, in a batch that was made for these terms.",
    )


def unexplained(terms: Sequence[Pauli]) -> Doubt:
    return Doubt(
        DoubtKind.UNEXPLAINED_CHECKS,
        f"No local Pauli noise explains the checks of {_named(terms)}. The error bar was widened by what the "
        "fit misses, but the correction may be wrong by more.",
        "Look for leakage, miscalibrated gates, strong drift, or results that are out of order.",
    )


def _named(terms: Sequence[Pauli]) -> str:
    return "the " + _listed("term", list(map(sparse_label, terms)))


def _listed(noun: str, names: Sequence[object]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"{noun}{'s' * (len(names) > 1)} {', '.join(map(str, names[:_MOST_NAMED]))}{more}"
