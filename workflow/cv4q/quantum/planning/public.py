"""`cv4q.plan`."""

import numpy as np

from cv4q.arrays import Seed, real_array, whole_number
from cv4q.public import inner
from cv4q.quantum.estimation import METHODS
from cv4q.quantum.noise.readout import ReadoutErrors, ReadoutLike
from cv4q.quantum.paulis.observables import ObservableLike, pauli_sum
from cv4q.quantum.pec import PEC
from cv4q.quantum.planning.planner import Plan, Planner


def plan(
    pec: PEC,
    observable: ObservableLike,
    precision: float = 0.01,
    instance_cost: float = 14,
    shot_seconds: float = 250e-6,
    method: str = "surrogate",
    terms: int = 256,
    *,
    readout: ReadoutLike | None = None,
    seed: Seed = 0,
) -> Plan:
    """The instances, the shots and the device time that bring one observable to a standard error.

    It makes a pilot run of some seconds: a simulation, or for a circuit too wide for that, the surrogate's
    models. The default costs are those that IBM states for its devices.

    Args:
        instance_cost: What one more instance costs beyond its shots, in shots.
        shot_seconds: The time of one shot.
        method: The name of a method of `PEC.estimate`; `terms` is the surrogate's budget.
        readout: The device's readout errors, as for `PEC.simulate`. With them the plan has a calibration.
    """
    if not isinstance(pec, PEC):
        raise ValueError(f"pec must be a cv4q.PEC, not {type(pec).__name__}.")
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. A plan takes {', '.join(METHODS)}.")
    numbers = {"precision": precision, "instance_cost": instance_cost, "shot_seconds": shot_seconds}
    for name, number in numbers.items():
        numbers[name], least = float(real_array(number, name, ())), 0 if name == "instance_cost" else 1e-30
        if not least <= numbers[name] <= 1e30:
            raise ValueError(f"{name} must be from {least:g} to 1e30, not {number}.")
    core = inner(pec)
    errors = None if readout is None else ReadoutErrors.checked(readout, core.circuit.qubits)
    stream, checked = (
        int(np.random.default_rng(seed).integers(2**63)),
        pauli_sum(observable, core.circuit.qubits),
    )
    return Planner(core, checked, whole_number(terms, "terms", 1), errors, stream).plan(method, **numbers)
