"""The reference engine, which runs each PEC instance as a real circuit on Qiskit Aer.

Three lists of noise appear here. `inserted[layer type]` is the noise that PEC inverts, whose Paulis
`k[instance, site]` inserts. `errors[layer type]` is the simulated device's noise. `initial_noise` acts before
the first gate. `letters` has X, Y or Z for each qubit, or I for one that is not measured and so reads 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliList
from qiskit_aer import AerSimulator
from qiskit_aer.noise import PauliLindbladError, pauli_error

from cv4q.arrays import Floats, Integers
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit
from cv4q.quantum.instances import NoiseInstructions, instance_circuits
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.packed import PAULI_CODES
from cv4q.quantum.shots.bits import empty_outcomes
from cv4q.statistics.sparse_k import AnyK

MAX_QUBITS = 28
_MAX_DENSITY_QUBITS = 7


def run_on_aer(
    circuit: LayeredCircuit,
    inserted: Sequence[Channel],
    errors: Sequence[Channel],
    initial_noise: Channel,
    letters: str,
    k: AnyK,
    outcomes: Integers,
    seed: int,
    threads: int,
    advance: Callable[[int], object],
) -> None:
    """Fill `outcomes`, which is laid out as in `shots/outcomes.py`. Aer holds only the qubits that matter."""
    qubits = aer_qubits(circuit, [*inserted, *errors, initial_noise], letters)
    positions = {qubit: position for position, qubit in enumerate(qubits)}
    narrow_outcomes = _simulate_all_qubits(
        _narrow_circuit(circuit, positions),
        [_narrow_channel(channel, positions) for channel in inserted],
        [_narrow_channel(channel, positions) for channel in errors],
        _narrow_channel(initial_noise, positions),
        "".join(letters[qubit] for qubit in qubits).replace("I", "Z"),
        k,
        outcomes.shape[1],
        seed,
        threads,
        advance,
    )
    outcomes[:] = 0
    for qubit, position in positions.items():
        if letters[qubit] == "I":
            continue
        bits = narrow_outcomes >> position & 1
        if outcomes.ndim == 3:
            outcomes[:, :, qubit] = bits
        else:
            outcomes |= bits.astype(outcomes.dtype) << qubit


def aer_qubits(circuit: LayeredCircuit, channels: Sequence[Channel], letters: str) -> list[int]:
    """Return the qubits that Aer has to hold. A wide circuit sheds the idle ones that are sure to read 0."""
    if circuit.qubits <= MAX_QUBITS:
        return list(range(circuit.qubits))
    noisy = {qubit for channel in channels for pauli in channel.paulis for qubit, _ in pauli}
    needed = set(circuit.used)
    for qubit, letter in enumerate(letters):
        if letter in "XY" or (letter == "Z" and qubit in noisy):
            needed.add(qubit)
    qubits = sorted(needed) or [0]
    if len(qubits) > MAX_QUBITS:
        raise ValueError(
            f"Aer would hold {len(qubits)} qubits, those with a gate and those whose measurement is not "
            f"sure to read 0. Their state would take {2 ** (len(qubits) - 26):,.0f} GiB; the limit is "
            f"{MAX_QUBITS} qubits. Use the native engine, or measure fewer idle qubits."
        )
    return qubits


def _narrow_circuit(circuit: LayeredCircuit, positions: dict[int, int]) -> LayeredCircuit:
    """Move each qubit to `positions[qubit]`, and leave out the others.

    Delays and the layout are left out too, since they mean nothing to a simulator.
    """

    def renumber(gate: Gate) -> Gate:
        qubits = tuple(positions[qubit] for qubit in gate.qubits)
        return replace(gate, qubits=qubits, decomposition=tuple(map(renumber, gate.decomposition)))

    steps: list[Gate | Layer] = []
    for step in circuit.steps:
        if isinstance(step, Layer):
            steps.append(Layer(tuple(map(renumber, step.gates))))
        elif step.qubits[0] in positions and not step.unit:  # only a delay has a unit
            steps.append(renumber(step))
    return LayeredCircuit(len(positions), tuple(steps))


def _narrow_channel(channel: Channel, positions: dict[int, int]) -> Channel:
    """Move each qubit to `positions[qubit]`, and trace out the others."""
    paulis = tuple(
        tuple((positions[qubit], letter) for qubit, letter in pauli if qubit in positions)
        for pauli in channel.paulis
    )
    return replace(channel, paulis=paulis, width=None)


def _simulate_all_qubits(
    circuit: LayeredCircuit,
    inserted: Sequence[Channel],
    errors: Sequence[Channel],
    initial_noise: Channel,
    letters: str,
    k: AnyK,
    shots: int,
    seed: int,
    threads: int,
    advance: Callable[[int], object],
) -> Integers:
    """Return the outcomes [instance, shot].

    Shots drawn from a density matrix are distributed exactly like shots with a trajectory each, and come
    faster while it is small. Shot branching stays off: with `PauliLindbladError` it samples wrongly.
    """
    outcomes = empty_outcomes(len(k), shots, circuit.qubits)
    is_local = all(len(pauli) <= 2 for channel in errors for pauli in channel.paulis)
    if is_local and circuit.qubits <= _MAX_DENSITY_QUBITS and 2**circuit.qubits <= shots:
        method, noise = "density_matrix", [local_channels(channel) for channel in errors]
    else:
        method, noise = "statevector", [lindblad_error(channel, circuit.qubits) for channel in errors]
    backend = AerSimulator(method=method, max_parallel_threads=threads)
    # Aer seeds shot s with seed + s, so neighbouring seeds would repeat each other's trajectories.
    seeds = np.random.default_rng(seed).integers(2**62, size=len(k)).tolist()
    known_gates = set(backend.operation_names)
    noise_after = [channel.after for channel in errors]
    instances = instance_circuits(
        circuit, inserted, np.asarray(k), letters, noise, known_gates, noise_after=noise_after
    )
    preparation = QuantumCircuit(circuit.qubits)
    for instruction, qubits in local_channels(initial_noise):
        preparation.append(instruction, qubits)
    for row, instance in enumerate(instances):
        if preparation.data:
            instance.compose(preparation, front=True, inplace=True, copy=False)
        result = backend.run(instance, shots=shots, memory=True, seed_simulator=seeds[row]).result()
        outcomes[row] = [int(outcome, 16) for outcome in result.data()["memory"]]
        advance(shots)
    return outcomes


def lindblad_error(channel: Channel, qubits: int) -> NoiseInstructions:
    """Write a layer's noise as one Aer instruction on all qubits."""
    terms = [
        (pauli, rate) for pauli, rate in zip(channel.paulis, channel.rates, strict=True) if pauli and rate
    ]
    if not terms:
        return []
    labels = PauliList([_qiskit_label(pauli, range(qubits)) for pauli, _ in terms])
    return [(PauliLindbladError(labels, [rate for _, rate in terms]).to_instruction(), range(qubits))]


