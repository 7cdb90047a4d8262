"""Layered circuits and their noise as plain JSON, which can be read back without Qiskit."""

from collections.abc import Sequence
from typing import Any, NotRequired, TypedDict

import numpy as np

from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit, Placement
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.labels import parse_pauli, sparse_label


class EncodedGate(TypedDict):
    name: str
    angles: list[float]
    matrix: list[float]  # the real and the imaginary part of each element
    unit: NotRequired[str]
    pieces: NotRequired[list[list[int]]]  # entries on the gate's own qubits 0 and 1


class EncodedLayout(TypedDict):
    initial: list[int]
    final: list[int]
    inputs: int


class EncodedCircuit(TypedDict):
    qubits: int
    gates: list[EncodedGate]
    prepare: list[list[int] | list[list[int]]]
    step: list[list[int] | list[list[int]]]
    layout: NotRequired[EncodedLayout]
    entangler: NotRequired[str]
    gate_set: NotRequired[list[str]]
    trimmed: NotRequired[list[int]]


class EncodedChannel(TypedDict):
    paulis: list[str]
    rates: list[float]
    after: NotRequired[bool]
    errors: NotRequired[list[float]]


def encode_circuit(prepare: LayeredCircuit, step: LayeredCircuit) -> EncodedCircuit:
    """Each distinct gate once. An entry is `[gate, qubit]`, or a layer: a list of `[gate, qubit, qubit]`.

    A layer's delays follow its gates. Results are tied to a digest of this, so no key appears unless the
    circuit needs it.
    """
    gates: dict[str, tuple[int, EncodedGate]] = {}

    def entries(circuit: LayeredCircuit) -> list[list[int] | list[list[int]]]:
        return [
            list(map(entry, (*item.gates, *item.delays))) if isinstance(item, Layer) else entry(item)
            for item in circuit.steps
        ]

    def entry(item: Gate) -> list[int]:
        matrix = (np.stack([item.matrix.real, item.matrix.imag], axis=-1) + 0.0).ravel().tolist()
        gate: EncodedGate = {"name": item.name, "angles": list(item.angles), "matrix": matrix}
        if item.unit:
            gate["unit"] = item.unit
        if item.decomposition:
            gate["pieces"] = [
                [n, *map(item.qubits.index, qubits)] for n, *qubits in map(entry, item.decomposition)
            ]
        return [gates.setdefault(repr(gate), (len(gates), gate))[0], *item.qubits]

    prepare_entries, step_entries = entries(prepare), entries(step)
    encoded: EncodedCircuit = {
        "qubits": step.qubits,
        "gates": [gate for _, gate in gates.values()],
        "prepare": prepare_entries,
        "step": step_entries,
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
    def gate(number: int, *qubits: int) -> Gate:
        fields = circuit["gates"][number]
        matrix = np.array(fields["matrix"]).view(complex).reshape(2 ** len(qubits), -1)
        decomposition = tuple(
            gate(n, *(qubits[q] for q in places)) for n, *places in fields.get("pieces", ())
        )
        angles, unit = tuple(fields["angles"]), fields.get("unit", "")
        return Gate(fields["name"], angles, matrix, qubits, decomposition=decomposition, unit=unit)

    def item(entry: list[Any]) -> Gate | Layer:
        if not isinstance(entry[0], list):
            return gate(*entry)
        gates = [gate(*placed) for placed in entry]
        return Layer(tuple(g for g in gates if not g.unit), tuple(g for g in gates if g.unit))

    prepare, step = tuple(map(item, circuit["prepare"])), tuple(map(item, circuit["step"]))
    layout = circuit.get("layout")
    placement = (
        Placement(tuple(layout["initial"]), tuple(layout["final"]), layout["inputs"]) if layout else None
    )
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
    return encoded


def decode_noise(noise: list[EncodedChannel]) -> list[Channel]:
    return [
        Channel(
            tuple(parse_pauli(p)[0] for p in c["paulis"]),
            tuple(c["rates"]),
            after=c.get("after", False),
            errors=tuple(c["errors"]) if "errors" in c else None,
        )
        for c in noise
    ]
