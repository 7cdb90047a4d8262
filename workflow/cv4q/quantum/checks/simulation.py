"""Simulates checks at any width: one noiseless outcome of each, and the Pauli that alters it in each shot."""

from collections.abc import Sequence

import numpy as np

from cv4q.arrays import Booleans, Bytes, Floats, allocated, row_blocks
from cv4q.quantum.checks.paths import LayerTable, as_table, follow, layer_tables
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.packed import CODES, Packed, multiply
from cv4q.quantum.paulis.single_cliffords import BEFORE

_AFTER = BEFORE.argsort(axis=1).astype(np.uint8).ravel()  # [4·gate + code]
_FULLY_MIXED = 10.0  # a higher rate changes nothing more


def simulate_checks(
    circuit: LayeredCircuit,
    gates: Bytes,
    letters: str,
    errors: Sequence[Channel],
    shots: int,
    rng: np.random.Generator,
    preparation: Floats | None = None,
) -> Booleans:
    """Bits [check, shot, qubit], without readout errors. A qubit whose letter is I reads 0.

    Args:
        errors: The device's noise, for each type of layer.
        preparation: [qubit] the chance that it starts in |1⟩.
    """
    qubits, layers = circuit.qubits, layer_tables(circuit)
    bits = allocated((len(gates), shots, qubits), bool, f"{len(gates):,} checks of {shots:,} shots")
    noise = [_Noise(channel, qubits) for channel in errors]
    measured = np.array([CODES.get(letter, 0) for letter in letters], np.uint8)[:, None, None]
    for rows in row_blocks(len(gates), max(shots * qubits // 16, 1)):
        turns = 4 * gates[rows].transpose(1, 2, 0)[..., None]  # [gap, qubit, check, 1]
        # Z leaves |0⟩ alone, and makes random just those outcomes that are.
        frames = CODES["Z"] * rng.integers(2, size=(qubits, turns.shape[2], shots), dtype=np.uint8)
        if preparation is not None:
            frames |= rng.random(frames.shape, np.float32) < preparation[:, None, None]
        for turn, layer, number in zip(turns, layers, circuit.layer_types, strict=False):
            frames = _AFTER.take(turn + frames)
            if not errors[number].after:
                noise[number].strike(frames, rng)
            _through(layer, frames)
            if errors[number].after:
                noise[number].strike(frames, rng)
        frames = _AFTER.take(turns[-1] + frames)
        flipped = (frames != 0) & (frames != measured) & (measured != 0)
        bits[rows] = flipped.transpose(1, 2, 0) ^ _noiseless(layers, gates[rows], letters)[:, None]
    return bits


class _Noise:
    def __init__(self, channel: Channel, qubits: int) -> None:
        self._rates, self._paulis = np.minimum(channel.rates, _FULLY_MIXED), as_table(channel.paulis, qubits)

    def strike(self, frames: Bytes, rng: np.random.Generator) -> None:
        """Poisson(λ) hits on a shot are odd in number with the generator's chance, and two of them cancel."""
        flat = frames.reshape(len(frames), -1)
        hits = self._paulis[np.repeat(np.arange(len(self._rates)), rng.poisson(self._rates * flat.shape[1]))]
        struck = np.repeat(rng.integers(flat.shape[1], size=hits.shape[0]), np.diff(hits.indptr))
        np.bitwise_xor.at(flat, (hits.indices, struck), hits.data)


def _through(layer: LayerTable, frames: Bytes) -> None:
    for (first, second), before in zip(layer.pairs.tolist(), layer.before, strict=True):
        if first != second:
            joint = before.argsort().astype(np.uint8).take(frames[first] | frames[second] << 2)
            frames[first], frames[second] = joint & 3, joint >> 2


def _noiseless(layers: Sequence[LayerTable], gates: Bytes, letters: str) -> Booleans:
    """An outcome that each check can give, [check, qubit].

    A qubit reads 0, unless its result times some earlier ones is certain. Those have all read 0.
    """
    singles = [((qubit, letter),) for qubit, letter in enumerate(letters) if letter != "I"]
    checks, numbers = np.divmod(np.arange(len(gates) * len(singles)), len(singles))
    _, start, negated = follow(layers, gates, checks, as_table(singles, len(letters))[numbers])
    qubits, codes, bounds = start.indices.tolist(), start.data.tolist(), start.indptr.tolist()
    bits = np.zeros((len(gates), len(letters)), dtype=bool)
    # Products of results, by the highest qubit on which they start with X or Y
    random: dict[int, Packed] = {}
    for path, (check, number) in enumerate(zip(checks.tolist(), numbers.tolist(), strict=True)):
        if not number:
            random.clear()
        x = z = 0
        for entry in range(bounds[path], bounds[path + 1]):
            x, z = x | (codes[entry] & 1) << qubits[entry], z | (codes[entry] >> 1) << qubits[entry]
        product = x, z, ((x & z).bit_count() + 2 * int(negated[path])) % 4
        while (top := product[0].bit_length()) in random:
            product = multiply(product, random[top])
        if top:
            random[top] = product
        else:
            bits[check, singles[number][0][0]] = product[2] == 2
    return bits
