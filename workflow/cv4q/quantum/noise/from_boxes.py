"""Places NoiseLearnerV3's maps, each of which spans only its box's qubits, on a circuit's qubits.

A box is Qiskit's `BoxOp` around one layer. Its dressing is the single-qubit gates on one side, into which
samplomatic merges the twirl. A box's InjectNoise annotation holds a reference, by which its map is found.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, CircuitInstruction, Qubit

from cv4q.quantum.circuits.from_qiskit import dressing_side, noise_injection, unbound_parameters, unfold
from cv4q.quantum.circuits.layer_names import (
    GateKey,
    LayerType,
    are_disjoint,
    brief_layer_name,
    qubits_of_gates,
    to_layer_type,
)
from cv4q.quantum.circuits.layered import Gate, QubitNumbers, key_of_gate
from cv4q.quantum.noise.model import Channel, NoiseModel
from cv4q.quantum.paulis.labels import reaches_beyond


class _Box(NamedTuple):
    qubits: tuple[Qubit, ...]
    gates: tuple[GateKey, ...]  # its two-qubit gates, whose qubits are indices into `qubits`
    reference: str | None  # from its InjectNoise annotation
    injection_site: str | None  # "before" or "after", from the same annotation
    # The sides, "before" or "after" its two-qubit gates, with single-qubit gates that are no dressing.
    sides_with_other_gates: frozenset[str]


_BoxWithNoise = tuple[_Box, Channel]


def model_from_boxes(
    channels: Sequence[Channel], references: Sequence[Hashable] | None, boxes: object, side_stated: bool
) -> NoiseModel:
    """Pair the channels with a user's boxes, by their references if they have any, and otherwise in order.

    `side_stated` is whether the user gave `when`.
    """
    all_boxes = [_read_box(box, number) for number, box in enumerate(_box_instructions(boxes), 1)]
    if references is None:
        pairs = _pair_in_order(channels, all_boxes)
    else:
        pairs = _pair_by_reference(channels, references, all_boxes)
    pairs = [(box, channel) for box, channel in pairs if box.gates]  # the other boxes hold measurements
    if not pairs:
        raise ValueError("None of the boxes that have noise holds a two-qubit gate.")
    for box, channel in pairs:
        _check_channel_fits_box(box, channel, side_stated)
    if isinstance(boxes, QuantumCircuit) and all(boxes.find_bit(qubit).registers for qubit in boxes.qubits):
        return _place_on_qubits(pairs, {qubit: number for number, qubit in enumerate(boxes.qubits)})
    # The qubits get their numbers once the circuit is known. Qiskit has no public way to a qubit's register.
    registers = dict.fromkeys(getattr(qubit, "_register", None) for box, _ in pairs for qubit in box.qubits)
    return NoiseModel(
        channels=tuple(channel for _, channel in pairs),
        on_qubits=partial(_place_on_qubits, pairs),
        registers=tuple(register for register in registers if register),
    )


def _box_instructions(boxes: object) -> list[CircuitInstruction]:
    if isinstance(boxes, QuantumCircuit):
        return [instruction for instruction in boxes.data if instruction.name == "box"]
    if not isinstance(boxes, Sequence) or not all(
        isinstance(box, CircuitInstruction) and isinstance(box.operation, BoxOp) for box in boxes
    ):
        raise ValueError(
            "boxes must be a circuit with boxes, or the list of box instructions that the learner was "
            "given. A BoxOp alone does not say on which qubits it acts."
        )
    return list(boxes)


def _read_box(instruction: CircuitInstruction, number: int) -> _Box:
    operation = instruction.operation
    try:
        items = unfold(_with_dressing_bound(operation.body)).items
    except ValueError as error:
        raise ValueError(f"Box {number}: {error}") from None
    gates = [item for item in items if isinstance(item, Gate) and item.name not in ("delay", "id")]
    layer = tuple(key_of_gate(gate) for gate in gates if len(gate.qubits) == 2)
    if not are_disjoint(layer):
        raise ValueError(f"Box {number} is no layer, since two of its two-qubit gates share a qubit.")
    sides = _sides_with_single_qubit_gates(gates, qubits_of_gates(layer))
    dressing = dressing_side(operation)
    if dressing == "left":
        sides.discard("before")
    elif dressing == "right":
        sides.discard("after")
    reference, site = noise_injection(operation)
    return _Box(tuple(instruction.qubits), layer, reference, site, frozenset(sides))


def _with_dressing_bound(body: QuantumCircuit) -> QuantumCircuit:
    """Set the parameters that only single-qubit gates have to 0. The others are part of the layer's name."""
    parameters = set(body.parameters)
    for instruction in body.data:
        if len(instruction.qubits) > 1:
            parameters -= unbound_parameters(instruction.operation)
    return body.assign_parameters(dict.fromkeys(parameters, 0.0))


