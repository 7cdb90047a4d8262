"""From the shots of all bases, and a readout calibration, to what each instance read for each term."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Floats, row_blocks
from cv4q.quantum.paulis.bases import shares
from cv4q.quantum.paulis.labels import Pauli, sparse_label
from cv4q.quantum.paulis.observables import Observable, PauliSum, shot_moments
from cv4q.quantum.shots.measurements import Measurements, Shots
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.fits import ErrorSource
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES
from cv4q.statistics.term_means import Resolution, TermMeans

MAX_MEANS = 2**28  # terms times instances
# A readout factor must be this large, and this many of its standard errors, for 1/f to have an error bar.
MIN_FACTOR, MIN_FACTOR_ERRORS = 0.02, 5
CALIBRATION = ErrorSource("calibration")
_SUSPICIOUS = 5.0  # standard errors
# A factor that has just passed its limit may be so many standard errors too large. That allowance ends at
# the second number of them above the limit.
_LUCK, _CLEAR = 4.0, 7.0
_ROUNDING = 1e-3  # weighted counts sum to their total only so well
_UNEVEN_SHOTS = Diagnostic(
    DiagnosticKind.BIASED_SELECTION,
    "How many shots an instance has depends on its insertions. That is harmless if you planned it, but if "
    "shots were dropped for what they read, the estimate is biased.",
    "Post-select on tests of the device, and not on a symmetry of the circuit's state.",
)


def term_means(observable: Observable, measurements: Measurements) -> TermMeans:
    """Each varying term is a mean over the shots of all bases that measure it.

    An observable with too many terms to list is one term, and needs one basis and no correction.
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
    counts = {letters: float(shots.totals.mean()) for letters, shots in by_basis.items()}
    table = shares(paulis, counts)
    kept = np.array(
        [np.ones(instances) if s.kept is None else s.totals / s.totals.mean() for s in by_basis.values()]
    )
    terms = np.zeros((len(paulis), instances))
    for shots, row, weights in zip(by_basis.values(), table, kept, strict=True):
        numbers = np.flatnonzero(row)
        for some in (numbers[rows] for rows in row_blocks(len(numbers), instances)):
            found = shots.means([paulis[number] for number in some.tolist()])
            terms[some] += row[some, None] * (found if shots.kept is None else weights * found)
    factors, stretch, misread, errors = np.ones(len(paulis)), np.ones(len(paulis)), np.zeros(len(paulis)), {}
    is_lost = np.zeros(len(paulis), dtype=bool)
    if (calibration := measurements.calibration) is not None:
        factors, relative, is_lost = readout_correction(paulis, calibration)
        terms[is_lost] = 0
        # The 95% interval must reach 1/f at the lowest plausible f, which is further than the slope says.
        errors_of_factors = np.linalg.norm(relative, axis=1)
        excess = _plausible_excess(factors, errors_of_factors)
        stretch = 1 / (1 - excess * errors_of_factors)
        errors[CALIBRATION] = relative * (np.maximum(excess / 1.96, 1) * stretch)[:, None]
        misread = 2 / (factors * calibration.totals.sum())
    coefficients = np.array(list(observable.varying.values()))
    terms *= (coefficients / factors)[:, None]
    sizes, per_term = np.abs(coefficients), np.array(list(counts.values())) @ (table > 0)
    return TermMeans(
        terms,
        observable.coefficients.get((), 0.0),
        table.T @ kept if measurements.is_selected else None,
        errors,
        Resolution(sizes, 2 * sizes / (factors * per_term), misread, stretch),
        is_lost if is_lost.any() else None,
    )


