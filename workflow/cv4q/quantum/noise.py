"""Sparse Pauli-Lindblad noise, and which of its channels belongs to each of a circuit's layers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cv4q.quantum.layer_names import Gates, Names, describe, parse_gates
from cv4q.quantum.paulis import Pauli, parse_pauli, sparse_label
from cv4q.quantum.reported_noise import ReportedNoise, paulis_on
from cv4q.statistics.public import Public, inner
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
    def probabilities(self) -> np.ndarray:
        return -np.expm1(-2 * np.array(self.rates, dtype=float)) / 2


@dataclass(frozen=True)
class Model:
    """What a `Noise` holds: channels by their order or by their layers' gates, or a way to make them."""

    channels: tuple[Channel, ...] = ()
    gates: tuple[Gates, ...] | None = None
    uniform: tuple[float, float, bool] | None = None  # the two rates, and whether they act after a layer
    side_stated: bool = True  # False if the noise acts before its layers only for want of a `when`
    # Boxes hold Qiskit's qubits and not their numbers. This makes the model, given each one's number.
    on_qubits: Callable[[Mapping[Any, int]], "Model"] | None = None
    reported: ReportedNoise | None = None

    @cached_property
    def names(self) -> Names | None:
        return None if self.gates is None else Names(self.gates)

    def placed(self, numbers: Mapping[Any, int]) -> "Model":
        return self.on_qubits(numbers) if self.on_qubits else self

    def fit(self, types: Sequence[Gates], qubits: int) -> list[Channel]:
        """The channel of each of a circuit's layer types."""
        if self.uniform:
            return [_uniform_channel(gates, qubits, *self.uniform) for gates in types]
        if self.reported:
            used = {qubit for gates in types for _, a, b in gates for qubit in (a, b)}
            found_rates = (self.reported.rates(gates, used) for gates in types)
            return [Channel(tuple(rates), tuple(rates.values()), is_rough=True) for rates in found_rates]
        if problem := self.mismatch(types, qubits):
            found = "".join(f"\n  layer {n}: {describe(g)}" for n, g in enumerate(types[:_MOST_LISTED], 1))
            found += f"\n  and {len(types) - _MOST_LISTED} more" * (len(types) > _MOST_LISTED)
            layers = (
                f"these types of noisy layer:{found}" if types else "no two-qubit gate, so no noisy layer."
            )
            raise ValueError(f"{problem} The circuit has {qubits} qubits and {layers}")
        return self._chosen(types)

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


class Noise(Public[Model]):
    """A Pauli-Lindblad channel for each type of noisy layer.

    Args:
        layers: For each layer type, a Qiskit `PauliLindbladMap` or a dict from Pauli labels to rates λ.
            A list follows the order in which the types first appear in the circuit. A dict's keys name
            each type's gates, such as `"cx 0 1, cx 2 3"`, and so decide what the circuit's layers are.
        when: Whether the noise acts just "before" each layer or just "after" it. Default: before, or
            with `boxes` after.
        boxes: The box instructions for which `NoiseLearnerV3` learned `layers`, or a circuit of them.
            `layers` is then its results, their maps, or a dict from `InjectNoise` references to maps.
        errors: For each of `layers`, the standard error of each of its rates. They only set `noise_shift`.

    >>> Noise([{"XI": 0.01, "Z0 Z1": 0.002}])
    Noise(layers=1, generators=2)
    """

    def __init__(
        self,
        layers: Sequence[Any] | Mapping[str, Any],
        when: str | None = None,
        *,
        boxes: Any = None,
        errors: Any = None,
    ) -> None:
        after = _is_after(when, default=boxes is not None)
        if hasattr(layers, "to_pauli_lindblad_maps"):
            if boxes is None:
                raise ValueError(ASK_FOR_BOXES)
            layers = layers.to_pauli_lindblad_maps()
        if isinstance(layers, str) or not isinstance(layers, Sequence | Mapping):
            raise ValueError(
                "Noise is a list with a PauliLindbladMap or a dict of rates for each layer type, "
                f"not a {type(layers).__name__}. Read a file with cv4q.read_noise."
            )
        keys = list(layers) if isinstance(layers, Mapping) else None
        entries = list(layers.values() if isinstance(layers, Mapping) else layers)
        if boxes is None and any(hasattr(entry, "to_pauli_lindblad_map") for entry in entries):
            raise ValueError(ASK_FOR_BOXES)
        gates = None if keys is None or boxes is not None else _named_layers(keys)
        channels = tuple(
            replace(_channel(entry, f"layer {number}"), after=after)
            for number, entry in enumerate(entries, 1)
        )
        if errors is not None:
            channels = _with_errors(channels, errors)
        self._inner = Model(channels, gates, side_stated=when is not None)
        if boxes is not None:
            from cv4q.quantum.boxes import boxed_model

            self._inner = boxed_model(channels, keys, boxes, stated=when is not None)

    @classmethod
    def uniform(cls, one_qubit: float = 0.0, two_qubit: float = 0.0, when: str | None = None) -> Self:
        """A model that fits any circuit.

        In each layer X, Y and Z have the rate `one_qubit` on every qubit, idle ones too, and the nine
        two-qubit Paulis have the rate `two_qubit` on each gate's qubits.
        """
        rates = checked_rate(one_qubit, "one_qubit"), checked_rate(two_qubit, "two_qubit")
        noise = cls([])
        noise._inner = Model(uniform=(*rates, _is_after(when, default=False)))
        return noise

    @classmethod
    def from_backend(cls, backend: Any) -> Self:
        """Rates from the errors that a `BackendV2` or its `Target` reports, for a circuit laid out on it.

        They serve `cv4q.plan` before the noise is learned. They are too rough to cancel with: gates are taken
        to depolarise and waiting qubits to decay, and there is no crosstalk.
        """
        noise = cls([])
        noise._inner = Model(reported=ReportedNoise(backend))
        return noise

    def __repr__(self) -> str:
        if self._inner.reported:
            return "Noise.from_backend(…), for planning only"
        channels, uniform = self._inner.channels, self._inner.uniform
        after = uniform[2] if uniform else any(channel.after for channel in channels)
        when = ", when='after'" if after else ""
        if uniform:
            return f"Noise.uniform(one_qubit={uniform[0]:g}, two_qubit={uniform[1]:g}{when})"
        return f"Noise(layers={len(channels)}, generators={sum(len(c.rates) for c in channels)}{when})"


