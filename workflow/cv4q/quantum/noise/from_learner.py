"""Checks the layers that IBM's `NoiseLearner` found, whether they come as its objects or from their JSON.

The messages raised for one layer start in lower case, since `learned_channels` puts the layer's number first.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from qiskit import QuantumCircuit

from cv4q.quantum.circuits.from_qiskit import unfold
from cv4q.quantum.circuits.layer_names import (
    LayerType,
    are_disjoint,
    brief_layer_name,
    full_layer_name,
    to_layer_type,
)
from cv4q.quantum.circuits.layered import is_two_qubit_gate
from cv4q.quantum.noise.model import Channel, checked_channel
from cv4q.quantum.paulis.labels import Pauli, sparse_label

Source = TypeVar("Source")


class LearnedLayer(NamedTuple):
    """One of the learner's layers as it was read, before any check."""

    circuit: QuantumCircuit
    qubits: Sequence[Any]  # the device's qubit for each of the circuit's
    labels: Sequence[object] | None  # the generators' labels, or None if the learner found no noise
    rates: Sequence[object] = ()


def learned_channels(layers: Iterable[Source], read: Callable[[Source], LearnedLayer]) -> dict[str, Channel]:
    """Read and check each layer, and return the channels by their layers' names."""
    channels: dict[str, Channel] = {}
    for number, layer in enumerate(layers, 1):
        try:
            gates, channel = _checked_layer(read(layer))
            if full_layer_name(gates) in channels:
                raise ValueError(f"an earlier layer has the same gates, [{brief_layer_name(gates)}].")
        except ValueError as error:
            raise ValueError(f"layer {number}: {error}") from None
        channels[full_layer_name(gates)] = channel
    return channels


def read_layer_error(layer: Any) -> LearnedLayer:
    """Read one of the learner's `LayerError` objects."""
    if not hasattr(layer, "circuit"):
        raise ValueError(f"it is a {type(layer).__name__}, but others in the list are LayerErrors.")
    qubits = [int(qubit) if isinstance(qubit, np.integer) else qubit for qubit in layer.qubits]
    if layer.error is None:
        return LearnedLayer(layer.circuit, qubits, None)
    return LearnedLayer(layer.circuit, qubits, layer.error.generators.to_labels(), layer.error.rates)


def _checked_layer(layer: LearnedLayer) -> tuple[LayerType, Channel]:
    circuit, qubits, labels, rates = layer
    if not all(type(qubit) is int and qubit >= 0 for qubit in qubits) or len(set(qubits)) < len(qubits):
        raise ValueError(f"qubits must be different integers from 0 up, not {qubits!r:.200}.")
    gates = _gates_on_device(circuit, qubits)
    if labels is None:
        raise ValueError(f"its error is null, so the noise of [{brief_layer_name(gates)}] is not known.")
    if len(labels) != len(rates):
        raise ValueError(f"it has {len(labels)} generators, but {len(rates)} rates.")
    paulis = tuple(_generator_on_device(label, qubits) for label in labels)
    for pauli, count in Counter(paulis).items():
        if count > 1:
            raise ValueError(f"the generator {sparse_label(pauli)} is listed {count} times.")
    return gates, checked_channel(paulis, rates)


def _gates_on_device(circuit: QuantumCircuit, qubits: Sequence[int]) -> LayerType:
    if circuit.num_qubits != len(qubits):
        raise ValueError(f"its circuit has {circuit.num_qubits} qubits, but qubits lists {len(qubits)}.")
    gates = [
        (gate.label, qubits[gate.qubits[0]], qubits[gate.qubits[1]])
        for gate in filter(is_two_qubit_gate, unfold(circuit).items)
    ]
    if not gates or not are_disjoint(gates):
        raise ValueError("its circuit is not one layer of two-qubit gates on disjoint qubits.")
    return to_layer_type(gates)


def _generator_on_device(label: object, qubits: Sequence[int]) -> Pauli:
    """Read a label whose last letter belongs to `qubits[0]`. A generator's phase has no effect."""
    letters = str(label).lstrip("+-i")
    if len(letters) != len(qubits) or set(letters) - set("IXYZ"):
        raise ValueError(
            f"the generator {label!r:.60} is not one of I, X, Y, Z for each of {len(qubits)} qubits."
        )
    factors = zip(qubits, reversed(letters), strict=True)
    return tuple(sorted((qubit, letter) for qubit, letter in factors if letter != "I"))
