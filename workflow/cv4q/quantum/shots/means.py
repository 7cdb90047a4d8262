"""Finds each term's mean in each instance from the shots of all bases, and corrects it for readout errors.

A *term* is one Pauli of an observable. Under a measurement twirl, readout errors multiply a term's mean by a
constant, its *readout factor*. The *calibration* measures that factor by reading |0…0⟩ under many
*randomizations*, each a circuit with its own random flips. A term whose factor is too near 0 to divide by
is *lost*: it counts as 0, and later gets the error bar of a value that was never measured.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Floats, row_blocks
from cv4q.quantum.paulis.bases import basis_shares
from cv4q.quantum.paulis.labels import Pauli, sparse_label
from cv4q.quantum.paulis.moments import shot_moments
from cv4q.quantum.paulis.observables import Observable, PauliSum
from cv4q.quantum.shots.measurements import Measurements, Shots
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.fits import ErrorSource
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES
from cv4q.statistics.term_means import Resolution, TermMeans

MAX_MEANS = 2**28  # terms times instances
# A readout factor f must be this large, and this many of its standard errors, for 1/f to have an error bar.
MIN_FACTOR = 0.02
MIN_FACTOR_ERRORS = 5
CALIBRATION = ErrorSource("calibration")
# A factor that has only just passed those limits may be this many standard errors too large.
_LUCKY_ERRORS = 4.0
# The allowance for luck shrinks to nothing at this many standard errors above the limits.
_SAFE_ERRORS = 7.0
# A correlation of shots with insertions counts as real from this many standard errors.
_CORRELATION_ERRORS = 5.0
_COUNT_ROUNDING = 1e-3  # weighted counts sum to their total only to this relative precision
_UNEVEN_SHOTS = Diagnostic(
    DiagnosticKind.BIASED_SELECTION,
    "How many shots an instance has depends on its insertions. That is harmless if you planned it, but if "
    "shots were dropped for what they read, the estimate is biased.",
    "Post-select on tests of the device, and not on a symmetry of the circuit's state.",
)
_BIASED_SELECTION = Diagnostic(
    DiagnosticKind.BIASED_SELECTION,
    "How many shots are kept depends on the insertions, which biases the estimate. The error bar was "
    "widened by as much as that may move it.",
    "Post-select on tests of the device, such as for leakage, and not on a symmetry of the circuit's state.",
)


def term_means(observable: Observable, measurements: Measurements) -> TermMeans:
    """Return each non-constant term's mean in each instance, over the shots of all bases that measure it.

    An observable with too many terms to list counts as one term. It must have one basis, and is not
    corrected for readout errors.
    """
    by_basis, instances = measurements.by_basis, measurements.instances
    if not isinstance(observable, PauliSum):
        (shots,) = by_basis.values()
        return TermMeans(shot_moments([observable], shots.outcomes)[0].T)
    paulis = list(observable.varying)
    if len(paulis) * instances > MAX_MEANS:
        raise ValueError(
            f"{len(paulis):,} terms on {instances:,} instances would need "
            f"{len(paulis) * instances * 16 / 2**30:,.0f} GiB; their product may be {MAX_MEANS:,}."
        )
    mean_shots = {letters: float(shots.totals.mean()) for letters, shots in by_basis.items()}
    shares = basis_shares(paulis, mean_shots)  # [basis, term]
    kept_shares = np.array([_kept_shares(shots) for shots in by_basis.values()])  # [basis, instance]
    means = np.zeros((len(paulis), instances))
    for shots, term_shares, kept in zip(by_basis.values(), shares, kept_shares, strict=True):
        measured_terms = np.flatnonzero(term_shares)
        for block in row_blocks(len(measured_terms), instances):
            terms = measured_terms[block]
            basis_means = shots.means([paulis[term] for term in terms.tolist()])
            if shots.kept is not None:
                basis_means = kept * basis_means
            means[terms] += term_shares[terms, None] * basis_means

    factors = np.ones(len(paulis))
    is_lost = np.zeros(len(paulis), dtype=bool)
    stretch = np.ones(len(paulis))
    misread = np.zeros(len(paulis))  # the share by which one more misread shot would move the factor
    errors = {}
    calibration = measurements.calibration
    if calibration is not None:
        factors, relative_errors, is_lost = readout_correction(paulis, calibration)
        means[is_lost] = 0
        # The 95% interval must reach 1/f at the lowest plausible f, which is further than the slope says.
        factor_errors = np.linalg.norm(relative_errors, axis=1)
        excess = _plausible_excess(factors, factor_errors)
        stretch = 1 / (1 - excess * factor_errors)
        errors[CALIBRATION] = relative_errors * (np.maximum(excess / 1.96, 1) * stretch)[:, None]
        misread = 2 / (factors * calibration.totals.sum())

    coefficients = np.array(list(observable.varying.values()))
    means *= (coefficients / factors)[:, None]
    sizes = np.abs(coefficients)
    shots_per_term = np.array(list(mean_shots.values())) @ (shares > 0)
    return TermMeans(
        means,
        observable.coefficients.get((), 0.0),
        shares.T @ kept_shares if measurements.is_selected else None,
        errors,
        Resolution(sizes, 2 * sizes / (factors * shots_per_term), misread, stretch),
        is_lost if is_lost.any() else None,
    )


def _kept_shares(shots: Shots) -> Floats:
    """Return the shots that post-selection left each instance, relative to their average, [instance]."""
    if shots.kept is None:
        return np.ones(len(shots.totals))
    return shots.totals / shots.totals.mean()


def readout_diagnostics(sample: Sample, measurements: Measurements) -> list[Diagnostic]:
    """Return a diagnostic for each sign of trouble with the calibration or the post-selection."""
    diagnostics = []
    if measurements.calibration is not None:
        randomizations = np.count_nonzero(measurements.calibration.totals)
        if randomizations < MIN_INSTANCES:
            finding = (
                f"The readout calibration has only {randomizations} randomizations, so its part of the error "
                "bar may be far too small."
            )
            remedy = f"Use at least {MIN_INSTANCES}."
            diagnostics.append(Diagnostic(DiagnosticKind.FEW_RANDOMIZATIONS, finding, remedy))

    unselected = [shots.totals for shots in measurements.by_basis.values() if shots.kept is None]
    if any(_are_correlated(totals, sample.unusual_draws) for totals in unselected):
        diagnostics.append(_UNEVEN_SHOTS)

    selected = [shots.totals for shots in measurements.by_basis.values() if shots.kept is not None]
    if not selected:
        return diagnostics
    effective_instances = min(totals.sum() ** 2 / (totals @ totals) for totals in selected)
    if effective_instances < MIN_INSTANCES <= len(sample.k):
        finding = (
            f"After post-selection the instances count as only {effective_instances:.0f}, so the error bar "
            "may be far too small."
        )
        diagnostics.append(Diagnostic(DiagnosticKind.FEW_KEPT, finding, f"Use enough for {MIN_INSTANCES}."))
    if selection_is_biased(sample, measurements):
        diagnostics.append(_BIASED_SELECTION)
    return diagnostics


def selection_is_biased(sample: Sample, measurements: Measurements) -> bool:
    """Return whether the number of shots that post-selection keeps depends on an instance's insertions."""
    selected = (shots for shots in measurements.by_basis.values() if shots.kept is not None)
    return any(_are_correlated(shots.totals, sample.unusual_draws) for shots in selected)


