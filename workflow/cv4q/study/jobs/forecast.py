"""Plans one observable at every n_trot and for every method, with no shots of the study's own."""

import math
from typing import Any

import numpy as np

from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.planning.planner import Planner
from cv4q.study.analysis import Task
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Forecasting

_NUMBERS = ("instances", "shots", "calibration", "seconds", "uncertainty", "noise_shift")


def run(job: Job[Forecasting]) -> None:
    settings, rows = job.settings, []
    for n_trot in settings.depths:
        rows.append(_plans(settings, n_trot))
        log.info("Planned n_trot = %d.", n_trot)
    columns = {name: np.array([[plan[name] for plan in row] for row in rows]) for name in rows[0][0]}
    variables = {name: ("n_trot method", values) for name, values in columns.items()}
    labels = {
        "n_trot": ("n_trot", np.array(settings.depths)),
        "method": ("method", np.array(settings.methods)),
    }
    job.write("plans", labels | variables)


def _plans(settings: Forecasting, n_trot: int) -> list[dict[str, Any]]:
    """What cannot be planned gets the reason, so that the other depths still show."""
    core = settings.core(n_trot)
    observable = Task(core, settings.terms, settings.bases).observable
    readout = ReadoutErrors.checked(settings.readout, core.circuit.qubits) if settings.readout else None
    planner, plans = None, []
    for method in settings.methods:
        try:
            if not isinstance(observable, PauliSum):
                raise ValueError("The observable has too many terms to plan.")
            seed = settings.stream("plan", n_trot)
            planner = planner or Planner(core, observable, settings.surrogate_terms, readout, seed)
            plan = planner.plan(method, settings.precision, settings.instance_cost, settings.shot_seconds)
        except ValueError as error:
            plans.append(
                dict.fromkeys(_NUMBERS, math.nan) | {"source": "", "ruling_terms": "", "note": str(error)}
            )
            continue
        ruling = ", ".join(f"{pauli} {share:.0%}" for pauli, share in plan.ruling_terms)
        words = {"source": plan.source, "ruling_terms": ruling, "note": " ".join(plan.notes)}
        plans.append({name: float(getattr(plan, name)) for name in _NUMBERS} | words)
    return plans
