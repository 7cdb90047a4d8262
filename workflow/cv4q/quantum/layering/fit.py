"""Decides what a circuit's noisy layers are, and gives each its noise."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from cv4q.notices import notify
from cv4q.quantum.circuits.device_gates import entangler
from cv4q.quantum.circuits.from_qiskit import Unfolded, is_clifford, is_single, is_users, measured_at_once
from cv4q.quantum.circuits.items import Mark, flattened
from cv4q.quantum.circuits.layer_names import Gates, Names, brief
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit, key_of
from cv4q.quantum.layering.by_names import Matcher
from cv4q.quantum.layering.by_order import (
    Element,
    Span,
    arranged,
    as_fenced,
    as_typed,
    earliest,
    is_one_layer,
    is_pair,
    opened,
    spans,
)
from cv4q.quantum.noise.model import Channel, Model
from cv4q.quantum.noise.public import NoiseLike, as_model

_SETTLE = "Put each layer in a box or between barriers to say which is meant."


class Fitted(NamedTuple):
    parts: list[LayeredCircuit]
    channels: list[Channel]  # [layer type] of the parts in a row
    warnings: list[str]

    def warn(self, model: Model, stacklevel: int) -> None:
        """Of the layers, and of the figures that the model's backend lacks for them."""
        for message in self.warnings:
            notify(message, "layers", stacklevel + 1)
        for message in model.stand_ins(_types(self.parts)):
            notify(message, "backend-figures", stacklevel + 1)


def fit_layers(
    parts: Sequence[Unfolded], model: Model, *, pack: bool = False, by_names_alone: bool = False
) -> Fitted:
    """The layers of circuits that run one after the other. No layer reaches from one into the next.

    Args:
        by_names_alone: Whether to search for the layers that the noise names even if it was learned for
            those of a known layering. Release 1.1 did, and its batches keep their layers.
    """
    model, qubits = model.placed(parts[-1].numbers), parts[-1].qubits
    warnings = [warning for part in parts for warning in part.warnings]
    if not model.side_stated and any(part.injects_after for part in parts):
        warnings.append(
            "The circuit's boxes have their noise after their gates, but this noise is taken to act before "
            "them. Give NoiseLearnerV3's maps with their boxes, or say which side is meant with when."
        )
    if model.names is not None:
        learned = None if by_names_alone else _as_learned(parts, model, pack)
        layered = learned or [_named(part, model.names, warnings) for part in parts]
    elif pack:
        layered = list(map(_packed, parts))
    else:
        layered = _unnamed(parts, model, warnings)
    return Fitted(layered, model.fit(_types(layered), qubits), list(dict.fromkeys(warnings)))


def fitted_noise(noise: NoiseLike, circuit: LayeredCircuit) -> list[Channel]:
    """Other noise for layers that are settled, [layer type]. The circuit may come from a batch's file."""
    model = as_model(noise)
    # A file does not keep Qiskit's qubits, but one register that is as wide as the circuit numbers them.
    wide = [register for register in model.registers if len(register) == circuit.qubits]
    numbers = circuit.numbers or {qubit: number for held in wide[:1] for number, qubit in enumerate(held)}
    return model.placed(numbers).fit(circuit.types, circuit.qubits)


def _as_learned(parts: Sequence[Unfolded], model: Model, pack: bool) -> list[LayeredCircuit] | None:
    """The layering whose boxes the noise has, as `Batch.boxes` gives them, or else the packed one.

    Layers often have gates in common, and then their names alone fit the circuit in several ways.
    """
    names = model.names
    if names is None or not (pack or model.is_from_boxes):
        return None
    pairs = (item for part in parts for item in part.items if isinstance(item, Gate) and is_pair(item))
    if any(names.holders(key_of(gate)) and not is_single(gate) for gate in pairs):
        return None  # these layerings would decompose a gate that the noise names
    packed, fenced = list(map(_packed, parts)), list(map(_fenced, parts))
    if not _change(packed, fenced):
        packed = fenced  # whose single-qubit gates stay where they were typed
    for way in (packed, fenced) if model.is_from_boxes else ():
        if set(_types(way)) == set(names.layers):
            return way
    return packed if all(names.find(gates) is not None for gates in _types(packed)) else None


