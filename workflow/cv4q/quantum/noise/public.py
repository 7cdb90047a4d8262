"""`cv4q.Noise`, which checks noise in each form that users have it, and holds it as a `NoiseModel`.

The readers of IBM's learners are imported only when needed, since they load Qiskit.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Floats
from cv4q.public import Public, inner, wrap_in_public
from cv4q.quantum.circuits.layer_names import LayerType, brief_layer_name, full_layer_name, parse_gates
from cv4q.quantum.noise.device import DeviceReport
from cv4q.quantum.noise.model import (
    ASK_FOR_BOXES,
    Channel,
    NoiseModel,
    UniformRates,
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
    """The result of `NoiseLearnerV3` for one box."""

    def to_pauli_lindblad_map(self) -> "PauliLindbladMap": ...


@runtime_checkable
class LayerError(Protocol):
    """The result of `NoiseLearner` for one layer."""

    @property
    def circuit(self) -> "QuantumCircuit": ...

    @property
    def qubits(self) -> list[int]: ...

    @property
    def error(self) -> object: ...


class LearnerResults(Protocol):
    """The results of either learner for all the layers or boxes that it was given."""

    def __iter__(self) -> Iterator[LearnerResult | LayerError]: ...


ChannelLike: TypeAlias = "PauliLindbladMap | Mapping[str, float] | LearnerResult | Channel"
LayersLike = Sequence[ChannelLike] | Mapping[str, ChannelLike] | LearnerResults | LearnerResult | LayerError
BoxesLike: TypeAlias = "QuantumCircuit | Sequence[CircuitInstruction]"


class Noise(Public[NoiseModel]):
    """A Pauli-Lindblad channel for each type of noisy layer.

    Args:
        layers: A Qiskit `PauliLindbladMap`, or a dict from Pauli labels to rates λ, for each layer type.
            A list follows the order in which the types first appear in the circuit. A dict's keys name
            each type's gates, such as `"cx 0 1, cx 2 3"`, and so decide what the circuit's layers are.
            `NoiseLearner`'s result, or its `LayerError`s, name their gates themselves.
        when: Whether the noise acts just "before" each layer or just "after" it. Default: before, or
            with `boxes` after.
        boxes: The box instructions for which `NoiseLearnerV3` learned `layers`, or a circuit of them.
            `layers` is then its results, their maps, or a dict from `InjectNoise` references to either.
        errors: The standard errors of the rates, a list for each of `layers`. They set `noise_shift`.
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
        layers = _unpack_learner_results(layers, has_boxes=boxes is not None)
        if isinstance(layers, str) or not isinstance(layers, Sequence | Mapping):
            raise ValueError(
                "Noise is a list with a PauliLindbladMap or a dict of rates for each layer type, "
                f"not a {type(layers).__name__}. Read a file with cv4q.read_noise."
            )
        keys = list(layers) if isinstance(layers, Mapping) else None
        entries = list(layers.values() if isinstance(layers, Mapping) else layers)
        if boxes is None and any(hasattr(entry, "to_pauli_lindblad_map") for entry in entries):
            raise ValueError(ASK_FOR_BOXES)
        # With boxes, the keys are the boxes' references, and not the names of layers.
        gates = _parse_layer_names(keys) if keys is not None and boxes is None else None
        channels = tuple(
            replace(_read_channel(entry, f"layer {number}"), after=after)
            for number, entry in enumerate(entries, 1)
        )
        if errors is not None:
            channels = _with_stated_errors(channels, errors)
        if boxes is None:
            self._inner = NoiseModel(channels, gates, side_stated=when is not None)
        else:
            from cv4q.quantum.noise.from_boxes import model_from_boxes

            self._inner = model_from_boxes(channels, keys, boxes, side_stated=when is not None)

    @classmethod
    def uniform(cls, one_qubit: float = 0.0, two_qubit: float = 0.0, when: str | None = None) -> Self:
        """Return a model that fits any circuit.

        In each layer X, Y and Z have the rate `one_qubit` on every qubit, idle ones too, and the nine
        two-qubit Paulis have the rate `two_qubit` on each gate's qubits.
        """
        rates = UniformRates(
            checked_rate(one_qubit, "one_qubit"),
            checked_rate(two_qubit, "two_qubit"),
            _is_after(when, default=False),
        )
        noise = cls([])
        noise._inner = NoiseModel(uniform=rates)
        return noise

    @classmethod
    def from_backend(cls, backend: "BackendV2 | Target") -> Self:
        """Return rates from the errors that a `BackendV2` or its `Target` reports, for a circuit on it.

        The rates serve `cv4q.plan` before the noise is learned. They are too rough to cancel with: gates are
        taken to depolarise and waiting qubits to decay, and there is no crosstalk. The backend also gives the
        time of a shot. Where it lacks a figure that a circuit needs, the median of the others stands in, with
        a warning.
        """
        noise = cls([])
        noise._inner = NoiseModel(device=DeviceReport(backend))
        return noise

    def __repr__(self) -> str:
        if self._inner.device:
            return "Noise.from_backend(…), for planning only"
        channels, uniform = self._inner.channels, self._inner.uniform
        after = uniform.after if uniform else any(channel.after for channel in channels)
        when = ", when='after'" if after else ""
        if uniform:
            return f"Noise.uniform(one_qubit={uniform.one_qubit:g}, two_qubit={uniform.two_qubit:g}{when})"
        generators = sum(len(channel.rates) for channel in channels)
        simulated = ", simulated" if self._inner.learned_on.startswith("simulator") else ""
        return f"Noise(layers={len(channels)}, generators={generators}{when}{simulated})"

    def __str__(self) -> str:
        """Return the `repr`, and a line for each layer with the sum of its rates."""
        lines = [repr(self)]
        for name, channel in self._channels_by_name(brief_layer_name):
            lines.append(f"  [{name}]: the rates add up to {sum(channel.rates):.3g}")
        return "\n".join(lines)

    @property
    def layers(self) -> dict[str, dict[str, float]]:
        """The rates by their Paulis, for each layer by its gates or its number.

        A model that fits any circuit has none.
        """
        return {name: _by_label(channel, channel.rates) for name, channel in self._channels_by_name()}

    @property
    def errors(self) -> dict[str, dict[str, float]]:
        """The rates' standard errors, like `layers`, for each layer that has them."""
        named = self._channels_by_name()
        return {name: _by_label(channel, channel.errors) for name, channel in named if channel.errors}

    def _channels_by_name(
        self, name_of: Callable[[LayerType], str] = full_layer_name
    ) -> list[tuple[str, Channel]]:
        channels, gates = self._inner.channels, self._inner.gates
        names = map(name_of, gates) if gates else (f"layer {number + 1}" for number in range(len(channels)))
        return list(zip(names, channels, strict=True))


