"""`cv4q.plan`, which checks the user's arguments and hands them to the planner of PEC or of gains."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Seed, drawn_seed, real_number, whole_number
from cv4q.public import inner
from cv4q.quantum.circuits.mix_ups import check_observables
from cv4q.quantum.extrapolation.gains import Gains
from cv4q.quantum.noise.readout import ReadoutErrors, ReadoutLike
from cv4q.quantum.noisy_circuit import PEC_TERMS
from cv4q.quantum.paulis.observables import ObservablesLike, pauli_sums
from cv4q.quantum.pec import PEC
from cv4q.quantum.planning.plan import Plan
from cv4q.quantum.planning.planner import Planner
from cv4q.quantum.shot_time import INSTANCE_COST, shot_time
from cv4q.statistics.diagnostics import warn
from cv4q.statistics.methods import EXTRAPOLATE, METHODS, SURROGATE


def plan(
    pec: PEC,
    observable: ObservablesLike,
    precision: float = 0.01,
    instance_cost: float = INSTANCE_COST,
    shot_seconds: float | None = None,
    method: str | None = None,
    terms: int | None = None,
    *,
    readout: ReadoutLike | None = None,
    seed: Seed = 0,
    checks: bool = True,
    gains: ArrayLike | None = None,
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
        method: The name of a method of `PEC.estimate`. Default: "surrogate". With gains the only one is
            "extrapolate".
        terms: The surrogate's budget. Default: as for `Batch.estimate`.
        readout: The device's readout errors, as for `PEC.simulate`. With them the plan has a calibration.
        checks: Whether to plan checks too, for a precision that includes their correction's error on a device
            that has left its model by a typical amount. False is for a batch with checks=0.
        gains: Those of a `Batch` that amplifies the noise, such as (1, 2). The precision then includes the
            extrapolation's bias. If that puts it out of reach, the plan is for a larger error, and says so.
    """
    if not isinstance(pec, PEC):
        raise ValueError(f"pec must be a cv4q.PEC, not {type(pec).__name__}.")
    checked_gains = None if gains is None else Gains.checked(gains)
    method = _checked_method(method, checked_gains)
    terms = None if terms is None else whole_number(terms, "terms", 1)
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
    if checked_gains:
        from cv4q.quantum.planning.gain_planner import plan_gains

        result, _ = plan_gains(
            noisy_circuit,
            sums,
            checked_gains,
            precision,
            instance_cost=instance_cost,
            shot_seconds=shot.seconds,
            terms=terms,
            readout=readout_errors,
            checks=bool(checks),
            seed=stream,
        )
    else:
        planner = Planner(
            noisy_circuit, sums, terms or PEC_TERMS, readout_errors, stream, checks=bool(checks)
        )
        result = planner.plan(method, precision, instance_cost, shot.seconds)
    return replace(result, notes=(*result.notes, shot.note)) if shot.note else result


def _checked_method(method: object, gains: Gains | None) -> str:
    """Return the name of the method, which must suit the gains or their absence."""
    asks_to_extrapolate = isinstance(method, str) and method == EXTRAPOLATE.name
    if gains:
        if method is not None and not asks_to_extrapolate:
            raise ValueError(
                f"With the gains {gains} the only method is {EXTRAPOLATE.name!r}, not {method!r:.60}. "
                "For PEC, plan without gains."
            )
        return EXTRAPOLATE.name
    if asks_to_extrapolate:
        raise ValueError(f"The method {EXTRAPOLATE.name!r} needs gains, such as gains=(1, 2).")
    if method is None:
        return SURROGATE.name
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. A plan takes {', '.join(METHODS)}.")
    return method
