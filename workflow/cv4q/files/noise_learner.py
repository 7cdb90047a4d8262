"""Reads the JSON that `qiskit_ibm_runtime.RuntimeEncoder` writes for a NoiseLearner result.

The file names Python modules and classes, some of which no longer exist. None of them is imported.
"""

import base64
import io
import json
import zlib
from collections import Counter
from typing import Any

import numpy as np

from cv4q.files.circuits import parse_qpy
from cv4q.files.text import FilePath
from cv4q.quantum.layers import split_layers
from cv4q.quantum.noise import Channel, Gates, Noise, checked_rate, describe, layer_gates
from cv4q.quantum.paulis import Pauli, sparse_label

_MAX_UNPACKED_BYTES = 2**26


def parse_noise_learner(text: str, path: FilePath) -> Noise:
    """Layers are named by their gates. Gates and Paulis act on the device qubits that `qubits` lists."""
    try:
        content = json.loads(text, object_pairs_hook=_unwrapped)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path}, line {error.lineno}, column {error.colno}: this is not valid JSON ({error.msg})."
        ) from None
    except (RecursionError, ValueError) as error:
        raise ValueError(f"{path} is no NoiseLearner result: {error}") from None
    if isinstance(content, dict):
        content = [content] if "circuit" in content else content.get("data")
    if not isinstance(content, list) or not content:
        raise ValueError(
            f"{path} holds no layers. Save a NoiseLearner result with "
            "json.dump(result, file, cls=RuntimeEncoder)."
        )

    channels: dict[str, Channel] = {}
    for number, layer in enumerate(content, 1):
        try:
            gates, channel = _layer(layer)
            if describe(gates) in channels:
                raise ValueError(f"an earlier layer has the same gates, [{describe(gates)}].")
        except ValueError as error:
            raise ValueError(f"{path}, layer {number}: {error}") from None
        channels[describe(gates)] = channel
    return Noise(channels)


def _unwrapped(entries: list[tuple[str, Any]]) -> Any:
    """The encoder wraps each Python object as {"__type__": ..., "__value__": ...}."""
    for key, count in Counter(key for key, _ in entries).items():
        if count > 1:
            raise ValueError(f"the key {key!r} appears twice in one object.")
    fields = dict(entries)
    return fields.get("__value__") if "__type__" in fields else fields


def _layer(layer: Any) -> tuple[Gates, Channel]:
    if isinstance(layer, list) and len(layer) == 2 and isinstance(layer[0], dict):
        layer = {**layer[0], "error": layer[1]}  # the older format: a pair of layer and error
    qubits = _array(_field(layer, "qubits"), "qubits")
    if not all(type(qubit) is int and qubit >= 0 for qubit in qubits) or len(set(qubits)) < len(qubits):
        raise ValueError(f"qubits must be different integers from 0 up, not {qubits}.")
    gates = _gates(_field(layer, "circuit"), qubits)

    error = _field(layer, "error")
    if error is None:
        raise ValueError(f"its error is null, so the noise of [{describe(gates)}] is not known.")
    generators = _field(error, "generators")
    labels = _array(_field(generators, "data") if isinstance(generators, dict) else generators, "generators")
    rates = _array(_field(error, "rates"), "rates")
    if len(labels) != len(rates):
        raise ValueError(f"it has {len(labels)} generators, but {len(rates)} rates.")
    paulis = tuple(_pauli(label, qubits) for label in labels)
    for pauli, count in Counter(paulis).items():
        if count > 1:
            raise ValueError(f"the generator {sparse_label(pauli)} is listed {count} times.")
    checked = (checked_rate(rate, f"the rate of {label}") for label, rate in zip(labels, rates, strict=True))
    return gates, Channel(paulis, tuple(checked))


def _gates(encoded: Any, qubits: list[int]) -> Gates:
    circuit = parse_qpy(_unpacked(encoded, "circuit"), "its circuit")
    if circuit.num_qubits != len(qubits):
        raise ValueError(f"its circuit has {circuit.num_qubits} qubits, but qubits lists {len(qubits)}.")
    layered = split_layers(circuit)
    gates = [gate for number in layered.layer_types for gate in layered.types[number]]
    if not gates or len({qubit for gate in gates for qubit in gate[1:]}) < 2 * len(gates):
        raise ValueError("its circuit is not one layer of two-qubit Clifford gates on disjoint qubits.")
    return layer_gates((name, qubits[a], qubits[b]) for name, a, b in gates)


def _pauli(label: Any, qubits: list[int]) -> Pauli:
    """The label's last letter belongs to `qubits[0]`. A generator's phase has no effect."""
    letters = str(label).lstrip("+-i")
    if len(letters) != len(qubits) or set(letters) - set("IXYZ"):
        raise ValueError(
            f"the generator {label!r} is not one of I, X, Y, Z for each of {len(qubits)} qubits."
        )
    return tuple(sorted(factor for factor in zip(qubits, letters[::-1], strict=True) if factor[1] != "I"))


def _field(fields: Any, name: str) -> Any:
    if not isinstance(fields, dict) or name not in fields:
        raise ValueError(f"it has no {name!r}, so this is not what NoiseLearner writes.")
    return fields[name]


def _array(value: Any, name: str) -> list[Any]:
    if isinstance(value, str):
        content = _unpacked(value, name)
        try:
            value = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False).tolist()
        except (ValueError, MemoryError):
            raise ValueError(f"{name} is no NumPy array.") from None
    if not isinstance(value, list):
        raise ValueError(f"{name} must be a list, not {value!r}.")
    return value


def _unpacked(encoded: Any, name: str) -> bytes:
    stream = zlib.decompressobj()
    try:
        content = stream.decompress(base64.b64decode(encoded), _MAX_UNPACKED_BYTES)
    except (TypeError, ValueError, zlib.error):
        raise ValueError(f"{name} is damaged: it is not base64 of zlib data.") from None
    if not stream.eof:
        raise ValueError(f"{name} is cut short, or unpacks to more than {_MAX_UNPACKED_BYTES // 2**20} MiB.")
    return content
