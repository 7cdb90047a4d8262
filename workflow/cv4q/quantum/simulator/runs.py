"""Simulates all sets of a PUB's angles at once, by finding the few circuits that they really are.

A *run* is the PUB's circuit at one set of angles. A *gap* is the time before a layer, or after the last, and
a *slot* is all that happens to one qubit in one gap. Runs whose slots are all Cliffords are simulated at any
width. Twirled instances differ from each other only by Paulis, so the native engine takes one of them as its
circuit, and the Paulis as insertions. Paulis are held as codes: 0 to 3 for I, X, Z and Y.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Bytes, Floats, Integers, drawn_seed, row_blocks
from cv4q.quantum.checks.paths import layer_tables
from cv4q.quantum.checks.simulation import move_frames, simulate_checks
from cv4q.quantum.circuits.device_gates import standard_matrix
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit
from cv4q.quantum.engines.device import BasisSimulator
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.cliffords import CLIFFORDS, PAULI_MATRICES, nearest_clifford
from cv4q.threads import all_cores

_SAME = 2 - 1e-12  # two gates are equal up to a phase if the trace of one over the other is this large


class _Slot(NamedTuple):
    matrices: np.ndarray  # [variant, 2, 2] the few gates that the runs have here
    variants: Integers  # [run] which of them it has


class Runs:
    """A PUB's runs on a device with Pauli noise and a perfect readout.

    Args:
        circuit: The PUB's circuit, in which each parameter has some value that stands for it.
        columns: The parameters' columns of `angles`, by those values.
        angles: [run, parameter]
        errors: [layer type] the device's noise.
        preparation: [qubit] the chance that it starts in |1⟩.
    """

    def __init__(
        self,
        circuit: LayeredCircuit,
        columns: Mapping[float, int],
        angles: Floats,
        errors: Sequence[Channel],
        preparation: Floats | None,
    ) -> None:
        self._circuit, self._errors, self._preparation = circuit, errors, preparation
        self._count = len(angles)
        self._layers = [step for step in circuit.steps if isinstance(step, Layer)]
        by_parameter = np.ascontiguousarray(angles.T)
        self._slots = [
            {qubit: _slot(gates, columns, by_parameter) for qubit, gates in gap.items()}
            for gap in _gates_by_slot(circuit)
        ]

    def simulate(
        self, measured: Sequence[int], shots: int, rng: np.random.Generator, advance: Callable[[int], object]
    ) -> Booleans:
        """Return the bits [run, shot, qubit]. `advance` is told how many shots have just finished."""
        circuit = self._circuit
        letters = "".join("Z" if qubit in measured else "I" for qubit in range(circuit.qubits))
        bits = np.zeros((self._count, shots, circuit.qubits), bool)
        is_clifford, cliffords = self._cliffords()
        clifford_runs = np.flatnonzero(is_clifford)
        for block in row_blocks(len(clifford_runs), shots * circuit.qubits):
            runs = clifford_runs[block]
            bits[runs] = simulate_checks(
                circuit, cliffords[runs], letters, self._errors, shots, rng, self._preparation
            )
            advance(len(runs) * shots)

        waiting = np.flatnonzero(~is_clifford)
        while len(waiting):
            is_alike, k, flips = self._against_first(waiting)
            simulator = BasisSimulator(
                self._as_circuit(waiting[0]), self._errors, letters, "native", self._preparation
            )
            outcomes = simulator.run(k[is_alike], shots, drawn_seed(rng), all_cores(), advance)
            if outcomes.ndim == 2:
                outcomes = np.stack([outcomes >> qubit & 1 != 0 for qubit in range(circuit.qubits)], axis=2)
            bits[waiting[is_alike]] = outcomes ^ flips[is_alike, None]
            waiting = waiting[~is_alike]
        return bits

    def _cliffords(self) -> tuple[Booleans, Bytes]:
        """Return which runs have only Cliffords, and each slot's nearest one, [run, gap, qubit]."""
        is_clifford = np.full(self._count, not any(gate.decomposition for gate in self._circuit.gates()))
        cliffords = np.zeros((len(self._slots), self._circuit.qubits, self._count), np.uint8)
        for gap, slots in enumerate(self._slots):
            for qubit, (matrices, variants) in slots.items():
                nearest = nearest_clifford(matrices)
                overlaps = np.abs(np.einsum("vij,vij->v", CLIFFORDS[nearest].conj(), matrices))
                is_clifford &= (overlaps > _SAME)[variants]
                cliffords[gap, qubit] = nearest[variants]
        return is_clifford, cliffords.transpose(2, 0, 1)

    def _against_first(self, runs: Integers) -> tuple[Booleans, Integers, Booleans]:
        """Write each run as the first one with Paulis inserted after its layers.

        A run's *frame* is the Pauli by which its state differs from that. Twirls only change the frame, and
        whatever cannot pass a slot becomes an insertion. Return whether each run can be written so, its
        insertions k[run, site], and the bits that its last frame flips, [run, qubit].
        """
        qubits, tables = self._circuit.qubits, layer_tables(self._circuit)
        is_alike = np.ones(len(runs), bool)
        frames = np.zeros((qubits, len(runs)), np.uint8)
        inserted = np.zeros((len(self._slots), qubits, len(runs)), np.uint8)
        for gap, slots in enumerate(self._slots):
            for qubit, (matrices, variants) in slots.items():
                is_match, before, after = _as_paulis_around(matrices, matrices[variants[runs[0]]])
                own_variants = variants[runs]
                is_alike &= is_match[own_variants]
                inserted[gap, qubit] = before[own_variants, frames[qubit]]
                frames[qubit] = after[own_variants, frames[qubit]]
            if gap < len(tables):
                move_frames(tables[gap], frames)
        is_alike &= ~inserted[0].any(axis=0)  # there is no site before the first layer
        parts = np.stack([inserted[1:] & 1, inserted[1:] >> 1], axis=2)  # [layer, qubit, X or Z, run]
        return (
            is_alike,
            np.ascontiguousarray(parts.reshape(-1, len(runs)).T).view(np.int8),
            (frames & 1).T != 0,
        )

    def _as_circuit(self, run: int) -> NoisyCircuit:
        """Return one run as a circuit, with sites for X and Z on every qubit after every layer."""
        steps: list[Gate | Layer] = []
        for gap, slots in enumerate(self._slots):
            for qubit, (matrices, variants) in slots.items():
                steps.append(Gate("unitary", (), matrices[variants[run]], (qubit,)))
            steps += self._layers[gap : gap + 1]
        paulis = tuple(((qubit, letter),) for qubit in range(self._circuit.qubits) for letter in "XZ")
        sites = Channel(paulis, (0.0,) * len(paulis), after=True)
        return NoisyCircuit(replace(self._circuit, steps=tuple(steps)), [sites] * len(self._circuit.types))


