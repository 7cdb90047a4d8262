"""Reads the JSON that `qiskit_ibm_runtime.RuntimeEncoder` writes for a noise learner's result.

The file names Python modules and classes, some of which no longer exist. None of them is imported.
"""

import base64
import json
import zlib
from collections import Counter
from typing import Any

import numpy as np

from cv4q.files.circuits import parse_qpy
from cv4q.ibm_json import CutShort, inflated, npy_array
from cv4q.opening import FilePath
from cv4q.quantum.circuits.from_qiskit import MAX_QUBITS
from cv4q.quantum.noise.from_learner import LearnedLayer, learned_channels
from cv4q.quantum.noise.model import ASK_FOR_BOXES, Channel, checked_channel, with_learned_errors
from cv4q.quantum.noise.public import BoxesLike, Noise
from cv4q.quantum.paulis.labels import Pauli

_MAX_UNPACKED_BYTES = 2**26


def parse_noise_learner(text: str, path: FilePath, when: str | None, boxes: "BoxesLike | None") -> Noise:
    """NoiseLearner's layers hold their gates and device qubits. NoiseLearnerV3's leave those to `boxes`."""
    try:
        content = json.loads(text, object_pairs_hook=_unwrapped)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path}, line {error.lineno}, column {error.colno}: this is not valid JSON ({error.msg})."
        ) from None
    except (RecursionError, ValueError) as error:
        raise ValueError(f"{path} is no NoiseLearner result: {error}") from None
    if isinstance(content, dict) and content and all(map(_is_map, content.values())):
        return _from_maps(content, path, when, boxes)
    if isinstance(content, dict):
        content = [content] if "circuit" in content or _is_map(content) else content.get("data")
    if not isinstance(content, list) or not content:
        raise ValueError(
            f"{path} holds no layers. Save a NoiseLearner result with "
            "json.dump(result, file, cls=RuntimeEncoder)."
        )
    if _is_map(content[0]):
        return _from_maps(content, path, when, boxes)
    if boxes is not None:
        raise ValueError(f"{path} does not hold NoiseLearnerV3's maps, which boxes go with. Leave them out.")

    try:
        channels = learned_channels(content, _layer)
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None
    return Noise(channels, when)


def _is_map(content: object) -> bool:
    return isinstance(content, dict) and "num_qubits" in content


def _from_maps(
    maps: list[object] | dict[str, object], path: FilePath, when: str | None, boxes: "BoxesLike | None"
) -> Noise:
    channels = []
    for number, fields in enumerate(maps.values() if isinstance(maps, dict) else maps, 1):
        try:
            channels.append(_map(fields))
        except ValueError as error:
            raise ValueError(f"{path}, map {number}: {error}") from None
    try:
        if boxes is None and isinstance(maps, list):
            raise ValueError(ASK_FOR_BOXES)
        return Noise(
            dict(zip(maps, channels, strict=True)) if isinstance(maps, dict) else channels, when, boxes=boxes
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _map(content: object) -> Channel:
    """A `PauliLindbladMap`, or a result as the service sends it, in which Paulis may share a rate."""
    fields = _object_with(content, "num_qubits")
    width = fields["num_qubits"]
    if type(width) is not int or not 0 <= width <= MAX_QUBITS:
        raise ValueError(f"num_qubits must be an integer from 0 to {MAX_QUBITS}, not {width!r:.40}.")
    if "generators_sparse" not in fields:
        return _sparse_channel(_list(_field(fields, "paulis"), "paulis"), width)
    groups = [
        _list(group, "a generator") for group in _list(fields["generators_sparse"], "generators_sparse")
    ]

    def for_each_pauli(name: str) -> list[float]:
        numbers = _tensor(_field(fields, name), name)
        if len(groups) != len(numbers):
            raise ValueError(f"it has {len(groups)} generators, but {len(numbers)} {name}.")
        return [number for group, number in zip(groups, numbers, strict=True) for _ in group]

    pairs = zip((term for group in groups for term in group), for_each_pauli("rates"), strict=True)
    channel = _sparse_channel([[*_list(term, "a generator"), rate] for term, rate in pairs], width)
    return with_learned_errors(channel, for_each_pauli("rates_std")) if fields.get("rates_std") else channel


def _sparse_channel(terms: list[Any], width: int) -> Channel:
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


def _tensor(content: object, name: str) -> list[float]:
    fields = _object_with(content, "data")
    try:
        if isinstance(encoded := fields["data"], str) and fields.get("dtype", "f64") == "f64":
            return list(np.frombuffer(base64.b64decode(encoded, validate=True), "<f8").tolist())
    except ValueError:
        pass
    raise ValueError(f"{name} is damaged: it is not base64 of 64-bit floats.")


def _unwrapped(entries: list[tuple[str, object]]) -> object:
    """The encoder wraps each Python object as {"__type__": ..., "__value__": ...}."""
    for key, count in Counter(key for key, _ in entries).items():
        if count > 1:
            raise ValueError(f"the key {key!r} appears twice in one object.")
    fields = dict(entries)
    return fields.get("__value__") if "__type__" in fields else fields


def _layer(layer: object) -> LearnedLayer:
    if isinstance(layer, list) and len(layer) == 2 and isinstance(layer[0], dict):
        layer = {**layer[0], "error": layer[1]}  # the older format: a pair of layer and error
    qubits = _array(_field(layer, "qubits"), "qubits")
    circuit = parse_qpy(_unpacked(_field(layer, "circuit"), "circuit"), "its circuit")
    if (error := _field(layer, "error")) is None:
        return LearnedLayer(circuit, qubits, None)
    generators = _field(error, "generators")
    labels = _array(_field(generators, "data") if isinstance(generators, dict) else generators, "generators")
    return LearnedLayer(circuit, qubits, labels, _array(_field(error, "rates"), "rates"))


def _field(content: object, name: str) -> object:
    return _object_with(content, name)[name]


def _object_with(content: object, name: str) -> dict[str, object]:
    if not isinstance(content, dict) or name not in content:
        raise ValueError(f"it has no {name!r}, so this is not what NoiseLearner writes.")
    return content


def _array(value: object, name: str) -> list[Any]:
    if isinstance(value, str):
        content = _unpacked(value, name)
        try:
            value = npy_array(content).tolist()
        except Exception:  # an array with a damaged header can also fail as it is listed
            raise ValueError(f"{name} is no NumPy array.") from None
    return _list(value, name)


def _list(value: object, name: str) -> list[object]:
    if not isinstance(value, list):
        raise ValueError(f"{name} must be a list, not {value!r:.60}.")
    return value


def _unpacked(encoded: Any, name: str) -> bytes:
    try:
        return inflated(encoded, name, _MAX_UNPACKED_BYTES)
    except CutShort:
        raise
    except (TypeError, ValueError, zlib.error):
        raise ValueError(f"{name} is damaged: it is not base64 of zlib data.") from None
