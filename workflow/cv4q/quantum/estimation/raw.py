"""The *raw value*: an observable's value without PEC, from shots that were paid for anyway.

To a term, an instance without an insertion in its light cone is a run of the plain circuit: a *plain run*.
Only the readout is corrected.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Floats
from cv4q.quantum.estimation.floors import floor_raw_variances
from cv4q.quantum.estimation.round_data import RoundData
from cv4q.quantum.shots.means import CALIBRATION
from cv4q.statistics.term_means import LOST_ERROR

FEWEST_PLAIN_RUNS = 10  # a term with fewer has the raw value NaN, and so does its sum


class RawValue(NamedTuple):
    """One observable's value without PEC. The terms' numbers count their coefficients in."""

    value: float
    stderr: float
    term_values: Floats  # [term]
    term_stderrs: Floats  # [term]


def has_raw_values(round_data: RoundData) -> bool:
    """Return whether the round has what raw values need: the circuit, and the shots of each term."""
    return round_data.noisy_circuit is not None and all(means.resolution for means in round_data.means)


def raw_value(rounds: Sequence[RoundData], number: int) -> RawValue:
    """Return the raw value of one observable, from the plain runs of all rounds together."""
    means_by_round = [round_data.means[number] for round_data in rounds]
    resolutions = [means.resolution for means in means_by_round if means.resolution]
    # A plain run has the weight 1, or after post-selection its share of the kept shots. Other runs have 0.
    results_by_round, weights_by_round = [], []
    for round_data, means in zip(rounds, means_by_round, strict=True):
        is_plain = _plain_runs(round_data, number)
        results_by_round.append(np.where(is_plain, means.terms, 0))
        weights_by_round.append(np.where(is_plain, 1.0 if means.kept is None else means.kept, 0))
    results, weights = np.hstack(results_by_round), np.hstack(weights_by_round)  # [term, instance]

    totals = np.maximum(weights.sum(axis=1), 1e-300)
    values = results.sum(axis=1) / totals
    effective_runs = weights.sum(axis=1) ** 2 / np.maximum((weights * weights).sum(axis=1), 1e-300)
    is_known = effective_runs.round(6) >= FEWEST_PLAIN_RUNS

    # The last factor is Student's 97.5% quantile over the normal one, by its series in 1/freedom.
    freedom = np.maximum(effective_runs - 1, 1)
    scales = np.sqrt(1 + 1 / freedom) / totals * (1 + 1.21 / freedom + 1.44 / freedom**2)
    scales *= np.max([resolution.stretch for resolution in resolutions], axis=0)
    moves = (results - values[:, None] * weights) * scales[:, None]  # how far each run moves each term
    shot_jumps = np.max([resolution.shot for resolution in resolutions], axis=0) / totals
    sum_variance, term_variances = floor_raw_variances(
        np.square(moves.sum(axis=0)).sum(),
        np.einsum("ti,ti->t", moves, moves),
        np.where(is_known, shot_jumps, 0),
        moves / scales[:, None],
    )

    # Each round has its own calibration, and its own lost terms. Both count by its share of the plain runs.
    lost_errors = np.zeros(len(values))
    for means, resolution, round_weights in zip(means_by_round, resolutions, weights_by_round, strict=True):
        round_totals = round_weights.sum(axis=1)
        if means.is_lost is not None:
            lost_errors += np.where(means.is_lost, LOST_ERROR * resolution.sizes, 0) * round_totals / totals
        if CALIBRATION in means.relative_errors:
            contributions = values * round_totals / totals
            errors = means.shared_errors(contributions)[CALIBRATION]
            sum_variance, term_variances = floor_raw_variances(
                sum_variance + np.square(errors.sum(axis=0)).sum(),
                term_variances + np.square(errors).sum(axis=1),
                np.abs(contributions) * resolution.calibration_shot,
                errors,
            )

    term_values = np.where(is_known, values, math.nan)
    term_stderrs = np.where(is_known, np.sqrt(term_variances + lost_errors**2), math.nan)
    stderr = math.sqrt(sum_variance + lost_errors.sum() ** 2) if is_known.all() else math.nan
    return RawValue(means_by_round[0].constant + float(term_values.sum()), stderr, term_values, term_stderrs)


def _plain_runs(round_data: RoundData, number: int) -> Booleans:
    """Return whether no insertion can reach each term of one observable, [term, instance]."""
    cone_sum = round_data.known_circuit.cone_sum(round_data.observables[number], None)
    is_plain = cone_sum.has_no_insertion(round_data.insertions)
    # An insertion anywhere may reach a term that leaks.
    is_plain[round_data.leaking_terms(number)] = round_data.insertions.totals == 0
    return is_plain
