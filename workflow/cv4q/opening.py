"""Opens users' files: text as people and their editors save it, and binary formats told by their content."""

import codecs
import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cv4q.notices import notify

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
XLSX = "an Excel workbook (.xlsx). Save the sheet as CSV"
NPZ = "a NumPy archive (.npz)"
_DAMAGED_ZIP = "a zip archive, such as a workbook, that is cut short or damaged"
_SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), a workbook with a password, or another Office file. "
    "Save the sheet as CSV",
    rb"PAR1[\x00-\x1f].*PAR1\Z": "a Parquet file. Load it and save it as CSV",
    rb"ARROW1\0|FEA1.*FEA1\Z|\xff{4}...\0": "a Feather or Arrow file. Load it and save it as CSV",
    rb"\x80[\x02-\x05].*\.\Z|ccopy_reg\n|\([dl]p0\n": "a Python pickle, which could run code when loaded. "
    "If you trust it, load it and save it as CSV",
    rb"\x93NUMPY": "a NumPy array file (.npy), which has no names. Save named arrays with numpy.savez",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file (.mat). Save the table as CSV, with writetable",
    rb"\x89HDF|CDF[\x01\x02\x05]": "a NetCDF or HDF5 file",
    rb"SQLite format 3\0": "an SQLite database. Export the table as CSV",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": "a Stata file (.dta). Export the table as CSV",
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": "an R data file. Save the table with write.csv",
    rb"QISKIT[\x00-\x1f]": "a QPY file of Qiskit circuits",
    rb"\x1f\x8b": "compressed with gzip. Unpack it first",
    rb"BZh[1-9]1AY&SY": "compressed with bzip2. Unpack it first",
    rb"\xfd7zXZ\0": "compressed with xz. Unpack it first",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first",
    rb"7z\xbc\xaf": "a 7-Zip archive. Unpack it first",
    rb".{257}ustar(\0| +\0)": "a tar archive. Unpack it first",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"%PDF-": "a PDF document",
    rb"\{\\rtf": "rich text. Save it as plain text",
}
_ZIP_MEMBERS = {
    "xl/workbook.xml": XLSX,
    "xl/workbook.bin": "a binary Excel workbook (.xlsb). Save the sheet as CSV",
    "content.xml": "an OpenDocument file, such as a spreadsheet (.ods). Save the sheet as CSV",
    "word/document.xml": "a Word document (.docx)",
    "Index/Document.iwa": "an Apple Numbers or Pages file. Export the sheet as CSV",
}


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
        notify(
            f"{path} is not in UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8.",
            "guessed-format",
            category=UnicodeWarning,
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


def binary_format(content: bytes) -> str | None:
    """What this is, to follow "it is" in a message; or None if it may be text."""
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_format(content)
    return next((kind for start, kind in _SIGNATURES.items() if re.match(start, content, re.DOTALL)), None)


def _zip_format(content: bytes) -> str:
    try:
        names = zipfile.ZipFile(io.BytesIO(content)).namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return _DAMAGED_ZIP
    if names and all(name.endswith(".npy") for name in names):
        return NPZ
    known = (kind for member, kind in _ZIP_MEMBERS.items() if member in names)
    return next(known, "a zip archive. Unpack it first")


def open_zip(content: bytes, path: str | os.PathLike[str], max_bytes: int) -> zipfile.ZipFile:
    """An archive that `binary_format` has recognised. No member yields more bytes than it declares."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = archive.infolist()
    if sum(member.file_size for member in members) > max_bytes:
        raise ValueError(
            f"{path} unpacks to more than {max_bytes // 2**20} MiB, the limit for this kind of file."
        )
    # The zipfile module unpacks the other methods without a bound.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise ValueError(f"{path} is damaged, or compressed in an unusual way. Save it again.")
    return archive


@contextmanager
def reporting_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    """Around another library's parser, which may fail on a damaged file with any exception."""
    try:
        yield
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise ValueError(f"{path} is damaged and cannot be read ({cause}).") from None
