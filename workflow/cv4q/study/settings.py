"""A job's settings: plain JSON that holds the content of the user's files, and no path.

The Snakefile writes it and the job reads it, so a job needs neither those files nor Qiskit, and a file that
was only saved again re-runs nothing. Every result file records the settings that made it.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cv4q.quantum.circuit import Gate, Layer, LayeredCircuit
from cv4q.quantum.noise import Channel, inverse_qpd
from cv4q.quantum.paulis import parse_pauli, sparse_label
from cv4q.statistics.qpd import QPD

Settings = dict[str, Any]


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def stream(settings: Mapping[str, Any], stage: str, *identity: Any) -> int:
    """The seed of one random stream. It depends on no other experiment, job order or thread count."""
    return int(digest([settings["seed"], settings["experiment"], stage, *identity]), 16) >> 65


def encode_circuit(prepare: LayeredCircuit, step: LayeredCircuit) -> Settings:
    """Each distinct gate once. An entry is `[gate, qubit]`, or a layer: a list of `[gate, qubit, qubit]`."""
    gates: dict[str, tuple[int, Settings]] = {}

    def entry(item: Gate | Layer) -> list[Any]:
        if isinstance(item, Layer):
            return [entry(gate) for gate in item.gates]
        matrix = (np.stack([item.matrix.real, item.matrix.imag], axis=-1) + 0.0).ravel().tolist()
        gate = {"name": item.name, "angles": list(item.angles), "matrix": matrix}
        return [gates.setdefault(repr(gate), (len(gates), gate))[0], *item.qubits]

    parts = {"prepare": list(map(entry, prepare.steps)), "step": list(map(entry, step.steps))}
    return {"qubits": step.qubits, "gates": [gate for _, gate in gates.values()], **parts}


def decode_circuit(circuit: Settings, n_trot: int) -> LayeredCircuit:
    def item(entry: list[Any]) -> Any:
        if isinstance(entry[0], list):
            return Layer(tuple(map(item, entry)))
        gate, qubits = circuit["gates"][entry[0]], tuple(entry[1:])
        matrix = np.array(gate["matrix"]).view(complex).reshape(2 ** len(qubits), -1)
        return Gate(gate["name"], tuple(gate["angles"]), matrix, qubits)

    prepare, step = (tuple(map(item, circuit[part])) for part in ("prepare", "step"))
    return LayeredCircuit(circuit["qubits"], prepare + step * n_trot)


def encode_noise(channels: Sequence[Channel]) -> list[Settings]:
    return [
        {"paulis": list(map(sparse_label, c.paulis)), "rates": [r + 0.0 for r in c.rates]} for c in channels
    ]


def decode_noise(noise: list[Settings]) -> list[Channel]:
    return [Channel(tuple(parse_pauli(label)[0] for label in c["paulis"]), tuple(c["rates"])) for c in noise]


def pec_qpd(circuit: LayeredCircuit, channels: Sequence[Channel]) -> QPD:
    return inverse_qpd([channels[number] for number in circuit.layer_types])
