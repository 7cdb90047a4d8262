"""Corrects an observable's terms for a device that left its noise model.

With S₀ a term's surrogate under no change, S₁ under the fitted one, and `signal` the share that the change
leaves of the term's paths, the value is S₀ + (measured − S₁) / signal. The division keeps it a measurement:
whatever the shots say beyond the surrogate counts in full, and its error grows as the signal shrinks.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from cv4q.arrays import Booleans, Floats
from cv4q.quantum.checks.findings import (
    departures,
    few_checks,
    lost,
    unexplained,
    unexplained_shares,
    unseen,
    unseen_terms,
)
from cv4q.quantum.checks.fit import DeviceFit
from cv4q.quantum.checks.readings import read_checks
from cv4q.quantum.checks.response import ChangeCones, Response
from cv4q.quantum.checks.unknowns import Unknowns
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.rotations import RotationProgram, Sites
from cv4q.quantum.shots.means import CALIBRATION
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.doubts import Doubt
from cv4q.statistics.fits import Corrected, Fit, SharedErrors, shared_variances
from cv4q.statistics.result import Departure

LEAST_SIGNAL = 0.25  # under which a term is lost
_UNMEASURED = 1 / 3  # the variance of a value that may be anywhere from −1 to 1
_KEPT = 4096


class Corrector:
    """What the corrections of one circuit share. It serves any number of samples."""

    def __init__(self, program: RotationProgram, unknowns: Unknowns, left: Sites) -> None:
        """`left` is the noise that PEC leaves on purpose, which is no change."""
        self.unknowns, cones = unknowns, ChangeCones(program, unknowns, left)
        self.response = lru_cache(_KEPT)(lambda observable, budget: Response(cones, observable, budget))


class CheckedDevice:
    """What one set of measurements says of the device. The instances' shots play no part."""

    def __init__(self, corrector: Corrector, measurements: Measurements, asked: Sequence[Pauli]) -> None:
        self.corrector, self._measurements = corrector, measurements
        self.fit = DeviceFit(corrector.unknowns, read_checks(corrector.unknowns, measurements, asked))

    @cached_property
    def departures(self) -> tuple[Departure, ...]:
        return departures(self.corrector.unknowns, self.fit)

    @cached_property
    def misfits(self) -> Floats:
        return unexplained_shares(self.fit)

    @cached_property
    def is_unseen(self) -> Booleans:
        return unseen_terms(self.fit)

    @property
    def doubts(self) -> list[Doubt]:
        return few_checks(self._measurements)


class TermCorrections:
    """Those of one observable. Each array has the axis [term], and counts the coefficients in."""

    def __init__(self, device: CheckedDevice, observable: PauliSum, budget: int) -> None:
        self._device, self._paulis, fit = device, list(observable.varying), device.fit
        self._sizes = np.abs(list(observable.varying.values()))
        self._numbers = [fit.readings.numbers[pauli] for pauli in self._paulis]
        paths = fit.readings.taken[self._numbers] * np.exp(-2 * (fit.readings.flips @ fit.change))
        self.signals: Floats = paths.sum(axis=1)
        self._signal_slopes = -2 * paths.tocsr() @ fit.readings.flips
        self._is_lost = ~(self.signals >= LEAST_SIGNAL)
        self.divisors = np.where(self._is_lost, 1, self.signals)
        response = device.corrector.response(observable, budget)
        self._changed, self._slopes = response.under(fit.change)
        self._offsets = np.where(self._is_lost, 0, response.unchanged - self._changed / self.divisors)

    @property
    def doubts(self) -> list[Doubt]:
        device, measured = self._device, ~self._is_lost
        kinds = (
            (lost, self._is_lost),
            (unseen, measured & device.is_unseen[self._numbers]),
            (unexplained, measured & (device.misfits[self._numbers] > 0)),
        )
        found = [
            doubt([self._paulis[t] for t in np.flatnonzero(chosen)])
            for doubt, chosen in kinds
            if chosen.any()
        ]
        return device.doubts + found

    def errors(self, measured: Floats) -> SharedErrors:
        """What the correction adds to the shared errors, if the terms read about this before it."""
        fit, kept = self._device.fit, ~self._is_lost
        measured = np.clip(
            measured, -self._sizes * np.maximum(self.signals, 1), self._sizes * np.maximum(self.signals, 1)
        )
        beyond = kept * (measured - self._changed) / self.divisors
        values = np.abs(measured / self.divisors + self._offsets)
        # These are of unknown sign, and may have one cause, so they add up in the sum as they are.
        unknown = np.sqrt(_UNMEASURED * self._sizes**2 + values**2)
        doubted = [
            self._is_lost * unknown,
            kept * unknown * self._device.misfits[self._numbers],
            # What the surrogate misses may be damped otherwise than the checks' paths.
            beyond * (1 - self.divisors) / 2,
        ]
        if not fit.readings.count:
            return {"assumptions": np.transpose(doubted)}
        if (is_unseen := kept & self._device.is_unseen[self._numbers]).any():
            spread = np.sqrt(fit.errors((self._signal_slopes * is_unseen[:, None]).tocsr()).variances)
            doubted.append(
                is_unseen * unknown * np.minimum(np.hypot(spread, 1 - self.divisors) / self.divisors, 1)
            )
        slopes = self._slopes + self._signal_slopes * beyond[:, None]
        found = fit.errors((slopes * (-1 * kept / self.divisors)[:, None]).tocsr())
        errors = {"assumptions": np.transpose(doubted), "checks": found.of_checks, "prior": found.of_prior}
        return errors if found.of_calibration is None else errors | {CALIBRATION: found.of_calibration}

    def applied(self, before: Fit, divided: Fit, errors: SharedErrors) -> Fit:
        """From a method's fits of the results as they were, and of those that were divided by `divisors`."""
        shared = dict(divided.shared)
        own = {source: table for source, table in errors.items() if source != CALIBRATION}
        if CALIBRATION in errors:  # the checks share it, which cancels most of it
            shared[CALIBRATION] = shared[CALIBRATION] + errors[CALIBRATION]
        value, terms, by_term = divided.value + float(self._offsets.sum()), divided.terms, 0 * self._offsets
        if terms and before.terms:
            terms = replace(terms, values=terms.values + self._offsets)
            by_term = terms.values - before.terms.values
        variance, term_variances, _ = shared_variances(own)
        return replace(
            divided,
            value=value,
            shared=shared | own,
            terms=terms,
            doubts=[*divided.doubts, *self.doubts],
            noise_shift=math.nan if self._device.fit.readings.count else divided.noise_shift,
            corrected=Corrected(value - before.value, variance, by_term, term_variances, self.signals),
        )
