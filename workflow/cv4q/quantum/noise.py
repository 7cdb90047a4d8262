"""Sparse Pauli-Lindblad noise, and how it is matched to a circuit's layers."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cv4q.quantum.paulis import Pauli, parse_pauli, sparse_label
from cv4q.statistics.qpd import QPD

# What makes two layers one type: each gate's name and qubits, sorted by qubit.
Gates = tuple[tuple[str, int, int], ...]

_SYMMETRIC = {"cz", "swap", "iswap", "rxx", "ryy", "rzz"}
_GATE = re.compile(
    r"([a-z_]\w*(?:\([-+.e0-9,]*\.[-+.e0-9,]*\))?)[\s(\[:]+([0-9]+)[\s,-]+([0-9]+)[\s)\],;|+]*"
)
MAX_RATE = 10.0  # ε is then 1/2 to nine digits


def layer_gates(gates: Iterable[tuple[str, int, int]]) -> Gates:
    """Bring a layer's gates into the one form in which layers are compared."""
    named = ((name.lower().replace("cnot", "cx"), a, b) for name, a, b in gates)
    ordered = ((n, b, a) if n.split("(")[0] in _SYMMETRIC and b < a else (n, a, b) for n, a, b in named)
    return tuple(sorted(ordered, key=lambda gate: gate[1:]))


def parse_gates(text: str) -> Gates | None:
    """Read `cx 0 1, cx 2 3` or `cx(0,1) cx(2,3)`; None if the text is not a list of gates."""
    text = text.strip().lower()
    if not text or _GATE.sub("", text):
        return None
    return layer_gates((name, int(a), int(b)) for name, a, b in _GATE.findall(text))


def describe(gates: Gates) -> str:
    return ", ".join(f"{name} {a} {b}" for name, a, b in gates)


def checked_rate(rate: Any, what: str) -> float:
    try:
        value = float(rate)
    except (TypeError, ValueError):
        value = np.nan
    if not 0 <= value <= MAX_RATE:
        raise ValueError(f"{what} is {rate}, but a rate λ must be a number from 0 to {MAX_RATE:g}.")
    return value


@dataclass(frozen=True)
class Channel:
    """The noise of one layer type: each Pauli acts, independently, with probability (1 − exp(−2λ))/2."""

    paulis: tuple[Pauli, ...]
    rates: tuple[float, ...]
    width: int | None = None  # the number of qubits, where the source states one
    after: bool = False  # whether it acts just after its layer, and not just before

    @property
    def probabilities(self) -> np.ndarray:
        return -np.expm1(-2 * np.array(self.rates, dtype=float)) / 2


