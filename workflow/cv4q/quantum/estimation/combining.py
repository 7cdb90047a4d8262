"""The ways to make one fit of an observable from its fits in several independent samples.

A batch's *rounds* are samples that each estimate the same value, and are `averaged`. Samples that each have a
share of the observable's terms, as the settings of IBM's Executor do, are `summed`. The fits come with their
floors and corrections, and with their shared errors still apart.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.estimation.round_data import RoundData
from cv4q.statistics.fits import AppliedCorrection, ErrorSource, Fit, SharedErrors, TermFits

# Takes one observable's fits, [sample], and gives their combination.
Combiner = Callable[[Sequence[Fit]], Fit]


def round_weights(rounds: Sequence[RoundData]) -> Floats:
    """Return each round's share of the instances, [round]. Weights from error bars would bias the mean."""
    sizes = np.array([round_data.instances for round_data in rounds])
    return sizes / sizes.sum()


def averaged(fits: Sequence[Fit], weights: Floats) -> Fit:
    """Return the mean of one observable's fits from independent rounds, with `weights[round]`."""
    if len(fits) == 1:
        return fits[0]
    terms = [fit.terms for fit in fits if fit.terms]
    corrections = [fit.corrected for fit in fits if fit.corrected]
    spreads = [weight * fit.scaled_spread for fit, weight in zip(fits, weights, strict=True)]
    return Fit(
        value=float(weights @ np.array([fit.value for fit in fits])),
        variance=float(weights**2 @ np.array([fit.variance for fit in fits])),
        shared=average_shared_errors([fit.shared for fit in fits], weights),
        diagnostics=[diagnostic for fit in fits for diagnostic in fit.diagnostics],
        terms=_average_terms(terms, weights) if terms else None,
        noise_shift=fits[0].noise_shift,
        corrected=_average_corrections(corrections, weights) if corrections else None,
        spread=np.concatenate(spreads),
    )


def summed(fits: Sequence[Fit]) -> Fit:
    """Return the fit of a sum from those of its shares, whose samples have the same sources of error."""
    if len(fits) == 1:
        return fits[0]
    return Fit(
        value=sum(fit.value for fit in fits),
        variance=sum(fit.variance for fit in fits),
        shared={source: np.vstack([fit.shared[source] for fit in fits]) for source in fits[0].shared},
        diagnostics=[diagnostic for fit in fits for diagnostic in fit.diagnostics],
        spread=np.concatenate([fit.scaled_spread for fit in fits]),
    )


def average_shared_errors(by_round: Sequence[SharedErrors], weights: Floats) -> SharedErrors:
    """Average the errors that persist as they are, and keep each round's other errors as its own source."""
    shared: dict[ErrorSource, Floats] = {}
    for number, (errors, weight) in enumerate(zip(by_round, weights.tolist(), strict=True)):
        for source, table in errors.items():
            key = source if source.persists else source._replace(round=number)
            if key in shared:
                shared[key] = shared[key] + weight * table
            else:
                shared[key] = weight * table
    return shared


def _average_terms(by_round: Sequence[TermFits], weights: Floats) -> TermFits:
    return replace(
        by_round[0],
        values=weights @ np.array([terms.values for terms in by_round]),
        variances=weights**2 @ np.array([terms.variances for terms in by_round]),
        covariances=weights**2 @ np.array([terms.covariances for terms in by_round]),
    )


def _average_corrections(by_round: Sequence[AppliedCorrection], weights: Floats) -> AppliedCorrection:
    return AppliedCorrection(
        value=float(weights @ np.array([correction.value for correction in by_round])),
        term_values=weights @ np.array([correction.term_values for correction in by_round]),
        signals=weights @ np.array([correction.signals for correction in by_round]),
    )
