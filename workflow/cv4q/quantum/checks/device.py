"""What the checks say of the device, term by term. The instances' own shots play no part in it.

A *check* is a Clifford copy of the circuit. A term goes back through it along one Pauli *path*, and where its
answer is certain, what it measured is a *reading*. The fit to all readings gives the *change* of the rates,
and a term's *signal* is the share of its paths that this change leaves. A term may be

- *unreadable*, if the readout's calibration leaves too little of it to divide by;
- *lost*, if its signal is too small to divide by;
- *unseen*, if it has too few readings, or only faint ones;
- *unexplained*, if no local Pauli noise fits its readings.

Readings of one path may scatter widely and still be sound, since drift and imperfect twirls average out in
the instances as they do in the checks. So the tests for the last case look only for paths whose means the fit
cannot follow, and for readings below 0, which no Pauli noise gives at any time.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cv4q.arrays import Booleans, Floats, sums_by
from cv4q.quantum.checks.diagnostics import lost_diagnostic, unexplained_diagnostic, unseen_diagnostic
from cv4q.quantum.checks.fit import DeviceFit
from cv4q.quantum.checks.readings import read_checks
from cv4q.quantum.checks.unknowns import Unknowns
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.diagnostics import Diagnostic
from cv4q.statistics.result import Departure

# A term with a smaller signal is lost, since the division would more than quadruple its error.
# `benchmarks/run checks_wide` counts the runs that name a dead qubit by this limit.
LEAST_SIGNAL = 0.25
# A term is seen if it has enough readings to show a spread, and together they stand this many standard errors
# above 0. No benchmark sets these two.
_MIN_READINGS = 3
_MIN_CLARITY = 5.0

# The remaining constants keep the tests for unexplained terms quiet on sound devices.
# `benchmarks/run checks_coverage` counts the runs that warn on a device that keeps to its model.
# Readings may always scatter by this share of their mean, since a path without repeats cannot show its own.
_HARMLESS_SCATTER = 0.1
# A readout that errs more in one direction, by an unknown amount, may shift a reading by this much.
_READOUT_SHIFT = 0.05
# The test of signs weighs the fit against this alternative: a share of the readings lies this many standard
# errors below 0.
_NEGATIVE_SHARE = 0.05
_NEGATIVE_ERRORS = 4.0
# The log of the evidence at which either test rejects the fit. By chance that happens once in e¹² fits.
_ALARM_EVIDENCE = 12.0


class CheckedDevice:
    """The device as one set of measurements shows it. Without checks, it has the believed rates.

    The axis [term] follows `term_numbers`, which has the `wanted` terms and those that the checks were drawn
    for.
    """

    def __init__(self, unknowns: Unknowns, measurements: Measurements, wanted: Sequence[Pauli]) -> None:
        self._unknowns = unknowns
        self._wanted = wanted
        readings = read_checks(unknowns, measurements, wanted)
        self.fit = DeviceFit(unknowns, readings)
        self.term_numbers = readings.term_numbers
        self.check_counts = measurements.check_counts  # [basis]; empty without checks
        damped_shares = (readings.path_shares * self.fit.dampings).tocsr()  # [term, path]
        self.signals: Floats = damped_shares.sum(axis=1)  # [term]
        self.signal_slopes = -2 * damped_shares @ readings.flips  # [term, unknown]

    @cached_property
    def departures(self) -> tuple[Departure, ...]:
        """Each used qubit's total rate over the circuit: the model's, its change, and the change's error."""
        unknowns = self._unknowns
        qubits = unknowns.circuit.used
        totals = (unknowns.qubit_shares * unknowns.uses[:, None]).T.tocsr()[qubits]  # [qubit, unknown]
        modelled = totals @ unknowns.modelled
        changes = totals @ self.fit.change
        errors = np.zeros(len(qubits))
        if self.check_counts and qubits:
            errors = np.sqrt(self.fit.errors(totals).variances)
        return tuple(map(Departure, qubits, modelled.tolist(), changes.tolist(), errors.tolist()))

    @cached_property
    def visibility(self) -> Floats:
        """Each term's number of readings, and their summed squared signal-to-noise ratio, [term, 2].

        Both are infinite for a term that needs no readings.
        """
        terms, count = self.fit.readings.terms, len(self.term_numbers)
        squared_clarities = sums_by(terms, self.fit.expected**2 / self.fit.shot_variances, count)
        visibility = np.c_[np.bincount(terms, minlength=count), squared_clarities]
        # X or Y on a qubit without gates is 0 in every check. But so it is in the circuit, under any Pauli
        # noise.
        used = set(self._unknowns.circuit.used)
        is_zero = [
            any(letter != "Z" and qubit not in used for qubit, letter in term) for term in self.term_numbers
        ]
        visibility[is_zero] = np.inf
        return visibility

    @cached_property
    def is_unseen(self) -> Booleans:
        """Whether each term has too few readings, or the noise leaves too little of it in them."""
        if not self.check_counts:
            return np.zeros(len(self.term_numbers), dtype=bool)
        readings, squared_clarities = self.visibility.T
        return ((readings < _MIN_READINGS) | (squared_clarities < _MIN_CLARITY**2)) & ~self.is_unreadable

    def unseen_shares(self, terms: Sequence[int]) -> Floats:
        """Return the share of each of these terms that stays unknown because the checks cannot see it."""
        is_unseen, signals = self.is_unseen[terms], np.maximum(self.signals[terms], 1e-300)
        if not is_unseen.any():
            return np.zeros(len(terms))
        signal_errors = np.sqrt(self.fit.errors(self.signal_slopes[terms]).variances)
        return np.where(is_unseen, np.minimum(np.hypot(signal_errors, 1 - signals) / signals, 1), 0)

    @cached_property
    def is_lost(self) -> Booleans:
        """Whether the change leaves too little of each term to divide by."""
        return (self.signals < LEAST_SIGNAL) & ~self.is_unreadable

    @property
    def is_unreadable(self) -> Booleans:
        """Whether the readout has lost each term. Such a term has no readings, and is not corrected."""
        return self.fit.readings.readout_factors == 0

    @cached_property
    def misfits(self) -> Floats:
        """The share of each term's readings that no local Pauli noise explains; 0 unless beyond chance."""
        if not self.check_counts:
            return np.zeros(len(self.term_numbers))
        shares = np.minimum(np.hypot(_path_misfits(self.fit), _sign_misfits(self.fit)), 1)
        return np.where(self.is_unreadable, 0, shares)

    @cached_property
    def term_diagnostics(self) -> list[tuple[Booleans, Diagnostic]]:
        """A mask [term] each of the lost, unseen and unexplained terms, with a diagnostic that names them.

        The diagnostic names only the wanted terms.
        """
        kinds = [
            (self.is_lost, lost_diagnostic),
            (self.is_unseen & ~self.is_lost, unseen_diagnostic),
            ((self.misfits > 0) & ~self.is_lost, unexplained_diagnostic),
        ]
        diagnostics = []
        for is_affected, make_diagnostic in kinds:
            terms = [term for term in self._wanted if is_affected[self.term_numbers[term]]]
            diagnostics.append((is_affected, make_diagnostic(terms)))
        return diagnostics


