"""`Fit`, a method's estimate of one observable, and the one place where shared errors join its error bar.

A *shared error* moves all instances alike, as that of a readout calibration does, so their spread cannot show
it. It is a table [term, part], dense or sparse: how far each of its independent parts moves each term. A fit
keeps these tables apart from its variance until rounds have been combined and covariances worked out.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Floats
from cv4q.statistics.diagnostics import Diagnostic


class ErrorSource(NamedTuple):
    """The cause of a shared error, and how that error carries over to other rounds and observables."""

    name: str
    is_of_correction: bool = False  # whether the correction by checks brought it
    persists: bool = False  # whether it may be the same in every round, so that more rounds do not shrink it
    is_of_each_term: bool = False  # whether two observables share it only as far as they share terms
    round: int = 0  # tells the errors of different rounds apart, if the source does not persist


SharedErrors = Mapping[ErrorSource, Floats]
_EMPTY = np.zeros(0)


@dataclass(frozen=True)
class TermFits:
    """The estimates of an observable's terms. Each field is [term], and counts the coefficient in."""

    values: Floats  # with the constant they add up to the observable's value
    variances: Floats
    covariances: Floats  # each term's covariance with the sum
    gammas: Floats  # the γ of the weight that the term was given
    is_complete: Booleans  # whether the term's model dropped nothing
    modelled: Floats  # the value that the term's model expects


class AppliedCorrection(NamedTuple):
    """What was added to a fit for a device that left its noise model, and the variance that this brought."""

    value: float
    term_values: Floats  # [term]
    signals: Floats  # [term] the share of its value that the device left, against the model
    # `with_shared_errors` fills the variances in.
    variance: float = math.nan
    term_variances: Floats = _EMPTY


@dataclass(frozen=True)
class Fit:
    """A method's estimate of one observable."""

    value: float
    variance: float  # neither this nor the terms' variances hold the errors in `shared`
    shared: SharedErrors = field(default_factory=dict)
    diagnostics: Sequence[Diagnostic] = ()
    terms: TermFits | None = None  # only the cone methods estimate each term
    noise_shift: float = math.nan  # how far the surrogate expects an error in the noise model to move it
    corrected: AppliedCorrection | None = None
    # [instance] addends whose mean is the value, up to a constant and a factor
    spread: Floats = field(default_factory=lambda: _EMPTY)

    @property
    def scaled_spread(self) -> Floats:
        """How far each instance moves the value. The squares add up to `variance`, unless all are 0."""
        if not (self.spread.size and np.ptp(self.spread)):
            return np.zeros(len(self.spread))
        moves = (self.spread - self.spread.mean()) / np.ptp(self.spread)
        return moves * math.sqrt(self.variance / (moves @ moves))


class _SharedMoments(NamedTuple):
    sum_variance: float
    term_variances: Floats  # [term]
    covariances: Floats  # [term] with the sum


def with_shared_errors(fit: Fit) -> Fit:
    """Return the fit with its shared errors moved into its variances."""
    if not fit.shared:
        return fit
    moments = {source: _moments(table) for source, table in fit.shared.items()}
    total = _add_moments(list(moments.values()))
    terms, correction = fit.terms, fit.corrected
    if terms:
        terms = replace(
            terms,
            variances=terms.variances + total.term_variances,
            covariances=terms.covariances + total.covariances,
        )
    if correction:
        parts = [moments[source] for source in moments if source.is_of_correction]
        correction = correction._replace(
            variance=sum(part.sum_variance for part in parts),
            term_variances=sum(
                (part.term_variances for part in parts), np.zeros(len(correction.term_values))
            ),
        )
    variance = fit.variance + total.sum_variance
    return replace(fit, variance=variance, shared={}, terms=terms, corrected=correction)


def shared_variance(shared: SharedErrors) -> float:
    """Return the variance that these errors give the sum of the terms."""
    return sum(float(np.square(table.sum(axis=0)).sum()) for table in shared.values())


def _moments(table: Floats) -> _SharedMoments:
    sum_moves = table.sum(axis=0)  # [part]
    return _SharedMoments(float(sum_moves @ sum_moves), (table * table).sum(axis=1), table @ sum_moves)


def _add_moments(parts: Sequence[_SharedMoments]) -> _SharedMoments:
    zeros = np.zeros(len(parts[0].term_variances))
    return _SharedMoments(
        sum(part.sum_variance for part in parts),
        sum((part.term_variances for part in parts), zeros),
        sum((part.covariances for part in parts), zeros),
    )
