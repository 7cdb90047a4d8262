"""Reads a job's results from JSON: counts, a sampler's result from IBM's RuntimeEncoder, or its service's.

The JSON is only parsed. Nothing that it names is imported.
"""

import base64
import json
import math
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cv4q.arrays import Booleans
from cv4q.ibm_json import inflated, npy_array
from cv4q.opening import FilePath, read_text
from cv4q.quantum.shots.bits import unpack
from cv4q.quantum.shots.result_chunks import (
    FLIPS,
    REGISTER,
    ResultChunk,
    from_counts,
    from_executor,
    from_pub,
)

_MAX_ARRAY_BYTES = 2**28
_CONTENT = re.compile(r"\S")
_IS_COMPRESSED = {"v0.2": False, "v1.0": False, "v1.1": False, "v2.0": True}  # by schema


def read_result_file(path: FilePath) -> list[ResultChunk]:
    """A piece for each circuit's counts, PUB or item. The file has one document, or one on each line."""
    text = read_text(path)
    decoder, documents, position = json.JSONDecoder(object_pairs_hook=_object), [], 0
    try:
        while start := _CONTENT.search(text, position):
            document, position = decoder.raw_decode(text, start.start())
            documents.append(document)
        entries = list(_flattened(documents))
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path}, line {error.lineno}, column {error.colno}: no JSON ({error.msg})."
        ) from None
    except (KeyError, TypeError, AttributeError, IndexError, RecursionError, zlib.error) as error:
        raise ValueError(f"{path} is damaged, or holds no job's results ({error!r:.100}).") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return [_placed(entry, f"entry {number} of {path}") for number, entry in enumerate(entries)]


def _flattened(document: object) -> Iterator[dict[str, Any] | ResultChunk]:
    if isinstance(document, list):
        for part in document:
            yield from _flattened(part)
    elif isinstance(document, dict | ResultChunk):
        yield document
    else:
        raise ValueError(
            f'it must hold a list of counts such as {{"01": 60, "11": 4}}, not {document!r:.60}.'
        )


def _placed(entry: dict[str, Any] | ResultChunk, where: str) -> ResultChunk:
    if isinstance(entry, ResultChunk):
        return replace(entry, where=where)
    return ResultChunk(where, entry) if REGISTER in entry else from_counts(entry, where)


def _object(pairs: list[tuple[str, Any]]) -> Any:
    if len(fields := dict(pairs)) < len(pairs):
        raise ValueError(
            f"an object has the key {Counter(k for k, _ in pairs).most_common(1)[0][0]!r} twice."
        )
    if "schema_version" in fields:
        return _from_service(fields)
    value = fields.get("__value__", {})
    match fields.get("__type__"):
        case "ndarray" if isinstance(value, str):
            return npy_array(inflated(value, "an array", _MAX_ARRAY_BYTES))
        case "BitArray":
            if not 0 < value["num_bits"] <= 8 * value["array"].shape[-1]:
                raise ValueError(f"a BitArray cannot have {value['num_bits']} bits.")
            return unpack(value["array"][..., ::-1], value["num_bits"])
        case "DataBin":
            # The registers' order says which bit is which, and a writer may have sorted the keys.
            return {name: value["fields"][name] for name in value.get("field_names", value["fields"])}
        case "SamplerPubResult" | "PubResult":
            return from_pub(value["data"], value["metadata"], "a PUB's result")
        case "PrimitiveResult":
            return value["pub_results"]
    return fields


def _from_service(fields: dict[str, Any]) -> list[ResultChunk]:
    """What IBM's service returns for the Executor, and for its Sampler, which runs on the Executor."""
    version, passed = fields["schema_version"], fields.get("passthrough_data")
    if version not in _IS_COMPRESSED:
        raise ValueError(
            f"cv4q reads IBM's results in the schemas {', '.join(_IS_COMPRESSED)}, not {version!r:.20}. Give "
            "it job.result() instead."
        )
    items = [
        {
            name: _bits(tensor, version)
            for name, tensor in item["results"].items()
            if tensor["dtype"] == "bool"
        }
        for item in fields["data"]
    ]
    if not (isinstance(passed, dict) and "post_processor" in passed):
        return list(from_executor(items, passed, "data"))
    if any(name.startswith(FLIPS) for item in items for name in item):
        raise ValueError("IBM's Sampler twirled these circuits again. Give job.result(), which undoes that.")
    tags = passed["post_processor"]["circuits_metadata"]
    return [
        from_pub(item, {"circuit_metadata": tag}, "an item") for item, tag in zip(items, tags, strict=True)
    ]


def _bits(tensor: dict[str, Any], version: str) -> Booleans:
    data = tensor["data"]
    content = (
        inflated(data, "an array", _MAX_ARRAY_BYTES) if _IS_COMPRESSED[version] else base64.b64decode(data)
    )
    if not all(isinstance(size, int) and size > 0 for size in tensor["shape"]):
        raise ValueError(f"an array cannot have the shape {tensor['shape']!r:.60}.")
    if len(content) != -(-(count := math.prod(tensor["shape"])) // 8):
        raise ValueError(f"an array of shape {tensor['shape']!r:.60} cannot have {len(content):,} bytes.")
    return unpack(np.frombuffer(content, np.uint8), count).reshape(tensor["shape"])
