"""Chooses the circuits that learn the noise of a circuit's layers, and how many of them.

A *repetition* runs one type of layer so many times that its gates cancel. Each qubit starts in a Pauli
eigenstate and is measured in the same basis, so without noise every bit is known. What the noise leaves of
each bit, and of each coupled pair's parity, decays with the *depth*. The depth 0 calibrates the readout.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Bytes, Integers
from cv4q.quantum.checks.drawing import PREPARATIONS
from cv4q.quantum.checks.unknowns import local_generators
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit
from cv4q.quantum.noise.device import DeviceReport
from cv4q.quantum.noise.model import Channel, NoiseModel, UniformRates
from cv4q.quantum.paulis.cliffords import CLIFFORD_INVERSES, pair_origins
from cv4q.quantum.paulis.labels import Pauli

SHOTS = 32  # of each circuit
GUESS = "an error of 0.5% on each two-qubit gate, and of 0.05% on each qubit in each layer"
_GUESSED_RATES = UniformRates(one_qubit=0.0005 / 3, two_qubit=0.005 / 9, after=True)
# The long repetitions measure usual noise best. The short ones still have a signal on a poor gate.
_DEPTHS = 4, 24
_SHORT_SHARE = 0.25  # of a layer's circuits
_CALIBRATION_SHARE, _FEWEST_CALIBRATIONS = 0.15, 32
# In these nine bases, any two of four colours of qubits meet all nine pairs of letters. [basis, colour]
_BASES = np.array([[a, b, (a + b) % 3, (a + 2 * b) % 3] for a in range(3) for b in range(3)])
# So many shots per squared layer, over the squared precision, leave about that error in a path's damping.
_SHOTS_PER_SQUARED_LAYER = 0.08
# Past this many shots over the squared precision, the checks of the circuit itself are the better buy.
_MOST_SHOTS_PER_PRECISION = 30
_MOST_SHOTS_PER_LAYER = 200_000  # beyond which a device drifts by more than the error of its rates


class Repetition(NamedTuple):
    """The circuits that repeat one type of layer equally often."""

    layer: int  # its number among the layers that are learned; it plays no part at the depth 0
    depth: int
    starts: Bytes  # [circuit, qubit] the number of the Clifford that prepares the qubit

    @property
    def gates(self) -> Bytes:
        """The circuits as checks, [circuit, gap, qubit]. The last gap undoes the preparation."""
        circuits, qubits = self.starts.shape
        gates = np.zeros((circuits, self.depth + 1, qubits), np.uint8)
        gates[:, 0], gates[:, -1] = self.starts, CLIFFORD_INVERSES[self.starts]
        return gates


def provisional_noise(device: DeviceReport | None) -> NoiseModel:
    """Return the noise to go by before any is learned: the backend's reported errors, or else a guess."""
    return NoiseModel(device=device) if device else NoiseModel(uniform=_GUESSED_RATES)


def wanted_shots(circuit: LayeredCircuit, precision: float) -> float:
    """Return how many shots of learning are worth their price, if one Pauli is wanted to this precision."""
    by_depth = _SHOTS_PER_SQUARED_LAYER * len(circuit.layer_types) ** 2
    shots = min(by_depth, _MOST_SHOTS_PER_PRECISION) / precision**2
    return min(shots, _MOST_SHOTS_PER_LAYER * len(circuit.types))


def with_all_generators(circuit: LayeredCircuit, guess: Sequence[Channel]) -> list[Channel]:
    """Return each type of layer's guessed rates, on all the generators that are to be learned."""
    channels = []
    for paulis, channel in zip(local_generators(circuit, ()), guess, strict=True):
        rate_of = dict(zip(channel.paulis, channel.rates, strict=True))
        rates = tuple(rate_of.get(pauli, 0.0) for pauli in paulis)
        channels.append(Channel(tuple(paulis), rates, after=True))
    return channels


