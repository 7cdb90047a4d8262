"""Finds how many jobs a PEC batch needs, to stay within the limits of one job.

The limits are those of https://quantum.cloud.ibm.com/docs/guides/job-limits, and so are the numbers of
control instructions for each gate. A *run* is one circuit with its shots. A *dressing* is the single-qubit
gate that each qubit gets before each layer, which takes up the twirls.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.circuits.layered import Gate, LayeredCircuit
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.shot_time import shot_time
from cv4q.store.device_time import JOB_SECONDS, run_seconds

JOB_SHOTS = 10_000_000
JOB_INSTRUCTIONS = 26_800_000  # on each qubit
MAX_ANGLES = 2**28  # in a sampler's job. This limit is ours, for the sake of memory.
# The rest of a job's time is left for its start, about 2 s for each part that the service cuts it into, and
# for the error of our estimate.
_PLANNED_SECONDS = 0.9 * JOB_SECONDS

# The control instructions that each step takes on a qubit
_DRESSING = 7  # three RZ and two SX
_TWO_QUBIT_GATE = 5
_SINGLE_QUBIT_GATE = 2
_DELAY = 1
_EACH_CIRCUIT = 50 + 17 + 10  # initialisation, reset and measurement


class JobLimits(NamedTuple):
    """The figures by which a batch's rounds are split into jobs."""

    shots: int  # the most in one job
    shot_seconds: float


class StatedLimits(NamedTuple):
    """The most that a vendor takes in one job, as far as the user has said."""

    shots: int | None = None  # of all circuits together; by default IBM's limit
    circuits: int | None = None

    def most_shots_of_a_run(self, bases: float) -> float:
        """Return the most at which a job holds an instance and a check in each basis, and a calibration."""
        return (self.shots or JOB_SHOTS) / (2 * bases + 1)


def instructions(circuit: LayeredCircuit) -> int:
    """Return an upper bound on the control instructions of any qubit in one twirled instance."""
    # The gates of a qubit that waits may stay as they are, and each delay may need a dressing before it.
    delays = Counter(gate.qubits for gate in circuit.delays())
    single_gates = Counter(step.qubits for step in circuit.steps if isinstance(step, Gate) and not step.unit)
    waiting_costs = [
        count * (_DELAY + _DRESSING) + single_gates[qubits] * _SINGLE_QUBIT_GATE
        for qubits, count in delays.items()
    ]
    layers_cost = len(circuit.layer_types) * (_DRESSING + _TWO_QUBIT_GATE)
    return _EACH_CIRCUIT + _DRESSING + layers_cost + max(waiting_costs, default=0)


def angles_of_a_run(circuit: LayeredCircuit, measured: int) -> int:
    """Return about how many parameters a sampler's template has, if so many qubits are measured."""
    dressings = len(circuit.layer_types) * len(circuit.used) + max(len(circuit.used), measured)
    return 3 * dressings


def job_load(
    circuit: LayeredCircuit, measured: int, shots: int, shot_seconds: float, stated: StatedLimits
) -> Floats:
    """Return the share of each limit of a sampler's job that one run takes, [limit]."""
    shares = [
        shots / (stated.shots or JOB_SHOTS),
        1 / (stated.circuits or np.inf),
        instructions(circuit) / JOB_INSTRUCTIONS,
        run_seconds(shots, shot_seconds) / _PLANNED_SECONDS,
        angles_of_a_run(circuit, measured) / MAX_ANGLES,
    ]
    return np.array(shares)


def most_runs_in_a_job(circuit: LayeredCircuit, shots: int, shot_seconds: float, stated: StatedLimits) -> int:
    """Return how many runs of this circuit a sampler's job holds, if they measure all qubits."""
    rounding = 1e-9
    return int(1 / job_load(circuit, circuit.qubits, shots, shot_seconds, stated).max() + rounding)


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
    """Return the fewest jobs that fit, if each has an equal share of the instances, checks and calibration.

    `shot_seconds` is as the user gave it, or None for the default of `cv4q.plan`.
    """
    shot_seconds = shot_time(noisy_circuit, shot_seconds).seconds
    if checks:
        fewest_runs, need = 2 * bases, f"A job must hold one instance and one check in {bases} bases"
    else:
        fewest_runs, need = bases, f"A job must hold one instance in {bases} bases"
    if calibration:
        fewest_runs += 1
        need += " and one calibration circuit"

    most_runs = min(job_shots // shots, JOB_INSTRUCTIONS // instructions(noisy_circuit.circuit))
    if most_runs < fewest_runs:
        raise ValueError(
            f"{need}, but at {shots:,} shots each it holds {most_runs} circuits. Its limits are "
            f"{job_shots:,} shots and {JOB_INSTRUCTIONS:,} instructions on a qubit."
        )
    seconds_per_run = run_seconds(shots, shot_seconds)
    most_runs = min(most_runs, int(_PLANNED_SECONDS / seconds_per_run))
    if most_runs < fewest_runs:
        raise ValueError(
            f"{need}, but at {shots:,} shots each and shot_seconds = {shot_seconds:.3g} that takes "
            f"{fewest_runs * seconds_per_run / 3600:.3g} hours. IBM cancels a job after three hours, so one "
            f"may be planned for {_PLANNED_SECONDS / 3600:g}. Use fewer shots, and more instances."
        )

    def runs_of_largest_job(jobs: int) -> int:
        per_basis = _divide_up(instances, jobs) + _divide_up(checks, jobs)
        return per_basis * bases + _divide_up(calibration, jobs)

    jobs = _divide_up((instances + checks) * bases + calibration, most_runs)
    while runs_of_largest_job(jobs) > most_runs:
        jobs += 1
    return jobs


def _divide_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)
