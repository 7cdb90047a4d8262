"""From the shots of all bases, and a readout calibration, to what each instance read for each term."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.paulis.bases import shares
from cv4q.quantum.paulis.labels import Pauli, sparse_label
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.measurements import Shots
from cv4q.statistics.diagnostics import MIN_INSTANCES
from cv4q.statistics.sample import Sample
from cv4q.statistics.term_means import TermMeans

MAX_READINGS = 2**28  # terms times instances
# A readout factor must be this large, and this many of its standard errors, for 1/f to have an error bar.
MIN_FACTOR, MIN_FACTOR_ERRORS = 0.02, 5
_SUSPICIOUS = 5.0  # standard errors


def read(observable: PauliSum, shots: Mapping[str, Shots], calibration: Shots | None = None) -> TermMeans:
    """Each term is a mean over the shots of all bases that measure it.

    Args:
        shots: By the bases' letters.
        calibration: Twirled measurements of |0…0⟩ with the twirl undone, and an instance per randomization.
    """
    paulis, instances = list(observable.varying), len(next(iter(shots.values())).totals)
    if len(paulis) * instances > MAX_READINGS:
        raise ValueError(
            f"{len(paulis):,} terms on {instances:,} instances would need "
            f"{len(paulis) * instances * 16 / 2**30:,.0f} GiB; their product may be {MAX_READINGS:,}."
        )
    table = shares(paulis, {letters: float(own.totals.mean()) for letters, own in shots.items()})
    kept = np.array(
        [own.totals / own.totals.mean() if own.is_selected else np.ones(instances) for own in shots.values()]
    )
    terms = np.zeros((len(paulis), instances))
    for own, row, weights in zip(shots.values(), table, kept, strict=True):
        for number in np.flatnonzero(row).tolist():
            terms[number] += row[number] * weights * own.mean(paulis[number])
    factors, errors = (1.0, None) if calibration is None else readout_factors(paulis, calibration)
    terms *= (np.array(list(observable.varying.values())) / factors)[:, None]
    is_selected = any(own.is_selected for own in shots.values())
    return TermMeans(
        terms, observable.coefficients.get((), 0.0), table.T @ kept if is_selected else None, errors
    )


def readout_problems(sample: Sample, shots: Iterable[Shots], calibration: Shots | None) -> list[str]:
    """A message for each sign of trouble with the calibration or the post-selection."""
    messages = []
    if calibration is not None and (count := np.count_nonzero(calibration.totals)) < MIN_INSTANCES:
        messages.append(
            f"The readout calibration has only {count} randomizations, so its part of the error bar may be "
            f"far too small. Use at least {MIN_INSTANCES}."
        )
    selected = [own.totals for own in shots if own.is_selected]
    if not selected:
        return messages
    if (fewest := min(kept.sum() ** 2 / (kept @ kept) for kept in selected)) < MIN_INSTANCES <= len(sample.k):
        messages.append(
            f"After post-selection the instances count as only {fewest:.0f}, so the error bar may be far too "
            f"small. Use enough for {MIN_INSTANCES}."
        )
    unusual = sample.draws.sums(1.0 * (sample.draws.usual != np.arange(sample.qpd.q.size))[None])[:, 0]
    products = [(kept - kept.mean()) * (unusual - unusual.mean()) for kept in selected]
    if any(abs(own.sum()) > _SUSPICIOUS * np.sqrt(own @ own) for own in products):
        messages.append(
            "How many shots are kept depends on the insertions, so the estimate is biased. Post-select on "
            "checks of the device, such as for leakage, and not on a symmetry of the circuit's state."
        )
    return messages


def readout_factors(paulis: Sequence[Pauli], calibration: Shots) -> tuple[Floats, Floats]:
    """What twirled readout multiplies each Pauli's mean by, and `Reading.calibration`.

    Shots of one randomization share their flips, and so are not independent. The randomizations are.
    """
    count = len(calibration.totals)
    if np.count_nonzero(calibration.totals) < 2:
        raise ValueError("The readout calibration needs at least 2 randomizations with shots.")
    weights = calibration.totals / calibration.totals.sum()
    means = np.reshape([calibration.mean(pauli) for pauli in paulis], (len(paulis), count))
    factors = means @ weights
    deviations = (means - factors[:, None]) * weights * np.sqrt(count / (count - 1))
    errors = np.linalg.norm(deviations, axis=1)
    for number in np.flatnonzero(factors < np.maximum(MIN_FACTOR, MIN_FACTOR_ERRORS * errors))[:1].tolist():
        raise ValueError(
            f"Readout errors leave {factors[number]:.3f} ± {errors[number]:.3f} of the term "
            f"{sparse_label(paulis[number])}, which is too near 0 to divide by. Leave the term out, or "
            "calibrate with more shots."
        )
    return factors, deviations / factors[:, None]
