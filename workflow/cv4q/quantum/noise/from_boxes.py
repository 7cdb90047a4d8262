"""Places NoiseLearnerV3's maps, each of which spans only its box's qubits, on a circuit's qubits."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, CircuitInstruction, Qubit

from cv4q.quantum.circuits.from_qiskit import dressing, injection, unfold
from cv4q.quantum.circuits.layer_names import Gates, are_disjoint, brief, layer_gates
from cv4q.quantum.circuits.layered import Gate, QubitNumbers, key_of
from cv4q.quantum.noise.model import Channel, Model


class _Box(NamedTuple):
    qubits: tuple[Qubit, ...]
    gates: Gates  # on the positions in `qubits`
    reference: str | None  # of its InjectNoise annotation
    site: str | None  # likewise
    # The sides on which it has single-qubit gates that are no dressing: "before", "after".
    hard_sides: frozenset[str]


def boxed_model(
    channels: Sequence[Channel], keys: Sequence[Hashable] | None, boxes: object, stated: bool
) -> Model:
    """`keys` are the channels' references, if they have any. `stated` is whether the user said `when`."""
    found = [_box(instruction, number) for number, instruction in enumerate(_instructions(boxes), 1)]
    pairs = _in_order(channels, found) if keys is None else _by_reference(channels, keys, found)
    pairs = [(box, channel) for box, channel in pairs if box.gates]  # the others measure
    if not pairs:
        raise ValueError("None of the boxes that have noise holds a two-qubit gate.")
    for box, channel in pairs:
        _check(box, channel, stated)
    if isinstance(boxes, QuantumCircuit) and all(boxes.find_bit(q).registers for q in boxes.qubits):
        return _placed(pairs, {qubit: number for number, qubit in enumerate(boxes.qubits)})
    # Qiskit has no public way from a qubit to its register.
    registers = dict.fromkeys(getattr(qubit, "_register", None) for box, _ in pairs for qubit in box.qubits)
    channels = tuple(channel for _, channel in pairs)
    return Model(channels, on_qubits=partial(_placed, pairs), registers=tuple(filter(None, registers)))


def _instructions(boxes: object) -> list[CircuitInstruction]:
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


def _box(instruction: CircuitInstruction, number: int) -> _Box:
    operation = instruction.operation
    body = operation.body
    # The angles of a dressing may be unbound. Those of two-qubit gates name the layer.
    free = set(body.parameters) - {
        p
        for inner in body.data
        if len(inner.qubits) > 1
        for v in inner.params
        for p in getattr(v, "parameters", ())
    }
    try:
        items = unfold(body.assign_parameters(dict.fromkeys(free, 0.0))).items
    except ValueError as error:
        raise ValueError(f"Box {number}: {error}") from None
    gates = [item for item in items if isinstance(item, Gate) and item.name not in ("delay", "id")]
    pairs = [key_of(gate) for gate in gates if len(gate.qubits) == 2]
    if not are_disjoint(pairs):
        raise ValueError(f"Box {number} is no layer, since two of its two-qubit gates share a qubit.")
    side = dressing(operation)
    waiting, sides = {qubit for gate in pairs for qubit in gate[1:]}, set()
    paired = set(waiting)
    for gate in gates:
        if len(gate.qubits) == 2:
            waiting.difference_update(gate.qubits)
        elif gate.qubits[0] in paired:
            sides.add("before" if gate.qubits[0] in waiting else "after")
    sides.discard({"left": "before", "right": "after"}.get(side or "", ""))
    return _Box(tuple(instruction.qubits), tuple(pairs), *injection(operation), frozenset(sides))


def _in_order(channels: Sequence[Channel], boxes: Sequence[_Box]) -> list[tuple[_Box, Channel]]:
    """A whole circuit repeats its boxes, and the learner is given each once."""
    distinct: dict[Hashable, _Box] = {}
    for box in boxes:
        gates = frozenset((name, box.qubits[a], box.qubits[b]) for name, a, b in box.gates)
        distinct.setdefault((box.reference or gates, frozenset(box.qubits)), box)
    for candidates in (boxes, list(distinct.values()), [box for box in distinct.values() if box.gates]):
        if len(candidates) == len(channels):
            return list(zip(candidates, channels, strict=True))
    raise ValueError(
        f"There are {len(channels)} maps, but {len(boxes)} boxes, of which {len(distinct)} differ. Give "
        "the boxes that the learner was given, in that order."
    )


def _by_reference(
    channels: Sequence[Channel], keys: Sequence[Hashable], boxes: Sequence[_Box]
) -> list[tuple[_Box, Channel]]:
    known = dict(zip(keys, channels, strict=True))
    pairs = [(box, known[box.reference]) for box in boxes if box.reference in known]
    if not pairs:
        references = sorted({box.reference for box in boxes if box.reference})
        raise ValueError(
            f"No box has an InjectNoise annotation with one of the references {list(keys)[:6]}; the boxes "
            f"have {references[:6]}."
        )
    return pairs


def _check(box: _Box, channel: Channel, stated: bool) -> None:
    name = f"The box {box.reference}" if box.reference else "A box"
    beyond = any(pauli and pauli[-1][0] >= len(box.qubits) for pauli in channel.paulis)
    if beyond or channel.width not in (None, len(box.qubits)):
        raise ValueError(
            f"{name} has {len(box.qubits)} qubits, but its map spans {channel.width or 'more'}. Give the "
            "boxes that the learner was given, in that order."
        )
    if box.site == "before" and not stated:
        raise ValueError(
            f"{name} injects its noise before its gates, but NoiseLearnerV3 learns the noise after them. "
            "Say which holds for these maps with when."
        )
    if (side := "after" if channel.after else "before") in box.hard_sides:
        raise ValueError(
            f"{name} has single-qubit gates {side} its two-qubit gates, so its noise is not that of the "
            "layer alone. Move them out of the box, and learn its noise again."
        )


def _placed(pairs: Sequence[tuple[_Box, Channel]], numbers: QubitNumbers) -> Model:
    """A map's qubits are its box's, in the order of the circuit's."""
    found: dict[Gates, Channel] = {}
    for box, channel in pairs:
        if absent := [qubit for qubit in box.qubits if qubit not in numbers]:
            raise ValueError(
                f"The boxes act on {absent[0]}, which is not one of the circuit's qubits. Take them from "
                "this circuit, or give boxes as a circuit whose qubits are numbered like this one's."
            )
        box_numbers = [numbers[qubit] for qubit in box.qubits]
        gates, ordered = (
            layer_gates((name, box_numbers[a], box_numbers[b]) for name, a, b in box.gates),
            sorted(box_numbers),
        )
        paulis = tuple(tuple((ordered[q], letter) for q, letter in pauli) for pauli in channel.paulis)
        placed = replace(channel, paulis=paulis, width=None)
        if found.setdefault(gates, placed) != placed:
            raise ValueError(f"Two boxes have the gates [{brief(gates)}], but different noise. Keep one.")
    return Model(tuple(found.values()), tuple(found), is_from_boxes=True)
