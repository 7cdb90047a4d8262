"""Corrects an observable's terms for a device that left its noise model.

The *change* is the device's rates less the model's, as fitted to the checks, which are Clifford copies of the
circuit. The *surrogate* is a classical model of the circuit. Let S₀ be a term's surrogate under no change,
and S₁ under the fitted one. The term's *signal* is the share that the change leaves of its Pauli paths. Then

    value = S₀ + (measured − S₁) / signal.

The division keeps the value a measurement: whatever the shots say beyond the surrogate counts in full, and
its error grows as the signal shrinks. The code divides the results by a *divisor*, the signal, lets any
method fit them, and then adds the *offset* S₀ − S₁ / signal. `device.py` says when a term is lost or unseen.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cv4q.arrays import Floats
from cv4q.quantum.checks.device import CheckedDevice
from cv4q.quantum.checks.diagnostics import few_checks_diagnostics
from cv4q.quantum.checks.fit import FitErrors
from cv4q.quantum.checks.response import Responses
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.means import CALIBRATION
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.diagnostics import Diagnostic
from cv4q.statistics.fits import AppliedCorrection, ErrorSource, Fit, SharedErrors

# The variance of a value that is uniform from −1 to 1, which a term has if nothing is known of it.
_UNMEASURED_VARIANCE = 1 / 3
# Up to this many terms, tables of errors are quicker dense than sparse. It affects speed alone.
_MAX_DENSE_TERMS = 16

CHECKS = ErrorSource("checks", is_of_correction=True)
CHECK_FLOORS = ErrorSource("floors of the checks", is_of_correction=True, is_of_each_term=True)
PRIOR = ErrorSource("prior", is_of_correction=True, persists=True)
_SURROGATE = ErrorSource("surrogate", is_of_correction=True, persists=True)
_UNKNOWN_TERMS = ErrorSource("unknown terms", is_of_correction=True, persists=True, is_of_each_term=True)
UNSEEN_TERMS = _UNKNOWN_TERMS._replace(name="unseen terms")


class Offsets(NamedTuple):
    """What to add to each term of an observable once its results have been divided, and how sure that is."""

    values: Floats  # [term]
    errors: SharedErrors
    shot_share: float = 0.0  # the share of the checks' variance that more shots would remove


class TermCorrections:
    """The corrections of one observable's terms. Arrays have the axis [term], and include coefficients."""

    def __init__(self, device: CheckedDevice, responses: Responses, observable: PauliSum) -> None:
        self.device = device
        self.responses = responses
        self._observable = observable
        rows = [device.term_numbers[pauli] for pauli in observable.varying]
        self._rows = rows  # of these terms in the device's arrays
        self._signals = np.where(device.is_unreadable, 0, device.signals)[rows]
        self._is_corrected = ~(device.is_lost | device.is_unreadable)[rows]
        self._misfits = np.where(self._is_corrected, device.misfits[rows], 0)
        self.divisors = np.where(self._is_corrected, self._signals, 1)

    def offsets_and_slopes(
        self, measured: Floats, budget: int, remaining: Floats
    ) -> tuple[Offsets, sparse.csr_array]:
        """Return the offsets without the errors of the device's fit, and the slopes that carry those errors.

        The slopes [term, unknown] are the derivatives of the corrected values by the fitted rates.

        Args:
            measured: [term] about what it read before the correction.
            budget: The number of Pauli terms that the surrogate keeps.
            remaining: [site] `Responses.remaining_rates` of the fitted change.
        """
        device, is_corrected, divisors = self.device, self._is_corrected, self.divisors
        response = self.responses.respond(device.fit.change, remaining, self._observable, budget)
        # The offsets come from the finer model. The usual one shows how much they depend on the budget.
        offsets, usual_offsets = np.where(is_corrected, response.unchanged - response.changed / divisors, 0)

        sizes = np.abs(list(self._observable.varying.values()))
        largest = sizes * np.maximum(divisors, 1)
        measured = np.clip(measured, -largest, largest)
        beyond_surrogate = np.where(is_corrected, (measured - response.changed[0]) / divisors, 0)
        # The error of a term's value if its true one may be anywhere in its range.
        unmeasured_errors = np.sqrt(_UNMEASURED_VARIANCE * sizes**2 + (measured / divisors + offsets) ** 2)
        unknown_shares = np.c_[device.is_lost[self._rows], self._misfits]
        # What the surrogate misses may be damped otherwise than the checks' paths. So half of what the
        # division adds to it is an error, or all of that if the surrogate dropped paths, which are long ones.
        damping_errors = beyond_surrogate * (1 - divisors) * np.where(response.is_complete, 0.5, 1)
        budget_errors = np.where(response.is_complete, 0, offsets - usual_offsets)
        unseen_shares = np.where(is_corrected, device.unseen_shares(self._rows), 0)
        # Each column may have one cause in all terms, so its entries add up in the sum as they are.
        errors = {
            _UNKNOWN_TERMS: unknown_shares * unmeasured_errors[:, None],
            _SURROGATE: np.c_[damping_errors, budget_errors],
            UNSEEN_TERMS: (unseen_shares * unmeasured_errors)[:, None],
        }
        slopes = response.slopes + device.signal_slopes[self._rows] * beyond_surrogate[:, None]
        factors = np.where(is_corrected, -1 / divisors, 0)
        return Offsets(offsets, errors), (slopes * factors[:, None]).tocsr()

    def apply(self, before: Fit, divided: Fit, offsets: Offsets) -> Fit:
        """Return the corrected fit, from a method's fits of the results before and after their division."""
        shared = {**divided.shared, **offsets.errors}
        if CALIBRATION in offsets.errors:
            # The checks share the instances' calibration, so most of its error cancels.
            shared[CALIBRATION] = divided.shared[CALIBRATION] + offsets.errors[CALIBRATION]
        value = divided.value + float(offsets.values.sum())
        terms = divided.terms
        term_corrections = np.zeros_like(offsets.values)
        if terms and before.terms:
            terms = replace(terms, values=terms.values + offsets.values)
            term_corrections = terms.values - before.terms.values
        return replace(
            divided,
            value=value,
            shared=shared,
            terms=terms,
            diagnostics=[*divided.diagnostics, *self._diagnostics()],
            noise_shift=math.nan if self.device.check_counts else divided.noise_shift,
            corrected=AppliedCorrection(value - before.value, term_corrections, self._signals),
        )

    @property
    def visibility(self) -> Floats:
        """The least of each column of `CheckedDevice.visibility`, among the terms that are corrected."""
        return self.device.visibility[self._rows][self._is_corrected].min(axis=0, initial=np.inf)

    def _diagnostics(self) -> list[Diagnostic]:
        diagnostics = few_checks_diagnostics(self.device.check_counts)
        for is_affected, diagnostic in self.device.term_diagnostics:
            if is_affected[self._rows].any():
                diagnostics.append(diagnostic)
        return diagnostics