def readout_diagnostics(sample: Sample, measurements: Measurements) -> list[Diagnostic]:
    """One for each sign of trouble with the calibration or the post-selection."""
    diagnostics, calibration = [], measurements.calibration
    if calibration is not None and (count := np.count_nonzero(calibration.totals)) < MIN_INSTANCES:
        finding = (
            f"The readout calibration has only {count} randomizations, so its part of the error bar may be "
            "far too small."
        )
        diagnostics.append(
            Diagnostic(DiagnosticKind.FEW_RANDOMIZATIONS, finding, f"Use at least {MIN_INSTANCES}.")
        )
    if any(_depend_on(s.totals, sample.unusual) for s in measurements.by_basis.values() if s.kept is None):
        diagnostics.append(_UNEVEN_SHOTS)
    selected = [shots.totals for shots in measurements.by_basis.values() if shots.kept is not None]
    if not selected:
        return diagnostics
    if (fewest := min(kept.sum() ** 2 / (kept @ kept) for kept in selected)) < MIN_INSTANCES <= len(sample.k):
        finding = (
            f"After post-selection the instances count as only {fewest:.0f}, so the error bar may be far too "
            "small."
        )
        diagnostics.append(Diagnostic(DiagnosticKind.FEW_KEPT, finding, f"Use enough for {MIN_INSTANCES}."))
    if selection_is_biased(sample, measurements):
        finding = (
            "How many shots are kept depends on the insertions, which biases the estimate. The error bar was "
            "widened by as much as that may move it."
        )
        remedy = (
            "Post-select on tests of the device, such as for leakage, and not on a symmetry of the "
            "circuit's state."
        )
        diagnostics.append(Diagnostic(DiagnosticKind.BIASED_SELECTION, finding, remedy))
    return diagnostics


def selection_is_biased(sample: Sample, measurements: Measurements) -> bool:
    """Return whether the number of shots that post-selection keeps depends on an instance's insertions."""
    selected = (shots for shots in measurements.by_basis.values() if shots.kept is not None)
    return any(_depend_on(shots.totals, sample.unusual) for shots in selected)


def _depend_on(totals: Floats, insertions: Floats) -> bool:
    """Whether the instances' numbers of shots go with their numbers of insertions beyond chance."""
    if np.ptp(totals) <= _ROUNDING * totals.mean():
        return False
    products = (totals - totals.mean()) * (insertions - insertions.mean())
    return bool(abs(products.sum()) > _SUSPICIOUS * np.sqrt(products @ products))


class ReadoutCorrection(NamedTuple):
    """What a calibration says of some Paulis. One that is lost has the factor 1, without an error."""

    factors: Floats  # [Pauli] what twirled readout leaves of its mean
    relative_errors: Floats  # [Pauli, randomization]
    is_lost: Booleans  # [Pauli] whether its true factor may be too near 0 to divide by


def readout_correction(paulis: Sequence[Pauli], calibration: Shots) -> ReadoutCorrection:
    """Return the factors by which to divide these Paulis' means."""
    factors, deviations = calibrated_factors(paulis, calibration)
    is_lost = ~are_divisible(factors, deviations)
    factors[is_lost], deviations[is_lost] = 1, 0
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
    """Return the readout's factors, however small, and their absolute errors [Pauli, randomization].

    Shots of one randomization share their flips, and so are not independent. The randomizations are.
    """
    count = len(calibration.totals)
    if np.count_nonzero(calibration.totals) < 2:
        raise ValueError("The readout calibration needs at least 2 randomizations with shots.")
    weights = calibration.totals / calibration.totals.sum()
    means = calibration.means(paulis)
    factors = means @ weights
    return factors, (means - factors[:, None]) * weights * np.sqrt(count / (count - 1))


def are_divisible(factors: Floats, deviations: Floats) -> Booleans:
    return factors >= np.maximum(MIN_FACTOR, MIN_FACTOR_ERRORS * np.linalg.norm(deviations, axis=1))


def clear_errors(factors: Floats) -> Floats:
    """The relative errors with which these readout factors are seldom lost, or given a wider error bar."""
    margin = _CLEAR + 2
    return np.minimum(1 / (MIN_FACTOR_ERRORS + margin), np.maximum(1 - MIN_FACTOR / factors, 0.01) / margin)


def _plausible_excess(factors: Floats, errors: Floats) -> Floats:
    """By how many of their relative `errors` readout factors near the limit may be too large, [pauli].

    Of a factor below the limit, only the calibrations that overrate it are accepted.
    """
    errors = np.maximum(errors, 1e-300)
    margin = np.minimum((1 - MIN_FACTOR / factors) / errors, 1 / errors - MIN_FACTOR_ERRORS)
    return _LUCK * np.maximum(1 - margin / _CLEAR, 0)
