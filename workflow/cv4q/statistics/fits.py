"""What a method makes of one observable, and the one place where shared errors join its error bar.

A shared error moves all instances alike, as that of a readout calibration does, so their spread cannot show
it. It is a table [term, part], dense or sparse: how far each of its independent parts moves each term.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Floats
from cv4q.statistics.doubts import Doubt

SharedErrors = Mapping[str, Floats]  # by the name of their source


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
    variance: float
    term_values: Floats
    term_variances: Floats
    signals: Floats  # [term]


@dataclass(frozen=True)
class Fit:
    value: float
    variance: float  # `shared` is not in it yet, nor in that of the terms
    shared: SharedErrors = field(default_factory=dict)
    doubts: Sequence[Doubt] = ()
    terms: TermFits | None = None  # only the cone methods estimate each term
    noise_shift: float = math.nan
    corrected: Corrected | None = None


def with_shared_errors(fit: Fit) -> Fit:
    """The fit with all its errors in its variances."""
    if not fit.shared:
        return fit
    (of_sum, variances, covariances), terms = shared_variances(fit.shared), fit.terms
    if terms is not None:
        terms = replace(
            terms, variances=terms.variances + variances, covariances=terms.covariances + covariances
        )
    return replace(fit, variance=fit.variance + of_sum, shared={}, terms=terms)


def shared_variances(shared: SharedErrors) -> tuple[float, Floats, Floats]:
    """That of the sum, those of the terms, and their covariances with the sum. There must be a source."""
    tables = [(table, table.sum(axis=0)) for table in shared.values()]
    variances = np.sum([(table * table).sum(axis=1) for table, _ in tables], axis=0)
    covariances = np.sum([table @ of_sum for table, of_sum in tables], axis=0)
    return float(sum(of_sum @ of_sum for _, of_sum in tables)), variances, covariances


def summed(fits: Sequence[Fit]) -> Fit:
    """The fit of a sum, from those of its shares, whose samples are independent but have the same sources."""
    if len(fits) == 1:
        return fits[0]
    return Fit(
        sum(fit.value for fit in fits),
        sum(fit.variance for fit in fits),
        {source: np.vstack([fit.shared[source] for fit in fits]) for source in fits[0].shared},
        [doubt for fit in fits for doubt in fit.doubts],
    )
