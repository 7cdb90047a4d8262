"""Opens users' files as bytes, text, JSON or zip archives. A failure is a ValueError that names the file."""

import io
import json
import os
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cv4q.notices import notify

FilePath = str | os.PathLike[str]
MAX_BYTES = 2**29

_ENCODINGS = [
    *("ascii", "utf-8", "utf-8-sig", "cp1252"),
    *("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
]
_NETCDF_SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
_JSON_START = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{\]])')
_NOT_SPACE = re.compile(r"\S")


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


def read_text(path: FilePath) -> str:
    return decode(read_bytes(path), path)


def decode(content: bytes, path: FilePath) -> str:
    """Return a file's content as text, with `\\n` for every line end and without byte-order marks.

    What is not UTF-8, UTF-16 or UTF-32 is read as Windows-1252. That gives a `UnicodeWarning`, since a file
    does not say which code page it is in.
    """
    import chardet  # a study's numerous jobs read no text, and so need not load it

    encoding = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)["encoding"]
    is_code_page = encoding in (None, "Windows-1252")
    try:
        # The five bytes that Windows-1252 lacks are letters in other code pages, so they are kept distinct.
        text = content.decode(encoding or "cp1252", "backslashreplace" if is_code_page else "strict")
    except UnicodeDecodeError:
        raise ValueError(
            f"{path} is cut short, compressed or no text file. Save it as text in UTF-8, and a table as CSV."
        ) from None
    if "\0" in text:
        raise ValueError(
            f"{path} is damaged, compressed or no text file: it holds zero bytes. Save it as plain text, "
            "and a table as CSV."
        )
    if is_code_page:
        notify(
            f"{path} is not in UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8.",
            "guessed-format",
            category=UnicodeWarning,
        )
    text = text.replace("\ufeff", "").removesuffix("\x1a")  # DOS ends a file with Ctrl-Z
    return text.replace("\r\n", "\n").replace("\r", "\n")


def is_netcdf(path: FilePath) -> bool:
    """Return whether the path is a readable NetCDF file. A pipe is not: a look would use up its start."""
    try:
        if not Path(path).is_file():
            return False
        with Path(path).open("rb") as file:
            return file.read(4) in _NETCDF_SIGNATURES
    except OSError:
        return False


def is_json(text: str) -> bool:
    """Return whether the text starts like a JSON object, or like a list of objects or lists."""
    return bool(_JSON_START.match(text))


def parse_json(
    text: str,
    path: FilePath,
    *,
    convert_object: Callable[[dict[str, Any]], Any] = dict,
    allow_lines: bool = False,
    numbers_as_text: bool = False,
) -> Any:
    """Parse a user's JSON, and refuse a repeated key, whose first value would be lost without a word.

    Args:
        convert_object: Gives the value that stands for each JSON object, from the innermost outwards.
        allow_lines: Whether to read JSON lines too. Any number of documents but one gives a list of them.
        numbers_as_text: Whether to leave numbers as strings, with the digits that they were given.
    """

    def checked_object(pairs: list[tuple[str, Any]]) -> Any:
        fields = dict(pairs)
        if len(fields) < len(pairs):
            repeated_key, _ = Counter(key for key, _ in pairs).most_common(1)[0]
            raise ValueError(f"the key {repeated_key!r:.60} appears twice in one object.")
        return convert_object(fields)

    number = str if numbers_as_text else None
    decoder = json.JSONDecoder(
        object_pairs_hook=checked_object, parse_float=number, parse_int=number, parse_constant=number
    )
    try:
        if not allow_lines:
            return decoder.decode(text)
        documents, position = [], 0
        while start := _NOT_SPACE.search(text, position):
            document, position = decoder.raw_decode(text, start.start())
            documents.append(document)
        return documents[0] if len(documents) == 1 else documents
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path}, line {error.lineno}, column {error.colno}: this is not valid JSON ({error.msg})."
        ) from None
    except RecursionError:
        raise ValueError(f"{path} is damaged: its JSON is nested too deeply.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def zip_member_names(content: bytes, path: FilePath) -> list[str]:
    """Return the names of the files in a zip archive, such as .xlsx or .npz, and none for other content."""
    if not content.startswith(b"PK\x03\x04"):
        return []
    with reporting_damage(path):
        return zipfile.ZipFile(io.BytesIO(content)).namelist()


def check_unpacked_size(content: bytes, path: FilePath, max_bytes: int) -> None:
    """Refuse a zip archive that could unpack to more than `max_bytes`."""
    members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    if sum(member.file_size for member in members) > max_bytes:
        raise ValueError(
            f"{path} unpacks to more than {max_bytes // 2**20} MiB, the limit for this kind of file."
        )
    # Only with these two methods does the zipfile module stop at the size that a member declares.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise ValueError(f"{path} is damaged, or compressed in an unusual way. Save it again.")


@contextmanager
def reporting_damage(path: FilePath, advice: str = "") -> Iterator[None]:
    """Turn any exception into a ValueError, since another library's parser may fail in any way."""
    try:
        yield
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise ValueError(f"{path} is damaged or cannot be read ({cause}). {advice}".strip()) from None