def local_channels(channel: Channel) -> NoiseInstructions:
    """Write a layer's noise as one Aer Pauli channel per edge, which takes in the terms on its qubits too."""
    # For each group of qubits, the probability of each Pauli on it. A Pauli's code has two bits per qubit.
    distributions: dict[tuple[int, ...], Floats] = {}
    terms = zip(channel.paulis, channel.probabilities, strict=True)
    for pauli, probability in sorted(terms, key=lambda term: -len(term[0])):
        support = tuple(qubit for qubit, _ in pauli)
        if not (support and probability):
            continue
        qubits = next((group for group in distributions if set(support) <= set(group)), support)
        before = distributions.get(qubits, np.eye(4 ** len(qubits))[0])
        code = sum(PAULI_CODES[letter] << 2 * qubits.index(qubit) for qubit, letter in pauli)
        after_error = before[np.arange(len(before)) ^ code]
        distributions[qubits] = (1 - probability) * before + probability * after_error
    instructions = []
    for qubits, distribution in distributions.items():
        chances = [(_code_label(code, len(qubits)), chance) for code, chance in enumerate(distribution)]
        instructions.append((pauli_error(chances).to_instruction(), qubits))
    return instructions


def _qiskit_label(pauli: Pauli, qubits: Sequence[int]) -> str:
    letters = dict(pauli)
    return "".join(letters.get(qubit, "I") for qubit in reversed(qubits))


def _code_label(code: int, qubits: int) -> str:
    return "".join("IXZY"[code >> 2 * qubit & 3] for qubit in reversed(range(qubits)))
