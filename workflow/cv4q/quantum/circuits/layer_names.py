"""A layer's name is the list of its gates, such as `cx 0 1, cx 2 3`."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

# A gate's name, with its angles if it has any, and its two qubits.
GateKey = tuple[str, int, int]
# What makes two layers one type: its gates, sorted by qubit.
Gates = tuple[GateKey, ...]

_SYMMETRIC = {"cz", "swap", "iswap", "rxx", "ryy", "rzz"}
_ANGLE = r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:e[-+]?[0-9]++)?"
# Brackets hold angles if one has a point: rzz(0.3) 0 1, but cx(0,1).
_GATE = re.compile(
    rf"([a-z_]\w*+)(?:\((?=[^().]*+\.)({_ANGLE}(?:,\s*{_ANGLE})*+)\))?"
    r"[\s(\[:]++([0-9]{1,9})[\s,-]++([0-9]{1,9})(?![0-9])[\s)\],;|+]*+"
)
_MOST_SHOWN = 6


def with_angles(name: str, angles: Sequence[float]) -> str:
    return f"{name}({','.join(f'{angle:.4f}' for angle in angles)})" if angles else name


def gate_key(name: str, a: int, b: int) -> GateKey:
    name = name.lower().replace("cnot", "cx")
    return (name, b, a) if b < a and name.partition("(")[0] in _SYMMETRIC else (name, a, b)


def without_angles(key: GateKey) -> GateKey:
    return key[0].partition("(")[0], key[1], key[2]


def layer_gates(gates: Iterable[GateKey]) -> Gates:
    """Bring a layer's gates into the one form in which layers are compared."""
    return tuple(sorted((gate_key(*gate) for gate in gates), key=lambda gate: gate[1:]))


def parse_gates(text: str) -> Gates | None:
    """Read `cx 0 1, cx 2 3` or `cx(0,1) cx(2,3)`; None if the text is not a list of gates."""
    text, start, gates = text.strip().lower(), 0, []
    while found := _GATE.match(text, start):
        name, angles, a, b = found.groups()
        gates.append(
            (with_angles(name, [float(x) for x in angles.split(",")] if angles else []), int(a), int(b))
        )
        start = found.end()
    if not gates or start < len(text):
        return None
    if not are_disjoint(gates):
        raise ValueError(f"[{brief(tuple(gates))}] is no layer, since it names a qubit twice.")
    return layer_gates(gates)


def are_disjoint(gates: Sequence[GateKey]) -> bool:
    return len({qubit for gate in gates for qubit in gate[1:]}) == 2 * len(gates)


def describe(gates: Gates) -> str:
    return ", ".join(f"{name} {a} {b}" for name, a, b in gates)


def brief(gates: Gates) -> str:
    """A layer in a message, which a device's would fill."""
    rest = len(gates) - _MOST_SHOWN
    return describe(gates) if rest <= 1 else f"{describe(gates[:_MOST_SHOWN])} and {rest} more"


def covers(name: GateKey, gate: GateKey) -> bool:
    """A name without angles stands for the gate at any angle."""
    return name == gate or name == without_angles(gate)


class Names:
    """The layers that a noise model names."""

    def __init__(self, layers: Sequence[Gates]) -> None:
        self.layers = layers
        self._holders: dict[GateKey, list[int]] = defaultdict(list)
        self._alike: dict[Gates, list[int]] = defaultdict(list)
        for number, gates in enumerate(layers):
            self._alike[tuple(map(without_angles, gates))].append(number)
            for gate in gates:
                self._holders[gate].append(number)

    def holders(self, gate: GateKey) -> list[int]:
        """The layers that have this gate."""
        return [
            n for name in dict.fromkeys((gate, without_angles(gate))) for n in self._holders.get(name, ())
        ]

    def find(self, gates: Gates) -> int | None:
        """The layer of just these gates. Of several, the one that states the most angles."""
        alike = self._alike.get(tuple(map(without_angles, gates)), ())
        fitting = (number for number in alike if all(map(covers, self.layers[number], gates)))
        return max(fitting, key=lambda n: sum("(" in gate[0] for gate in self.layers[n]), default=None)

    def lack(self, gates: Gates) -> str:
        """Why no layer has just these gates."""
        known = "; ".join(map(brief, self.layers[:_MOST_SHOWN])) + "; …" * (len(self.layers) > _MOST_SHOWN)
        text = f"There is no noise for the layer [{brief(gates)}], only for [{known}]."
        for name, a, b in (gate for gate in gates if not self.holders(gate)):
            others = [gate for gate in self._holders if {a, b} == set(gate[1:])]
            if self.holders((name, b, a)):
                return f"{text} It has {name} {b} {a}, whose direction is not that of {name} {a} {b}."
            if others:
                return f"{text} On the qubits of {name} {a} {b} it has {describe((others[0],))}."
            return f"{text} None of these has {name} {a} {b}."
        return text
