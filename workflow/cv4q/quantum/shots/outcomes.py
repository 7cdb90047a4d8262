"""The array that an engine fills: an integer for each shot, or past 63 qubits a boolean for each qubit."""

import numpy as np

from cv4q.arrays import Integers, allocated

MAX_SHOTS = 2**31
INTEGER_QUBITS = 63
# Integers [instance, shot], whose bit i is 1 where qubit i read −1; or booleans [instance, shot, qubit].
Outcomes = np.ndarray


def outcome_type(qubits: int) -> np.dtype:
    """One shot's type: the smallest signed integer with a bit per qubit, or a row of booleans."""
    return np.min_scalar_type(-(1 << qubits)) if qubits <= INTEGER_QUBITS else np.dtype((bool, (qubits,)))


def check_size(instances: int, shots: int, qubits: int) -> None:
    each = outcome_type(qubits).itemsize
    if instances * shots > (most := 8 * MAX_SHOTS // max(each, 8)):
        raise ValueError(
            f"{instances:,} instances of {shots:,} shots would need {instances * shots * each / 2**30:,.1f} "
            f"GiB for their outcomes; the limit is {most:,} shots in one run."
        )


def empty_outcomes(instances: int, shots: int, qubits: int) -> Integers:
    check_size(instances, shots, qubits)
    return allocated((instances, shots), outcome_type(qubits), f"{instances:,} instances of {shots:,} shots")


def as_outcomes(words: Integers, qubits: int) -> Integers:
    """Bits in int64 [shot, word] → outcome[shot], or bit[shot, qubit]."""
    if qubits <= INTEGER_QUBITS:
        return words[:, 0]
    return np.unpackbits(words.view(np.uint8), axis=1, count=qubits, bitorder="little").view(bool)
