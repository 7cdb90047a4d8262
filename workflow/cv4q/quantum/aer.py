"""The reference engine: each instance as a real circuit on Qiskit Aer."""

from collections.abc import Callable, Sequence

import numpy as np
from qiskit.quantum_info import PauliList
from qiskit_aer import AerSimulator
from qiskit_aer.noise import PauliLindbladError, pauli_error

from cv4q.quantum.circuit import Layer, LayeredCircuit
from cv4q.quantum.instances import NoiseInstructions, instance_circuits
from cv4q.quantum.noise import Channel
from cv4q.quantum.paulis import Pauli
from cv4q.quantum.program import CODES
from cv4q.statistics.validation import Integers

MAX_QUBITS = 28
_MAX_DENSITY_QUBITS = 7


def check_width(qubits: int) -> None:
    if qubits > MAX_QUBITS:
        raise ValueError(
            f"A state of {qubits} qubits would take {2.0**qubits * 16 / 2**30:,.0f} GiB in Aer; "
            f"the limit is {MAX_QUBITS} qubits."
        )


def run_on_aer(
    circuit: LayeredCircuit,
    inserted: Sequence[Channel],
    errors: Sequence[Channel],
    letters: str,
    k: Integers,
    outcomes: Integers,
    seed: int,
    threads: int,
    advance: Callable[[int], object],
) -> None:
    """Fill `outcomes[instance, shot]`.

    Shots drawn from a density matrix are distributed exactly like shots with a trajectory each, and come
    faster while it is small. Shot branching stays off: with `PauliLindbladError` it samples wrongly.
    """
    check_width(circuit.qubits)
    shots = outcomes.shape[1]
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
    for row, instance in enumerate(instances):
        result = backend.run(instance, shots=shots, memory=True, seed_simulator=seeds[row]).result()
        outcomes[row] = [int(outcome, 16) for outcome in result.data()["memory"]]
        advance(shots)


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