class Noise:
    """A Pauli-Lindblad channel for each type of noisy layer. It acts just before the layer.

    Args:
        layers: For each layer type, a Qiskit `PauliLindbladMap` or a dict from Pauli labels to rates λ.
            A list follows the order in which the types first appear in the circuit. A dict's keys name
            each type's gates, such as `"cx 0 1, cx 2 3"`.

    >>> Noise([{"XI": 0.01, "Z0 Z1": 0.002}])
    Noise(layers=1, generators=2)
    """

    def __init__(self, layers: Sequence[Any] | Mapping[str, Any]) -> None:
        self._uniform: tuple[float, float] | None = None
        self._gates: list[Gates] | None = None
        if isinstance(layers, str) or not isinstance(layers, Sequence | Mapping):
            raise ValueError(
                "Noise is a list with a PauliLindbladMap or a dict of rates for each layer type, "
                f"not a {type(layers).__name__}. Read a file with cv4q.read_noise."
            )
        if isinstance(layers, Mapping):
            self._gates = [_named_gates(name) for name in layers]
            if len(set(self._gates)) < len(self._gates):
                raise ValueError(f"Two of these name the same layer: {'; '.join(layers)}.")
            layers = list(layers.values())
        self._channels = [_channel(layer, f"layer {number}") for number, layer in enumerate(layers, 1)]

    @classmethod
    def uniform(cls, one_qubit: float = 0.0, two_qubit: float = 0.0) -> Self:
        """A model that fits any circuit.

        In each layer X, Y and Z have the rate `one_qubit` on every qubit, idle ones too, and the nine
        two-qubit Paulis have the rate `two_qubit` on each gate's qubits.
        """
        noise = cls([])
        noise._uniform = checked_rate(one_qubit, "one_qubit"), checked_rate(two_qubit, "two_qubit")
        return noise

    def __repr__(self) -> str:
        if self._uniform:
            return "Noise.uniform(one_qubit={:g}, two_qubit={:g})".format(*self._uniform)
        return f"Noise(layers={len(self._channels)}, generators={sum(len(c.rates) for c in self._channels)})"

    def _fit(self, types: Sequence[Gates], qubits: int) -> list[Channel]:
        """The channel of each of a circuit's layer types."""
        if self._uniform:
            return [_uniform_channel(gates, qubits, *self._uniform) for gates in types]
        if problem := self._mismatch(types, qubits):
            found = "".join(f"\n  layer {n}: {describe(gates)}" for n, gates in enumerate(types, 1))
            raise ValueError(
                f"{problem} The circuit has {qubits} qubits and "
                + (
                    f"these types of noisy layer:{found}"
                    if types
                    else "no two-qubit gate, so no noisy layer."
                )
            )
        if self._gates is None:
            return self._channels
        return [self._channels[self._gates.index(gates)] for gates in types]

    def _mismatch(self, types: Sequence[Gates], qubits: int) -> str | None:
        if self._gates is None:
            if len(self._channels) != len(types):
                return f"The noise has {len(self._channels)} layer types, but the circuit has {len(types)}."
        elif missing := [gates for gates in types if gates not in self._gates]:
            known = "; ".join(map(describe, self._gates))
            return f"There is no noise for the layer [{describe(missing[0])}], only for [{known}]."
        elif unused := [gates for gates in self._gates if gates not in types]:
            return f"The noise for [{describe(unused[0])}] fits no layer."
        for channel in self._channels:
            if channel.width not in (None, qubits):
                return f"The noise is for {channel.width} qubits."
            for pauli in channel.paulis:
                if pauli and pauli[-1][0] >= qubits:
                    return f"The noise term {sparse_label(pauli)} acts on a qubit that is not there."
        return None


def inverse_qpd(layers: Sequence[Channel]) -> QPD:
    """The QPD that undoes these channels: one site per generator, where k = 1 inserts its Pauli."""
    excess = np.expm1(2 * np.array([rate for layer in layers for rate in layer.rates], dtype=float)) / 2
    supports = [tuple(qubit for qubit, _ in pauli) for layer in layers for pauli in layer.paulis]
    return QPD(np.c_[1 + excess, -excess], groups=supports)


def _named_gates(name: str) -> Gates:
    gates = parse_gates(str(name))
    if gates is None:
        raise ValueError(f"{name!r} does not name a layer's gates; write them like 'cx 0 1, cx 2 3'.")
    return gates


def _channel(layer: Any, where: str) -> Channel:
    if isinstance(layer, Channel):
        return layer
    if hasattr(layer, "to_sparse_list"):  # a PauliLindbladMap
        terms = layer.to_sparse_list()
        paulis = [tuple(sorted(zip(qubits, letters, strict=True))) for letters, qubits, _ in terms]
        rates, widths = [rate for _, _, rate in terms], {layer.num_qubits}
    elif isinstance(layer, Mapping):
        parsed = [parse_pauli(label) for label in layer]
        paulis, rates = [pauli for pauli, _ in parsed], list(layer.values())
        widths = {width for _, width in parsed if width}
    else:
        raise ValueError(
            f"The noise of {where} must be a PauliLindbladMap or a dict of rates, not {layer!r}."
        )
    if len(widths) > 1:
        raise ValueError(f"The dense labels of {where} differ in length: {sorted(widths)}.")
    checked = (
        checked_rate(r, f"The rate of {sparse_label(p)} in {where}")
        for p, r in zip(paulis, rates, strict=True)
    )
    return Channel(tuple(paulis), tuple(checked), min(widths, default=None))


def _uniform_channel(gates: Gates, qubits: int, one_qubit: float, two_qubit: float) -> Channel:
    singles: list[Pauli] = [((qubit, letter),) for qubit in range(qubits) for letter in "XYZ"]
    pairs: list[Pauli] = [
        tuple(zip(sorted(gate[1:]), letters, strict=True))
        for gate in gates
        for letters in itertools.product("XYZ", repeat=2)
    ]
    return Channel((*singles, *pairs), (one_qubit,) * len(singles) + (two_qubit,) * len(pairs))
