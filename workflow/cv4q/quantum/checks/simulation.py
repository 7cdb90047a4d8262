"""Simulates checks, the Clifford copies of a circuit, at any width.

Each check gets one outcome that it can give without noise. Each shot then gets a Pauli *frame*: the Pauli by
which its state differs from that reference. Errors multiply the frame, gates move it along, and at the end it
flips the bits with which it anticommutes. Frames are arrays [qubit, check, shot] of Pauli codes, and
`paths.py` describes those codes and the array `gates[check, gap, qubit]`.
"""

from collections.abc import Sequence

import numpy as np

from cv4q.arrays import Booleans, Bytes, Floats, allocate_zeros, row_blocks
from cv4q.quantum.checks.paths import LayerTable, follow_paths, layer_tables, pauli_table
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.cliffords import PAULI_BEFORE
from cv4q.quantum.paulis.packed import PAULI_CODES, PackedPauli, multiply

_AFTER = PAULI_BEFORE.argsort(axis=1).astype(np.uint8).ravel()  # [4·gate + code] the code after that Clifford
_MAX_RATE = 10.0  # a generator then acts with the chance ½ to eight digits, so more hits would only cost time


def simulate_checks(
    circuit: LayeredCircuit,
    gates: Bytes,
    letters: str,
    errors: Sequence[Channel],
    shots: int,
    rng: np.random.Generator,
    preparation: Floats | None = None,
) -> Booleans:
    """Return the bits [check, shot, qubit], without readout errors. A qubit whose letter is I reads 0.

    Args:
        errors: The device's noise, for each type of layer.
        preparation: [qubit] the chance that the qubit starts in |1⟩.
    """
    qubits = circuit.qubits
    layers = layer_tables(circuit)
    bits = allocate_zeros((len(gates), shots, qubits), bool, f"{len(gates):,} checks of {shots:,} shots")
    noises = [_LayerNoise(channel, qubits) for channel in errors]
    measured = np.array([PAULI_CODES.get(letter, 0) for letter in letters], np.uint8)[:, None, None]
    for block in row_blocks(len(gates), max(shots * qubits // 16, 1)):
        offsets = 4 * gates[block].transpose(1, 2, 0)[..., None]  # [gap, qubit, check, 1] into `_AFTER`
        # A random Z leaves |0⟩ alone, and randomizes just those outcomes that should be random.
        frames = PAULI_CODES["Z"] * rng.integers(2, size=(qubits, offsets.shape[2], shots), dtype=np.uint8)
        if preparation is not None:
            frames |= rng.random(frames.shape, np.float32) < preparation[:, None, None]  # X has the code 1
        for gap, (layer, layer_type) in enumerate(zip(layers, circuit.layer_types, strict=True)):
            frames = _AFTER.take(offsets[gap] + frames)
            if not errors[layer_type].after:
                noises[layer_type].add_errors(frames, rng)
            move_frames(layer, frames)
            if errors[layer_type].after:
                noises[layer_type].add_errors(frames, rng)
        frames = _AFTER.take(offsets[-1] + frames)
        is_flipped = (frames != 0) & (frames != measured) & (measured != 0)
        references = _reference_outcomes(layers, gates[block], letters)
        bits[block] = is_flipped.transpose(1, 2, 0) ^ references[:, None]
    return bits


class _LayerNoise:
    """The Pauli noise of one type of layer."""

    def __init__(self, channel: Channel, qubits: int) -> None:
        self._rates = np.minimum(channel.rates, _MAX_RATE)
        self._paulis = pauli_table(channel.paulis, qubits)

    def add_errors(self, frames: Bytes, rng: np.random.Generator) -> None:
        """Multiply random errors into the frames, in place.

        A generator with the rate λ hits each shot Poisson(λ) times. Two hits cancel, and an odd number has
        just the generator's chance.
        """
        by_shot = frames.reshape(len(frames), -1)  # [qubit, shot of any check]
        shots = by_shot.shape[1]
        hit_counts = rng.poisson(self._rates * shots)
        hits = self._paulis[np.repeat(np.arange(len(self._rates)), hit_counts)]  # [hit, qubit]
        hit_shots = rng.integers(shots, size=hits.shape[0])
        np.bitwise_xor.at(by_shot, (hits.indices, np.repeat(hit_shots, np.diff(hits.indptr))), hits.data)


def move_frames(layer: LayerTable, frames: Bytes) -> None:
    """Move the frames forwards through a layer, in place."""
    for (first, second), before in zip(layer.pairs.tolist(), layer.before, strict=True):
        if first != second:
            after = before.argsort().astype(np.uint8)
            joint = after.take(frames[first] | (frames[second] << 2))
            frames[first], frames[second] = joint & 3, joint >> 2


def _reference_outcomes(layers: Sequence[LayerTable], gates: Bytes, letters: str) -> Booleans:
    """Return an outcome that each check can give without noise, [check, qubit].

    The qubits are measured in turn, and each reads 0 if its result is random. It is not random if its product
    with some earlier random results is certain. Those have all read 0, so the product's sign is its result.
    Gaussian elimination on the Paulis at the start finds such products.
    """
    measured_qubits = [qubit for qubit, letter in enumerate(letters) if letter != "I"]
    singles = pauli_table([((qubit, letters[qubit]),) for qubit in measured_qubits], len(letters))
    checks, turns = np.divmod(np.arange(len(gates) * len(measured_qubits)), len(measured_qubits))
    _, start, is_negated = follow_paths(layers, gates, checks, singles[turns])
    qubits, codes, bounds = start.indices.tolist(), start.data.tolist(), start.indptr.tolist()

    bits = np.zeros((len(gates), len(letters)), dtype=bool)
    for check in range(len(gates)):
        # Products of random results, by their pivot: one more than the highest qubit that has X or Y.
        random_products: dict[int, PackedPauli] = {}
        for path, qubit in enumerate(measured_qubits, start=check * len(measured_qubits)):
            x = z = 0
            for entry in range(bounds[path], bounds[path + 1]):
                x |= (codes[entry] & 1) << qubits[entry]
                z |= (codes[entry] >> 1) << qubits[entry]
            phase = ((x & z).bit_count() + 2 * int(is_negated[path])) % 4  # as a power of i
            product = x, z, phase
            while (pivot := product[0].bit_length()) in random_products:
                product = multiply(product, random_products[pivot])
            if pivot:
                random_products[pivot] = product
            else:
                bits[check, qubit] = product[2] == 2
    return bits
