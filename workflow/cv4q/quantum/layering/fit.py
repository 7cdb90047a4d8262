"""Decides what a circuit's noisy layers are, and gives each its noise, by the rules in docs/circuits.md.

Noise that names its layers' gates decides them. Otherwise one of three layerings does:

- typed: a layer is a run of consecutive two-qubit gates;
- fenced: disjoint gates in a box or between barriers are a layer, and the others go as they were typed;
- packed: each gate goes into the earliest layer that it can.

Stored batches and learned noise are found by their layers, so a circuit must always get the same ones.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from cv4q.notices import notify
from cv4q.quantum.circuits.device_gates import fractional_device_entangler
from cv4q.quantum.circuits.from_qiskit import (
    UnfoldedCircuit,
    is_clifford,
    is_one_clifford,
    is_user_defined,
    measured_without_barrier,
)
from cv4q.quantum.circuits.layer_names import LayerType, NamedLayers, brief_layer_name
from cv4q.quantum.circuits.layered import (
    Gate,
    Layer,
    LayeredCircuit,
    Mark,
    flatten_layers,
    is_mark,
    is_two_qubit_gate,
    key_of_gate,
)
from cv4q.quantum.layering.by_names import LayerMatcher
from cv4q.quantum.layering.by_order import (
    ItemOrLayer,
    Span,
    arrange_layers,
    decompose_layers,
    earliest_grouping,
    group_as_typed,
    group_by_fences,
    is_one_layer,
    split_into_spans,
)
from cv4q.quantum.noise.model import Channel, NoiseModel
from cv4q.quantum.noise.public import NoiseLike, as_model

_HOW_TO_SETTLE = "Put each layer in a box or between barriers to say which is meant."


class FittedLayers(NamedTuple):
    """Circuits that run one after the other, in layers, and the noise of those layers."""

    parts: list[LayeredCircuit]
    channels: list[Channel]  # [layer type] in the order in which the types first appear in all the parts
    warnings: list[str]

    def warn(self, model: NoiseModel, stacklevel: int) -> None:
        """Issue the warnings about the layers, and about figures that the model's backend lacks for them."""
        for message in self.warnings:
            notify(message, "layers", stacklevel + 1)
        for message in model.backend_warnings(_distinct_types(self.parts)):
            notify(message, "backend-figures", stacklevel + 1)


def fit_layers(parts: Sequence[UnfoldedCircuit], model: NoiseModel, *, pack: bool = False) -> FittedLayers:
    """Find the layers of circuits that run one after the other. No layer reaches from one into the next."""
    model = model.placed(parts[-1].numbers)
    warnings = [warning for part in parts for warning in part.warnings]
    if not model.side_stated and any(part.injects_after for part in parts):
        warnings.append(
            "The circuit's boxes have their noise after their gates, but this noise is taken to act before "
            "them. Give NoiseLearnerV3's maps with their boxes, or say which side is meant with when."
        )
    if model.named_layers is not None:
        layered = _layer_for_named_noise(parts, model.named_layers, model.is_from_boxes, pack, warnings)
    elif pack:
        layered = list(map(_packed_layering, parts))
    else:
        layered = _layer_for_unnamed_noise(parts, model, warnings)
    channels = model.fit(_distinct_types(layered), parts[-1].qubits)
    return FittedLayers(layered, channels, list(dict.fromkeys(warnings)))


def channels_for_circuit(noise: NoiseLike, circuit: LayeredCircuit) -> list[Channel]:
    """Return other noise for a circuit whose layers are settled, [layer type]."""
    model = as_model(noise)
    numbers = circuit.numbers
    if not numbers:
        # A circuit from a batch's file has lost Qiskit's qubits, but a register of its width numbers them.
        register = next((register for register in model.registers if len(register) == circuit.qubits), ())
        numbers = {qubit: number for number, qubit in enumerate(register)}
    return model.placed(numbers).fit(circuit.types, circuit.qubits)


