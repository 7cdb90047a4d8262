"""The layers that IBM's `NoiseLearner` found, whether they come as its objects or from their JSON."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from qiskit import QuantumCircuit

from cv4q.quantum.circuits.from_qiskit import unfold
from cv4q.quantum.circuits.layer_names import Gates, are_disjoint, brief, describe, layer_gates
from cv4q.quantum.circuits.layered import Gate
from cv4q.quantum.noise.model import Channel, checked_channel
from cv4q.quantum.paulis.labels import Pauli, sparse_label

Source = TypeVar("Source")


class LearnedLayer(NamedTuple):
    """Unchecked."""

    circuit: QuantumCircuit
    qubits: Sequence[Any]  # the device's, for each of the circuit's
    labels: Sequence[object] | None  # None if the learner found no noise for it
    rates: Sequence[object] = ()


def learned_channels(layers: Iterable[Source], read: Callable[[Source], LearnedLayer]) -> dict[str, Channel]:
    """By each layer's gates. An error's message starts with the layer's number."""
    channels: dict[str, Channel] = {}
    for number, layer in enumerate(layers, 1):
        try:
            gates, channel = _checked(read(layer))
            if describe(gates) in channels:
                raise ValueError(f"an earlier layer has the same gates, [{brief(gates)}].")
        except ValueError as error:
            raise ValueError(f"layer {number}: {error}") from None
        channels[describe(gates)] = channel
    return channels


def from_object(layer: Any) -> LearnedLayer:
    """A `LayerError`."""
    if not hasattr(layer, "circuit"):
        raise ValueError(f"it is a {type(layer).__name__}, but others in the list are LayerErrors.")
    qubits = [int(qubit) if isinstance(qubit, np.integer) else qubit for qubit in layer.qubits]
    if layer.error is None:
        return LearnedLayer(layer.circuit, qubits, None)
    return LearnedLayer(layer.circuit, qubits, layer.error.generators.to_labels(), layer.error.rates)


def _checked(layer: LearnedLayer) -> tuple[Gates, Channel]:
    circuit, qubits, labels, rates = layer
    if not all(type(qubit) is int and qubit >= 0 for qubit in qubits) or len(set(qubits)) < len(qubits):
        raise ValueError(f"qubits must be different integers from 0 up, not {qubits!r:.200}.")
    gates = _gates(circuit, qubits)
    if labels is None:
        raise ValueError(f"its error is null, so the noise of [{brief(gates)}] is not known.")
    if len(labels) != len(rates):
        raise ValueError(f"it has {len(labels)} generators, but {len(rates)} rates.")
    paulis = tuple(_pauli(label, qubits) for label in labels)
    for pauli, count in Counter(paulis).items():
        if count > 1:
            raise ValueError(f"the generator {sparse_label(pauli)} is listed {count} times.")
    return gates, checked_channel(paulis, rates)


def _gates(circuit: QuantumCircuit, qubits: Sequence[int]) -> Gates:
    if circuit.num_qubits != len(qubits):
        raise ValueError(f"its circuit has {circuit.num_qubits} qubits, but qubits lists {len(qubits)}.")
    pairs = (item for item in unfold(circuit).items if isinstance(item, Gate) and len(item.qubits) == 2)
    gates = [(gate.label, gate.qubits[0], gate.qubits[1]) for gate in pairs]
    if not gates or not are_disjoint(gates):
        raise ValueError("its circuit is not one layer of two-qubit gates on disjoint qubits.")
    return layer_gates((name, qubits[a], qubits[b]) for name, a, b in gates)


def _pauli(label: object, qubits: Sequence[int]) -> Pauli:
    """The label's last letter belongs to `qubits[0]`. A generator's phase has no effect."""
    letters = str(label).lstrip("+-i")
    if len(letters) != len(qubits) or set(letters) - set("IXYZ"):
        raise ValueError(
            f"the generator {label!r:.60} is not one of I, X, Y, Z for each of {len(qubits)} qubits."
        )
    return tuple(sorted(factor for factor in zip(qubits, letters[::-1], strict=True) if factor[1] != "I"))
