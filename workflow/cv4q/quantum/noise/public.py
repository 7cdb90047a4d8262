"""`cv4q.Noise`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Floats
from cv4q.public import Public, inner
from cv4q.quantum.circuits.layer_names import Gates, parse_gates
from cv4q.quantum.noise.device import Device
from cv4q.quantum.noise.model import (
    ASK_FOR_BOXES,
    Channel,
    Model,
    checked_rate,
    with_errors,
    with_learned_errors,
)
from cv4q.quantum.paulis.labels import parse_pauli, sparse_label

if TYPE_CHECKING:
    from qiskit.circuit import CircuitInstruction, QuantumCircuit
    from qiskit.providers import BackendV2
    from qiskit.quantum_info import PauliLindbladMap
    from qiskit.transpiler import Target


class LearnerResult(Protocol):
    """What `NoiseLearnerV3` found for one box."""

    def to_pauli_lindblad_map(self) -> "PauliLindbladMap": ...


@runtime_checkable
class LayerError(Protocol):
    """What `NoiseLearner` found for one layer."""

    @property
    def circuit(self) -> "QuantumCircuit": ...

    @property
    def qubits(self) -> list[int]: ...

    @property
    def error(self) -> object: ...


class LearnerResults(Protocol):
    """What either learner found for all that it was given."""

    def __iter__(self) -> Iterator[LearnerResult | LayerError]: ...


ChannelLike: TypeAlias = "PauliLindbladMap | Mapping[str, float] | LearnerResult | Channel"
LayersLike = Sequence[ChannelLike] | Mapping[str, ChannelLike] | LearnerResults | LearnerResult | LayerError
BoxesLike: TypeAlias = "QuantumCircuit | Sequence[CircuitInstruction]"


class Noise(Public[Model]):
    """A Pauli-Lindblad channel for each type of noisy layer.

    Args:
        layers: For each layer type, a Qiskit `PauliLindbladMap` or a dict from Pauli labels to rates λ.
            A list follows the order in which the types first appear in the circuit. A dict's keys name
            each type's gates, such as `"cx 0 1, cx 2 3"`, and so decide what the circuit's layers are.
            `NoiseLearner`'s result, or its `LayerError`s, name their gates themselves.
        when: Whether the noise acts just "before" each layer or just "after" it. Default: before, or
            with `boxes` after.
        boxes: The box instructions for which `NoiseLearnerV3` learned `layers`, or a circuit of them.
            `layers` is then its results, their maps, or a dict from `InjectNoise` references to either.
        errors: For each of `layers`, the standard error of each of its rates. They only set `noise_shift`.
            Default: those in `NoiseLearnerV3`'s results; its maps have none.

    >>> Noise([{"XI": 0.01, "Z0 Z1": 0.002}])
    Noise(layers=1, generators=2)
    """

    def __init__(
        self,
        layers: LayersLike,
        when: str | None = None,
        *,
        boxes: "BoxesLike | None" = None,
        errors: Sequence[ArrayLike] | Floats | None = None,
    ) -> None:
        after = _is_after(when, default=boxes is not None)
        layers = _unpacked(layers, has_boxes=boxes is not None)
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
            from cv4q.quantum.noise.from_boxes import boxed_model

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
    def from_backend(cls, backend: "BackendV2 | Target") -> Self:
        """Rates from the errors that a `BackendV2` or its `Target` reports, for a circuit laid out on it.

        They serve `cv4q.plan` before the noise is learned. They are too rough to cancel with: gates are taken
        to depolarise and waiting qubits to decay, and there is no crosstalk. The backend also gives the time
        of a shot. Where it lacks a figure that a circuit needs, the median of the others stands in, with a
        warning.
        """
        noise = cls([])
        noise._inner = Model(device=Device(backend))
        return noise

    def __repr__(self) -> str:
        if self._inner.device:
            return "Noise.from_backend(…), for planning only"
        channels, uniform = self._inner.channels, self._inner.uniform
        after = uniform[2] if uniform else any(channel.after for channel in channels)
        when = ", when='after'" if after else ""
        if uniform:
            return f"Noise.uniform(one_qubit={uniform[0]:g}, two_qubit={uniform[1]:g}{when})"
        return f"Noise(layers={len(channels)}, generators={sum(len(c.rates) for c in channels)}{when})"


NoiseLike = Noise | LayersLike


def as_model(noise: NoiseLike) -> Model:
    """The model of a `Noise`, or of what that class takes."""
    return inner(noise if isinstance(noise, Noise) else Noise(noise))


def _is_after(when: object, default: bool) -> bool:
    if when is not None and not (isinstance(when, str) and when in ("before", "after")):
        raise ValueError(f"when must be 'before' or 'after', not {when!r}.")
    return default if when is None else when == "after"


def _unpacked(layers: Any, *, has_boxes: bool) -> Any:
    """A learner's objects as a list or a dict with an entry for each layer. Anything else stays as it is."""
    if hasattr(layers, "to_pauli_lindblad_maps") and not has_boxes:
        raise ValueError(ASK_FOR_BOXES)
    if isinstance(getattr(layers, "data", None), list) and hasattr(layers, "metadata"):  # a whole result
        layers = layers.data
    elif hasattr(layers, "to_pauli_lindblad_maps"):
        layers = layers.to_pauli_lindblad_maps()
    elif hasattr(layers, "to_pauli_lindblad_map") or isinstance(layers, LayerError):
        layers = [layers]
    if not isinstance(layers, Sequence) or not any(isinstance(entry, LayerError) for entry in layers):
        return layers
    if has_boxes:
        raise ValueError("NoiseLearner's layers name their own gates and qubits. Leave out boxes.")
    from cv4q.quantum.noise.from_learner import from_object, learned_channels

    try:
        return learned_channels(layers, from_object)
    except ValueError as error:
        raise ValueError(f"NoiseLearner's {error}") from None


def _named_layers(names: Sequence[object]) -> tuple[Gates, ...]:
    found: dict[Gates, object] = {}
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
        # It has no public way to its errors. Each holds for a group of Paulis that share a rate.
        groups = zip(getattr(layer, "_generators", ()), getattr(layer, "_rates_std", ()), strict=False)
        errors = [float(error) for group, error in groups for _ in range(len(group))]
        return with_learned_errors(_channel(layer.to_pauli_lindblad_map(), where), errors)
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


def _with_errors(channels: Sequence[Channel], errors: object) -> tuple[Channel, ...]:
    if not isinstance(errors, list | tuple | np.ndarray) or len(errors) != len(channels):
        raise ValueError(f"errors must be a list with an entry for each of the {len(channels)} layers.")
    return tuple(with_errors(channel, errors[n], f"layer {n + 1}") for n, channel in enumerate(channels))
