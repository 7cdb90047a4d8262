"""Corrects an observable's terms for a device that left its noise model.

With S₀ a term's surrogate under no change, S₁ under the fitted one, and `signal` the share that the change
leaves of the term's paths, the value is S₀ + (measured − S₁) / signal. The division keeps it a measurement:
whatever the shots say beyond the surrogate counts in full, and its error grows as the signal shrinks.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, repeat
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cv4q.arrays import Floats
from cv4q.quantum.checks.device import CheckedDevice
from cv4q.quantum.checks.diagnostics import few_checks
from cv4q.quantum.checks.fit import FitErrors
from cv4q.quantum.checks.response import Responses
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.means import CALIBRATION
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.diagnostics import Diagnostic
from cv4q.statistics.fits import Corrected, ErrorSource, Fit, SharedErrors

_UNMEASURED = 1 / 3  # the variance of a value that may be anywhere from −1 to 1
_FEW_TERMS = 16  # whose tables are quicker dense than sparse
CHECKS = ErrorSource("checks", is_of_correction=True)
CHECK_FLOORS = ErrorSource("floors of the checks", is_of_correction=True, is_of_each_term=True)
_PRIOR = ErrorSource("prior", is_of_correction=True, persists=True)
_SURROGATE = ErrorSource("surrogate", is_of_correction=True, persists=True)
_UNKNOWN_TERMS = ErrorSource("unknown terms", is_of_correction=True, persists=True, is_of_each_term=True)
UNSEEN_TERMS = _UNKNOWN_TERMS._replace(name="unseen terms")


class Offsets(NamedTuple):
    values: Floats  # [term] to add, once its results have been divided by its signal
    errors: SharedErrors
    shot_share: float = 0.0  # how much of the checks' spread more shots would remove


class TermCorrections:
    """Those of one observable. Each array has the axis [term], and counts the coefficients in."""

    def __init__(self, device: CheckedDevice, responses: Responses, observable: PauliSum) -> None:
        self.device, self.responses, self._observable = device, responses, observable
        self._numbers = numbers = [device.numbers[pauli] for pauli in observable.varying]
        self._signals = np.where(device.is_unreadable, 0, device.signals)[numbers]
        self._is_kept = ~(device.is_lost | device.is_unreadable)[numbers]
        self.divisors = np.where(self._is_kept, self._signals, 1)
        self._is_unseen = self._is_kept & device.is_unseen[numbers]
        self._misfits = self._is_kept * device.misfits[numbers]

    def first_order(
        self, measured: Floats, budget: int, remaining: Floats
    ) -> tuple[Offsets, sparse.csr_array]:
        """The offsets without the errors of the device's fit, and their slopes by its unknowns.

        `remaining` is `Responses.remaining` of the fitted change.
        """
        device, kept, divisors = self.device, self._is_kept, self.divisors
        unchanged, changed, slopes, is_complete = self.responses.under(
            device.fit.change, remaining, self._observable, budget
        )
        offsets, coarser = kept * (unchanged - changed / divisors)
        sizes = np.abs(list(self._observable.varying.values()))
        most = sizes * np.maximum(divisors, 1)
        measured = np.clip(measured, -most, most)
        beyond = kept * (measured - changed[0]) / divisors
        # Each of these errors may have one cause in all terms, so they add up in the sum as they are.
        unmeasured = np.sqrt(_UNMEASURED * sizes**2 + (measured / divisors + offsets) ** 2)
        unknown = np.c_[device.is_lost[self._numbers], self._misfits] * unmeasured[:, None]
        # What the surrogate misses may be damped otherwise than the checks' paths. Dropped ones are long.
        missed = beyond * (1 - divisors) * np.where(is_complete, 0.5, 1)
        errors = {_UNKNOWN_TERMS: unknown, _SURROGATE: np.c_[missed, ~is_complete * (offsets - coarser)]}
        errors[UNSEEN_TERMS] = (self._unseen_shares() * unmeasured)[:, None]
        slopes = slopes + device.signal_slopes[self._numbers] * beyond[:, None]
        return Offsets(offsets, errors), (slopes * (kept / -divisors)[:, None]).tocsr()

    def applied(self, before: Fit, divided: Fit, offsets: Offsets) -> Fit:
        """From a method's fits of the results as they were, and of those that were divided by `divisors`."""
        shared = {**divided.shared, **offsets.errors}
        if CALIBRATION in offsets.errors:  # the checks share it, which cancels most of it
            shared[CALIBRATION] = divided.shared[CALIBRATION] + offsets.errors[CALIBRATION]
        value, terms, by_term = divided.value + float(offsets.values.sum()), divided.terms, 0 * offsets.values
        if terms and before.terms:
            terms = replace(terms, values=terms.values + offsets.values)
            by_term = terms.values - before.terms.values
        return replace(
            divided,
            value=value,
            shared=shared,
            terms=terms,
            diagnostics=[*divided.diagnostics, *self._diagnostics()],
            noise_shift=math.nan if self.device.checks else divided.noise_shift,
            corrected=Corrected(value - before.value, by_term, self._signals),
        )

    def _unseen_shares(self) -> Floats:
        """How much of each term stays unknown, since the checks cannot see it."""
        if not self._is_unseen.any():
            return np.zeros(len(self.divisors))
        spread = np.sqrt(self.device.fit.errors(self.device.signal_slopes[self._numbers]).variances)
        return self._is_unseen * np.minimum(np.hypot(spread, 1 - self.divisors) / self.divisors, 1)

    @property
    def visibility(self) -> Floats:
        """The least `CheckedDevice.visibility` of its terms that are not lost."""
        return self.device.visibility[self._numbers][self._is_kept].min(axis=0, initial=np.inf)

    def _diagnostics(self) -> list[Diagnostic]:
        troubles = [diagnostic for has_it, diagnostic in self.device.troubles if has_it[self._numbers].any()]
        return few_checks(self.device.checks) + troubles