def _unnamed(parts: Sequence[Unfolded], model: Model, warnings: list[str]) -> list[LayeredCircuit]:
    layered, qubits = list(map(_fenced, parts)), parts[-1].qubits
    boxed = any(isinstance(item, Mark) and item.kind == "open" for part in parts for item in part.items)
    if model.uniform is None and not boxed:
        # A list that fits the layers as they were typed keeps that meaning.
        typed = [_layered(part, opened(as_typed(part.items), is_clifford)) for part in parts]
        change = _change(typed, layered)
        if change and not model.mismatch(_types(typed), qubits):
            if not model.mismatch(_types(layered), qubits):
                warnings.append(
                    "The list of noise fits the layers as they were typed, which were taken, and also those "
                    f"that the barriers and gate definitions give: {change}. Name each layer's gates in the "
                    "noise to say which are meant."
                )
                return typed
            layered = typed
    if change := _change(layered, list(map(_packed, parts))):
        warnings.append(
            "The layers follow the order in which the gates were typed. Packed by their dependencies they "
            f"are others: {change}. Set pack to true for those, or name each layer's gates in the noise, or "
            "put each layer in a box or between barriers."
        )
    return layered


def _layered(part: Unfolded, steps: Iterable[Element]) -> LayeredCircuit:
    kept = tuple(step for step in steps if not isinstance(step, Mark))
    typed = frozenset(item.name for item in part.items if isinstance(item, Gate))
    made = {gate.name for step in kept if isinstance(step, Layer) for gate in step.gates}
    device = entangler(typed, laid_out=part.layout is not None) if "cx" in made - typed else None
    circuit = LayeredCircuit(part.qubits, kept, part.layout, device, part.numbers)
    if part.is_transpiled:
        return replace(circuit, gate_set=typed, trimmed=frozenset(measured_at_once(part.items)))
    return circuit


def _fenced(part: Unfolded) -> LayeredCircuit:
    return _layered(part, opened(chain.from_iterable(map(as_fenced, spans(part.items))), is_single))


def _packed(part: Unfolded) -> LayeredCircuit:
    steps: list[Element] = []
    for span in spans(part.items):
        items = flattened(opened(as_typed(span.items), is_single))
        steps.extend(arranged(Span(items, span.bounds), earliest(items)))
    return _layered(part, steps)


def _named(part: Unfolded, names: Names, warnings: list[str]) -> LayeredCircuit:
    return _layered(part, chain.from_iterable(_matched(span, names, warnings) for span in spans(part.items)))


def _matched(span: Span, names: Names, warnings: list[str]) -> Iterable[Element]:
    def whole(gate: Gate) -> bool:
        return bool(names.holders(key_of(gate))) or (is_clifford(gate) and not is_users(gate))

    def fits(steps: Sequence[Element]) -> bool:
        return all(names.find(step.type) is not None for step in steps if isinstance(step, Layer))

    fenced = list(opened(as_fenced(span), whole))
    if is_one_layer(span) and (span.bounds == "box" or fits(fenced)):
        return fenced
    typed = list(opened(as_typed(span.items), whole))
    items = flattened(typed)
    if not all(names.holders(key_of(item)) for item in items if isinstance(item, Gate) and is_pair(item)):
        lacking = (s for s in fenced if isinstance(s, Layer) and not all(map(names.holders, s.type)))
        raise ValueError(names.lack(next(lacking).type))
    match = Matcher(items, names).search()
    if evident := next(filter(fits, (fenced, typed)), None):
        if match.remark:
            warnings.append(f"{match.remark} The order of typing decided. {_SETTLE}")
        return evident
    if match.groups is None:
        raise ValueError(match.remark)
    if match.counts_differ:
        raise ValueError(f"{match.remark} {_SETTLE}")
    if match.remark:
        warnings.append(f"{match.remark} The first was taken; see pec.layers. {_SETTLE}")
    return arranged(Span(items, span.bounds), match.groups)


def _sequence(parts: Sequence[LayeredCircuit]) -> Iterator[Gates]:
    return (part.types[number] for part in parts for number in part.layer_types)


def _types(parts: Sequence[LayeredCircuit]) -> list[Gates]:
    return list(dict.fromkeys(gates for part in parts for gates in part.types))


def _change(taken: Sequence[LayeredCircuit], other: Sequence[LayeredCircuit]) -> str | None:
    """How the other layers differ from those that were taken, if they do."""
    old, new = list(_sequence(taken)), list(_sequence(other))
    if old == new:
        return None
    counts = f"{len(new)} layers" + f" in place of {len(old)}" * (len(new) != len(old))
    for number, (before, after) in enumerate(zip(old, new, strict=False), 1):
        if before != after:
            return f"{counts}, with [{brief(after)}] as layer {number} in place of [{brief(before)}]"
    return counts
