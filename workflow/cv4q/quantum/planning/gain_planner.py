"""Plans a batch that amplifies the noise by some gains, and is extrapolated to zero noise.

An extrapolation's variance is that of its bias, plus the measured errors at each gain times their *slopes*.
With the slopes held fixed, `costs.py` finds the cheapest sizes as it does for PEC. The slopes and the bias
change with the sizes, since the extrapolation leans more on its prior where less was measured. So the planner
starts from the largest batch, which shows what is within reach, and repeats the choice until it settles.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from cv4q.arrays import Floats
from cv4q.quantum.checks.diagnostics import named_terms
from cv4q.quantum.engines.device import SimulatedDevice
from cv4q.quantum.extrapolation.gains import Gains, check_amplifiable
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.bases import can_measure, group_into_bases, short_basis_name
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.planning.check_trials import departed_device
from cv4q.quantum.planning.costs import Choice, Goal, cheapest_for_all
from cv4q.quantum.planning.gain_correlations import shot_correlations
from cv4q.quantum.planning.gain_curves import planned_curves
from cv4q.quantum.planning.gain_forecast import CHECKS_REACH, SHOTS_REACH, GainForecast, Outlook
from cv4q.quantum.planning.gain_pilot import SHOTS, GainPilot, affordable_checks, run_gain_pilot
from cv4q.quantum.planning.plan import Plan
from cv4q.quantum.planning.planner import checked_terms
from cv4q.quantum.planning.screening import deciding_observables
from cv4q.statistics.methods import EXTRAPOLATE

_MANY_CIRCUITS = 1e7  # of the largest batch, whose errors from instances and calibration no longer count
# A precision is within reach if the bias and the most checks leave the rest of its variance to the shots.
_MAX_LASTING_SHARE = 0.9
_MAX_STEPS, _SETTLED_COST = 8, 0.05  # the search ends once a step changes the cost by less than that share
_FAR_CHECKS = 16  # times those of the pilot; past that a note warns
# The relative error of a forecast error bar, which `benchmarks/run gain_plans` measures.
_SIMULATED_ERROR, _MODELLED_ERROR = 0.2, 0.4


def plan_gains(
    noisy_circuit: NoisyCircuit,
    observables: Sequence[PauliSum],
    gains: Gains,
    precision: float,
    *,
    instance_cost: float,
    shot_seconds: float,
    terms: int | None,
    readout: ReadoutErrors | None,
    checks: bool,
    seed: int,
    is_quick: bool = False,
) -> tuple[Plan, list[Goal]]:
    """Return the cheapest batch with these gains that brings each observable to the precision, if any does.

    The goals from which its sizes follow come with it. `terms` is the surrogate's budget, or None for the
    extrapolation's default. A plan that `is_quick` goes by a few of many observables, and so is rougher. The
    other arguments are as for `cv4q.plan`.
    """
    check_amplifiable(noisy_circuit, gains, gains.fewest_instances)
    all_paulis = sorted(set(checked_terms(observables)))
    all_bases = group_into_bases(all_paulis, noisy_circuit.circuit.qubits)
    if is_quick:
        user_indices = deciding_observables(noisy_circuit, observables, readout, seed)
    else:
        user_indices = [index for index, observable in enumerate(observables) if observable.varying]
    deciding = [observables[index] for index in user_indices]
    paulis = sorted(set(checked_terms(deciding)))
    bases = [letters for letters in all_bases if any(can_measure(letters, pauli) for pauli in paulis)]
    budget = None if terms is None else noisy_circuit.budget(terms)
    if checks:  # the surrogate's curves know no errors in preparation, which hardly change an error bar
        device = replace(departed_device(noisy_circuit, readout, seed), preparation=None)
    else:
        device = SimulatedDevice(noisy_circuit, noisy_circuit.channels, readout)
    curves = planned_curves(device, paulis, gains, budget)
    check_count = affordable_checks(noisy_circuit.circuit, len(all_paulis), len(all_bases)) if checks else 0
    pilot = run_gain_pilot(device, paulis, bases, gains, curves, budget, checks=check_count, seed=seed)
    coefficients = _coefficients(deciding, paulis)
    correlations = np.ones(len(user_indices))
    if not pilot.is_simulated:
        correlations = shot_correlations(noisy_circuit, paulis, coefficients, bases, gains.values[0])
    forecast = GainForecast(pilot, curves, coefficients, correlations, gains, len(all_bases), seed)

    largest = _largest_batch(pilot)
    outlook = forecast.outlook(largest)
    limits = np.sqrt(_lasting_variances(outlook))
    is_missed = limits**2 > _MAX_LASTING_SHARE * precision**2
    precisions = np.full(len(limits), precision)
    if is_missed.any():  # then an observable that is only just within reach is not worth its vast cost
        precisions = np.maximum(precisions, [float(f"{math.sqrt(2) * limit:.2g}") for limit in limits])
    goals = _settled_goals(forecast, outlook, precisions, instance_cost)
    choice, costliest = cheapest_for_all(goals, instance_cost)
    problem = goals[costliest].problem
    lasting_stderrs = np.minimum(forecast.lasting_stderrs(choice), precisions)

    notes = []
    if is_missed.any():
        missed = (
            [user_indices[index] for index in np.flatnonzero(precisions > precision)]
            if len(observables) > 1
            else []
        )
        worst = int(limits.argmax())
        is_from_bias = 2 * outlook.bias_variances[worst] > limits[worst] ** 2
        notes.append(_unreachable_note(precision, missed, limits[worst], is_from_bias=is_from_bias))
    if outlook.is_faint.any():
        faint = [paulis[row] for row in np.flatnonzero(outlook.is_faint)]
        notes.append(
            f"The noise leaves too little of {named_terms(faint)} to extrapolate from. Use better qubits "
            "or a shallower circuit."
        )
    if curves.is_pathless.any():
        pathless = [paulis[row] for row in np.flatnonzero(curves.is_pathless)]
        notes.append(
            f"The surrogate finds no path for {named_terms(pathless)}, which will have the error bar of a "
            "value that was not measured. More terms may find one."
        )
    if pilot.checks and choice.checks > _FAR_CHECKS * pilot.checks.number:
        notes.append(
            f"The correction's error is extrapolated from {pilot.checks.number:,} checks. It may level off "
            "before it is as small as this plan needs."
        )
    if len(observables) > 1:
        notes.append(f"Observable {user_indices[costliest]} costs most.")
    if choice.instances == problem.fewest:
        notes.append("Fewer instances would not give a reliable error bar.")
    if not checks:
        notes.append("Without checks the error bar trusts the noise model, and so the gains.")
    plan = Plan(
        method=EXTRAPOLATE.name,
        precision=float(precisions.max()),
        instances=int(choice.instances),
        shots=choice.shots,
        seconds=choice.cost * shot_seconds,
        bases=tuple(map(short_basis_name, all_bases)),
        calibration=int(choice.randomizations),
        instance_variance=problem.variance.instances,
        shot_variance=problem.variance.shots,
        source="simulation" if pilot.is_simulated else "models",
        uncertainty=2 * (_SIMULATED_ERROR if pilot.is_simulated else _MODELLED_ERROR),
        ruling_terms=(),
        noise_shift=math.nan,
        bias_bound=0.0,
        notes=tuple(notes),
        checks=int(choice.checks),
        gains=gains.values,
        shares=gains.shares,
        extrapolation_stderr=float(lasting_stderrs.max()),
    )
    return plan, goals


def _coefficients(observables: Sequence[PauliSum], paulis: Sequence[Pauli]) -> sparse.csr_array:
    """Return the coefficients [observable, Pauli]."""
    column_of = {pauli: column for column, pauli in enumerate(paulis)}
    coefficients = sparse.lil_array((len(observables), len(paulis)))
    for row, observable in enumerate(observables):
        for pauli, coefficient in observable.varying.items():
            coefficients[row, column_of[pauli]] = coefficient
    return coefficients.tocsr()


def _largest_batch(pilot: GainPilot) -> Choice:
    checks = CHECKS_REACH * pilot.checks.number if pilot.checks else 0
    return Choice(_MANY_CIRCUITS, SHOTS_REACH * SHOTS, _MANY_CIRCUITS, math.inf, checks)


def _lasting_variances(outlook: Outlook) -> Floats:
    """Return the variance that each observable keeps with the most checks, whatever its instances."""
    fits = [problem.checks for problem in outlook.problems]
    return outlook.bias_variances + [fit.at(fit.most_checks, fit.most_shots) if fit else 0 for fit in fits]


def _settled_goals(
    forecast: GainForecast, outlook: Outlook, precisions: Floats, instance_cost: float
) -> list[Goal]:
    """Return the goals with the slopes that their cheapest batch has. The search starts at `outlook`."""
    goals = _goals(outlook, precisions)
    choice, _ = cheapest_for_all(goals, instance_cost)
    for _ in range(_MAX_STEPS):
        outlook, last_cost = forecast.outlook(choice), choice.cost
        # Where the bias has grown past the precision, an observable keeps the slopes that did reach it.
        is_reachable = _lasting_variances(outlook) < (1 + _MAX_LASTING_SHARE) / 2 * precisions**2
        new_goals = _goals(outlook, precisions)
        goals = [
            new if is_new else old for new, old, is_new in zip(new_goals, goals, is_reachable, strict=True)
        ]
        choice, _ = cheapest_for_all(goals, instance_cost)
        if abs(choice.cost / last_cost - 1) < _SETTLED_COST:
            break
    return goals


def _goals(outlook: Outlook, precisions: Floats) -> list[Goal]:
    """Return each observable's goal, which is for the error that its bias leaves to the measurement."""
    allowed = np.sqrt(np.maximum(precisions**2 - outlook.bias_variances, 0)).tolist()
    return [
        Goal(replace(problem, fewest_shots=problem.fewest_shots / precision), error)
        for problem, precision, error in zip(outlook.problems, precisions.tolist(), allowed, strict=True)
    ]


def _unreachable_note(precision: float, missed: Sequence[int], limit: float, *, is_from_bias: bool) -> str:
    """Say that the plan is for a larger error. `missed` has the indices of a list's observables."""
    whose = f" for observable {missed[0]}" if missed else ""
    if len(missed) > 1:
        whose += f" and at least {len(missed) - 1} more"
    if is_from_bias:
        cause = "Most of that is the extrapolation's, which falls with more terms or less noise."
    else:
        cause = "Most of that is the error of the checks' fit."
    return (
        f"±{precision:g} cannot be reached{whose}, as far as trials show, so this plan is for a larger "
        f"error. Even a vast batch would come only to about ±{limit:.2g}. {cause}"
    )