def _path_misfits(fit: DeviceFit) -> Floats:
    """Return the share by which each term's paths miss their fitted means, or 0 if chance explains it."""
    readings = fit.readings
    term_count = len(readings.term_numbers)
    _, first_readings, paths, repeats = np.unique(
        readings.paths, return_index=True, return_inverse=True, return_counts=True
    )
    path_terms = readings.terms[first_readings]

    def mean_by_path(by_reading: Floats) -> Floats:
        return sums_by(paths, by_reading, len(repeats)) / repeats

    def sum_by_term(by_path: Floats) -> Floats:
        return sums_by(path_terms, by_path, term_count)

    residuals = readings.values - fit.expected
    squared_means = mean_by_path(fit.expected) ** 2
    squared_misses = mean_by_path(residuals) ** 2
    shot_variances = mean_by_path(fit.shot_variances)

    # The scatter among the repeats of a path, beyond their shot noise, is harmless.
    excess = sum_by_term(
        repeats * (mean_by_path(residuals**2) - squared_misses) - (repeats - 1) * shot_variances
    )
    scatter = np.maximum(excess, 0) / np.maximum(sum_by_term((repeats - 1) * squared_means), 1e-9)
    scatter += _HARMLESS_SCATTER**2
    # Where few shots go wrong, one more of them is no surprise.
    one_shot = mean_by_path((2 / (readings.shots * readings.readout_factors[readings.terms])) ** 2)
    allowed = (shot_variances + one_shot + scatter[path_terms] * squared_means) / repeats

    # Chernoff's bound on χ², for each term and then, in the last entry, for all together.
    squared_scores = squared_misses / allowed
    chi_squares = np.r_[sum_by_term(squared_scores), squared_scores.sum()]
    freedoms = np.r_[sum_by_term(np.ones(len(repeats))), len(repeats)]
    ratios = np.maximum(chi_squares / np.maximum(freedoms, 1), 1)
    is_rejected = freedoms * (ratios - 1 - np.log(ratios)) / 2 > _ALARM_EVIDENCE + np.log(term_count)

    missed = np.maximum(sum_by_term(repeats * (squared_misses - allowed)), 0)
    shares = np.sqrt(missed / np.maximum(sum_by_term(repeats * squared_means), 1e-9))
    return np.where(is_rejected[:-1] | is_rejected[-1], shares, 0)


def _sign_misfits(fit: DeviceFit) -> Floats:
    """Return the share that each term's clearly negative readings take from it, or 0 if within chance."""
    readings = fit.readings
    terms, term_count = readings.terms, len(readings.term_numbers)
    variances = (1 / readings.shots + _READOUT_SHIFT**2) / readings.readout_factors[terms] ** 2
    variances += readings.twirl_variances[terms]
    # Each reading's log-likelihood ratio of a mean below 0 against a mean of 0.
    log_ratios = -_NEGATIVE_ERRORS * readings.values / np.sqrt(variances) - _NEGATIVE_ERRORS**2 / 2
    log_factors = np.logaddexp(np.log1p(-_NEGATIVE_SHARE), np.log(_NEGATIVE_SHARE) + log_ratios)
    is_rejected = sums_by(terms, log_factors, term_count) > _ALARM_EVIDENCE + np.log(term_count)

    missed = sums_by(terms, np.where(log_ratios > 0, fit.expected - readings.values, 0), term_count)
    shares = missed / np.maximum(sums_by(terms, fit.expected, term_count), 1e-9)
    return np.where(is_rejected, shares, 0)
