"""Pools the rounds of a batch with noise gains, for one extrapolation of all.

A *round* has its own instances, checks and calibration, and so its own fit of the device. Its *residuals*,
the measured values less the surrogate's, can still be averaged with those of the others. To extrapolate each
round alone would waste shots, and to average those results would hide that they share their bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from cv4q.arrays import Floats, Integers
from cv4q.quantum.estimation.combining import average_shared_errors
from cv4q.quantum.extrapolation.amplified import AmplifiedRound, sampling_variances
from cv4q.quantum.extrapolation.curves import NoiseLevel
from cv4q.quantum.extrapolation.prior import Residuals
from cv4q.statistics.fits import SharedErrors


@dataclass(frozen=True)
class GainData:
    """Some Paulis' values at each gain, from one round or several, beside what the surrogate expects.

    The tables of errors have a row for each Pauli and gain, the gain running fastest.
    """

    values: Floats  # [Pauli, gain]
    expected: Floats  # [Pauli, gain] the surrogate's values
    dampings: Floats  # [Pauli, gain] of the paths that the surrogate added last
    changes: Floats  # [Pauli, doubling] of the surrogate's value, as its budget last doubled
    moves: Floats  # [Pauli, instance] how far each instance moves the value at its own gain
    gain_numbers: Integers  # [instance]
    measuring_errors: SharedErrors  # those of `values` that the instances' spread does not show
    residual_errors: SharedErrors  # those, and the errors of `expected` with a minus sign

    @classmethod
    def of_round(cls, one: AmplifiedRound, levels: Sequence[NoiseLevel], *, is_corrected: bool) -> Self:
        """Take a round's data. `levels` are the gains', on the fitted device or else on the model."""
        scales = 1 / one.readout_signals if is_corrected else np.ones(len(one.values))
        row_scales = sparse.diags_array(np.repeat(scales, len(levels)))
        measuring_errors = {source: row_scales @ table for source, table in one.measuring_errors.items()}
        residual_errors = dict(measuring_errors)
        for source, table in one.fit_errors.items() if is_corrected else ():
            residual_errors[source] = row_scales @ table
            if source in measuring_errors:  # the checks share the calibration, so most of its error cancels
                residual_errors[source] += measuring_errors[source]
        return cls(
            one.values * scales[:, None],
            np.array([curve.values_at(levels) for curve in one.curves]),
            np.array([curve.dampings_at(levels) for curve in one.curves]),
            np.array([curve.changes for curve in one.curves]),
            one.moves * scales[:, None],
            one.gain_numbers,
            measuring_errors,
            residual_errors,
        )

    @classmethod
    def pooled(cls, rounds: Sequence[Self], weights: Floats) -> Self:
        """Return the mean of some rounds, with `weights[round]`."""
        return cls(
            np.tensordot(weights, [one.values for one in rounds], axes=1),
            np.tensordot(weights, [one.expected for one in rounds], axes=1),
            np.tensordot(weights, [one.dampings for one in rounds], axes=1),
            rounds[0].changes,
            np.hstack([weight * one.moves for one, weight in zip(rounds, weights, strict=True)]),
            np.concatenate([one.gain_numbers for one in rounds]),
            average_shared_errors([one.measuring_errors for one in rounds], weights),
            average_shared_errors([one.residual_errors for one in rounds], weights),
        )

    @property
    def residuals(self) -> Residuals:
        gains = self.values.shape[1]
        covariances = sampling_variances(self.moves, self.gain_numbers)[:, :, None] * np.eye(gains)
        for table in self.residual_errors.values():
            for first, second in np.ndindex(gains, gains):
                covariances[:, first, second] += (table[first::gains] * table[second::gains]).sum(axis=1)
        differences = (self.values - self.expected)[None]
        return Residuals(differences, self.dampings[None], np.ones(1), covariances, self.changes)

    def propagated(self, slopes: Floats, errors: SharedErrors) -> tuple[Floats, SharedErrors]:
        """Return the errors of each Pauli's Σ slope·value over the gains, from `slopes[Pauli, gain]`.

        They are how far each instance moves it, [Pauli, instance], and `errors` with a row for each Pauli.
        """
        paulis, gains = slopes.shape
        places = np.repeat(np.arange(paulis), gains), np.arange(slopes.size)
        summing = sparse.csr_array((slopes.ravel(), places))
        tables = {source: summing @ table for source, table in errors.items()}
        return self.moves * slopes[:, self.gain_numbers], tables
