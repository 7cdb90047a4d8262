"""The job that plans one observable at every n_trot and for every method, before any shots are taken."""

import math
from typing import NamedTuple

import numpy as np

from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.planning.planner import Planner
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


def run(job: Job[Forecasting]) -> None:
    settings = job.settings
    forecasts = []
    for n_trot in settings.depths:
        forecasts += _forecasts(settings, n_trot)
        log.info("Planned n_trot = %d.", n_trot)
    shape = len(settings.depths), len(settings.methods)
    variables = {
        name: ("n_trot method", column.reshape(shape)) for name, column in stacked(forecasts).items()
    }
    labels = {
        "n_trot": ("n_trot", np.array(settings.depths)),
        "method": ("method", np.array(settings.methods)),
    }
    job.write("plans", labels | variables)


def _forecasts(settings: Forecasting, n_trot: int) -> list[_Forecast]:
    """Plan each method. What cannot be planned gets the reason as its note, so that the rest still shows."""
    noisy_circuit = settings.noisy_circuit(n_trot)
    observable = Task(noisy_circuit, settings.terms, settings.bases).observable
    readout = None
    if settings.readout:
        readout = ReadoutErrors.checked(settings.readout, noisy_circuit.circuit.qubits)
    if not isinstance(observable, PauliSum):
        return [_Forecast(note="The observable has too many terms to plan.") for _ in settings.methods]
    seed = settings.stream("plan", n_trot)
    try:
        planner = Planner(
            noisy_circuit, [observable], settings.surrogate_terms, readout, seed, checks=settings.has_checks
        )
    except ValueError as error:
        return [_Forecast(note=str(error)) for _ in settings.methods]
    return [_forecast(settings, planner, method) for method in settings.methods]


def _forecast(settings: Forecasting, planner: Planner, method: str) -> _Forecast:
    try:
        plan = planner.plan(method, settings.precision, settings.instance_cost, settings.shot_seconds)
    except ValueError as error:
        return _Forecast(note=str(error))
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
    )