def offsets_of(
    corrections: Sequence[TermCorrections], measured: Sequence[Floats], budget: int
) -> list[Offsets]:
    """`measured[observable][term]` is about what it read before the correction. Only errors depend on it."""
    found: dict[int, Offsets] = {}
    for device in dict.fromkeys(correction.device for correction in corrections):
        numbers = [number for number, correction in enumerate(corrections) if correction.device is device]
        remaining = corrections[0].responses.remaining(device.fit.change)
        offsets, slopes = zip(
            *(corrections[n].first_order(measured[n], budget, remaining) for n in numbers), strict=True
        )
        if device.checks:
            errors, bounds = device.fit.errors(sparse.vstack(slopes, format="csr")), [0]
            bounds += accumulate(len(one.values) for one in offsets)
            offsets = tuple(map(_with_errors, offsets, repeat(errors), map(slice, bounds, bounds[1:])))
        found.update(zip(numbers, offsets, strict=True))
    return [found[number] for number in range(len(corrections))]


def _with_errors(offsets: Offsets, errors: FitErrors, rows: slice) -> Offsets:
    prior, floors = errors.of_prior[rows], errors.floors[rows]
    if len(floors) <= _FEW_TERMS:
        tables = {_PRIOR: prior.toarray(), CHECK_FLOORS: np.diag(floors)}
    else:
        tables = {_PRIOR: prior, CHECK_FLOORS: sparse.diags_array(floors, format="csr")}
    if errors.of_calibration is not None:
        tables[CALIBRATION] = errors.of_calibration[rows]
    of_shots, expected = errors.expected[rows].sum(axis=0)
    tables = {**offsets.errors, CHECKS: errors.of_checks[rows], **tables}
    return Offsets(offsets.values, tables, float(of_shots / (expected or 1)))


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