def build_corrections(
    pairs: Sequence[tuple[PauliSum, Measurements]], responses: Responses
) -> list[TermCorrections]:
    """Return each observable's corrections. Observables that have the same measurements share one fit."""
    wanted_terms: dict[Measurements, set[Pauli]] = {}
    for observable, measurements in pairs:
        wanted_terms.setdefault(measurements, set()).update(observable.varying)
    devices = {
        measurements: CheckedDevice(responses.unknowns, measurements, sorted(terms))
        for measurements, terms in wanted_terms.items()
    }
    return [
        TermCorrections(devices[measurements], responses, observable) for observable, measurements in pairs
    ]


def compute_offsets(
    corrections: Sequence[TermCorrections], measured: Sequence[Floats], budget: int
) -> list[Offsets]:
    """Return each observable's offsets, with all their errors.

    `measured[observable][term]` is about what the term read before the correction. Only errors depend on it.
    """
    offsets: dict[int, Offsets] = {}  # by the observable's number
    for device in dict.fromkeys(correction.device for correction in corrections):
        numbers = [number for number, correction in enumerate(corrections) if correction.device is device]
        remaining = corrections[0].responses.remaining_rates(device.fit.change)
        all_slopes = []
        for number in numbers:
            correction = corrections[number]
            offsets[number], slopes = correction.offsets_and_slopes(measured[number], budget, remaining)
            all_slopes.append(slopes)
        if not device.check_counts:
            continue
        # One solve gives the errors of the terms of all observables that share this fit.
        errors = device.fit.errors(sparse.vstack(all_slopes, format="csr"))
        start = 0
        for number in numbers:
            stop = start + len(offsets[number].values)
            offsets[number] = _add_fit_errors(offsets[number], errors, slice(start, stop))
            start = stop
    return [offsets[number] for number in range(len(corrections))]


def _add_fit_errors(offsets: Offsets, errors: FitErrors, rows: slice) -> Offsets:
    """Return the offsets with the errors of the device's fit, which stand in these rows of `errors`."""
    tables = {**offsets.errors, CHECKS: errors.from_checks[rows]}
    floors = errors.floors[rows]
    if len(floors) <= _MAX_DENSE_TERMS:
        tables[PRIOR] = errors.from_prior[rows].toarray()
        tables[CHECK_FLOORS] = np.diag(floors)
    else:
        tables[PRIOR] = errors.from_prior[rows]
        tables[CHECK_FLOORS] = sparse.diags_array(floors, format="csr")
    if errors.from_calibration is not None:
        tables[CALIBRATION] = errors.from_calibration[rows]
    shot_variance, whole_variance = errors.expected_variances[rows].sum(axis=0)
    return Offsets(offsets.values, tables, float(shot_variance / (whole_variance or 1)))