def _layer_for_unnamed_noise(
    parts: Sequence[UnfoldedCircuit], model: NoiseModel, warnings: list[str]
) -> list[LayeredCircuit]:
    """Take the fenced layering, unless the noise is a list that fits the typed one. Add to `warnings`."""
    qubits = parts[-1].qubits
    layered = list(map(_fenced_layering, parts))
    has_boxes = any(is_mark(item, "open") for part in parts for item in part.items)
    if model.uniform is None and not has_boxes:
        typed = list(map(_typed_layering, parts))
        difference = _describe_difference(typed, layered)
        if difference and not model.mismatch(_distinct_types(typed), qubits):
            if not model.mismatch(_distinct_types(layered), qubits):
                warnings.append(
                    "The list of noise fits the layers as they were typed, which were taken, and also those "
                    f"that the barriers and gate definitions give: {difference}. Name each layer's gates in "
                    "the noise to say which are meant."
                )
                return typed
            layered = typed
    if difference := _describe_difference(layered, list(map(_packed_layering, parts))):
        warnings.append(
            "The layers follow the order in which the gates were typed. Packed by their dependencies they "
            f"are others: {difference}. Set pack to true for those, or name each layer's gates in the noise, "
            "or put each layer in a box or between barriers."
        )
    return layered


def _layer_for_named_noise(
    parts: Sequence[UnfoldedCircuit],
    named_layers: NamedLayers,
    is_from_boxes: bool,
    pack: bool,
    warnings: list[str],
) -> list[LayeredCircuit]:
    """Take the layering on which the noise was learned, or else search for its layers. Add to `warnings`."""
    if is_from_boxes or pack:
        learned = _learned_layering(parts, named_layers, is_from_boxes)
        if learned:
            return learned
    layered = []
    for part in parts:
        steps: list[ItemOrLayer] = []
        for span in split_into_spans(part.items):
            steps += _find_named_layers(span, named_layers, warnings)
        layered.append(_to_layered_circuit(part, steps))
    return layered


def _learned_layering(
    parts: Sequence[UnfoldedCircuit], named_layers: NamedLayers, is_from_boxes: bool
) -> list[LayeredCircuit] | None:
    """Return the layering whose boxes the noise has, or else the packed one if all its layers are named.

    `Batch.boxes` gives the packed or the fenced layers. Those often have gates in common, and then their
    names alone would fit the circuit in several ways.
    """
    for part in parts:
        for gate in filter(is_two_qubit_gate, part.items):
            if named_layers.layers_with(key_of_gate(gate)) and not is_one_clifford(gate):
                return None  # both layerings would decompose a gate that the noise names
    packed, fenced = list(map(_packed_layering, parts)), list(map(_fenced_layering, parts))
    if _layer_sequence(packed) == _layer_sequence(fenced):
        packed = fenced  # the layers are the same, and here single-qubit gates stay where they were typed
    if is_from_boxes:
        for layered in (packed, fenced):
            if set(_distinct_types(layered)) == set(named_layers.layers):
                return layered
    return packed if named_layers.has_all(_distinct_types(packed)) else None


def _find_named_layers(span: Span, named_layers: NamedLayers, warnings: list[str]) -> Iterable[ItemOrLayer]:
    """Group one span's gates into layers that the noise names. Add to `warnings`, or refuse.

    The fenced or the typed layers are taken if the noise names them all, and otherwise those of a search.
    """

    def is_named(gate: Gate) -> bool:
        return bool(named_layers.layers_with(key_of_gate(gate)))

    def stays_whole(gate: Gate) -> bool:
        return is_named(gate) or (is_clifford(gate) and not is_user_defined(gate))

    fenced = list(decompose_layers(group_by_fences(span), stays_whole))
    if is_one_layer(span) and (span.fence == "box" or named_layers.has_all(_types_among(fenced))):
        return fenced
    typed = list(decompose_layers(group_as_typed(span.items), stays_whole))
    items = flatten_layers(typed)
    if not all(map(is_named, filter(is_two_qubit_gate, items))):
        with_unknown_gate = (
            gates for gates in _types_among(fenced) if not all(map(named_layers.layers_with, gates))
        )
        raise ValueError(named_layers.explain_absence(next(with_unknown_gate)))

    match = LayerMatcher(items, named_layers).search()
    for steps in (fenced, typed):
        if named_layers.has_all(_types_among(steps)):
            if match.remark:
                warnings.append(f"{match.remark} The order of typing decided. {_HOW_TO_SETTLE}")
            return steps
    if match.groups is None:
        raise ValueError(match.remark)
    if match.counts_differ:
        raise ValueError(f"{match.remark} {_HOW_TO_SETTLE}")
    if match.remark:
        warnings.append(f"{match.remark} The first was taken; see pec.layers. {_HOW_TO_SETTLE}")
    return arrange_layers(Span(items, span.fence), match.groups)


