"""Gathers the diagnostics of each round: the reasons to distrust its estimate that lie within that round.

A *round* is one sample of instances with its results. `consistency.py` has the diagnostics that compare the
estimate with other values.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from cv4q.quantum.by_cones.leaks import leak_diagnostic
from cv4q.quantum.checks.diagnostics import named_terms, unreadable_diagnostic
from cv4q.quantum.estimation.fitting import is_whole_weight_useful
from cv4q.quantum.estimation.floors import drop_rare_sign_if_floored
from cv4q.quantum.estimation.round_data import RoundData, once_per_round
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.drift import drift_diagnostics
from cv4q.quantum.shots.means import readout_diagnostics
from cv4q.quantum.shots.measurements import named_jobs
from cv4q.statistics.diagnostics import Diagnostic
from cv4q.statistics.fits import Fit
from cv4q.statistics.methods import Method
from cv4q.statistics.sample_diagnostics import index_diagnostics, weight_diagnostics


def diagnose_rounds(
    rounds: Sequence[RoundData], method: Method, fits: Sequence[Sequence[Fit]]
) -> list[Diagnostic]:
    """Return the diagnostics of all rounds, given the method's `fits[round][observable]`.

    In a batch, a diagnostic that not every round has is made to name the jobs of its round.
    """
    by_round = [
        _diagnose_round(round_data, method, round_fits)
        for round_data, round_fits in zip(rounds, fits, strict=True)
    ]
    diagnostics = []
    for round_data, round_diagnostics in zip(rounds, by_round, strict=True):
        jobs = round_data.jobs
        for diagnostic in round_diagnostics:
            if jobs is not None and not all(diagnostic in others for others in by_round):
                diagnostic = diagnostic.in_round(named_jobs(np.unique(jobs).tolist()))
            diagnostics.append(diagnostic)
    return diagnostics


def _diagnose_round(round_data: RoundData, method: Method, fits: Sequence[Fit]) -> list[Diagnostic]:
    about_weights = weight_diagnostics(round_data.sample, round_data.weights, method)
    if not method.has_user_controls:  # the floors allow for no insertions under a user's controls
        about_weights = drop_rare_sign_if_floored(round_data, about_weights, round_data.weights)
    diagnostics = [*_diagnose_circuit_and_indices(round_data), *about_weights, *_diagnose_shots(round_data)]
    for fit in fits:
        diagnostics += fit.diagnostics
    if method.needs_circuit:
        diagnostics += _diagnose_leaks(round_data)
    return diagnostics


@once_per_round
def _diagnose_circuit_and_indices(round_data: RoundData) -> list[Diagnostic]:
    diagnostics = []
    if round_data.noisy_circuit:
        diagnostics += round_data.noisy_circuit.circuit_diagnostics(round_data.observables)
    return diagnostics + index_diagnostics(round_data.sample)


@once_per_round
def _diagnose_shots(round_data: RoundData) -> list[Diagnostic]:
    """Return the diagnostics of the readout, of the terms that it has lost, and of results that drift."""
    if not round_data.measurements:
        return []
    distinct_measurements = list(dict.fromkeys(round_data.measurements))
    diagnostics = []
    for measured in distinct_measurements:
        diagnostics += readout_diagnostics(round_data.sample, measured)
    lost_terms: list[Pauli] = []
    for observable, means in zip(round_data.observables, round_data.means, strict=True):
        if isinstance(observable, PauliSum) and means.is_lost is not None:
            lost_terms += compress(observable.varying, means.is_lost)
    if lost_terms:
        diagnostics.append(unreadable_diagnostic(list(dict.fromkeys(lost_terms))))
    return diagnostics + drift_diagnostics(round_data.sample, round_data.means, distinct_measurements)


@once_per_round
def _diagnose_leaks(round_data: RoundData) -> list[Diagnostic]:
    """Return a diagnostic for each observable whose results depend on insertions outside their cones."""
    diagnostics = []
    for number, observable in enumerate(round_data.observables):
        is_leaking = round_data.leaking_terms(number)
        if not is_leaking.any():
            continue
        terms = list(compress(observable.varying, is_leaking)) if isinstance(observable, PauliSum) else []
        is_lost = not is_whole_weight_useful(round_data)
        diagnostic = leak_diagnostic(named_terms(terms) if terms else "", is_lost=is_lost)
        diagnostics.append(replace(diagnostic, observable=number))
    return diagnostics
