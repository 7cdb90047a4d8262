"""Reads the JSON that `qiskit_ibm_runtime.RuntimeEncoder` writes for a noise learner's result.

NoiseLearner gives layers, each with its gates and its qubits on the device. NoiseLearnerV3 gives maps
(`PauliLindbladMap`s), which leave both to the boxes that they were learned for.

The file names Python modules and classes, some of which no longer exist. None of them is imported.
"""

import base64
import zlib
from contextlib import suppress
from typing import Any

import numpy as np

from cv4q.files.circuits import parse_qpy
from cv4q.ibm_json import TruncatedStream, inflate, parse_npy
from cv4q.opening import FilePath, parse_json
from cv4q.quantum.circuits.from_qiskit import MAX_QUBITS
from cv4q.quantum.noise.from_learner import LearnedLayer, learned_channels
from cv4q.quantum.noise.model import ASK_FOR_BOXES, Channel, checked_channel, with_learned_errors
from cv4q.quantum.noise.public import BoxesLike, Noise
from cv4q.quantum.paulis.labels import Pauli

_MAX_UNPACKED_BYTES = 2**26


def parse_noise_learner(text: str, path: FilePath, when: str | None, boxes: "BoxesLike | None") -> Noise:
    content = parse_json(text, path, convert_object=_unwrap)
    if isinstance(content, dict) and content and all(map(_is_map, content.values())):
        return _noise_from_maps(content, path, when, boxes)
    if isinstance(content, dict):
        content = [content] if "circuit" in content or _is_map(content) else content.get("data")
    if not isinstance(content, list) or not content:
        raise ValueError(
            f"{path} holds no layers. Save a NoiseLearner result with "
            "json.dump(result, file, cls=RuntimeEncoder)."
        )
    if _is_map(content[0]):
        return _noise_from_maps(content, path, when, boxes)
    if boxes is not None:
        raise ValueError(f"{path} does not hold NoiseLearnerV3's maps, which boxes go with. Leave them out.")

    try:
        channels = learned_channels(content, _parse_layer)
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None
    return Noise(channels, when)


def _is_map(content: object) -> bool:
    return isinstance(content, dict) and "num_qubits" in content


def _noise_from_maps(
    maps: list[object] | dict[str, object], path: FilePath, when: str | None, boxes: "BoxesLike | None"
) -> Noise:
    """Build the noise of a list of maps, or of a dict of them by their boxes' references or gates."""
    channels = []
    for number, fields in enumerate(maps.values() if isinstance(maps, dict) else maps, 1):
        try:
            channels.append(_parse_map(fields))
        except ValueError as error:
            raise ValueError(f"{path}, map {number}: {error}") from None
    try:
        if isinstance(maps, dict):
            return Noise(dict(zip(maps, channels, strict=True)), when, boxes=boxes)
        if boxes is None:
            raise ValueError(ASK_FOR_BOXES)
        return Noise(channels, when, boxes=boxes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _parse_map(content: object) -> Channel:
    """Read a `PauliLindbladMap`, or a result as the service sends it, in which Paulis may share a rate."""
    fields = _require_object_with(content, "num_qubits")
    width = fields["num_qubits"]
    if type(width) is not int or not 0 <= width <= MAX_QUBITS:
        raise ValueError(f"num_qubits must be an integer from 0 to {MAX_QUBITS}, not {width!r:.40}.")
    if "generators_sparse" not in fields:
        return _sparse_channel(_require_list(_field(fields, "paulis"), "paulis"), width)
    generators = _require_list(fields["generators_sparse"], "generators_sparse")
    groups = [_require_list(generator, "a generator") for generator in generators]

    def repeat_for_each_pauli(name: str) -> list[float]:
        numbers = _parse_tensor(_field(fields, name), name)
        if len(groups) != len(numbers):
            raise ValueError(f"it has {len(groups)} generators, but {len(numbers)} {name}.")
        return [number for group, number in zip(groups, numbers, strict=True) for _ in group]

    rates = repeat_for_each_pauli("rates")
    paulis = [_require_list(pauli, "a generator") for group in groups for pauli in group]
    channel = _sparse_channel([[*pauli, rate] for pauli, rate in zip(paulis, rates, strict=True)], width)
    if fields.get("rates_std"):
        return with_learned_errors(channel, repeat_for_each_pauli("rates_std"))
    return channel


def _sparse_channel(terms: list[Any], width: int) -> Channel:
    """Build a channel from terms that each are [letters, qubits, rate]."""
    paulis = tuple(_sparse_pauli(term, width) for term in terms)
    return checked_channel(paulis, [term[2] for term in terms], width)


def _sparse_pauli(term: object, width: int) -> Pauli:
    match term:
        case [str(letters), list(qubits), _] if (
            set(letters) <= set("XYZ")
            and all(type(qubit) is int and 0 <= qubit < width for qubit in qubits)
            and len(letters) == len(qubits) == len(set(qubits))
        ):
            return tuple(sorted(zip(qubits, letters, strict=True)))
    raise ValueError(f"{term!r:.60} is not X, Y or Z on some of {width} qubits, with a rate.")


def _parse_tensor(content: object, name: str) -> list[float]:
    fields = _require_object_with(content, "data")
    encoded = fields["data"]
    if isinstance(encoded, str) and fields.get("dtype", "f64") == "f64":
        with suppress(ValueError):
            return list(np.frombuffer(base64.b64decode(encoded, validate=True), "<f8").tolist())
    raise ValueError(f"{name} is damaged: it is not base64 of 64-bit floats.")


def _unwrap(fields: dict[str, object]) -> object:
    """Return the value of a Python object, which the encoder wraps as {"__type__": ..., "__value__": ...}."""
    return fields.get("__value__") if "__type__" in fields else fields


def _parse_layer(layer: object) -> LearnedLayer:
    if isinstance(layer, list) and len(layer) == 2 and isinstance(layer[0], dict):
        layer = {**layer[0], "error": layer[1]}  # IBM's older format is a pair of layer and error
    qubits = _parse_array(_field(layer, "qubits"), "qubits")
    circuit = parse_qpy(_unpack(_field(layer, "circuit"), "circuit"), "its circuit")
    error = _field(layer, "error")
    if error is None:
        return LearnedLayer(circuit, qubits, None)
    generators = _field(error, "generators")
    if isinstance(generators, dict):
        generators = _field(generators, "data")
    labels = _parse_array(generators, "generators")
    return LearnedLayer(circuit, qubits, labels, _parse_array(_field(error, "rates"), "rates"))


def _field(content: object, name: str) -> object:
    return _require_object_with(content, name)[name]


def _require_object_with(content: object, name: str) -> dict[str, object]:
    if not isinstance(content, dict) or name not in content:
        raise ValueError(f"it has no {name!r}, so this is not what NoiseLearner writes.")
    return content


def _parse_array(value: object, name: str) -> list[Any]:
    if isinstance(value, str):
        content = _unpack(value, name)
        try:
            value = parse_npy(content).tolist()
        except Exception:  # an array with a damaged header can also fail as it is listed
            raise ValueError(f"{name} is no NumPy array.") from None
    return _require_list(value, name)


def _require_list(value: object, name: str) -> list[object]:
    if not isinstance(value, list):
        raise ValueError(f"{name} must be a list, not {value!r:.60}.")
    return value


def _unpack(encoded: Any, name: str) -> bytes:
    try:
        return inflate(encoded, name, _MAX_UNPACKED_BYTES)
    except TruncatedStream:
        raise
    except (TypeError, ValueError, zlib.error):
        raise ValueError(f"{name} is damaged: it is not base64 of zlib data.") from None
