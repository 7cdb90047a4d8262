"""What a method makes of one observable, and the one place where shared errors join its error bar.

A shared error moves all instances alike, as that of a readout calibration does, so their spread cannot show
it. It is a table [term, part], dense or sparse: how far each of its independent parts moves each term.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Floats
from cv4q.statistics.diagnostics import Diagnostic


class ErrorSource(NamedTuple):
    name: str
    is_of_correction: bool = False
    persists: bool = False  # whether it may be the same in every round, so that more rounds do not shrink it
    is_of_each_term: bool = False  # whether two observables share it only as far as they share terms
    round: int = 0  # which tells those apart that do not persist


SharedErrors = Mapping[ErrorSource, Floats]
_EMPTY = np.zeros(0)


@dataclass(frozen=True)
class TermFits:
    """Every field has the axis [term], and counts the term's coefficient in."""

    values: Floats  # with the constant they add up to the observable's value
    variances: Floats
    covariances: Floats  # with the sum
    gammas: Floats  # of the weight that the term was given
    is_complete: Booleans  # whether its model dropped nothing
    modelled: Floats  # the value that its model expects


class Corrected(NamedTuple):
    """What was added for a device that left its noise model, and the part of the variance that it brought."""

    value: float
    term_values: Floats
    signals: Floats  # [term]
    # `with_shared_errors` fills these in.
    variance: float = math.nan
    term_variances: Floats = _EMPTY


@dataclass(frozen=True)
class Fit:
    value: float
    variance: float  # `shared` is not in it yet, nor in that of the terms
    shared: SharedErrors = field(default_factory=dict)
    diagnostics: Sequence[Diagnostic] = ()
    terms: TermFits | None = None  # only the cone methods estimate each term
    noise_shift: float = math.nan
    corrected: Corrected | None = None
    spread: Floats = field(default_factory=lambda: _EMPTY)  # [instance] as in `Applied`

    @property
    def scaled_spread(self) -> Floats:
        """How far each instance moves the value. Their squares add up to `variance`, unless all are 0."""
        if not (self.spread.size and np.ptp(self.spread)):
            return np.zeros(len(self.spread))
        moves = (self.spread - self.spread.mean()) / np.ptp(self.spread)
        return moves * math.sqrt(self.variance / (moves @ moves))


def with_shared_errors(fit: Fit) -> Fit:
    """The fit with all its errors in its variances."""
    if not fit.shared:
        return fit
    moments = {source: _moments(table) for source, table in fit.shared.items()}
    of_sum, variances, covariances = map(sum, zip(*moments.values(), strict=True))
    if terms := fit.terms:
        terms = replace(
            terms, variances=terms.variances + variances, covariances=terms.covariances + covariances
        )
    if corrected := fit.corrected:
        of_sums, of_terms, _ = zip(*(moments[key] for key in moments if key.is_of_correction), strict=True)
        corrected = corrected._replace(variance=sum(of_sums), term_variances=np.sum(of_terms, axis=0))
    return replace(fit, variance=fit.variance + of_sum, shared={}, terms=terms, corrected=corrected)


def shared_variance(shared: SharedErrors) -> float:
    """That of the sum."""
    return sum(float(np.square(table.sum(axis=0)).sum()) for table in shared.values())


def _moments(table: Floats) -> tuple[float, Floats, Floats]:
    """The variance of the sum, those of the terms, and their covariances with the sum."""
    of_sum = table.sum(axis=0)
    return float(of_sum @ of_sum), (table * table).sum(axis=1), table @ of_sum


def summed(fits: Sequence[Fit]) -> Fit:
    """The fit of a sum, from those of its shares, whose samples are independent but have the same sources."""
    if len(fits) == 1:
        return fits[0]
    return Fit(
        sum(fit.value for fit in fits),
        sum(fit.variance for fit in fits),
        {source: np.vstack([fit.shared[source] for fit in fits]) for source in fits[0].shared},
        [diagnostic for fit in fits for diagnostic in fit.diagnostics],
        spread=np.concatenate([fit.scaled_spread for fit in fits]),
    )


def averaged(fits: Sequence[Fit], weights: Floats) -> Fit:
    """The mean of one observable's fits from independent rounds."""
    if len(fits) == 1:
        return fits[0]

    def mean(parts: Sequence[object], name: str, power: int = 1) -> Any:
        return weights**power @ np.array([getattr(part, name) for part in parts])

    shared: dict[ErrorSource, Floats] = {}
    for number, (fit, weight) in enumerate(zip(fits, weights.tolist(), strict=True)):
        for source, table in fit.shared.items():
            key = source if source.persists else source._replace(round=number)
            shared[key] = shared[key] + weight * table if key in shared else weight * table
    terms, corrected = fits[0].terms, fits[0].corrected
    if terms:
        parts = [fit.terms for fit in fits]
        errors = {name: mean(parts, name, 2) for name in ("variances", "covariances")}
        terms = replace(terms, values=mean(parts, "values"), **errors)
    if corrected:
        corrections = [fit.corrected for fit in fits]
        corrected = Corrected(*(mean(corrections, name) for name in ("value", "term_values", "signals")))
    spread = np.concatenate([weight * fit.scaled_spread for fit, weight in zip(fits, weights, strict=True)])
    value, variance = float(mean(fits, "value")), float(mean(fits, "variance", 2))
    diagnostics = [diagnostic for fit in fits for diagnostic in fit.diagnostics]
    return Fit(value, variance, shared, diagnostics, terms, fits[0].noise_shift, corrected, spread)
