"""Reads a job's results from JSON: counts, a sampler's result from IBM's RuntimeEncoder, or its service's.

A `ResultChunk` holds the registers of bits of one circuit, one PUB or one item of IBM's Executor.
The JSON is only parsed. Nothing that it names is imported.
"""

import base64
import math
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cv4q.arrays import Booleans
from cv4q.ibm_json import inflate, parse_npy
from cv4q.opening import FilePath, parse_json, read_text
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
_IS_COMPRESSED_BY_SCHEMA = {"v0.2": False, "v1.0": False, "v1.1": False, "v2.0": True}


def read_result_file(path: FilePath) -> list[ResultChunk]:
    """Return the chunks in a file that has one JSON document, or one on each line."""
    text = read_text(path)
    try:
        content = parse_json(text, path, convert_object=_convert_object, allow_lines=True)
        entries = list(_flatten(content, path))
    except (KeyError, TypeError, AttributeError, IndexError, RecursionError, zlib.error) as error:
        raise ValueError(f"{path} is damaged, or holds no job's results ({error!r:.100}).") from None
    return [_as_chunk(entry, f"entry {number} of {path}") for number, entry in enumerate(entries)]


def _flatten(document: object, path: FilePath) -> Iterator[dict[str, Any] | ResultChunk]:
    if isinstance(document, list):
        for part in document:
            yield from _flatten(part, path)
    elif isinstance(document, dict | ResultChunk):
        yield document
    else:
        raise ValueError(
            f'{path}: it must hold a list of counts such as {{"01": 60, "11": 4}}, not {document!r:.60}.'
        )


def _as_chunk(entry: dict[str, Any] | ResultChunk, where: str) -> ResultChunk:
    """Return a chunk from a chunk, a dict of registers or counts. `where` names it in messages."""
    if isinstance(entry, ResultChunk):
        return replace(entry, where=where)
    return ResultChunk(where, entry) if REGISTER in entry else from_counts(entry, where)


def _convert_object(fields: dict[str, Any]) -> Any:
    """Return the array, bits or chunks that a JSON object encodes, or else the object itself."""
    if "schema_version" in fields:
        return _chunks_from_service(fields)
    value = fields.get("__value__", {})
    match fields.get("__type__"):
        case "ndarray" if isinstance(value, str):
            return parse_npy(inflate(value, "an array", _MAX_ARRAY_BYTES))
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


def _chunks_from_service(fields: dict[str, Any]) -> list[ResultChunk]:
    """Read what IBM's service returns for the Executor, and for its Sampler, which runs on the Executor."""
    version = fields["schema_version"]
    passthrough: Any = fields.get("passthrough_data")
    if version not in _IS_COMPRESSED_BY_SCHEMA:
        raise ValueError(
            f"cv4q reads IBM's results in the schemas {', '.join(_IS_COMPRESSED_BY_SCHEMA)}, not "
            f"{version!r:.20}. Give it job.result() instead."
        )
    items = []
    for item in fields["data"]:
        registers = {name: tensor for name, tensor in item["results"].items() if tensor["dtype"] == "bool"}
        items.append({name: _tensor_bits(tensor, version) for name, tensor in registers.items()})
    is_from_sampler = isinstance(passthrough, dict) and "post_processor" in passthrough
    if not is_from_sampler:
        return list(from_executor(items, passthrough, "data"))
    if any(name.startswith(FLIPS) for item in items for name in item):
        raise ValueError("IBM's Sampler twirled these circuits again. Give job.result(), which undoes that.")
    tags = passthrough["post_processor"]["circuits_metadata"]
    return [
        from_pub(item, {"circuit_metadata": tag}, "an item") for item, tag in zip(items, tags, strict=True)
    ]


def _tensor_bits(tensor: dict[str, Any], version: str) -> Booleans:
    if _IS_COMPRESSED_BY_SCHEMA[version]:
        content = inflate(tensor["data"], "an array", _MAX_ARRAY_BYTES)
    else:
        content = base64.b64decode(tensor["data"])
    shape = tensor["shape"]
    if not all(isinstance(size, int) and size > 0 for size in shape):
        raise ValueError(f"an array cannot have the shape {shape!r:.60}.")
    bit_count = math.prod(shape)
    if len(content) != (bit_count + 7) // 8:
        raise ValueError(f"an array of shape {shape!r:.60} cannot have {len(content):,} bytes.")
    return unpack(np.frombuffer(content, np.uint8), bit_count).reshape(shape)