def draw_repetitions(
    circuit: LayeredCircuit,
    layer_types: Sequence[int],
    guess: Sequence[Channel],
    shots: float,
    rng: np.random.Generator,
) -> list[Repetition]:
    """Draw the readout's calibration, and then the repetitions of some of the circuit's types of layer.

    Args:
        guess: For each of those types, a channel with the generators that are to be learned.
        shots: About how many all the circuit's types would get. Each gets its share of the circuit's layers.
    """
    shares = np.bincount(circuit.layer_types) / len(circuit.layer_types)
    repetitions = []
    for layer, (layer_type, channel) in enumerate(zip(layer_types, guess, strict=True)):
        colours = _colours(circuit.qubits, _coupled_pairs(channel))
        period = _period(_first_layer(circuit, layer_type))
        for depth, share in zip(_DEPTHS, (_SHORT_SHARE, 1 - _SHORT_SHARE), strict=True):
            circuits = (1 - _CALIBRATION_SHARE) * share * shares[layer_type] * shots / SHOTS
            starts = _draw_starts(colours, max(round(circuits / len(_BASES)), 1), rng)
            starts[:, np.setdiff1d(range(circuit.qubits), circuit.used)] = 0
            repetitions.append(Repetition(layer, period * math.ceil(depth / period), starts))
    circuits = sum(len(repetition.starts) for repetition in repetitions)
    calibrations = max(round(_CALIBRATION_SHARE * circuits), _FEWEST_CALIBRATIONS)
    return [Repetition(0, 0, np.zeros((calibrations, circuit.qubits), np.uint8)), *repetitions]


def without_waits(circuit: LayeredCircuit) -> LayeredCircuit:
    """Return the circuit with only those delays that repetitions have: the fixed ones within its layers."""
    steps: list[Gate | Layer] = []
    for step in circuit.steps:
        if isinstance(step, Layer):
            steps.append(Layer(step.gates, tuple(delay for delay in step.delays if delay.unit != "expr")))
        elif not step.unit:  # only a delay has a unit
            steps.append(step)
    return replace(circuit, steps=tuple(steps))


def repeated_circuit(circuit: LayeredCircuit, layer_type: int, depth: int) -> LayeredCircuit:
    """Return `depth` layers of one of the circuit's types, on all the qubits that the circuit uses."""
    identities = [Gate("id", (), np.eye(2), (qubit,)) for qubit in circuit.used]
    return replace(circuit, steps=(*identities, *[_first_layer(circuit, layer_type)] * depth))


def measured_terms(circuit: LayeredCircuit, channel: Channel) -> list[Pauli]:
    """Return the parities that a layer's repetitions read: of each qubit in use, and of each coupled pair."""
    supports = [(qubit,) for qubit in circuit.used] + _coupled_pairs(channel)
    return [tuple((qubit, "Z") for qubit in support) for support in supports]


def _first_layer(circuit: LayeredCircuit, layer_type: int) -> Layer:
    gates = circuit.types[layer_type]
    return next(step for step in circuit.steps if isinstance(step, Layer) and step.type == gates)


def _coupled_pairs(channel: Channel) -> list[tuple[int, ...]]:
    return sorted({(pauli[0][0], pauli[1][0]) for pauli in channel.paulis if len(pauli) == 2})


def _period(layer: Layer) -> int:
    """Return how often a layer must run for its gates to cancel, up to a Pauli. For most gates it is 2."""
    period = 1
    for gate in layer.gates:
        origins = moved = pair_origins(gate.matrix)[0]
        order = 1
        while (moved != np.arange(len(moved))).any():
            moved, order = origins[moved], order + 1
        period = math.lcm(period, order)
    return period


def _colours(qubits: int, pairs: Sequence[tuple[int, ...]]) -> Integers:
    """Give each qubit the colour that the fewest of its earlier neighbours have, which is usually none."""
    neighbours: list[list[int]] = [[] for _ in range(qubits)]
    for first, second in pairs:
        neighbours[second].append(first)
    colours = np.zeros(qubits, int)
    for qubit in range(qubits):
        colours[qubit] = np.bincount(colours[neighbours[qubit]], minlength=_BASES.shape[1]).argmin()
    return colours


def _draw_starts(colours: Integers, blocks: int, rng: np.random.Generator) -> Bytes:
    """Draw the preparing Cliffords [circuit, qubit] of so many blocks, each of which has the nine bases.

    Each block shuffles each qubit's letters, so that neighbours of one colour meet all pairs in the end.
    """
    qubits = len(colours)
    shuffled = rng.permuted(np.broadcast_to(np.arange(3), (blocks, qubits, 3)), axis=2)
    letters = shuffled[:, np.arange(qubits), _BASES[:, colours]].reshape(-1, qubits)
    return PREPARATIONS[letters, rng.integers(PREPARATIONS.shape[1], size=letters.shape)].astype(np.uint8)
