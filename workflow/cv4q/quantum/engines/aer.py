"""The reference engine: each instance as a real circuit on Qiskit Aer, on just the qubits that matter."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliList
from qiskit_aer import AerSimulator
from qiskit_aer.noise import PauliLindbladError, pauli_error

from cv4q.arrays import Integers
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit
from cv4q.quantum.instances import NoiseInstructions, instance_circuits
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.packed import CODES
from cv4q.quantum.shots.outcomes import empty_outcomes

MAX_QUBITS = 28
_MAX_DENSITY_QUBITS = 7


def _run_on_aer(
    circuit: LayeredCircuit,
    inserted: Sequence[Channel],
    errors: Sequence[Channel],
    start: Channel,
    letters: str,
    k: Integers,
    shots: int,
    seed: int,
    threads: int,
    advance: Callable[[int], object],
) -> Integers:
    """The outcomes [instance, shot].

    Shots drawn from a density matrix are distributed exactly like shots with a trajectory each, and come
    faster while it is small. Shot branching stays off: with `PauliLindbladError` it samples wrongly.
    """
    outcomes = empty_outcomes(len(k), shots, circuit.qubits)
    local = all(len(pauli) <= 2 for channel in errors for pauli in channel.paulis)
    density = local and circuit.qubits <= _MAX_DENSITY_QUBITS and 2**circuit.qubits <= shots
    noise = [
        local_channels(channel) if density else lindblad_error(channel, circuit.qubits) for channel in errors
    ]
    backend = AerSimulator(
        method="density_matrix" if density else "statevector", max_parallel_threads=threads
    )
    # Aer seeds shot s with seed + s, so neighbouring seeds would repeat each other's trajectories.
    seeds = np.random.default_rng(seed).integers(2**62, size=len(k)).tolist()
    known, after = set(backend.operation_names), [channel.after for channel in errors]
    # Delays and the layout mean nothing to a simulator.
    steps = (Layer(step.gates) if isinstance(step, Layer) else step for step in circuit.steps)
    plain = LayeredCircuit(circuit.qubits, tuple(s for s in steps if isinstance(s, Layer) or not s.unit))
    instances = instance_circuits(plain, inserted, k, letters, noise, known, noise_after=after)
    preparing = QuantumCircuit(circuit.qubits)
    for instruction, qubits in local_channels(start):
        preparing.append(instruction, qubits)
    for row, instance in enumerate(instances):
        if preparing.data:
            instance.compose(preparing, front=True, inplace=True, copy=False)
        result = backend.run(instance, shots=shots, memory=True, seed_simulator=seeds[row]).result()
        outcomes[row] = [int(outcome, 16) for outcome in result.data()["memory"]]
        advance(shots)
    return outcomes


def lindblad_error(channel: Channel, qubits: int) -> NoiseInstructions:
    """A layer's noise as one instruction."""
    terms = [
        (pauli, rate) for pauli, rate in zip(channel.paulis, channel.rates, strict=True) if pauli and rate
    ]
    if not terms:
        return []
    labels = PauliList([_qiskit_label(pauli, range(qubits)) for pauli, _ in terms])
    return [(PauliLindbladError(labels, [rate for _, rate in terms]).to_instruction(), range(qubits))]


def local_channels(channel: Channel) -> NoiseInstructions:
    """A layer's noise as one Pauli channel per edge, which takes in the terms on its qubits too."""
    groups: dict[tuple[int, ...], np.ndarray] = {}
    terms = sorted(zip(channel.paulis, channel.probabilities, strict=True), key=lambda term: -len(term[0]))
    for pauli, probability in terms:
        support = tuple(qubit for qubit, _ in pauli)
        if not (support and probability):
            continue
        qubits = next((group for group in groups if set(support) <= set(group)), support)
        before = groups.get(qubits, np.eye(4 ** len(qubits))[0])
        code = sum(CODES[letter] << 2 * qubits.index(qubit) for qubit, letter in pauli)
        groups[qubits] = (1 - probability) * before + probability * before[np.arange(len(before)) ^ code]
    return [
        (
            pauli_error(
                [(_code_label(code, len(qubits)), p) for code, p in enumerate(table)]
            ).to_instruction(),
            qubits,
        )
        for qubits, table in groups.items()
    ]


def _qiskit_label(pauli: Pauli, qubits: Sequence[int]) -> str:
    letters = dict(pauli)
    return "".join(letters.get(qubit, "I") for qubit in reversed(qubits))


def _code_label(code: int, qubits: int) -> str:
    return "".join("IXZY"[code >> 2 * qubit & 3] for qubit in reversed(range(qubits)))


def aer_qubits(circuit: LayeredCircuit, channels: Sequence[Channel], letters: str) -> list[int]:
    """The qubits that Aer has to hold. A wide circuit sheds the idle ones that are sure to read 0."""
    if circuit.qubits <= MAX_QUBITS:
        return list(range(circuit.qubits))
    noisy = {qubit for channel in channels for pauli in channel.paulis for qubit, _ in pauli}
    read = {q for q, letter in enumerate(letters) if letter in "XY" or (letter == "Z" and q in noisy)}
    qubits = sorted(read.union(circuit.used)) or [0]
    if len(qubits) > MAX_QUBITS:
        raise ValueError(
            f"Aer would hold {len(qubits)} qubits, those with a gate and those whose measurement is not "
            f"sure to read 0. Their state would take {2 ** (len(qubits) - 26):,.0f} GiB; the limit is "
            f"{MAX_QUBITS} qubits. Use the native engine, or measure fewer idle qubits."
        )
    return qubits


def run_narrowed(
    circuit: LayeredCircuit,
    inserted: Sequence[Channel],
    errors: Sequence[Channel],
    start: Channel,
    letters: str,
    k: Integers,
    outcomes: Integers,
    seed: int,
    threads: int,
    advance: Callable[[int], object],
) -> None:
    """Fill `outcomes` (`shots/outcomes.py`). A qubit with the letter I reads 0.

    `start` is the noise before the first gate.
    """
    qubits = aer_qubits(circuit, [*inserted, *errors, start], letters)
    places = {qubit: place for place, qubit in enumerate(qubits)}

    def moved(gate: Gate) -> Gate:
        return replace(
            gate,
            qubits=tuple(places[q] for q in gate.qubits),
            decomposition=tuple(map(moved, gate.decomposition)),
        )

    def traced(channel: Channel) -> Channel:
        paulis = tuple(tuple((places[q], a) for q, a in pauli if q in places) for pauli in channel.paulis)
        return replace(channel, paulis=paulis, width=None)

    steps = tuple(
        replace(step, gates=tuple(map(moved, step.gates))) if isinstance(step, Layer) else moved(step)
        for step in circuit.steps
        if isinstance(step, Layer) or step.qubits[0] in places
    )
    narrow = replace(circuit, qubits=len(qubits), steps=steps)
    narrow_letters = "".join(letters[qubit] for qubit in qubits).replace("I", "Z")
    inserted, errors = [*map(traced, inserted)], [*map(traced, errors)]
    shots = outcomes.shape[1]
    drawn = _run_on_aer(
        narrow, inserted, errors, traced(start), narrow_letters, k, shots, seed, threads, advance
    )
    outcomes[:] = 0
    for qubit, place in places.items():
        if letters[qubit] != "I":
            bits = drawn >> place & 1
            if outcomes.ndim == 3:
                outcomes[:, :, qubit] = bits
            else:
                outcomes |= bits.astype(outcomes.dtype) << qubit
