"""Sparse Pauli-Lindblad noise, and which of its channels belongs to each of a circuit's layers."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.circuits.layer_names import Gates, Names, describe
from cv4q.quantum.circuits.layered import QubitNumbers
from cv4q.quantum.noise.device import Device
from cv4q.quantum.noise.from_backend import reported_rates, stand_ins
from cv4q.quantum.paulis.labels import Pauli, paulis_on, sparse_label
from cv4q.statistics.qpd import QPD

MAX_RATE = 100.0  # a learner reports up to about 18 for a dead qubit
# Beyond this rate a site's two coefficients no longer sum to 1 in floating point.
_MAX_INVERTED_RATE = 17.0
_MOST_LISTED = 20
ASK_FOR_BOXES = (
    "NoiseLearnerV3's maps span only their boxes' qubits; give the boxes for which they were learned "
    "with boxes=."
)
_IF_BOXED = " If it is from NoiseLearnerV3, whose maps span only their boxes' qubits, give those with boxes=."


def checked_rate(rate: Any, what: str) -> float:
    try:
        value = float(rate)
    except (TypeError, ValueError, OverflowError):
        value = np.nan
    if not 0 <= value <= MAX_RATE:
        raise ValueError(f"{what} is {rate}, but a rate λ must be a number from 0 to {MAX_RATE:g}.")
    return value


def flip_chance(rate: Floats) -> Floats:
    """ε = (1 − exp(−2λ))/2, the probability that a generator of rate λ applies its Pauli."""
    return -np.expm1(-2 * rate) / 2


@dataclass(frozen=True)
class Channel:
    """The noise of one layer type: each Pauli acts, independently, with probability (1 − exp(−2λ))/2."""

    paulis: tuple[Pauli, ...]
    rates: tuple[float, ...]
    width: int | None = None  # the number of qubits, where the source states one
    after: bool = False  # whether it acts just after its layer, and not just before
    # The learner's standard error of each rate. Neighbours with equal rates and errors share one fit.
    errors: tuple[float, ...] | None = None
    is_rough: bool = False  # whether it was guessed from a backend's reported errors, and not learned

    @property
    def probabilities(self) -> Floats:
        return flip_chance(np.array(self.rates, dtype=float))


@dataclass(frozen=True)
class Model:
    """What a `Noise` holds: channels by their order or by their layers' gates, or a way to make them."""

    channels: tuple[Channel, ...] = ()
    gates: tuple[Gates, ...] | None = None
    uniform: tuple[float, float, bool] | None = None  # the two rates, and whether they act after a layer
    side_stated: bool = True  # False if the noise acts before its layers only for want of a `when`
    # Boxes hold Qiskit's qubits and not their numbers. This makes the model, given each one's number.
    on_qubits: Callable[[QubitNumbers], "Model"] | None = None
    registers: tuple[Sequence[Hashable], ...] = ()  # those of the boxes' qubits
    device: Device | None = None  # whose reported errors give the rates
    is_from_boxes: bool = False

    @cached_property
    def names(self) -> Names | None:
        return None if self.gates is None else Names(self.gates)

    def placed(self, numbers: QubitNumbers) -> "Model":
        return self.on_qubits(numbers) if self.on_qubits else self

    def fit(self, types: Sequence[Gates], qubits: int) -> list[Channel]:
        """The channel of each of a circuit's layer types."""
        if self.uniform:
            return [_uniform_channel(gates, qubits, *self.uniform) for gates in types]
        if self.device:
            found_rates = reported_rates(self.device, types)
            return [Channel(tuple(rates), tuple(rates.values()), is_rough=True) for rates in found_rates]
        if problem := self.mismatch(types, qubits):
            found = "".join(f"\n  layer {n}: {describe(g)}" for n, g in enumerate(types[:_MOST_LISTED], 1))
            found += f"\n  and {len(types) - _MOST_LISTED} more" * (len(types) > _MOST_LISTED)
            layers = (
                f"these types of noisy layer:{found}" if types else "no two-qubit gate, so no noisy layer."
            )
            raise ValueError(f"{problem} The circuit has {qubits} qubits and {layers}")
        return self._chosen(types)

    def stand_ins(self, types: Sequence[Gates]) -> list[str]:
        """Warnings of what `fit` had to make up."""
        return stand_ins(self.device, types) if self.device else []

    def mismatch(self, types: Sequence[Gates], qubits: int) -> str | None:
        if self.names and (missing := [gates for gates in types if self.names.find(gates) is None]):
            return self.names.lack(missing[0])
        channels = self._chosen(types)
        width = next((c.width for c in channels if c.width not in (None, qubits)), None)
        advice = _IF_BOXED if width is not None and width < qubits else ""
        if len(channels) != len(types):
            return f"The noise has {len(channels)} layer types, but the circuit has {len(types)}.{advice}"
        if width is not None:
            return f"The noise is for {width} qubits.{advice}"
        for pauli in (pauli for channel in channels for pauli in channel.paulis):
            if pauli and pauli[-1][0] >= qubits:
                return f"The noise term {sparse_label(pauli)} acts on a qubit that is not there."
        return None

    def _chosen(self, types: Sequence[Gates]) -> list[Channel]:
        if self.names is None:
            return list(self.channels)
        return [self.channels[number] for number in map(self.names.find, types) if number is not None]


def inverse_qpd(layers: Sequence[Channel]) -> QPD:
    """The QPD that undoes these channels: one site per generator, where k = 1 inserts its Pauli."""
    rates = np.array([rate for layer in layers for rate in layer.rates], dtype=float)
    excess = np.expm1(2 * np.minimum(rates, _MAX_INVERTED_RATE)) / 2
    supports = [tuple(qubit for qubit, _ in pauli) for layer in layers for pauli in layer.paulis]
    return QPD(np.c_[1 + excess, -excess], groups=supports)


def checked_channel(paulis: Sequence[Pauli], rates: Sequence[object], width: int | None = None) -> Channel:
    """For a learner's layer. The caller starts the error's message with the place."""
    pairs = zip(paulis, rates, strict=True)
    checked = tuple(checked_rate(rate, f"the rate of {sparse_label(pauli)}") for pauli, rate in pairs)
    return Channel(tuple(paulis), checked, width)


def with_learned_errors(channel: Channel, errors: Sequence[float]) -> Channel:
    """A fit that failed to give its errors leaves the rates usable."""
    is_known = len(errors) == len(channel.rates) and all(0 <= error <= MAX_RATE for error in errors)
    return with_errors(channel, list(errors), "this map") if is_known else channel


def with_errors(channel: Channel, errors: object, where: str) -> Channel:
    """A learner that has no errors reports them all as 0."""
    if not isinstance(errors, list | tuple | np.ndarray) or len(errors) != len(channel.rates):
        raise ValueError(
            f"The errors of {where} must be a list with one for each of its {len(channel.rates)} rates."
        )
    pairs = zip(channel.paulis, errors, strict=True)
    checked = tuple(checked_rate(error, f"The error of {sparse_label(p)} in {where}") for p, error in pairs)
    return replace(channel, errors=checked if any(checked) else None)


def _uniform_channel(gates: Gates, qubits: int, one_qubit: float, two_qubit: float, after: bool) -> Channel:
    singles = [pauli for qubit in range(qubits) for pauli in paulis_on(qubit)]
    pairs = [pauli for _, a, b in gates for pauli in paulis_on(a, b)]
    return Channel((*singles, *pairs), (one_qubit,) * len(singles) + (two_qubit,) * len(pairs), after=after)
