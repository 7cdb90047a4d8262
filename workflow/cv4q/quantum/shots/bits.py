"""The three forms in which measured bits are held: booleans, packed bytes, and an engine's outcomes.

Bit 0 comes first among booleans, and is the lowest bit of its byte or integer. An *outcome* is the result of
one shot: an integer with a bit per qubit, or past 63 qubits a row of booleans.
"""

from typing import TYPE_CHECKING

import numpy as np

from cv4q.arrays import Booleans, Bytes, Integers, allocate_zeros

if TYPE_CHECKING:
    from qiskit.primitives import BitArray

MAX_SHOTS = 2**31
INTEGER_QUBITS = 63
# Integers [instance, shot], whose bit i is 1 where qubit i read −1; or booleans [instance, shot, qubit].
Outcomes = np.ndarray
# The shape that an array must have. An axis's name in place of a number stands for any size above 0.
Shape = tuple[int | str, ...]


def pack(bits: np.ndarray) -> Bytes:
    """Pack booleans [..., bit] into bytes [..., byte]."""
    return np.packbits(bits, axis=-1, bitorder="little")


def unpack(octets: Bytes, count: int) -> Booleans:
    """Unpack the first `count` bits of bytes [..., byte] into booleans [..., bit]."""
    return np.unpackbits(octets, axis=-1, count=count, bitorder="little").view(bool)


def from_bit_array(bit_array: "BitArray", where: str) -> Booleans:
    """Return a register's bits, [..., shot, bit]. Some samplers put other things in a `BitArray`'s place."""
    octets = getattr(bit_array, "array", None)
    is_packed = isinstance(octets, np.ndarray) and octets.dtype == np.uint8 and octets.ndim >= 2
    if not (is_packed and hasattr(bit_array, "num_bits")):
        raise ValueError(
            f"{where} holds no shots, but a {type(bit_array).__name__}, such as exact probabilities. cv4q "
            "needs the bits of each shot: use a sampler that takes shots, and give it their number."
        )
    return unpack(bit_array.array[..., ::-1], bit_array.num_bits)


def checked_bits(values: object, name: str, shape: Shape) -> Booleans:
    """Return a user's booleans, or zeros and ones, as a boolean array. Refuse other values or shapes."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length.") from None
    if not _has_shape(array, shape):
        raise ValueError(f"{name} has shape {array.shape}, not ({', '.join(map(str, shape))}).")
    if array.dtype != bool:
        wrong_indices = np.argwhere((array != 0) & (array != 1))
        if len(wrong_indices):
            index = wrong_indices[0]
            raise ValueError(f"{name}{index.tolist()} is {array[tuple(index)]}, not a boolean, 0 or 1.")
    return array.astype(bool, copy=False)


def _has_shape(array: np.ndarray, shape: Shape) -> bool:
    if array.ndim != len(shape):
        return False
    return all(
        size > 0 if isinstance(wanted, str) else size == wanted
        for size, wanted in zip(array.shape, shape, strict=True)
    )


def outcome_type(qubits: int) -> np.dtype:
    """Return one outcome's type: the smallest signed integer with a bit per qubit, or a row of booleans."""
    if qubits <= INTEGER_QUBITS:
        return np.min_scalar_type(-(1 << qubits))
    return np.dtype((bool, (qubits,)))


def check_size(instances: int, shots: int, qubits: int) -> None:
    """Refuse a run whose outcomes would take too much memory."""
    bytes_per_shot = outcome_type(qubits).itemsize
    limit = 8 * MAX_SHOTS // max(bytes_per_shot, 8)
    if instances * shots > limit:
        gibibytes = instances * shots * bytes_per_shot / 2**30
        raise ValueError(
            f"{instances:,} instances of {shots:,} shots would need {gibibytes:,.1f} "
            f"GiB for their outcomes; the limit is {limit:,} shots in one run."
        )


def empty_outcomes(instances: int, shots: int, qubits: int) -> Integers:
    """Allocate the array of outcomes that an engine fills."""
    check_size(instances, shots, qubits)
    return allocate_zeros(
        (instances, shots), outcome_type(qubits), f"{instances:,} instances of {shots:,} shots"
    )


def as_outcomes(words: Integers, qubits: int) -> Outcomes:
    """Convert bits packed in int64 [shot, word] to integer outcomes [shot], or to booleans [shot, qubit]."""
    if qubits <= INTEGER_QUBITS:
        return words[:, 0]
    return unpack(words.view(np.uint8), qubits)
