"""Layered circuits and their noise as plain JSON, which can be read back without Qiskit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit, Placement
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.labels import parse_pauli, sparse_label

Json = dict[str, Any]

_SIDE: dict[bool, Json] = {False: {}, True: {"after": True}}


def encode_circuit(prepare: LayeredCircuit, step: LayeredCircuit) -> Json:
    """Each distinct gate once. An entry is `[gate, qubit]`, or a layer: a list of `[gate, qubit, qubit]`.

    A layer's delays follow its gates. Results are tied to a digest of this, so no key appears unless the
    circuit needs it.
    """
    gates: dict[str, tuple[int, Json]] = {}

    def entry(item: Gate | Layer) -> list[Any]:
        if isinstance(item, Layer):
            return [entry(gate) for gate in (*item.gates, *item.delays)]
        matrix = (np.stack([item.matrix.real, item.matrix.imag], axis=-1) + 0.0).ravel().tolist()
        gate: Json = {"name": item.name, "angles": list(item.angles), "matrix": matrix}
        if item.unit:
            gate["unit"] = item.unit
        if item.pieces:  # on the gate's own qubits 0 and 1
            gate["pieces"] = [[n, *map(item.qubits.index, qubits)] for n, *qubits in map(entry, item.pieces)]
        return [gates.setdefault(repr(gate), (len(gates), gate))[0], *item.qubits]

    parts: Json = {"prepare": list(map(entry, prepare.steps)), "step": list(map(entry, step.steps))}
    if layout := step.layout:
        parts["layout"] = {
            "initial": list(layout.initial),
            "final": list(layout.final),
            "inputs": layout.inputs,
        }
    if entangler := step.entangler or prepare.entangler:
        parts["entangler"] = entangler
    return {"qubits": step.qubits, "gates": [gate for _, gate in gates.values()], **parts}


def decode_circuit(circuit: Json, n_trot: int) -> LayeredCircuit:
    def gate(number: int, *qubits: int) -> Gate:
        fields = circuit["gates"][number]
        matrix = np.array(fields["matrix"]).view(complex).reshape(2 ** len(qubits), -1)
        pieces = tuple(gate(n, *(qubits[q] for q in places)) for n, *places in fields.get("pieces", ()))
        angles, unit = tuple(fields["angles"]), fields.get("unit", "")
        return Gate(fields["name"], angles, matrix, qubits, pieces=pieces, unit=unit)

    def item(entry: list[Any]) -> Gate | Layer:
        if not isinstance(entry[0], list):
            return gate(*entry)
        gates = [gate(*placed) for placed in entry]
        return Layer(tuple(g for g in gates if not g.unit), tuple(g for g in gates if g.unit))

    prepare, step = (tuple(map(item, circuit[part])) for part in ("prepare", "step"))
    layout = circuit.get("layout")
    placement = layout and Placement(tuple(layout["initial"]), tuple(layout["final"]), layout["inputs"])
    return LayeredCircuit(circuit["qubits"], prepare + step * n_trot, placement, circuit.get("entangler"))


def encode_noise(channels: Sequence[Channel]) -> list[Json]:
    return [
        {"paulis": list(map(sparse_label, c.paulis)), "rates": [r + 0.0 for r in c.rates], **_SIDE[c.after]}
        | ({"errors": list(c.errors)} if c.errors else {})
        for c in channels
    ]


def decode_noise(noise: list[Json]) -> list[Channel]:
    return [
        Channel(
            tuple(parse_pauli(p)[0] for p in c["paulis"]),
            tuple(c["rates"]),
            after=c.get("after", False),
            errors=tuple(c["errors"]) if "errors" in c else None,
        )
        for c in noise
    ]
