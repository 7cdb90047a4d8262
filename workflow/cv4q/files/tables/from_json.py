"""Reads a table from JSON, in the forms that pandas' `to_json` and `to_dict` give."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from cv4q.files.tables.cells import listing, one_line, quoted
from cv4q.files.tables.header import HeaderKey
from cv4q.files.tables.table import Table, check_cell_count, table_of_columns
from cv4q.opening import FilePath

MAX_CHARACTERS = 2**27

_START = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{\]])')
_SPACE = re.compile(r"\s*")

NamedColumns = list[tuple[str, Sequence[object]]]


def is_json(text: str) -> bool:
    return bool(_START.match(text))


def parse_json_table(text: str, path: FilePath, names: Sequence[str], advice: str, key: HeaderKey) -> Table:
    documents = _documents(text, path)
    data = documents[0] if len(documents) == 1 else documents
    if isinstance(data, dict) and "schema" in data and isinstance(data.get("data"), list):
        data = data["data"]
    if isinstance(data, list):
        columns = _from_rows(data, path)
    elif all(isinstance(data.get(part), list) for part in ("columns", "data")):
        columns = _from_split(data["columns"], data["data"], path)
        if isinstance(data.get("index"), list):
            columns.insert(0, ("", data["index"]))
    elif data and all(isinstance(value, dict) for value in data.values()):
        columns = _from_nested(data, path, {key(name) for name in names}, key)
    else:  # a list per column, and maybe single values for all rows
        rows = max((len(value) for value in data.values() if isinstance(value, list)), default=1)
        check_cell_count(path, rows, len(data))
        columns = [
            (name, values if isinstance(values, list) else [values] * rows) for name, values in data.items()
        ]
    return table_of_columns(
        path, [(name, map(_cell, values)) for name, values in columns], names, advice, key
    )


def _documents(text: str, path: FilePath) -> list[Any]:
    """One document, or one per line. Numbers stay text, with the digits that they were given."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"{path} is larger than {MAX_CHARACTERS // 2**20} MiB, the limit for a JSON table.")

    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        if len(entries := dict(pairs)) < len(pairs):
            ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
            raise ValueError(f"{path}: an object has the key {quoted(name)} twice.")
        return entries

    decoder = json.JSONDecoder(
        parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=without_repeats
    )
    documents, position = [], 0
    try:
        while (space := _SPACE.match(text, position)) and space.end() < len(text):
            document, position = decoder.raw_decode(text, space.end())
            documents.append(document)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: this is not valid JSON ({error.msg}).") from None
    except RecursionError:
        raise ValueError(f"{path} is JSON that is nested too deeply for a table.") from None
    return documents


def _from_rows(rows: list[Any], path: FilePath) -> NamedColumns:
    if all(isinstance(row, dict) for row in rows):
        header = _keys(rows)
        check_cell_count(path, len(rows), len(header))
        return [(name, [row.get(name) for row in rows]) for name in header]
    if isinstance(rows[0], list) and any(_cell(name)[:1].isalpha() for name in rows[0]):
        return _from_split(rows[0], rows[1:], path)
    raise ValueError(
        f"{path} is JSON without column names, as from pandas' orient='values'. Save it with another orient."
    )


def _from_split(header: list[object], rows: list[Any], path: FilePath) -> NamedColumns:
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(header):
            raise ValueError(
                f"{path}, row {number}: it is no list of a value for each of {len(header)} columns."
            )
    return [(_cell(name), [row[column] for row in rows]) for column, name in enumerate(header)]


def _from_nested(
    data: dict[str, dict[str, object]], path: FilePath, wanted: set[str], key: HeaderKey
) -> NamedColumns:
    """The outer keys name the columns and the inner ones the rows, or the other way round."""
    outer, inner = list(data), _keys(data.values())
    check_cell_count(path, len(outer), len(inner))
    by_column, by_row = (
        (len(wanted.intersection(map(key, keys))), not all(map(str.isdecimal, keys)))
        for keys in (outer, inner)
    )
    if by_column == by_row and by_row[0] == len(wanted):
        raise ValueError(
            f"{path}: either {listing(outer)} or {listing(inner)} could be the columns. Save it with "
            "orient='records'."
        )
    if by_row > by_column:
        return _from_rows(list(data.values()), path)
    return [(name, [by_row_name.get(row) for row in inner]) for name, by_row_name in data.items()]


def _keys(objects: Iterable[dict[str, object]]) -> list[str]:
    return list(dict.fromkeys(name for entries in objects for name in entries))


def _cell(value: object) -> str:
    if isinstance(value, dict) and {"real", "imag"} <= value.keys():  # as pandas writes a complex number
        real, imaginary = value["real"], value["imag"]
        if isinstance(real, str) and isinstance(imaginary, str):
            return one_line(f"{real}+{imaginary}j")
    if isinstance(value, list | dict):
        return "[...]"
    return "" if value is None else one_line(str(value))
