"""Decodes the binary data in IBM's JSON: base64 of a zlib stream, which may hold a NumPy array file."""

import base64
import io
import zlib

import numpy as np


class TruncatedStream(ValueError):
    """A zlib stream does not end, or not within its limit."""


def inflate(encoded: str, name: str, max_bytes: int) -> bytes:
    """Return the content of a zlib stream in base64. Messages call it `name`.

    Other input raises the `TypeError`, `ValueError` or `zlib.error` of the decoder that fails on it.
    """
    stream = zlib.decompressobj()
    content = stream.decompress(base64.b64decode(encoded), max_bytes)
    if not stream.eof:
        raise TruncatedStream(f"{name} is cut short, or unpacks to more than {max_bytes // 2**20} MiB.")
    return content


def parse_npy(content: bytes) -> np.ndarray:
    """Return the array in the content of a .npy file. Pickled objects could run code, and are refused."""
    try:
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception:  # the header is parsed as Python, which fails in many ways
        raise ValueError("an array is damaged.") from None