def _typed_layering(part: UnfoldedCircuit) -> LayeredCircuit:
    return _to_layered_circuit(part, decompose_layers(group_as_typed(part.items), is_clifford))


def _fenced_layering(part: UnfoldedCircuit) -> LayeredCircuit:
    steps: list[ItemOrLayer] = []
    for span in split_into_spans(part.items):
        steps += decompose_layers(group_by_fences(span), is_one_clifford)
    return _to_layered_circuit(part, steps)


def _packed_layering(part: UnfoldedCircuit) -> LayeredCircuit:
    steps: list[ItemOrLayer] = []
    for span in split_into_spans(part.items):
        items = flatten_layers(decompose_layers(group_as_typed(span.items), is_one_clifford))
        steps += arrange_layers(Span(items, span.fence), earliest_grouping(items))
    return _to_layered_circuit(part, steps)


def _to_layered_circuit(part: UnfoldedCircuit, steps: Iterable[ItemOrLayer]) -> LayeredCircuit:
    """Drop the marks from the steps, and add what the unfolded circuit shows of its device."""
    gates_and_layers = tuple(step for step in steps if not isinstance(step, Mark))
    original_names = frozenset(item.name for item in part.items if isinstance(item, Gate))
    names_in_layers = {
        gate.name for step in gates_and_layers if isinstance(step, Layer) for gate in step.gates
    }
    entangler = None
    if "cx" in names_in_layers and "cx" not in original_names:  # all CNOTs come from decompositions
        entangler = fractional_device_entangler(original_names, has_layout=part.layout is not None)
    circuit = LayeredCircuit(part.qubits, gates_and_layers, part.layout, entangler, part.numbers)
    if not part.is_transpiled:
        return circuit
    return replace(circuit, gate_set=original_names, trimmed=frozenset(measured_without_barrier(part.items)))


def _types_among(steps: Iterable[ItemOrLayer]) -> list[LayerType]:
    return [step.type for step in steps if isinstance(step, Layer)]


def _layer_sequence(parts: Sequence[LayeredCircuit]) -> list[LayerType]:
    """Return the type of every layer, in time order."""
    return [gates for part in parts for gates in _types_among(part.steps)]


def _distinct_types(parts: Sequence[LayeredCircuit]) -> list[LayerType]:
    return list(dict.fromkeys(gates for part in parts for gates in part.types))


def _describe_difference(taken: Sequence[LayeredCircuit], other: Sequence[LayeredCircuit]) -> str | None:
    """Say how the other layers differ from those that were taken, or return None if they do not."""
    taken_layers, other_layers = _layer_sequence(taken), _layer_sequence(other)
    if taken_layers == other_layers:
        return None
    counts = f"{len(other_layers)} layers"
    if len(other_layers) != len(taken_layers):
        counts += f" in place of {len(taken_layers)}"
    for number, (taken_layer, other_layer) in enumerate(zip(taken_layers, other_layers, strict=False), 1):
        if taken_layer != other_layer:
            return (
                f"{counts}, with [{brief_layer_name(other_layer)}] as layer {number} in place of "
                f"[{brief_layer_name(taken_layer)}]"
            )
    return counts
