"""The value without PEC, from shots that were paid for anyway.

To a term, an instance without an insertion in its light cone is a run of the plain circuit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Floats
from cv4q.quantum.shots.means import CALIBRATION
from cv4q.statistics.rare_events import floored, joint_size
from cv4q.statistics.term_means import LOST_ERROR, TermMeans

FEWEST_PLAIN_RUNS = 10


class RawValue(NamedTuple):
    """The terms' numbers count their coefficients in."""

    value: float
    stderr: float
    term_values: Floats
    term_stderrs: Floats


def raw_value(rounds: Sequence[tuple[TermMeans, Booleans]]) -> RawValue:
    """Each round has the means of its shots, and `is_plain[term, instance]`. All rounds are pooled."""
    is_plain = np.hstack([chosen for _, chosen in rounds])
    results = np.hstack([means.terms * chosen for means, chosen in rounds])
    kept = [chosen * (1.0 if means.kept is None else means.kept) for means, chosen in rounds]
    weights = np.hstack(kept)
    totals = np.maximum(weights.sum(axis=1), 1e-300)
    runs = weights.sum(axis=1) ** 2 / np.maximum((weights * weights).sum(axis=1), 1e-300)
    is_known, freedom = runs.round(6) >= FEWEST_PLAIN_RUNS, np.maximum(runs - 1, 1)
    values = results.sum(axis=1) / totals

    # The last factor is Student's 97.5% quantile over the normal one, by its series in 1/freedom.
    scales = np.sqrt(1 + 1 / freedom) / totals * (1 + 1.21 / freedom + 1.44 / freedom**2)
    resolutions = [means.resolution for means, _ in rounds if means.resolution]
    scales *= np.max([resolution.stretch for resolution in resolutions], axis=0)
    moves = (results - values[:, None] * weights) * is_plain * scales[:, None]
    jumps = np.max([resolution.shot for resolution in resolutions], axis=0) / totals
    of_terms = floored(np.einsum("ti,ti->t", moves, moves), jumps * is_known)
    of_sum = floored(
        np.square(moves.sum(axis=0)).sum(), joint_size(jumps * is_known, moves / scales[:, None])
    )

    unmeasured = np.zeros(len(values))  # the error of a term that was lost, in all rounds or in some
    for (means, _), resolution, own in zip(rounds, resolutions, kept, strict=True):
        if means.is_lost is not None:
            unmeasured += LOST_ERROR * resolution.sizes * means.is_lost * own.sum(axis=1) / totals
        if CALIBRATION in means.relative_errors:
            shares = values * own.sum(axis=1) / totals
            shared, jumps = (
                means.shared_errors(shares)[CALIBRATION],
                np.abs(shares) * resolution.calibration_shot,
            )
            of_terms = floored(of_terms + np.square(shared).sum(axis=1), jumps)
            of_sum = floored(of_sum + np.square(shared.sum(axis=0)).sum(), joint_size(jumps, shared))
    unknown = np.where(is_known, 0, math.nan)
    return RawValue(
        rounds[0][0].constant + float((values + unknown).sum()),
        math.sqrt(of_sum + unmeasured.sum() ** 2 + unknown.sum()),
        values + unknown,
        np.sqrt(of_terms + unmeasured**2 + unknown),
    )
