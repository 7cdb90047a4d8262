"""The shots of all instances in one basis, arranged so that any Pauli's mean costs a few passes over bits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cv4q.arrays import Floats, Integers, row_blocks
from cv4q.quantum.paulis.labels import Pauli

# Some instances' bits [instance, row, qubit]; and for one instance's counts, each row's weight.
Block = tuple[np.ndarray, Floats | None]


@dataclass(frozen=True)
class Shots:
    """Each instance has whole words of each plane, with a bit per shot and zeros after the last."""

    planes: np.ndarray  # [qubit, word]
    starts: Integers  # [instance] its first word
    totals: Floats  # [instance] its number of shots
    weights: Floats | None  # [bit of a plane] if a bit stands for other than one shot
    is_selected: bool = False  # whether `totals` counts what post-selection kept

    def mean(self, pauli: Pauli) -> Floats:
        """The mean of the product of these qubits' results, [instance]. The letters play no part.

        An instance that kept no shot has the mean 1.
        """
        odd = np.bitwise_xor.reduce(self.planes[[qubit for qubit, _ in pauli]], axis=0)
        if self.weights is None:
            count = np.add.reduceat(np.bitwise_count(odd), self.starts, dtype=np.int64)
        else:
            bits = np.unpackbits(odd.view(np.uint8))
            count = np.add.reduceat(bits * self.weights, 8 * odd.itemsize * self.starts)
        return 1 - 2 * count / np.where(self.totals, self.totals, 1)


def from_outcomes(outcomes: np.ndarray, qubits: int) -> Shots:
    """From what an engine gives: integers [instance, shot] or booleans [instance, shot, qubit]."""
    if outcomes.ndim == 3:
        return from_blocks([(outcomes, None)])
    instances, shots = outcomes.shape
    size = _word_bytes(shots)
    planes = np.zeros((qubits, instances, -(-shots // (8 * size)) * size), np.uint8)
    for qubit in range(min(qubits, int(outcomes.max()).bit_length())):
        planes[qubit, :, : -(-shots // 8)] = np.packbits(outcomes & 1 << qubit != 0, axis=1)
    starts = np.arange(instances) * (planes.shape[2] // size)
    return Shots(planes.reshape(qubits, -1).view(f"u{size}"), starts, np.full(instances, float(shots)), None)


def post_selected(bits: np.ndarray, keep: np.ndarray) -> Shots:
    """The shots of `bits[instance, shot, qubit]` at which `keep[instance, shot]` is true."""
    if keep.all():
        return from_blocks([(bits, None)])
    if not keep.any():
        raise ValueError("Post-selection keeps no shot at all.")
    shots = from_blocks([(bits & keep[..., None], None)])
    return replace(shots, totals=keep.sum(axis=1).astype(float), is_selected=True)


def from_blocks(blocks: Sequence[Block]) -> Shots:
    counts = [len(bits) for bits, _ in blocks]
    rows = np.repeat([bits.shape[1] for bits, _ in blocks], counts)
    size, qubits = _word_bytes(float(np.median(rows))), blocks[0][0].shape[2]
    bounds = np.r_[0, np.cumsum(-(-rows // (8 * size)) * size)]  # in bytes
    planes, totals = np.zeros((qubits, bounds[-1]), np.uint8), rows.astype(float)
    weights = np.ones(8 * bounds[-1]) if any(own is not None for _, own in blocks) else None
    for (bits, own), first in zip(blocks, np.cumsum(counts) - counts, strict=True):
        target = planes[:, bounds[first] : bounds[first + len(bits)]].reshape(qubits, len(bits), -1)
        for part in row_blocks(len(bits), bits[0].size):
            octets = np.packbits(np.ascontiguousarray(bits[part].transpose(2, 0, 1)), axis=2)
            target[:, part, : octets.shape[2]] = octets
        if weights is not None and own is not None:
            weights[8 * bounds[first] :][: len(own)], totals[first] = own, own.sum()
    return Shots(planes.view(f"u{size}"), bounds[:-1] // size, totals, weights)


def _word_bytes(shots: float) -> int:
    return 8 if shots > 32 else 1
