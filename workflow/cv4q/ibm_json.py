"""Decodes the binary data in IBM's JSON: base64 of a zlib stream, which may hold a NumPy array file."""

import base64
import io
import zlib

import numpy as np


class CutShort(ValueError):
    """A zlib stream does not end, or not within its limit."""


def inflated(encoded: str, name: str, max_bytes: int) -> bytes:
    """The unpacked content, which messages call `name`.

    What is no base64 of zlib data raises the `TypeError`, `ValueError` or `zlib.error` of its decoder.
    """
    stream = zlib.decompressobj()
    content = stream.decompress(base64.b64decode(encoded), max_bytes)
    if not stream.eof:
        raise CutShort(f"{name} is cut short, or unpacks to more than {max_bytes // 2**20} MiB.")
    return content


def npy_array(content: bytes) -> np.ndarray:
    """The array in the content of a .npy file. Pickled objects are refused, since they could run code."""
    try:
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception:  # the header is parsed as Python, which fails in many ways
        raise ValueError("an array is damaged.") from None