def _sides_with_single_qubit_gates(gates: Sequence[Gate], layer_qubits: set[int]) -> set[str]:
    """Return whether single-qubit gates stand "before" or "after" the two-qubit gate on their qubit."""
    sides = set()
    passed_qubits: set[int] = set()
    for gate in gates:
        if len(gate.qubits) == 2:
            passed_qubits.update(gate.qubits)
        elif gate.qubits[0] in layer_qubits:
            sides.add("after" if gate.qubits[0] in passed_qubits else "before")
    return sides


def _pair_in_order(channels: Sequence[Channel], boxes: Sequence[_Box]) -> list[_BoxWithNoise]:
    """Pair the channels with all boxes, the distinct ones, or the distinct layers: whichever are as many.

    A whole circuit repeats its boxes, while the learner is given each once.
    """
    first_boxes: dict[Hashable, _Box] = {}
    for box in boxes:
        gates = frozenset((name, box.qubits[a], box.qubits[b]) for name, a, b in box.gates)
        first_boxes.setdefault((box.reference or gates, frozenset(box.qubits)), box)
    distinct_boxes = list(first_boxes.values())
    distinct_layers = [box for box in distinct_boxes if box.gates]
    for candidates in (boxes, distinct_boxes, distinct_layers):
        if len(candidates) == len(channels):
            return list(zip(candidates, channels, strict=True))
    raise ValueError(
        f"There are {len(channels)} maps, but {len(boxes)} boxes, of which {len(distinct_boxes)} differ. "
        "Give the boxes that the learner was given, in that order."
    )


def _pair_by_reference(
    channels: Sequence[Channel], references: Sequence[Hashable], boxes: Sequence[_Box]
) -> list[_BoxWithNoise]:
    by_reference = dict(zip(references, channels, strict=True))
    pairs = [(box, by_reference[box.reference]) for box in boxes if box.reference in by_reference]
    if not pairs:
        box_references = sorted({box.reference for box in boxes if box.reference})
        raise ValueError(
            f"No box has an InjectNoise annotation with one of the references {list(references)[:6]}; the "
            f"boxes have {box_references[:6]}."
        )
    return pairs


def _check_channel_fits_box(box: _Box, channel: Channel, side_stated: bool) -> None:
    name = f"The box {box.reference}" if box.reference else "A box"
    width = len(box.qubits)
    if channel.width not in (None, width) or any(reaches_beyond(pauli, width) for pauli in channel.paulis):
        raise ValueError(
            f"{name} has {width} qubits, but its map spans {channel.width or 'more'}. Give the "
            "boxes that the learner was given, in that order."
        )
    if box.injection_site == "before" and not side_stated:
        raise ValueError(
            f"{name} injects its noise before its gates, but NoiseLearnerV3 learns the noise after them. "
            "Say which holds for these maps with when."
        )
    side = "after" if channel.after else "before"
    if side in box.sides_with_other_gates:
        raise ValueError(
            f"{name} has single-qubit gates {side} its two-qubit gates, so its noise is not that of the "
            "layer alone. Move them out of the box, and learn its noise again."
        )


def _place_on_qubits(pairs: Sequence[_BoxWithNoise], numbers: QubitNumbers) -> NoiseModel:
    """Return the model in which each box's gates and Paulis are on the circuit's qubit numbers."""
    channels: dict[LayerType, Channel] = {}
    for box, channel in pairs:
        absent = [qubit for qubit in box.qubits if qubit not in numbers]
        if absent:
            raise ValueError(
                f"The boxes act on {absent[0]}, which is not one of the circuit's qubits. Take them from "
                "this circuit, or give boxes as a circuit whose qubits are numbered like this one's."
            )
        box_qubits = [numbers[qubit] for qubit in box.qubits]
        gates = to_layer_type((name, box_qubits[a], box_qubits[b]) for name, a, b in box.gates)
        map_qubits = sorted(box_qubits)  # a map has its box's qubits in the circuit's order, not in the box's
        paulis = tuple(tuple((map_qubits[at], letter) for at, letter in pauli) for pauli in channel.paulis)
        placed_channel = replace(channel, paulis=paulis, width=None)
        if channels.setdefault(gates, placed_channel) != placed_channel:
            raise ValueError(
                f"Two boxes have the gates [{brief_layer_name(gates)}], but different noise. Keep one."
            )
    return NoiseModel(tuple(channels.values()), tuple(channels), is_from_boxes=True)
