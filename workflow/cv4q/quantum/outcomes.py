"""The array that an engine fills."""

import numpy as np

from cv4q.statistics.validation import Integers

MAX_SHOTS = 2**31


def outcome_type(qubits: int) -> np.dtype:
    """The smallest signed type with a bit per qubit."""
    return np.min_scalar_type(-(1 << min(qubits, 63)))


def check_size(instances: int, shots: int, qubits: int) -> None:
    if qubits > 63:
        raise ValueError(f"An outcome is an integer of 63 bits; this circuit has {qubits} qubits.")
    if instances * shots > MAX_SHOTS:
        size = instances * shots * outcome_type(qubits).itemsize / 2**30
        raise ValueError(
            f"{instances:,} instances of {shots:,} shots would need {size:,.1f} GiB for their outcomes; "
            f"the limit is {MAX_SHOTS:,} shots in one run."
        )


def empty_outcomes(instances: int, shots: int, qubits: int) -> Integers:
    check_size(instances, shots, qubits)
    return np.empty((instances, shots), dtype=outcome_type(qubits))
