"""Extrapolates each distinct Pauli from all rounds of a batch, and finds those that cannot be trusted.

The *surrogate* is a truncated classical simulation, and a Pauli's *residual* is its measured value less the
surrogate's. A Pauli is *lost* if too little of it was measured: it then counts as 0, with the error bar of an
unknown value. One that was measured but cannot be explained keeps its value, and gets that error bar too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy import sparse

from cv4q.arrays import Booleans, Floats
from cv4q.quantum.checks.diagnostics import (
    named_terms,
    unexplained_diagnostic,
    unreadable_diagnostic,
    unseen_diagnostic,
)
from cv4q.quantum.extrapolation.amplified import AmplifiedRound
from cv4q.quantum.extrapolation.curves import level_at
from cv4q.quantum.extrapolation.diagnostics import (
    faint_diagnostic,
    pathless_diagnostic,
    unexplained_curve_diagnostic,
)
from cv4q.quantum.extrapolation.gains import Gains
from cv4q.quantum.extrapolation.pooling import GainData
from cv4q.quantum.extrapolation.prior import (
    Posterior,
    are_erased,
    are_unexplained,
    extrapolate_residuals,
    without_shot_noise,
)
from cv4q.quantum.extrapolation.sums import PauliValues
from cv4q.quantum.paulis.labels import Pauli
from cv4q.statistics.diagnostics import Diagnostic
from cv4q.statistics.fits import ErrorSource, SharedErrors
from cv4q.statistics.term_means import LOST_ERROR

_SHARED_BIAS = ErrorSource("shared bias", persists=True)
_OWN_BIAS = ErrorSource("each term's own bias", persists=True)


@dataclass(frozen=True)
class ExtrapolatedPaulis:
    """The Paulis' values at zero noise, and the data that they came from."""

    at_zero: PauliValues
    diagnostics: list[Diagnostic]
    by_round: list[GainData]
    pooled: GainData
    posterior: Posterior
    is_lost: Booleans  # [Pauli]

    def after_endless_shots(self) -> PauliValues:
        """Return the values with only those errors that no number of shots would remove."""
        posterior = without_shot_noise(self.pooled.residuals, self.posterior)
        errors = _bias_errors(_without_lost_terms(posterior, self.is_lost))
        return replace(self.at_zero, moves=np.zeros((len(self.is_lost), 1)), errors=errors)


def extrapolate_paulis(
    paulis: Sequence[Pauli],
    gains: Gains,
    rounds: Sequence[AmplifiedRound],
    weights: Floats,
    *,
    is_corrected: bool,
    is_selection_biased: bool,
) -> ExtrapolatedPaulis:
    """Extrapolate from the mean of the rounds, with `weights[round]`.

    Args:
        is_corrected: Whether to take the device as the rounds have fitted it, and not as its model has it.
        is_selection_biased: Whether post-selection depends on the insertions, which no noise model describes.
    """
    levels = [level_at(gain, on_device=is_corrected) for gain in gains.values]
    by_round = [GainData.of_round(one, levels, is_corrected=is_corrected) for one in rounds]
    pooled = GainData.pooled(by_round, weights)
    residuals = pooled.residuals
    posterior = extrapolate_residuals(residuals)
    classical = np.array([curve.classical for curve in rounds[0].curves])

    is_unreadable = np.any([one.is_unreadable for one in rounds], axis=0)
    is_faint = posterior.variances > LOST_ERROR**2
    if not rounds[0].device.check_counts:
        variances = residuals.covariances[:, 0, 0]
        is_faint |= are_erased(pooled.values[:, 0], pooled.expected[:, 0], variances, residuals.last_changes)
    unseen_shares = misfit_shares = np.zeros(len(paulis))
    if is_corrected:
        unseen_shares = np.max([one.device.unseen_shares(one.device_rows) for one in rounds], axis=0)
        misfit_shares = np.max([one.device.misfits[one.device_rows] for one in rounds], axis=0)
        is_faint |= unseen_shares >= 1
    is_lost = is_unreadable | is_faint
    is_pathless = np.array([curve.is_pathless for curve in rounds[0].curves])
    is_unexplained = are_unexplained(residuals, posterior, classical)
    is_unknown = is_lost | is_pathless | is_unexplained | is_selection_biased

    values = np.where(is_lost, 0, classical + posterior.values)
    posterior = _without_lost_terms(posterior, is_lost)
    moves, errors = pooled.propagated(posterior.slopes, pooled.residual_errors)
    unknown_shares = np.where(is_unknown, 1, np.hypot(unseen_shares, misfit_shares))
    unmeasured = unknown_shares * np.hypot(LOST_ERROR, values)
    at_zero = PauliValues(values, moves, {**errors, **_bias_errors(posterior)}, unmeasured)

    findings = [
        (is_unreadable, unreadable_diagnostic),
        (is_faint & ~is_unreadable, lambda terms: faint_diagnostic(named_terms(terms))),
        (is_pathless & ~is_lost, pathless_diagnostic),
        (is_unexplained & ~is_lost, lambda terms: unexplained_curve_diagnostic(named_terms(terms))),
        ((unseen_shares > 0) & ~is_lost, unseen_diagnostic),
        ((misfit_shares > 0) & ~is_lost, unexplained_diagnostic),
    ]
    diagnostics = [make(list(compress(paulis, mask))) for mask, make in findings if mask.any()]
    return ExtrapolatedPaulis(at_zero, diagnostics, by_round, pooled, posterior, is_lost)


def _without_lost_terms(posterior: Posterior, is_lost: Booleans) -> Posterior:
    """Return the posterior without the errors of the lost terms, which count as 0 whatever was measured."""
    return posterior._replace(
        slopes=np.where(is_lost[:, None], 0, posterior.slopes),
        shared_bias=np.where(is_lost[:, None], 0, posterior.shared_bias),
        own_bias=np.where(is_lost, 0, posterior.own_bias),
    )


def _bias_errors(posterior: Posterior) -> SharedErrors:
    return {
        _SHARED_BIAS: posterior.shared_bias,
        _OWN_BIAS: sparse.diags_array(posterior.own_bias, format="csr"),
    }
