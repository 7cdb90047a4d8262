"""Applies a method to one *round*, a sample of instances with its results, for a `Fit` of each observable.

Most methods give every term of an observable the *whole weight*, that of all sites. The cone methods,
`lightcone` and `surrogate`, give each term the weight of its own light cone. A term *leaks* if its results
depend on insertions outside that cone, and must then not have the cone's weight.
"""

import math
from dataclasses import replace

import numpy as np

from cv4q.quantum.by_cones.leaks import WholeWeight
from cv4q.quantum.estimation.floors import apply_floors, drop_rare_sign_if_floored
from cv4q.quantum.estimation.round_data import RoundData, once_per_round
from cv4q.quantum.paulis.labels import sparse_label
from cv4q.quantum.paulis.observables import Observable, PauliSum
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.fits import Fit
from cv4q.statistics.methods import BASIC, Method
from cv4q.statistics.qpd import MAX_LOG10_WEIGHT
from cv4q.statistics.term_means import LOST_ERROR, TermMeans, fit_with_whole_weight
from cv4q.threads import in_threads, threads_for_budget


def fit_round(round_data: RoundData, method: Method, terms: int) -> list[Fit]:
    """Return the method's fit of each observable, with its floors. `terms` is the surrogate's budget."""
    if method is BASIC and (fits := basic_fits(round_data)):
        return fits
    if method.needs_circuit:
        return apply_floors(round_data, cone_fits(round_data, method, terms), method, terms)
    fits = fit_with_whole_weight(method, round_data.sample, round_data.means)
    if method.uses_cones:  # the surrogate of `PEC.surrogate` has applied floors for its own weights
        return fits
    return apply_floors(round_data, fits, method, terms)


@once_per_round
def basic_fits(round_data: RoundData) -> list[Fit] | None:
    """Return the basic estimator's fits with their floors, or None if the whole weight would overflow."""
    if not round_data.weights.rms < 10.0**MAX_LOG10_WEIGHT:
        return None
    fits = fit_with_whole_weight(BASIC, round_data.sample, round_data.basic_means or round_data.means)
    return apply_floors(round_data, fits, BASIC, terms=0)


def cone_fits(round_data: RoundData, method: Method, terms: int) -> list[Fit]:
    """Return a cone method's fit of each observable, without floors."""
    budget = round_data.known_circuit.budget(terms) if method.uses_surrogate else None
    numbers = range(len(round_data.observables))
    return in_threads(
        lambda number: _cone_fit(round_data, number, budget), numbers, threads_for_budget(budget)
    )


@once_per_round
def _cone_fit(round_data: RoundData, number: int, budget: int | None) -> Fit:
    """Fit one observable with models of this budget, or without models if it is None."""
    observable = round_data.observables[number]
    cone_sum = round_data.known_circuit.cone_sum(observable, budget)
    means, whole_weight = handle_leaks(round_data, number)
    fit = cone_sum.fit(round_data.sample.folds, round_data.insertions, means, whole_weight)
    diagnostics = []
    for diagnostic in drop_rare_sign_if_floored(round_data, fit.diagnostics, cone_sum.weights):
        if diagnostic.kind == DiagnosticKind.USELESS_WEIGHTS:
            diagnostic = _name_costliest_term(diagnostic, observable, fit)
        diagnostics.append(replace(diagnostic, observable=number))
    return replace(fit, diagnostics=diagnostics)


def handle_leaks(round_data: RoundData, number: int) -> tuple[TermMeans, WholeWeight | None]:
    """Return the means that the cone methods fit for one observable, and the weight for its leaking terms.

    A term that leaks takes the whole weight. If that is too large to be of use, the term is marked as lost.
    """
    means, is_leaking = round_data.means[number], round_data.leaking_terms(number)
    if not is_leaking.any():
        return means, None
    if is_whole_weight_useful(round_data):
        return means, WholeWeight(is_leaking, round_data.sample.w, round_data.weights.rms)
    is_lost = is_leaking if means.is_lost is None else is_leaking | means.is_lost
    return replace(means, is_lost=is_lost), None


def is_whole_weight_useful(round_data: RoundData) -> bool:
    """Return whether results of ±1 under the whole weight would say more than no measurement does."""
    return round_data.weights.rms < LOST_ERROR * math.sqrt(round_data.instances)


def _name_costliest_term(diagnostic: Diagnostic, observable: Observable, fit: Fit) -> Diagnostic:
    """Give the diagnostic a remedy that names the term of a sum whose coefficient times γ is the largest."""
    if not isinstance(observable, PauliSum) or not fit.terms or len(observable.varying) < 2:
        return diagnostic
    costliest = int((np.abs(list(observable.varying.values())) * fit.terms.gammas).argmax())
    label, gamma = sparse_label(list(observable.varying)[costliest]), fit.terms.gammas[costliest]
    remedy = f"The costliest term is {label}, whose cone has γ = {gamma:.3g}."
    return replace(diagnostic, remedy=remedy, subject=label)
