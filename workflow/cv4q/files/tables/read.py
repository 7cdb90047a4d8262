"""Reads a table from a file in any of its formats. The content decides the format, not the file's name."""

import re
from collections.abc import Sequence

from cv4q.files.tables.cells import label_key
from cv4q.files.tables.from_json import is_json, parse_json_table
from cv4q.files.tables.header import HeaderKey
from cv4q.files.tables.table import Table, parse_table
from cv4q.opening import XLSX, FilePath, binary_format, decode, read_bytes

_MARKUP = {
    r"<(\?xml|!doctype|html|table)\b": "an HTML or XML document",
    r"\\(begin|documentclass)\b": "LaTeX",
    r"```|\|[^\n]*\n\| ?:?--": "Markdown",
}


def read_table(path: FilePath, names: Sequence[str], advice: str = "") -> Table:
    """Read the table whose header holds `names`. If there is none, the message ends with `advice`."""
    return load_table(read_bytes(path), path, names, advice)


def load_table(
    content: bytes,
    path: FilePath,
    names: Sequence[str],
    advice: str = "",
    key: HeaderKey = label_key,
    sheet: str | None = None,
) -> Table:
    """`read_table` for content that has been read already. Names with the same `key` are the same."""
    if binary_format(content) == XLSX:
        from cv4q.files.tables.from_xlsx import parse_workbook

        return parse_workbook(content, path, names, advice, key, sheet)
    text = decode(content, path)
    for start, kind in _MARKUP.items():
        if re.match(rf"\s*({start})", text, re.IGNORECASE):
            raise ValueError(f"{path} is {kind}. Save the table as CSV.")
    return (parse_json_table if is_json(text) else parse_table)(text, path, names, advice, key)
