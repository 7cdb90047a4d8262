"""Measured bits as booleans and as bytes. Bit 0 comes first, and is the lowest in its byte."""

from typing import TYPE_CHECKING

import numpy as np

from cv4q.arrays import Booleans, Bytes

if TYPE_CHECKING:
    from qiskit.primitives import BitArray

Shape = tuple[int | str, ...]  # a name stands for any size above 0


def pack(bits: np.ndarray) -> Bytes:
    """[..., bit] → [..., byte]."""
    return np.packbits(bits, axis=-1, bitorder="little")


def unpack(octets: Bytes, count: int) -> Booleans:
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
    """A user's booleans, or zeros and ones."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length.") from None
    sizes = zip(array.shape, shape, strict=False)
    if array.ndim != len(shape) or not all(a == b or (a and isinstance(b, str)) for a, b in sizes):
        raise ValueError(f"{name} has shape {array.shape}, not ({', '.join(map(str, shape))}).")
    if array.dtype != bool:
        for index in np.argwhere((array != 0) & (array != 1))[:1]:
            raise ValueError(f"{name}{index.tolist()} is {array[tuple(index)]}, not a boolean, 0 or 1.")
    return array.astype(bool, copy=False)
