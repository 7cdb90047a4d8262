"""The job that plans one observable at every n_trot and for every method, before any shots are taken.

An experiment with noise gains has the one method `extrapolate`.
"""

import math
from typing import NamedTuple

import numpy as np

from cv4q.quantum.extrapolation.gains import Gains
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.planning.plan import Plan
from cv4q.quantum.planning.planner import Planner
from cv4q.statistics.methods import EXTRAPOLATE
from cv4q.study.analysis import Task
from cv4q.study.jobs.job import Job, log, stacked
from cv4q.study.settings import Forecasting


class _Forecast(NamedTuple):
    """The file's variables for one n_trot and method: the fields of a `Plan`, or NaN if there is none."""

    instances: float = math.nan
    shots: float = math.nan
    calibration: float = math.nan
    seconds: float = math.nan
    uncertainty: float = math.nan
    noise_shift: float = math.nan
    source: str = ""
    ruling_terms: str = ""
    note: str = ""
    checks: float = math.nan
    precision: float = math.nan
    extrapolation_stderr: float = math.nan  # only a file with gains has it


def run(job: Job[Forecasting]) -> None:
    settings = job.settings
    methods = [EXTRAPOLATE.name] if settings.gains else settings.methods
    forecasts = []
    for n_trot in settings.depths:
        forecasts += _forecasts(settings, n_trot, methods)
        log.info("Planned n_trot = %d.", n_trot)
    shape = len(settings.depths), len(methods)
    variables = {
        name: ("n_trot method", column.reshape(shape)) for name, column in stacked(forecasts).items()
    }
    if not settings.gains:
        del variables["extrapolation_stderr"]
    labels = {
        "n_trot": ("n_trot", np.array(settings.depths)),
        "method": ("method", np.array(methods)),
    }
    job.write("plans", labels | variables)


def _forecasts(settings: Forecasting, n_trot: int, methods: list[str]) -> list[_Forecast]:
    """Plan each method. What cannot be planned gets the reason as its note, so that the rest still shows."""
    noisy_circuit = settings.noisy_circuit(n_trot)
    observable = Task(noisy_circuit, settings.terms, settings.bases).observable
    readout = None
    if settings.readout:
        readout = ReadoutErrors.checked(settings.readout, noisy_circuit.circuit.qubits)
    if not isinstance(observable, PauliSum):
        return [_Forecast(note="The observable has too many terms to plan.") for _ in methods]
    seed, gains = settings.stream("plan", n_trot), settings.gains_at(n_trot)
    if gains:
        return [_gains_forecast(settings, noisy_circuit, observable, gains, readout, seed)]
    try:
        planner = Planner(
            noisy_circuit, [observable], settings.surrogate_terms, readout, seed, checks=settings.has_checks
        )
    except ValueError as error:
        return [_Forecast(note=str(error)) for _ in methods]
    return [_forecast(settings, planner, method) for method in methods]


def _forecast(settings: Forecasting, planner: Planner, method: str) -> _Forecast:
    try:
        plan = planner.plan(method, settings.precision, settings.instance_cost, settings.shot_seconds)
    except ValueError as error:
        return _Forecast(note=str(error))
    return _as_forecast(plan)


def _gains_forecast(
    settings: Forecasting,
    noisy_circuit: NoisyCircuit,
    observable: PauliSum,
    gains: Gains,
    readout: ReadoutErrors | None,
    seed: int,
) -> _Forecast:
    from cv4q.quantum.planning.gain_planner import plan_gains  # a job without gains is spared its imports

    try:
        plan, _ = plan_gains(
            noisy_circuit,
            [observable],
            gains,
            settings.precision,
            instance_cost=settings.instance_cost,
            shot_seconds=settings.shot_seconds,
            terms=settings.extrapolation_terms,
            readout=readout,
            checks=settings.has_checks,
            seed=seed,
        )
    except ValueError as error:
        return _Forecast(note=str(error))
    return _as_forecast(plan)


def _as_forecast(plan: Plan) -> _Forecast:
    return _Forecast(
        instances=float(plan.instances),
        shots=float(plan.shots),
        calibration=float(plan.calibration),
        seconds=plan.seconds,
        uncertainty=plan.uncertainty,
        noise_shift=plan.noise_shift,
        source=plan.source,
        ruling_terms=", ".join(f"{pauli} {share:.0%}" for pauli, share in plan.ruling_terms),
        note=" ".join(plan.notes),
        checks=float(plan.checks),
        precision=plan.precision,
        extrapolation_stderr=plan.extrapolation_stderr,
    )
