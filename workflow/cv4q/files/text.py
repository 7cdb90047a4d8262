"""Reads text files as people and their editors save them."""

import codecs
import os
import warnings
from pathlib import Path

from cv4q.files.formats import binary_format

FilePath = str | os.PathLike[str]

MAX_BYTES = 2**29

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: FilePath) -> str:
    """The file's text, with `\\n` for every line end and without byte-order marks.

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is read as Windows-1252, with a `UnicodeWarning`,
    since a file does not say which code page it is in.
    """
    return decode(read_bytes(path), path)


def read_bytes(path: FilePath) -> bytes:
    try:
        with Path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe
            content = b"" if size > MAX_BYTES else file.read(size or MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    if max(size, len(content)) > MAX_BYTES:
        raise ValueError(f"{path} is larger than {MAX_BYTES // 2**20} MiB, the limit for this kind of file.")
    return content


def decode(content: bytes, path: FilePath) -> str:
    """`read_text` for content that has been read already."""
    if kind := binary_format(content):
        raise ValueError(f"{path} is no text file: it is {kind}.")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), _wide_encoding(content))
    is_legacy = False
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            line = content[: error.start].decode(encoding).count("\n") + 1
            raise ValueError(
                f"{path}, line {line}: the file is cut short or damaged; it is not valid {encoding.upper()}."
            ) from None
        # The five bytes that Windows-1252 lacks are letters in other code pages. Keep them distinct.
        text, is_legacy = content.decode("cp1252", "backslashreplace"), True
    if "\0" in text:
        raise ValueError(f"{path} is damaged or no text file: it holds zero bytes.")
    if is_legacy:
        warnings.warn(
            f"{path} is not in UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8.",
            UnicodeWarning,
            stacklevel=2,
        )
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark shows in where the zero bytes of its ASCII characters fall."""
    head = content[:4096]
    zeros = [head[start::4].count(0) > len(head) / 16 for start in range(4)]
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))
