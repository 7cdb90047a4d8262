"""Sparse Pauli-Lindblad noise, and which of its channels belongs to each of a circuit's layers.

A channel is a list of Pauli generators with their rates λ. Each layer type, that is each distinct set of
simultaneous two-qubit gates, has one. One generator at one layer of the circuit is a site.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.circuits.layer_names import LayerType, NamedLayers, full_layer_name
from cv4q.quantum.circuits.layered import QubitNumbers
from cv4q.quantum.noise.device import DeviceReport, missing_figure_warnings, rough_rates
from cv4q.quantum.paulis.labels import Pauli, paulis_on, reaches_beyond, sparse_label
from cv4q.statistics.qpd import QPD

MAX_RATE = 100.0  # a learner reports up to about 18 for a dead qubit
# Beyond this rate a site's two coefficients no longer sum to 1 in floating point.
_MAX_INVERTED_RATE = 17.0
_MOST_TYPES_SHOWN = 20
ASK_FOR_BOXES = (
    "NoiseLearnerV3's maps span only their boxes' qubits; give the boxes for which they were learned "
    "with boxes=."
)
_ADVICE_FOR_NARROW_MAPS = (
    " If it is from NoiseLearnerV3, whose maps span only their boxes' qubits, give those with boxes=."
)


def checked_rate(rate: Any, what: str) -> float:
    """Check a user's rate. `what` names it at the start of the message."""
    try:
        value = float(rate)
    except (TypeError, ValueError, OverflowError):
        value = np.nan
    if not 0 <= value <= MAX_RATE:
        raise ValueError(f"{what} is {rate}, but a rate λ must be a number from 0 to {MAX_RATE:g}.")
    return value


def flip_chance(rate: Floats) -> Floats:
    """Return ε = (1 − exp(−2λ))/2, the probability that a generator of rate λ applies its Pauli."""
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
    is_learned: bool = False  # whether cv4q learned it, so that its errors hold all that the fit left open

    @property
    def probabilities(self) -> Floats:
        return flip_chance(np.array(self.rates, dtype=float))


class UniformRates(NamedTuple):
    """The arguments of `Noise.uniform`."""

    one_qubit: float
    two_qubit: float
    after: bool

    def channel(self, gates: LayerType, qubits: int) -> Channel:
        singles = [pauli for qubit in range(qubits) for pauli in paulis_on(qubit)]
        pairs = [pauli for _, a, b in gates for pauli in paulis_on(a, b)]
        rates = [self.one_qubit] * len(singles) + [self.two_qubit] * len(pairs)
        return Channel((*singles, *pairs), tuple(rates), after=self.after)


