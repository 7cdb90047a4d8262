"""How layers are named, compared and looked up.

A layer is a set of two-qubit gates on disjoint qubits. Layers with the same gates are of one type and have
the same noise. A type's name is the list of its gates, such as `cx 0 1, cx 2 3`. Stored batches and learned
noise are found by these names, so their form must not change.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

# A gate's name, with its angles if it has any, and its two qubits.
GateKey = tuple[str, int, int]
# A layer's gates, sorted by qubit.
LayerType = tuple[GateKey, ...]

_SYMMETRIC_GATES = {"cz", "swap", "iswap", "rxx", "ryy", "rzz"}
_ANGLE = r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:e[-+]?[0-9]++)?"
# The groups are a gate's name, its angles and its two qubits. Brackets hold angles only if one of the numbers
# has a point: rzz(0.3) 0 1, but cx(0,1).
_GATE = re.compile(
    rf"([a-z_]\w*+)(?:\((?=[^().]*+\.)({_ANGLE}(?:,\s*{_ANGLE})*+)\))?"
    r"[\s(\[:]++([0-9]{1,9})[\s,-]++([0-9]{1,9})(?![0-9])[\s)\],;|+]*+"
)
_MOST_SHOWN = 6  # how many gates, or layers, a message lists


def with_angles(name: str, angles: Sequence[float]) -> str:
    """Return a gate's name with its angles, as in `rzz(0.3000)`."""
    if not angles:
        return name
    angle_list = ",".join(f"{angle:.4f}" for angle in angles)
    return f"{name}({angle_list})"


def without_angles(key: GateKey) -> GateKey:
    name, a, b = key
    return name.partition("(")[0], a, b


def gate_key(name: str, a: int, b: int) -> GateKey:
    """Return a gate in its one spelling: in lower case, and with the lower qubit first if it is symmetric."""
    name = name.lower().replace("cnot", "cx")
    if b < a and name.partition("(")[0] in _SYMMETRIC_GATES:
        return name, b, a
    return name, a, b


def to_layer_type(gates: Iterable[GateKey]) -> LayerType:
    """Bring a layer's gates into the one form in which layers are compared."""
    return tuple(sorted((gate_key(*gate) for gate in gates), key=lambda gate: gate[1:]))


def parse_gates(text: str) -> LayerType | None:
    """Read `cx 0 1, cx 2 3` or `cx(0,1) cx(2,3)`. Return None if the text is not a list of gates."""
    text = text.strip().lower()
    gates, position = [], 0
    while match := _GATE.match(text, position):
        name, angle_list, a, b = match.groups()
        angles = [float(angle) for angle in angle_list.split(",")] if angle_list else []
        gates.append((with_angles(name, angles), int(a), int(b)))
        position = match.end()
    if not gates or position < len(text):
        return None
    if not are_disjoint(gates):
        raise ValueError(f"[{brief_layer_name(gates)}] is no layer, since it names a qubit twice.")
    return to_layer_type(gates)


def qubits_of_gates(gates: Iterable[GateKey]) -> set[int]:
    return {qubit for _, a, b in gates for qubit in (a, b)}


def are_disjoint(gates: Sequence[GateKey]) -> bool:
    return len(qubits_of_gates(gates)) == 2 * len(gates)


def full_layer_name(gates: Sequence[GateKey]) -> str:
    return ", ".join(f"{name} {a} {b}" for name, a, b in gates)


def brief_layer_name(gates: Sequence[GateKey]) -> str:
    """Return a layer's name cut short for a message, which the gates of a large device would fill."""
    hidden = len(gates) - _MOST_SHOWN
    if hidden <= 1:
        return full_layer_name(gates)
    return f"{full_layer_name(gates[:_MOST_SHOWN])} and {hidden} more"


def stands_for(named: GateKey, gate: GateKey) -> bool:
    """Return whether a gate that the noise names is this gate. A name without angles fits any angle."""
    return named == gate or named == without_angles(gate)


class NamedLayers:
    """The layer types that a noise model names, which are referred to by their indices in `layers`."""

    def __init__(self, layers: Sequence[LayerType]) -> None:
        self.layers = layers
        self._by_gate: dict[GateKey, list[int]] = defaultdict(list)
        self._by_type_without_angles: dict[LayerType, list[int]] = defaultdict(list)
        for index, gates in enumerate(layers):
            self._by_type_without_angles[tuple(map(without_angles, gates))].append(index)
            for gate in gates:
                self._by_gate[gate].append(index)

    def layers_with(self, gate: GateKey) -> list[int]:
        """Return the layers that name this gate, with its angles or without any."""
        spellings = dict.fromkeys((gate, without_angles(gate)))
        return [index for spelling in spellings for index in self._by_gate.get(spelling, ())]

    def find(self, gates: LayerType) -> int | None:
        """Return the layer of just these gates, if any. Of several, the one that states most angles wins."""
        candidates = self._by_type_without_angles.get(tuple(map(without_angles, gates)), ())
        fitting = [index for index in candidates if all(map(stands_for, self.layers[index], gates))]
        return max(fitting, key=self._count_gates_with_angles, default=None)

    def has_all(self, types: Iterable[LayerType]) -> bool:
        return all(self.find(gates) is not None for gates in types)

    def explain_absence(self, gates: LayerType) -> str:
        """Return the message that says why no layer has just these gates."""
        known = "; ".join(map(brief_layer_name, self.layers[:_MOST_SHOWN]))
        if len(self.layers) > _MOST_SHOWN:
            known += "; …"
        message = f"There is no noise for the layer [{brief_layer_name(gates)}], only for [{known}]."
        unknown_gates = [gate for gate in gates if not self.layers_with(gate)]
        if not unknown_gates:
            return message
        name, a, b = unknown_gates[0]
        if self.layers_with((name, b, a)):
            return f"{message} It has {name} {b} {a}, whose direction is not that of {name} {a} {b}."
        on_same_qubits = [gate for gate in self._by_gate if set(gate[1:]) == {a, b}]
        if on_same_qubits:
            return f"{message} On the qubits of {name} {a} {b} it has {full_layer_name(on_same_qubits[:1])}."
        return f"{message} None of these has {name} {a} {b}."

    def _count_gates_with_angles(self, index: int) -> int:
        return sum("(" in name for name, _, _ in self.layers[index])
