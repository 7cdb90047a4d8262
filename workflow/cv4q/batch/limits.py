"""How many jobs a batch needs.

The limits are those of https://quantum.cloud.ibm.com/docs/guides/job-limits, and so are the numbers of
control instructions for each gate.
"""

from collections import Counter

from cv4q.quantum.circuits.layered import Gate, LayeredCircuit
from cv4q.quantum.core import Core

JOB_SHOTS = 10_000_000
JOB_SECONDS = 3 * 3600
JOB_INSTRUCTIONS = 26_800_000  # on each qubit

_DRESSING, _PAIR, _SINGLE, _DELAY = 7, 5, 2, 1  # a dressing is three RZ and two SX
_EACH_CIRCUIT = 50 + 17 + 10  # initialisation, reset and measurement


def instructions(circuit: LayeredCircuit) -> int:
    """At least as many as any qubit has in one twirled instance."""
    # The gates of a qubit that waits may stay as they are, and each delay may need a dressing before it.
    delays = Counter(gate.qubits for gate in circuit.delays())
    singles = Counter(step.qubits for step in circuit.steps if isinstance(step, Gate) and not step.unit)
    extra = (count * (_DELAY + _DRESSING) + singles[qubits] * _SINGLE for qubits, count in delays.items())
    layers = len(circuit.layer_types)
    return _EACH_CIRCUIT + _DRESSING + layers * (_DRESSING + _PAIR) + max(extra, default=0)


def job_count(
    core: Core,
    instances: int,
    bases: int,
    calibration: int,
    shots: int,
    job_shots: int,
    shot_seconds: float | None = None,
) -> int:
    """The fewest jobs that fit, if each has an equal share of the instances and of the calibration."""
    if shot_seconds:
        job_shots = min(job_shots, int(JOB_SECONDS / shot_seconds))
    most = min(job_shots // shots, JOB_INSTRUCTIONS // instructions(core.circuit))
    for jobs in range(-(-(instances * bases + calibration) // max(most, 1)), max(instances, calibration) + 1):
        if -(-instances // jobs) * bases + -(-calibration // jobs) <= most:
            return jobs
    raise ValueError(
        f"A job must hold one instance in {bases} bases{' and one calibration circuit' * bool(calibration)}, "
        f"but at {shots:,} shots each it holds {most} circuits. Its limits are {job_shots:,} shots and "
        f"{JOB_INSTRUCTIONS:,} instructions on a qubit."
    )
