"""Reads a table from JSON, in each `orient` of pandas that keeps the column names.

`pandas.read_json` would have to be told the orient, and would drop the digits that show the rounding.
"""

from collections.abc import Iterable
from typing import Any

from cv4q.files.tables.cells import cell_text, quote_all
from cv4q.files.tables.table import RequiredColumns, Table, check_cell_count, table_of_columns
from cv4q.opening import FilePath, parse_json

MAX_CHARACTERS = 2**27

NamedColumns = list[tuple[object, list[Any]]]


def parse_json_table(text: str, path: FilePath, required: RequiredColumns) -> Table:
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"{path} is larger than {MAX_CHARACTERS // 2**20} MiB, the limit for a JSON table.")
    data = parse_json(text, path, allow_lines=True, numbers_as_text=True)
    if isinstance(data, list):
        columns = _from_records(data, path)
    elif "schema" in data and isinstance(data.get("data"), list):
        columns = _from_records(data["data"], path)
    elif isinstance(data.get("columns"), list) and isinstance(data.get("data"), list):
        columns = _from_split(data, path)
    elif data and all(isinstance(value, dict) for value in data.values()):
        columns = _from_nested_objects(data, path, required)
    else:
        columns = _from_lists(data, path)
    header = [cell_text(name) for name, _ in columns]
    return table_of_columns(path, header, [list(map(_cell, values)) for _, values in columns], required)


def _from_records(records: list[Any], path: FilePath) -> NamedColumns:
    if not all(isinstance(record, dict) for record in records):
        raise ValueError(
            f"{path} is JSON without column names, as from pandas' orient='values'. Save it with another "
            "orient."
        )
    names = _all_keys(records)
    check_cell_count(path, len(records), len(names))
    return [(name, [record.get(name) for record in records]) for name in names]


def _from_split(data: dict[str, Any], path: FilePath) -> NamedColumns:
    names, rows = data["columns"], data["data"]
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(names):
            raise ValueError(
                f"{path}, row {number}: it is no list of a value for each of {len(names)} columns."
            )
    columns = [(name, [row[column] for row in rows]) for column, name in enumerate(names)]
    if isinstance(data.get("index"), list):
        columns.insert(0, ("", data["index"]))
    return columns


def _from_nested_objects(data: dict[str, Any], path: FilePath, required: RequiredColumns) -> NamedColumns:
    """Read an object per column or an object per row, whichever has the required names as its columns."""

    def rank_as_header(keys: list[str]) -> tuple[int, bool]:
        return -len(required.missing_from(keys)), not all(map(str.isdecimal, keys))

    outer_keys, inner_keys = list(data), _all_keys(data.values())
    outer_rank, inner_rank = rank_as_header(outer_keys), rank_as_header(inner_keys)
    if inner_rank > outer_rank:
        return _from_records(list(data.values()), path)
    if inner_rank == outer_rank and not required.missing_from(outer_keys):
        raise ValueError(
            f"{path}: either {quote_all(outer_keys)} or {quote_all(inner_keys)} could be the columns. Save "
            "it with orient='records'."
        )
    check_cell_count(path, len(inner_keys), len(outer_keys))
    return [(name, [column.get(row) for row in inner_keys]) for name, column in data.items()]


def _from_lists(data: dict[str, Any], path: FilePath) -> NamedColumns:
    """Read a list per column. A single value in place of a list holds for all rows."""
    rows = max((len(values) for values in data.values() if isinstance(values, list)), default=1)
    check_cell_count(path, rows, len(data))
    return [(name, values if isinstance(values, list) else [values] * rows) for name, values in data.items()]


def _all_keys(objects: Iterable[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(key for fields in objects for key in fields))


def _cell(value: object) -> str:
    match value:
        case {"real": str(real), "imag": str(imaginary)}:  # pandas writes a complex number like this
            return cell_text(f"{real}+{imaginary}j")
        case list() | dict():
            return "[...]"
    return cell_text(value)
