"""Corrects an observable's terms for a device that left its noise model.

With S₀ a term's surrogate under no change, S₁ under the fitted one, and `signal` the share that the change
leaves of the term's paths, the value is S₀ + (measured − S₁) / signal. The division keeps it a measurement:
whatever the shots say beyond the surrogate counts in full, and its error grows as the signal shrinks.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.checks.device import CheckedDevice
from cv4q.quantum.checks.doubts import few_checks, lost, unexplained, unseen
from cv4q.quantum.checks.response import Responses
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.means import CALIBRATION
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.doubts import Doubt
from cv4q.statistics.fits import Corrected, Fit, SharedErrors, shared_variances

LEAST_SIGNAL = 0.25  # under which a term is lost
_UNMEASURED = 1 / 3  # the variance of a value that may be anywhere from −1 to 1


class Offsets(NamedTuple):
    values: Floats  # [term] to add, once its results have been divided by its signal
    errors: SharedErrors


class TermCorrections:
    """Those of one observable. Each array has the axis [term], and counts the coefficients in."""

    def __init__(self, device: CheckedDevice, responses: Responses, observable: PauliSum) -> None:
        self.device, self._responses, self._observable = device, responses, observable
        self._numbers = numbers = [device.numbers[pauli] for pauli in observable.varying]
        self._signals = device.signals[numbers]
        self._is_kept = self._signals >= LEAST_SIGNAL
        self.divisors = np.where(self._is_kept, self._signals, 1)
        self._is_unseen = self._is_kept & device.is_unseen[numbers]
        self._misfits = self._is_kept * device.misfits[numbers]

    def offsets(self, measured: Floats, budget: int) -> Offsets:
        """`measured` is about what the terms read before the correction. Only the errors depend on it."""
        device, kept, divisors = self.device, self._is_kept, self.divisors
        unchanged, changed, slopes, is_complete = self._responses.under(
            device.fit.change, self._observable, budget
        )
        offsets, coarser = kept * (unchanged - changed / divisors)
        sizes = np.abs(list(self._observable.varying.values()))
        most = sizes * np.maximum(divisors, 1)
        measured = np.clip(measured, -most, most)
        beyond = kept * (measured - changed[0]) / divisors
        # Each of these errors may have one cause in all terms, so they add up in the sum as they are.
        unmeasured = np.sqrt(_UNMEASURED * sizes**2 + (measured / divisors + offsets) ** 2)
        assumed = [
            ~kept * unmeasured,
            self._misfits * unmeasured,
            # What the surrogate misses may be damped otherwise than the checks' paths. Dropped ones are long.
            beyond * (1 - divisors) * np.where(is_complete, 0.5, 1),
            ~is_complete * (offsets - coarser),
        ]
        if not device.checks:
            return Offsets(offsets, {"assumptions": np.transpose(assumed)})
        signal_slopes = device.signal_slopes[self._numbers]
        if self._is_unseen.any():
            spread = np.sqrt(device.fit.errors(signal_slopes).variances)
            assumed.append(
                self._is_unseen * unmeasured * np.minimum(np.hypot(spread, 1 - divisors) / divisors, 1)
            )
        found = device.fit.errors(
            ((slopes + signal_slopes * beyond[:, None]) * (kept / -divisors)[:, None]).tocsr()
        )
        errors = {"assumptions": np.transpose(assumed), "checks": found.of_checks, "prior": found.of_prior}
        return Offsets(
            offsets, errors | ({} if found.of_calibration is None else {CALIBRATION: found.of_calibration})
        )

    def applied(self, before: Fit, divided: Fit, offsets: Offsets) -> Fit:
        """From a method's fits of the results as they were, and of those that were divided by `divisors`."""
        own = {source: table for source, table in offsets.errors.items() if source != CALIBRATION}
        shared = {**divided.shared, **own}
        if CALIBRATION in offsets.errors:  # the checks share it, which cancels most of it
            shared[CALIBRATION] = shared[CALIBRATION] + offsets.errors[CALIBRATION]
        value, terms, by_term = divided.value + float(offsets.values.sum()), divided.terms, 0 * offsets.values
        if terms and before.terms:
            terms = replace(terms, values=terms.values + offsets.values)
            by_term = terms.values - before.terms.values
        variance, term_variances, _ = shared_variances(own)
        return replace(
            divided,
            value=value,
            shared=shared,
            terms=terms,
            doubts=[*divided.doubts, *self._doubts()],
            noise_shift=math.nan if self.device.checks else divided.noise_shift,
            corrected=Corrected(value - before.value, variance, by_term, term_variances, self._signals),
        )

    def _doubts(self) -> list[Doubt]:
        paulis, doubts = list(self._observable.varying), few_checks(self.device.checks)
        for doubt, chosen in (
            (lost, ~self._is_kept),
            (unseen, self._is_unseen),
            (unexplained, self._misfits),
        ):
            if chosen.any():
                doubts.append(doubt([paulis[term] for term in np.flatnonzero(chosen)]))
        return doubts


def correct_each(
    pairs: Sequence[tuple[PauliSum, Measurements]], responses: Responses
) -> list[TermCorrections]:
    """Observables that have the same measurements share one fit."""
    asked: dict[Measurements, set[Pauli]] = {}
    for observable, measured in pairs:
        asked.setdefault(measured, set()).update(observable.varying)
    devices = {
        measured: CheckedDevice(responses.unknowns, measured, sorted(terms))
        for measured, terms in asked.items()
    }
    return [TermCorrections(devices[measured], responses, observable) for observable, measured in pairs]
