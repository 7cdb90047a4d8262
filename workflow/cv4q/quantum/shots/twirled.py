"""Refuses shots whose measurement twirl was not undone, as those of a batch's circuits are without the batch.

The twirl inverts each bit in a random half of the instances. That leaves each instance's result as large as
it was and gives it a random sign, so that every estimate comes out near 0.

The test compares *plain runs*: the instances that have no insertion in a Pauli's light cone. For that Pauli
they are all the same circuit, and so should agree in sign.
"""

from collections.abc import Callable, Sequence

import numpy as np

from cv4q.arrays import Booleans, Floats
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.shots.means import are_divisible, calibrated_factors
from cv4q.quantum.shots.measurements import Shots
from cv4q.statistics.twirls import TWIRL_REMEDY

_MAX_PROBES = 128  # this many terms are looked at, and as many single qubits
_ALARM_EVIDENCE = np.log(1e8)  # sound shots are refused less than once in 1e8 samples
_ONE_SIGN_ERRORS = 4.0  # a mean this many standard errors from 0 shows that its signs are not random
# The true means of equal circuits may be this far on the wrong side of 0, through drift, a lopsided readout
# or the user's own twirls.
_SIGN_TOLERANCE = 0.1
# Results avoid 0 if fewer than this share are under half their mean size. A normal distribution has 0.31.
_MAX_SHARE_NEAR_ZERO = 0.15
_TILTS = (1.0, 2.0, 4.0)  # the sizes of results that the test tries, in standard errors of their shots


def twirl_probes(paulis: Sequence[Pauli]) -> list[Pauli]:
    """Return the Paulis in which to look for a twirl: some of these terms, and some of their qubits alone."""
    singles = sorted({(factor,) for pauli in paulis for factor in pauli})
    return list(dict.fromkeys([*paulis[:_MAX_PROBES], *singles[:_MAX_PROBES]]))


def are_negated(flips: Booleans, qubits: Sequence[int], paulis: Sequence[Pauli]) -> Booleans:
    """Return whether `flips[run, bit]` negate each Pauli, [Pauli, run]. Bit i measures `qubits[i]`."""
    bit_of_qubit = {qubit: bit for bit, qubit in enumerate(qubits)}
    parities = [flips[:, [bit_of_qubit[qubit] for qubit, _ in pauli]].sum(axis=1) % 2 for pauli in paulis]
    return np.array(parities, dtype=bool).reshape(len(paulis), len(flips))


def check_signs_are_not_random(
    shots: Shots, paulis: Sequence[Pauli], plain_runs: Callable[[], Booleans], calibration: Shots | None
) -> None:
    """Refuse shots in which runs of the same circuit read clearly opposite results.

    A stuck qubit reads so too once its twirl has been undone. So the shots pass if any Pauli keeps its sign,
    and Paulis that the calibration cannot read do not count.

    Args:
        plain_runs: Computes whether each run is plain, [Pauli, instance]. It is called only if needed.
    """
    if any(weights is not None and np.any((weights < 0) | (weights % 1 != 0)) for _, weights in shots.blocks):
        return  # weighted counts do not tell their shot noise
    means = shots.means(paulis)
    if _keeps_a_sign(means):
        return
    is_plain = plain_runs()
    if calibration is not None:
        is_plain &= are_divisible(*calibrated_factors(paulis, calibration))[:, None]
    if _keeps_a_sign(np.where(is_plain, means, 0)):
        return
    # Sound results lie on one side of 0, so they give evidence for at most one of the two signs.
    positive = _evidence_of_positive(means, shots.totals, is_plain)
    negative = _evidence_of_positive(-means, shots.totals, is_plain)
    has_both_signs = np.minimum(positive, negative) > _ALARM_EVIDENCE + np.log(len(_TILTS) * len(paulis))
    if any(_avoids_zero(means[number, is_plain[number]]) for number in np.flatnonzero(has_both_signs)):
        raise ValueError(
            "runs of the same circuit read clearly opposite results, as they do while a measurement twirl "
            f"has not been undone. They may be a batch's. {TWIRL_REMEDY} If they are not, undo your own "
            "twirl, and check that each result is in the place of its row of k. If a qubit is stuck, give "
            "the readout's calibration too."
        )


def _keeps_a_sign(means: Floats) -> bool:
    """Return whether any row of `means[Pauli, instance]` leans to one side of 0 beyond chance."""
    return bool(np.any(np.abs(means.sum(axis=1)) > _ONE_SIGN_ERRORS * np.linalg.norm(means, axis=1)))


def _avoids_zero(means: Floats) -> bool:
    """Return whether results have a gap around 0. Results that coherent errors scatter peak there."""
    sizes = np.abs(means)
    return bool(np.mean(sizes < sizes.mean() / 2) < _MAX_SHARE_NEAR_ZERO)


def _evidence_of_positive(means: Floats, totals: Floats, is_plain: Booleans) -> Floats:
    """Return the log of the evidence that half of the plain runs have a positive mean, [Pauli].

    A mean of n shots is sub-Gaussian with the variance 1/n. So if no true mean is above `_SIGN_TOLERANCE`,
    each run's factor in the evidence has an expectation of at most 1. The best of the tilts counts.
    """
    scores = (means - _SIGN_TOLERANCE) * np.sqrt(totals)
    by_tilt = []
    for tilt in _TILTS:
        log_factors = np.logaddexp(0, tilt * scores - tilt**2 / 2) - np.log(2)
        by_tilt.append(np.where(is_plain, log_factors, 0).sum(axis=1))
    return np.max(by_tilt, axis=0)
