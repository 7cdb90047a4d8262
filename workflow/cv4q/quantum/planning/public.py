"""`cv4q.plan`, which checks the user's arguments and hands them to the `Planner`."""

from dataclasses import replace

import numpy as np

from cv4q.arrays import Seed, drawn_seed, real_number, whole_number
from cv4q.public import inner
from cv4q.quantum.circuits.mix_ups import check_observables
from cv4q.quantum.noise.readout import ReadoutErrors, ReadoutLike
from cv4q.quantum.paulis.observables import ObservablesLike, pauli_sums
from cv4q.quantum.pec import PEC
from cv4q.quantum.planning.plan import Plan
from cv4q.quantum.planning.planner import Planner
from cv4q.quantum.shot_time import INSTANCE_COST, shot_time
from cv4q.statistics.diagnostics import warn
from cv4q.statistics.methods import METHODS


def plan(
    pec: PEC,
    observable: ObservablesLike,
    precision: float = 0.01,
    instance_cost: float = INSTANCE_COST,
    shot_seconds: float | None = None,
    method: str = "surrogate",
    terms: int = 256,
    *,
    readout: ReadoutLike | None = None,
    seed: Seed = 0,
    checks: bool = True,
) -> Plan:
    """Find the instances, the shots and the device time that bring an observable to a standard error.

    It makes a pilot run of some seconds: a simulation, or for a circuit too wide for that, the surrogate's
    models.

    Args:
        observable: One observable, or a list that one batch is to measure. The plan is then enough for each.
        instance_cost: What one more instance costs beyond its shots, in shots. The default is our own
            upper estimate for IBM's devices, from the timings in one public notebook.
        shot_seconds: The whole time of one shot. If it is not given and the noise is `Noise.from_backend`,
            it is that backend's `rep_delay` plus the circuit's length; otherwise IBM's rule of thumb.
        method: The name of a method of `PEC.estimate`; `terms` is the surrogate's budget.
        readout: The device's readout errors, as for `PEC.simulate`. With them the plan has a calibration.
        checks: Whether to plan checks too, for a precision that includes their correction's error on a device
            that has left its model by a typical amount. False is for a batch with checks=0.
    """
    if not isinstance(pec, PEC):
        raise ValueError(f"pec must be a cv4q.PEC, not {type(pec).__name__}.")
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. A plan takes {', '.join(METHODS)}.")
    if not isinstance(checks, bool | np.bool):
        raise ValueError(
            f"checks must be True or False, since the plan finds their number, not {checks!r:.80}."
        )
    precision = real_number(precision, "precision")
    instance_cost = real_number(instance_cost, "instance_cost", 0)
    noisy_circuit = inner(pec)
    shot = shot_time(noisy_circuit, shot_seconds)
    readout_errors = None if readout is None else ReadoutErrors.checked(readout, noisy_circuit.circuit.qubits)
    stream = drawn_seed(seed)
    sums, _ = pauli_sums(observable, noisy_circuit.circuit.qubits)
    check_observables(noisy_circuit.circuit, sums)
    warn(noisy_circuit.circuit_diagnostics(sums), stacklevel=2)
    planner = Planner(
        noisy_circuit, sums, whole_number(terms, "terms", 1), readout_errors, stream, checks=bool(checks)
    )
    result = planner.plan(method, precision, instance_cost, shot.seconds)
    return replace(result, notes=(*result.notes, shot.note)) if shot.note else result
