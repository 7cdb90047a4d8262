"""Plans one observable at every n_trot and for every method, with no shots of the study's own."""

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
    """The file's variables for one n_trot and method. They are those of a `Plan`."""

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
    settings, forecasts = job.settings, []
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
    """What cannot be planned gets the reason, so that the other depths still show."""
    noisy_circuit = settings.noisy_circuit(n_trot)
    observable = Task(noisy_circuit, settings.terms, settings.bases).observable
    readout = (
        ReadoutErrors.checked(settings.readout, noisy_circuit.circuit.qubits) if settings.readout else None
    )
    planner, forecasts = None, []
    for method in settings.methods:
        try:
            if not isinstance(observable, PauliSum):
                raise ValueError("The observable has too many terms to plan.")
            seed = settings.stream("plan", n_trot)
            planner = planner or Planner(
                noisy_circuit,
                [observable],
                settings.surrogate_terms,
                readout,
                seed,
                checks=settings.has_checks,
            )
            plan = planner.plan(method, settings.precision, settings.instance_cost, settings.shot_seconds)
        except ValueError as error:
            forecasts.append(_Forecast(note=str(error)))
            continue
        forecasts.append(
            _Forecast(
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
        )
    return forecasts