def _are_correlated(shots: Floats, insertions: Floats) -> bool:
    """Return whether the instances' numbers of shots go with their numbers of insertions beyond chance."""
    if np.ptp(shots) <= _COUNT_ROUNDING * shots.mean():
        return False
    products = (shots - shots.mean()) * (insertions - insertions.mean())
    return bool(abs(products.sum()) > _CORRELATION_ERRORS * np.sqrt(products @ products))


class ReadoutCorrection(NamedTuple):
    """The readout factors of some Paulis. A lost Pauli has the factor 1, without an error."""

    factors: Floats  # [Pauli]
    relative_errors: Floats  # [Pauli, randomization] the factor's relative variance is their sum of squares
    is_lost: Booleans  # [Pauli] whether its true factor may be too near 0 to divide by


def readout_correction(paulis: Sequence[Pauli], calibration: Shots) -> ReadoutCorrection:
    """Return the factors by which to divide these Paulis' means."""
    factors, deviations = calibrated_factors(paulis, calibration)
    is_lost = ~are_divisible(factors, deviations)
    factors[is_lost] = 1
    deviations[is_lost] = 0
    return ReadoutCorrection(factors, deviations / factors[:, None], is_lost)


def readout_factors(paulis: Sequence[Pauli], calibration: Shots) -> tuple[Floats, Floats]:
    """Return the factors and their relative errors for a plan, which refuses a term that would be lost."""
    factors, relative_errors, is_lost = readout_correction(paulis, calibration)
    if is_lost.any():
        pauli = paulis[int(is_lost.argmax())]
        (factor,), deviations = calibrated_factors([pauli], calibration)
        raise ValueError(
            f"Readout errors leave {factor:.3f} ± {np.linalg.norm(deviations):.3f} of the term "
            f"{sparse_label(pauli)}, which is too near 0 to divide by. Leave the term out, or calibrate with "
            "more shots."
        )
    return factors, relative_errors


def calibrated_factors(paulis: Sequence[Pauli], calibration: Shots) -> tuple[Floats, Floats]:
    """Return the readout factors [Pauli], however small, and their absolute errors [Pauli, randomization].

    The errors come from the spread over randomizations, which are independent. The shots of one
    randomization share their flips, and so are not.
    """
    count = len(calibration.totals)
    if np.count_nonzero(calibration.totals) < 2:
        raise ValueError("The readout calibration needs at least 2 randomizations with shots.")
    weights = calibration.totals / calibration.totals.sum()
    means = calibration.means(paulis)
    factors = means @ weights
    return factors, (means - factors[:, None]) * weights * np.sqrt(count / (count - 1))


def are_divisible(factors: Floats, deviations: Floats) -> Booleans:
    """Return whether each factor from `calibrated_factors` is far enough from 0 to divide by, [Pauli]."""
    return factors >= np.maximum(MIN_FACTOR, MIN_FACTOR_ERRORS * np.linalg.norm(deviations, axis=1))


def safe_relative_errors(factors: Floats) -> Floats:
    """Return the relative errors with which these factors are seldom lost, or given a wider error bar."""
    margin = _SAFE_ERRORS + 2
    return np.minimum(1 / (MIN_FACTOR_ERRORS + margin), np.maximum(1 - MIN_FACTOR / factors, 0.01) / margin)


def _plausible_excess(factors: Floats, relative_errors: Floats) -> Floats:
    """Return by how many standard errors each factor near the limits may be too large, [Pauli].

    If a true factor is below the limits, only the calibrations that overrate it are accepted.
    """
    errors = np.maximum(relative_errors, 1e-300)
    errors_above_limits = np.minimum((1 - MIN_FACTOR / factors) / errors, 1 / errors - MIN_FACTOR_ERRORS)
    return _LUCKY_ERRORS * np.maximum(1 - errors_above_limits / _SAFE_ERRORS, 0)