def as_model(noise: Any) -> Model:
    """The model of a `Noise`, or of what that class takes."""
    return inner(noise if isinstance(noise, Noise) else Noise(noise))


def inverse_qpd(layers: Sequence[Channel]) -> QPD:
    """The QPD that undoes these channels: one site per generator, where k = 1 inserts its Pauli."""
    rates = np.array([rate for layer in layers for rate in layer.rates], dtype=float)
    excess = np.expm1(2 * np.minimum(rates, _MAX_INVERTED_RATE)) / 2
    supports = [tuple(qubit for qubit, _ in pauli) for layer in layers for pauli in layer.paulis]
    return QPD(np.c_[1 + excess, -excess], groups=supports)


def _is_after(when: Any, default: bool) -> bool:
    if when is not None and not (isinstance(when, str) and when in ("before", "after")):
        raise ValueError(f"when must be 'before' or 'after', not {when!r}.")
    return default if when is None else when == "after"


def _named_layers(names: Sequence[Any]) -> tuple[Gates, ...]:
    found: dict[Gates, Any] = {}
    for name in names:
        gates = parse_gates(str(name))
        if gates is None:
            raise ValueError(
                f"{name!r} does not name a layer's gates; write them like 'cx 0 1, cx 2 3'. If it is the "
                "reference of a box, give the boxes with boxes=."
            )
        if gates in found:
            raise ValueError(f"Two of these name the same layer: {found[gates]}; {name}.")
        found[gates] = name
    return tuple(found)


def _channel(layer: Any, where: str) -> Channel:
    if isinstance(layer, Channel):
        return layer
    if hasattr(layer, "to_pauli_lindblad_map"):  # one of NoiseLearnerV3's results
        layer = layer.to_pauli_lindblad_map()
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


def with_errors(channel: Channel, errors: Any, where: str) -> Channel:
    """A learner that has no errors reports them all as 0."""
    if not isinstance(errors, list | tuple | np.ndarray) or len(errors) != len(channel.rates):
        raise ValueError(
            f"The errors of {where} must be a list with one for each of its {len(channel.rates)} rates."
        )
    pairs = zip(channel.paulis, errors, strict=True)
    checked = tuple(checked_rate(error, f"The error of {sparse_label(p)} in {where}") for p, error in pairs)
    return replace(channel, errors=checked if any(checked) else None)


def _with_errors(channels: Sequence[Channel], errors: Any) -> tuple[Channel, ...]:
    if not isinstance(errors, list | tuple | np.ndarray) or len(errors) != len(channels):
        raise ValueError(f"errors must be a list with an entry for each of the {len(channels)} layers.")
    return tuple(with_errors(channel, errors[n], f"layer {n + 1}") for n, channel in enumerate(channels))


def _uniform_channel(gates: Gates, qubits: int, one_qubit: float, two_qubit: float, after: bool) -> Channel:
    singles = [pauli for qubit in range(qubits) for pauli in paulis_on(qubit)]
    pairs = [pauli for _, a, b in gates for pauli in paulis_on(a, b)]
    return Channel((*singles, *pairs), (one_qubit,) * len(singles) + (two_qubit,) * len(pairs), after=after)
