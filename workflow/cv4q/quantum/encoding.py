"""Layered circuits and their noise as plain JSON, which can be read back without Qiskit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cv4q.quantum.circuit import Gate, Layer, LayeredCircuit
from cv4q.quantum.noise import Channel
from cv4q.quantum.paulis import parse_pauli, sparse_label

Json = dict[str, Any]


def encode_circuit(prepare: LayeredCircuit, step: LayeredCircuit) -> Json:
    """Each distinct gate once. An entry is `[gate, qubit]`, or a layer: a list of `[gate, qubit, qubit]`."""
    gates: dict[str, tuple[int, Json]] = {}

    def entry(item: Gate | Layer) -> list[Any]:
        if isinstance(item, Layer):
            return [entry(gate) for gate in item.gates]
        matrix = (np.stack([item.matrix.real, item.matrix.imag], axis=-1) + 0.0).ravel().tolist()
        gate = {"name": item.name, "angles": list(item.angles), "matrix": matrix}
        return [gates.setdefault(repr(gate), (len(gates), gate))[0], *item.qubits]

    parts = {"prepare": list(map(entry, prepare.steps)), "step": list(map(entry, step.steps))}
    return {"qubits": step.qubits, "gates": [gate for _, gate in gates.values()], **parts}


def decode_circuit(circuit: Json, n_trot: int) -> LayeredCircuit:
    def item(entry: list[Any]) -> Any:
        if isinstance(entry[0], list):
            return Layer(tuple(map(item, entry)))
        gate, qubits = circuit["gates"][entry[0]], tuple(entry[1:])
        matrix = np.array(gate["matrix"]).view(complex).reshape(2 ** len(qubits), -1)
        return Gate(gate["name"], tuple(gate["angles"]), matrix, qubits)

    prepare, step = (tuple(map(item, circuit[part])) for part in ("prepare", "step"))
    return LayeredCircuit(circuit["qubits"], prepare + step * n_trot)


def encode_noise(channels: Sequence[Channel]) -> list[Json]:
    return [
        {"paulis": list(map(sparse_label, c.paulis)), "rates": [r + 0.0 for r in c.rates]} for c in channels
    ]


def decode_noise(noise: list[Json]) -> list[Channel]:
    return [Channel(tuple(parse_pauli(label)[0] for label in c["paulis"]), tuple(c["rates"])) for c in noise]
