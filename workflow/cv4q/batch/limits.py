"""How many jobs a batch needs.

The limits are those of https://quantum.cloud.ibm.com/docs/guides/job-limits, and so are the numbers of
control instructions for each gate. A job is cancelled after three hours, by
https://quantum.cloud.ibm.com/docs/guides/max-execution-time.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.circuits.layered import Gate, LayeredCircuit
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.shot_time import INSTANCE_COST, SHOT_SECONDS, shot_time

JOB_SHOTS = 10_000_000
JOB_SECONDS = 3 * 3600
JOB_START_SECONDS = 2.0  # what IBM's guide estimate-job-run-time adds to each job
JOB_INSTRUCTIONS = 26_800_000  # on each qubit
MAX_ANGLES = 2**28  # of a sampler's job. This limit is ours, for their memory.
# The rest of a job's time is left for its start, about 2 s for each part that the service cuts it into, and
# for the error of our estimate.
_PLANNED_SECONDS = 0.9 * JOB_SECONDS

_DRESSING, _PAIR, _SINGLE, _DELAY = 7, 5, 2, 1  # a dressing is three RZ and two SX
_EACH_CIRCUIT = 50 + 17 + 10  # initialisation, reset and measurement


class JobLimits(NamedTuple):
    """By which a batch's rounds are split into jobs."""

    shots: int  # of one job
    shot_seconds: float


def instructions(circuit: LayeredCircuit) -> int:
    """At least as many as any qubit has in one twirled instance."""
    # The gates of a qubit that waits may stay as they are, and each delay may need a dressing before it.
    delays = Counter(gate.qubits for gate in circuit.delays())
    singles = Counter(step.qubits for step in circuit.steps if isinstance(step, Gate) and not step.unit)
    extra = (count * (_DELAY + _DRESSING) + singles[qubits] * _SINGLE for qubits, count in delays.items())
    layers = len(circuit.layer_types)
    return _EACH_CIRCUIT + _DRESSING + layers * (_DRESSING + _PAIR) + max(extra, default=0)


def angles_of_a_run(circuit: LayeredCircuit, measured: int) -> int:
    """About as many as a sampler's template has parameters, if so many qubits are measured."""
    return 3 * (len(circuit.layer_types) * len(circuit.used) + max(len(circuit.used), measured))


def instance_cost(shot_seconds: float) -> float:
    """Return what one more circuit costs, in shots. Loading it is no quicker where the shots are quick."""
    return INSTANCE_COST * max(1.0, SHOT_SECONDS / shot_seconds)


def run_seconds(shots: int, shot_seconds: float) -> float:
    """Return the device time of one circuit with all its shots."""
    return (instance_cost(shot_seconds) + shots) * shot_seconds


def check_affordable(seconds: float, max_seconds: float, qualifier: str = "") -> None:
    """Refuse a call of the Estimator that would take too long. `qualifier` says how its time was found."""
    if seconds > max_seconds:
        raise ValueError(
            f"These PUBs would take about {float(f'{seconds:.3g}'):,g} s on the device{qualifier}, and "
            f"max_seconds is {max_seconds:g}, so they were not submitted. Ask for a coarser precision, or "
            "raise max_seconds."
        )


def job_load(circuit: LayeredCircuit, measured: int, runs: float, shots: int, shot_seconds: float) -> Floats:
    """The share that so many runs take of each limit of a sampler's job."""
    each = shots, instructions(circuit), run_seconds(shots, shot_seconds), angles_of_a_run(circuit, measured)
    return runs * np.divide(each, (JOB_SHOTS, JOB_INSTRUCTIONS, _PLANNED_SECONDS, MAX_ANGLES))


def job_count(
    noisy_circuit: NoisyCircuit,
    instances: int,
    bases: int,
    calibration: int,
    shots: int,
    job_shots: int,
    shot_seconds: float | None = None,
    checks: int = 0,
) -> int:
    """The fewest jobs that fit, if each has an equal share of the instances, checks and calibration.

    `shot_seconds` is as the user gave it, or None for the default of `cv4q.plan`.
    """
    each = shot_time(noisy_circuit, shot_seconds).seconds
    least, seconds = bases * (1 + bool(checks)) + bool(calibration), run_seconds(shots, each)
    needs = f"A job must hold one instance{' and one check' * bool(checks)} in {bases} bases"
    needs += " and one calibration circuit" * bool(calibration)
    most = min(job_shots // shots, JOB_INSTRUCTIONS // instructions(noisy_circuit.circuit))
    if most < least:
        raise ValueError(
            f"{needs}, but at {shots:,} shots each it holds {most} circuits. Its limits are {job_shots:,} "
            f"shots and {JOB_INSTRUCTIONS:,} instructions on a qubit."
        )
    if (most := min(most, int(_PLANNED_SECONDS / seconds))) < least:
        raise ValueError(
            f"{needs}, but at {shots:,} shots each and shot_seconds = {each:.3g} that takes "
            f"{least * seconds / 3600:.3g} hours. IBM cancels a job after three hours, so one may be planned "
            f"for {_PLANNED_SECONDS / 3600:g}. Use fewer shots, and more instances."
        )
    jobs = -(-((instances + checks) * bases + calibration) // most)
    while (-(-instances // jobs) + -(-checks // jobs)) * bases + -(-calibration // jobs) > most:
        jobs += 1
    return jobs