NoiseLike = Noise | LayersLike


def as_model(noise: NoiseLike) -> NoiseModel:
    """Return the model of a `Noise`, or of anything that its constructor takes."""
    return inner(noise if isinstance(noise, Noise) else Noise(noise))


def learned_noise(types: Sequence[LayerType], channels: Sequence[Channel], device: str) -> Noise:
    """Return the noise that was learned for these types of layer, on the device with this identity."""
    model = NoiseModel(tuple(channels), tuple(types), is_from_boxes=True, learned_on=device)
    return wrap_in_public(Noise, model)


def _by_label(channel: Channel, numbers: Sequence[float]) -> dict[str, float]:
    return dict(zip(map(sparse_label, channel.paulis), numbers, strict=True))


def _is_after(when: object, default: bool) -> bool:
    if when is None:
        return default
    if not isinstance(when, str) or when not in ("before", "after"):
        raise ValueError(f"when must be 'before' or 'after', not {when!r}.")
    return when == "after"


def _unpack_learner_results(layers: Any, *, has_boxes: bool) -> Any:
    """Turn a learner's objects into a list or a dict with an entry for each layer. Leave all else alone."""
    if hasattr(layers, "to_pauli_lindblad_maps") and not has_boxes:
        raise ValueError(ASK_FOR_BOXES)
    if isinstance(getattr(layers, "data", None), list) and hasattr(layers, "metadata"):  # a whole result
        layers = layers.data
    elif hasattr(layers, "to_pauli_lindblad_maps"):
        layers = layers.to_pauli_lindblad_maps()
    elif hasattr(layers, "to_pauli_lindblad_map") or isinstance(layers, LayerError):  # a single layer
        layers = [layers]
    if not isinstance(layers, Sequence) or not any(isinstance(entry, LayerError) for entry in layers):
        return layers
    if has_boxes:
        raise ValueError("NoiseLearner's layers name their own gates and qubits. Leave out boxes.")
    from cv4q.quantum.noise.from_learner import learned_channels, read_layer_error

    try:
        return learned_channels(layers, read_layer_error)
    except ValueError as error:
        raise ValueError(f"NoiseLearner's {error}") from None