@dataclass(frozen=True)
class NoiseModel:
    """What a `Noise` holds, before it meets a circuit. It has one of five forms:

    - `channels` alone, in the order in which the layer types first appear in the circuit;
    - `channels` with the `gates` of each one's layer;
    - `channels` of boxes whose qubits have no numbers yet, with `on_qubits`;
    - `uniform` rates;
    - a `device`, whose reported errors give the rates.
    """

    channels: tuple[Channel, ...] = ()
    gates: tuple[LayerType, ...] | None = None
    uniform: UniformRates | None = None
    side_stated: bool = True  # False if the noise acts before its layers only for want of a `when`
    # Boxes hold Qiskit's qubit objects. Given the number of each, this makes the model with `gates`.
    on_qubits: Callable[[QubitNumbers], "NoiseModel"] | None = None
    registers: tuple[Sequence[Hashable], ...] = ()  # the registers that hold the boxes' qubits
    device: DeviceReport | None = None
    is_from_boxes: bool = False  # whether `gates` are just the boxes or layers on which it was learned
    learned_on: str = ""  # the identity of the device on which cv4q learned it, if it did

    @cached_property
    def named_layers(self) -> NamedLayers | None:
        return None if self.gates is None else NamedLayers(self.gates)

    def placed(self, numbers: QubitNumbers) -> "NoiseModel":
        """Return the model with its boxes' qubits numbered as a circuit's are. Other forms need no change."""
        return self.on_qubits(numbers) if self.on_qubits else self

    def fit(self, types: Sequence[LayerType], qubits: int) -> list[Channel]:
        """Return the channel of each of a circuit's layer types, or refuse if the model does not fit them."""
        if self.uniform:
            return [self.uniform.channel(gates, qubits) for gates in types]
        if self.device:
            return [
                Channel(tuple(rates.keys()), tuple(rates.values()), is_rough=True)
                for rates in rough_rates(self.device, types)
            ]
        if problem := self.mismatch(types, qubits):
            raise ValueError(f"{problem} The circuit has {qubits} qubits and {_describe_layer_types(types)}")
        return self._channels_for(types)

    def backend_warnings(self, types: Sequence[LayerType]) -> list[str]:
        """Return the warnings of figures that the backend lacks, and that `fit` had to make up."""
        return missing_figure_warnings(self.device, types) if self.device else []

    def mismatch(self, types: Sequence[LayerType], qubits: int) -> str | None:
        """Return why `channels` do not fit a circuit with these layer types, or None if they do."""
        if self.named_layers:
            for gates in types:
                if self.named_layers.find(gates) is None:
                    return self.named_layers.explain_absence(gates)
        channels = self._channels_for(types)
        wrong_width = next((c.width for c in channels if c.width not in (None, qubits)), None)
        advice = _ADVICE_FOR_NARROW_MAPS if wrong_width is not None and wrong_width < qubits else ""
        if len(channels) != len(types):
            return f"The noise has {len(channels)} layer types, but the circuit has {len(types)}.{advice}"
        if wrong_width is not None:
            return f"The noise is for {wrong_width} qubits.{advice}"
        for channel in channels:
            for pauli in channel.paulis:
                if reaches_beyond(pauli, qubits):
                    return f"The noise term {sparse_label(pauli)} acts on a qubit that is not there."
        return None

    def _channels_for(self, types: Sequence[LayerType]) -> list[Channel]:
        if self.named_layers is None:
            return list(self.channels)
        return [self.channels[index] for index in map(self.named_layers.find, types) if index is not None]


def _describe_layer_types(types: Sequence[LayerType]) -> str:
    if not types:
        return "no two-qubit gate, so no noisy layer."
    lines = ["these types of noisy layer:"]
    for number, gates in enumerate(types[:_MOST_TYPES_SHOWN], 1):
        lines.append(f"  layer {number}: {full_layer_name(gates)}")
    if len(types) > _MOST_TYPES_SHOWN:
        lines.append(f"  and {len(types) - _MOST_TYPES_SHOWN} more")
    return "\n".join(lines)


def inverse_qpd(layers: Sequence[Channel]) -> QPD:
    """Return the QPD that undoes these channels: one site per generator, where k = 1 inserts its Pauli."""
    rates = np.array([rate for layer in layers for rate in layer.rates], dtype=float)
    excess = np.expm1(2 * np.minimum(rates, _MAX_INVERTED_RATE)) / 2
    supports = [tuple(qubit for qubit, _ in pauli) for layer in layers for pauli in layer.paulis]
    return QPD(np.c_[1 + excess, -excess], groups=supports)


def checked_channel(paulis: Sequence[Pauli], rates: Sequence[object], width: int | None = None) -> Channel:
    """Check the rates of a learner's layer. The caller must put the layer's place before any message."""
    checked_rates = tuple(
        checked_rate(rate, f"the rate of {sparse_label(pauli)}")
        for pauli, rate in zip(paulis, rates, strict=True)
    )
    return Channel(tuple(paulis), checked_rates, width)


def with_learned_errors(channel: Channel, errors: Sequence[float]) -> Channel:
    """Add a learner's standard errors, if they are valid. A fit that gave none still has usable rates."""
    are_valid = len(errors) == len(channel.rates) and all(0 <= error <= MAX_RATE for error in errors)
    return with_errors(channel, list(errors), "this map") if are_valid else channel


def with_errors(channel: Channel, errors: object, where: str) -> Channel:
    """Check and add the rates' standard errors. All 0 is how a learner says that it has none."""
    if not isinstance(errors, list | tuple | np.ndarray) or len(errors) != len(channel.rates):
        raise ValueError(
            f"The errors of {where} must be a list with one for each of its {len(channel.rates)} rates."
        )
    checked_errors = tuple(
        checked_rate(error, f"The error of {sparse_label(pauli)} in {where}")
        for pauli, error in zip(channel.paulis, errors, strict=True)
    )
    return replace(channel, errors=checked_errors if any(checked_errors) else None)
