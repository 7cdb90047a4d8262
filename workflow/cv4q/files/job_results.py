"""Reads a job's results from JSON: a list of counts, or a sampler's result as IBM's RuntimeEncoder saves it.

The JSON is only parsed. Nothing that it names is imported.
"""

import base64
import io
import json
import zlib
from collections import Counter
from typing import Any

import numpy as np

from cv4q.files.text import FilePath, read_text
from cv4q.quantum.batches.measured import unpack
from cv4q.quantum.batches.returned import Piece, sampled

_MAX_ARRAY_BYTES = 2**28


def read_job_results(path: FilePath) -> list[Any]:
    """Counts, or a `Piece` for each PUB. The file has one document, or one on each line."""
    text = read_text(path)
    decoder, documents, position = json.JSONDecoder(object_pairs_hook=_object), [], 0
    try:
        while (position := json.decoder.WHITESPACE.match(text, position).end()) < len(text):  # type: ignore[attr-defined]
            document, position = decoder.raw_decode(text, position)
            documents.append(document)
        return _flattened(documents)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path}, line {error.lineno}, column {error.colno}: no JSON ({error.msg})."
        ) from None
    except (KeyError, TypeError, AttributeError, IndexError, RecursionError, zlib.error) as error:
        raise ValueError(f"{path} is damaged, or holds no job's results ({error!r:.100}).") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _flattened(found: Any) -> list[Any]:
    if isinstance(found, list):
        return [entry for own in found for entry in _flattened(own)]
    if not isinstance(found, dict | Piece):
        raise ValueError(f'it must hold a list of counts such as {{"01": 60, "11": 4}}, not {found!r:.60}.')
    return [found]


def _object(pairs: list[tuple[str, Any]]) -> Any:
    if len(fields := dict(pairs)) < len(pairs):
        raise ValueError(
            f"an object has the key {Counter(k for k, _ in pairs).most_common(1)[0][0]!r} twice."
        )
    value = fields.get("__value__", {})
    match fields.get("__type__"):
        case "ndarray" if isinstance(value, str):
            return _array(value)
        case "BitArray":
            if not 0 < value["num_bits"] <= 8 * value["array"].shape[-1]:
                raise ValueError(f"a BitArray cannot have {value['num_bits']} bits.")
            return unpack(value["array"][..., ::-1], value["num_bits"])
        case "DataBin":
            return value["fields"]
        case "SamplerPubResult":
            return sampled(value["data"], value["metadata"])
        case "PrimitiveResult":
            return value["pub_results"]
    return fields


def _array(encoded: str) -> np.ndarray:
    stream = zlib.decompressobj()
    content = stream.decompress(base64.b64decode(encoded), _MAX_ARRAY_BYTES)
    if not stream.eof:
        raise ValueError(f"an array is cut short, or unpacks to more than {_MAX_ARRAY_BYTES // 2**20} MiB.")
    try:
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception:  # the header is parsed as Python, which fails in many ways
        raise ValueError("an array is damaged.") from None
