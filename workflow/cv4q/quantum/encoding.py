"""Writes layered circuits and their noise as plain JSON, which can be read back without Qiskit.

Stored results are tied to a digest of this JSON. So an optional key appears only if the circuit needs it, and
0.0 is added to floats, which turns −0 into 0.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NotRequired, TypedDict

import numpy as np

from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit, Placement
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.labels import parse_pauli, sparse_label

# A step of a circuit is a gate, `[gate's number, *qubits]`, or a layer: a list of its gates, then its delays.
EncodedStep = list[int] | list[list[int]]


class EncodedGate(TypedDict):
    name: str
    angles: list[float]
    matrix: list[float]  # the real and the imaginary part of each element
    unit: NotRequired[str]  # of a delay's duration
    pieces: NotRequired[list[list[int]]]  # the gate's decomposition, as steps on its own qubits 0 and 1


class EncodedLayout(TypedDict):
    initial: list[int]
    final: list[int]
    inputs: int


class EncodedCircuit(TypedDict):
    qubits: int
    gates: list[EncodedGate]  # each distinct gate once
    prepare: list[EncodedStep]
    step: list[EncodedStep]
    layout: NotRequired[EncodedLayout]
    entangler: NotRequired[str]
    gate_set: NotRequired[list[str]]
    trimmed: NotRequired[list[int]]


class EncodedChannel(TypedDict):
    paulis: list[str]
    rates: list[float]
    after: NotRequired[bool]
    errors: NotRequired[list[float]]
    learned: NotRequired[bool]


def encode_circuit(prepare: LayeredCircuit, step: LayeredCircuit) -> EncodedCircuit:
    """Encode a circuit that runs `prepare` once, and then any number of Trotter steps `step`."""
    distinct_gates: dict[str, tuple[int, EncodedGate]] = {}  # each with its number, by its text
    plain_numbers: dict[Hashable, int] = {}  # a quicker way to those of the gates that have no pieces

    def encode_step(item: Gate | Layer) -> EncodedStep:
        if isinstance(item, Layer):
            return [encode_gate(gate) for gate in (*item.gates, *item.delays)]
        return encode_gate(item)

    def encode_gate(gate: Gate) -> list[int]:
        if gate.decomposition:
            return [number_of(gate), *gate.qubits]
        key = gate.name, repr(gate.angles), gate.unit, gate.matrix.tobytes()
        if key not in plain_numbers:
            plain_numbers[key] = number_of(gate)
        return [plain_numbers[key], *gate.qubits]

    def number_of(gate: Gate) -> int:
        matrix = (np.stack([gate.matrix.real, gate.matrix.imag], axis=-1) + 0.0).ravel().tolist()
        fields: EncodedGate = {"name": gate.name, "angles": list(gate.angles), "matrix": matrix}
        if gate.unit:
            fields["unit"] = gate.unit
        if gate.decomposition:
            fields["pieces"] = []
            for part in gate.decomposition:
                number, *qubits = encode_gate(part)
                fields["pieces"].append([number, *map(gate.qubits.index, qubits)])
        number, _ = distinct_gates.setdefault(repr(fields), (len(distinct_gates), fields))
        return number

    encoded_prepare = [encode_step(item) for item in prepare.steps]
    encoded_step = [encode_step(item) for item in step.steps]
    encoded: EncodedCircuit = {
        "qubits": step.qubits,
        "gates": [fields for _, fields in distinct_gates.values()],
        "prepare": encoded_prepare,
        "step": encoded_step,
    }
    if layout := step.layout:
        encoded["layout"] = {
            "initial": list(layout.initial),
            "final": list(layout.final),
            "inputs": layout.inputs,
        }
    if entangler := step.entangler or prepare.entangler:
        encoded["entangler"] = entangler
    if step.gate_set:
        encoded["gate_set"] = sorted(step.gate_set | prepare.gate_set)
    if step.trimmed:
        encoded["trimmed"] = sorted(step.trimmed)
    return encoded


def decode_circuit(circuit: EncodedCircuit, n_trot: int) -> LayeredCircuit:
    """Return the circuit that runs `prepare` once, and then `step` n_trot times."""

    def decode_gate(number: int, *qubits: int) -> Gate:
        fields = circuit["gates"][number]
        matrix = np.array(fields["matrix"]).view(complex).reshape(2 ** len(qubits), -1)
        decomposition = []
        for part, *positions in fields.get("pieces", ()):
            decomposition.append(decode_gate(part, *(qubits[position] for position in positions)))
        angles, unit = tuple(fields["angles"]), fields.get("unit", "")
        return Gate(fields["name"], angles, matrix, qubits, decomposition=tuple(decomposition), unit=unit)

    def decode_step(encoded: list[Any]) -> Gate | Layer:
        if not isinstance(encoded[0], list):
            return decode_gate(*encoded)
        members = [decode_gate(*member) for member in encoded]
        gates = tuple(gate for gate in members if not gate.unit)
        delays = tuple(gate for gate in members if gate.unit)
        return Layer(gates, delays)

    prepare = tuple(map(decode_step, circuit["prepare"]))
    step = tuple(map(decode_step, circuit["step"]))
    placement = None
    if layout := circuit.get("layout"):
        placement = Placement(tuple(layout["initial"]), tuple(layout["final"]), layout["inputs"])
    return LayeredCircuit(
        circuit["qubits"],
        prepare + step * n_trot,
        placement,
        circuit.get("entangler"),
        gate_set=frozenset(circuit.get("gate_set", ())),
        trimmed=frozenset(circuit.get("trimmed", ())),
    )


def encode_noise(channels: Sequence[Channel]) -> list[EncodedChannel]:
    return list(map(_encode_channel, channels))


def _encode_channel(channel: Channel) -> EncodedChannel:
    rates = [rate + 0.0 for rate in channel.rates]
    encoded: EncodedChannel = {"paulis": list(map(sparse_label, channel.paulis)), "rates": rates}
    if channel.after:
        encoded["after"] = True
    if channel.errors:
        encoded["errors"] = list(channel.errors)
    if channel.is_learned:
        encoded["learned"] = True
    return encoded


def decode_noise(noise: list[EncodedChannel]) -> list[Channel]:
    return list(map(_decode_channel, noise))


def _decode_channel(encoded: EncodedChannel) -> Channel:
    return Channel(
        tuple(parse_pauli(label)[0] for label in encoded["paulis"]),
        tuple(encoded["rates"]),
        after=encoded.get("after", False),
        errors=tuple(encoded["errors"]) if "errors" in encoded else None,
        is_learned=encoded.get("learned", False),
    )
