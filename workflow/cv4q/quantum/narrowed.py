"""Runs Aer on those qubits of a circuit that can affect what is measured."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from cv4q.quantum.aer import MAX_QUBITS, run_on_aer
from cv4q.quantum.circuit import Gate, Layer, LayeredCircuit
from cv4q.quantum.noise import Channel
from cv4q.quantum.outcomes import empty_outcomes
from cv4q.statistics.validation import Integers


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
    letters: str,
    k: Integers,
    outcomes: Integers,
    seed: int,
    threads: int,
    advance: Callable[[int], object],
) -> None:
    """Fill `outcomes` (`outcomes.py`). A qubit with the letter I reads 0."""
    qubits = aer_qubits(circuit, [*inserted, *errors], letters)
    places = {qubit: place for place, qubit in enumerate(qubits)}

    def moved(gate: Gate) -> Gate:
        return replace(
            gate, qubits=tuple(places[q] for q in gate.qubits), pieces=tuple(map(moved, gate.pieces))
        )

    def traced(channel: Channel) -> Channel:
        paulis = tuple(tuple((places[q], a) for q, a in pauli if q in places) for pauli in channel.paulis)
        return replace(channel, paulis=paulis, width=None)

    steps = tuple(
        replace(step, gates=tuple(map(moved, step.gates))) if isinstance(step, Layer) else moved(step)
        for step in circuit.steps
        if isinstance(step, Layer) or step.qubits[0] in places
    )
    narrow, drawn = (
        replace(circuit, qubits=len(qubits), steps=steps),
        empty_outcomes(len(k), outcomes.shape[1], len(qubits)),
    )
    own = "".join(letters[qubit] for qubit in qubits).replace("I", "Z")
    run_on_aer(
        narrow, [*map(traced, inserted)], [*map(traced, errors)], own, k, drawn, seed, threads, advance
    )
    outcomes[:] = 0
    for qubit, place in places.items():
        if letters[qubit] != "I":
            bits = drawn >> place & 1
            if outcomes.ndim == 3:
                outcomes[:, :, qubit] = bits
            else:
                outcomes |= bits.astype(outcomes.dtype) << qubit