def _parse_layer_names(names: Sequence[object]) -> tuple[LayerType, ...]:
    name_by_type: dict[LayerType, object] = {}
    for name in names:
        gates = parse_gates(str(name))
        if gates is None:
            raise ValueError(
                f"{name!r} does not name a layer's gates; write them like 'cx 0 1, cx 2 3'. If it is the "
                "reference of a box, give the boxes with boxes=."
            )
        if gates in name_by_type:
            raise ValueError(f"Two of these name the same layer: {name_by_type[gates]}; {name}.")
        name_by_type[gates] = name
    return tuple(name_by_type)


def _read_channel(layer: Any, where: str) -> Channel:
    """Check one layer's noise, in any form of `ChannelLike`. `where` names the layer in messages."""
    if isinstance(layer, Channel):
        return layer
    if hasattr(layer, "to_pauli_lindblad_map"):  # one of NoiseLearnerV3's results
        errors = _standard_errors_of(layer)
        return with_learned_errors(_read_channel(layer.to_pauli_lindblad_map(), where), errors)
    if hasattr(layer, "to_sparse_list"):  # a PauliLindbladMap
        terms = layer.to_sparse_list()
        paulis = [tuple(sorted(zip(qubits, letters, strict=True))) for letters, qubits, _ in terms]
        rates = [rate for _, _, rate in terms]
        widths = {layer.num_qubits}
    elif isinstance(layer, Mapping):
        paulis_and_widths = [parse_pauli(label) for label in layer]
        paulis = [pauli for pauli, _ in paulis_and_widths]
        rates = list(layer.values())
        widths = {width for _, width in paulis_and_widths if width}
    else:
        raise ValueError(
            f"The noise of {where} must be a PauliLindbladMap or a dict of rates, not {layer!r}."
        )
    if len(widths) > 1:
        raise ValueError(f"The dense labels of {where} differ in length: {sorted(widths)}.")
    checked_rates = tuple(
        checked_rate(rate, f"The rate of {sparse_label(pauli)} in {where}")
        for pauli, rate in zip(paulis, rates, strict=True)
    )
    return Channel(tuple(paulis), checked_rates, min(widths, default=None))


def _standard_errors_of(result: LearnerResult) -> list[float]:
    """Return the standard error of each rate, to which NoiseLearnerV3's result has no public way.

    The result holds one error for each group of Paulis that share a rate.
    """
    groups, errors = getattr(result, "_generators", ()), getattr(result, "_rates_std", ())
    return [float(error) for group, error in zip(groups, errors, strict=False) for _ in range(len(group))]


def _with_stated_errors(channels: Sequence[Channel], errors: object) -> tuple[Channel, ...]:
    if not isinstance(errors, list | tuple | np.ndarray) or len(errors) != len(channels):
        raise ValueError(f"errors must be a list with an entry for each of the {len(channels)} layers.")
    return tuple(
        with_errors(channel, errors[index], f"layer {index + 1}") for index, channel in enumerate(channels)
    )