def _gates_by_slot(circuit: LayeredCircuit) -> list[dict[int, list[Gate]]]:
    """Return the single-qubit gates in each gap, by their qubit."""
    gaps: list[dict[int, list[Gate]]] = [defaultdict(list)]
    for step in circuit.steps:
        if isinstance(step, Layer):
            gaps.append(defaultdict(list))
        elif not step.unit:  # only a delay has a unit
            gaps[-1][step.qubits[0]].append(step)
    return gaps


def _slot(gates: Sequence[Gate], columns: Mapping[float, int], angles: Floats) -> _Slot:
    """Multiply a slot's gates for each distinct set of its parameters, from `angles[parameter, run]`."""
    own_columns = [columns[angle] for gate in gates for angle in gate.angles if angle in columns]
    # Sorting one number for each run is far quicker than sorting rows. These weights keep rows apart.
    keys = np.sqrt(np.pi + np.arange(len(own_columns))) @ angles[own_columns]
    _, examples, variants = np.unique(keys, return_index=True, return_inverse=True)
    matrices = np.broadcast_to(np.eye(2), (len(examples), 2, 2))
    for gate in gates:
        if columns.keys().isdisjoint(gate.angles):
            matrices = gate.matrix @ matrices
            continue
        values = [
            angles[columns[angle], examples].tolist() if angle in columns else [angle] * len(examples)
            for angle in gate.angles
        ]
        matrices = (
            np.array([standard_matrix(gate.operation, row) for row in zip(*values, strict=True)]) @ matrices
        )
    return _Slot(matrices, variants)


def _as_paulis_around(matrices: np.ndarray, reference: np.ndarray) -> tuple[Booleans, Bytes, Bytes]:
    """Write each matrix, after each frame, as the reference between two Paulis. The first is I if it can be.

    Return whether each matrix can be written so, and the Paulis before and after, each [matrix, frame].
    """
    candidates = (PAULI_MATRICES @ (reference @ PAULI_MATRICES)[:, None]).reshape(16, 4)  # [4·before + after]
    framed = (matrices[:, None] @ PAULI_MATRICES).reshape(-1, 4, 4)
    is_equal = np.abs(framed @ candidates.conj().T) > _SAME  # [matrix, frame, candidate]
    before, after = np.divmod(is_equal.argmax(axis=2).astype(np.uint8), 4)
    return is_equal.any(axis=2).all(axis=1), before, after
