"""Reads a Pauli–Lindblad noise model from a file.

A noise table has a row for each Pauli generator, and a column of rates for each type of layer. The JSON of
IBM's noise learners is left to `noise_learner.py`, and cv4q's own to `noise_json.py`.
"""

import math
import re
from collections.abc import Mapping, Sequence
from os import PathLike

from cv4q.files.noise_json import KIND_KEY, parse_saved_noise
from cv4q.files.tables.cells import Labels, quote, quote_all
from cv4q.files.tables.from_text import parse_text_table
from cv4q.files.tables.table import RequiredColumns, Table
from cv4q.opening import FilePath, is_json, read_text
from cv4q.quantum.circuits.layer_names import LayerType, brief_layer_name, full_layer_name, parse_gates
from cv4q.quantum.noise.model import Channel, checked_rate
from cv4q.quantum.noise.public import BoxesLike, Noise, as_model
from cv4q.quantum.paulis.labels import Pauli, parse_pauli, sparse_label

_NAMES_OF_QUANTITIES = {
    "lambda": re.compile(r"lambda|λ", re.IGNORECASE),
    "epsilon": re.compile(
        r"epsilon|[εϵ]|(?<![a-z])(eps|probs?|probability|probabilities)(?![a-z])", re.IGNORECASE
    ),
}
_REQUIRED = RequiredColumns(["pauli"], "A noise table has that column, and one per layer type.")


def read_noise(
    path: FilePath,
    *,
    values: str = "lambda",
    label_order: str = "paper",
    layers: Sequence[str] | Mapping[str, str] | None = None,
    when: str | None = None,
    boxes: "BoxesLike | FilePath | None" = None,
) -> Noise:
    """Read a table with a `pauli` column and a column per layer type, or the JSON of a learner or of cv4q.

    Args:
        values: Whether the table holds rates, "lambda", or probabilities, "epsilon": ε = (1 − exp(−2λ))/2.
        label_order: Whether the table's dense labels start at qubit 0, "paper", or end there, "qiskit".
        layers: The gates of each column's layer, such as `"cx 0 1, cx 2 3"`: a list in column order, or a
            dict by column name. Without it, columns whose names list gates belong to those gates, and others
            to the layer types in the order in which they first appear in the circuit.
        when: Whether the noise acts "before" or "after" its layer, as in `Noise`.
        boxes: The boxes that `NoiseLearnerV3`'s JSON was learned for, as in `Noise` or as a circuit file.

    JSON needs no `values`, `label_order` or `layers`. It holds λ in Qiskit's order, and it or its boxes give
    each layer's gates.
    """
    if values not in ("lambda", "epsilon"):
        raise ValueError(f"values must be 'lambda' or 'epsilon', not {values!r}.")
    if label_order not in ("paper", "qiskit"):
        raise ValueError(f"label_order must be 'paper' or 'qiskit', not {label_order!r}.")
    text = read_text(path)
    if is_json(text) or '"__type__"' in text:
        if values != "lambda" or layers is not None:
            raise ValueError(
                f"{path} is JSON, which holds λ and names its own layers. Leave out values and layers."
            )
        if KIND_KEY in text:
            noise = parse_saved_noise(text, path)
            sides = {"after" if channel.after else "before" for channel in as_model(noise).channels}
            if boxes is not None or when not in (None, *sides):
                raise ValueError(f"{path} says itself where its noise acts. Leave out when and boxes.")
            return noise
        from cv4q.files.circuits import read_circuit
        from cv4q.files.noise_learner import parse_noise_learner

        if isinstance(boxes, str | PathLike):
            boxes = read_circuit(boxes)
        return parse_noise_learner(text, path, when, boxes)
    if boxes is not None:
        raise ValueError(f"{path} is a table, and boxes go with NoiseLearnerV3's JSON. Leave them out.")

    table = parse_text_table(text, path, _REQUIRED)
    pauli_column = table.column("pauli")
    columns = [
        column
        for column in range(len(table.header))
        if column != pauli_column and not table.is_text(column) and not table.is_index(column)
    ]
    if not columns:
        raise ValueError(f"{path} has no column of numbers beside 'pauli'; it needs one per layer type.")
    paulis, width = _read_paulis(table, pauli_column, reverse=label_order == "qiskit")
    channels = [Channel(paulis, rates, width) for rates in _read_rates(table, columns, values)]
    gates = _gates_of_columns(path, [table.header[column] for column in columns], layers)
    if gates is None:
        return Noise(channels, when)
    return Noise(dict(zip(map(full_layer_name, gates), channels, strict=True)), when)


def _read_paulis(table: Table, column: int, reverse: bool) -> tuple[tuple[Pauli, ...], int | None]:
    """Return the generators, and the number of qubits if dense labels show it."""
    rows: dict[Pauli, int] = {}
    width = None
    for row, label in enumerate(table.labels(column)):
        try:
            pauli, label_width = parse_pauli(label, reverse=reverse)
            if not pauli:
                raise ValueError("the identity is no noise generator. Remove this row.")
            if pauli in rows:
                raise ValueError(f"{sparse_label(pauli)} is on line {table.lines[rows[pauli]]} already.")
            if width and label_width not in (None, width):
                raise ValueError(
                    f"{quote(label)} has {label_width} letters, but the labels above have {width}."
                )
        except ValueError as error:
            raise ValueError(f"{table.place(row, column)}: {error}") from None
        rows[pauli] = row
        width = width or label_width
    return tuple(rows), width


def _read_rates(table: Table, columns: Sequence[int], values: str) -> list[tuple[float, ...]]:
    """Return the rates λ of each column, whose cells hold the quantity `values`."""
    other = "epsilon" if values == "lambda" else "lambda"
    for column in columns:
        name = table.header[column]
        if _NAMES_OF_QUANTITIES[other].search(name) and not _NAMES_OF_QUANTITIES[values].search(name):
            raise ValueError(
                f"{table.path}: the column {quote(name)} says that it holds {other}, but values is "
                f"{values!r}. Set values to {other!r}, or rename the column."
            )
    rates = []
    for column, numbers in zip(columns, table.numbers(columns).T.tolist(), strict=True):
        rates.append(tuple(_as_rate(n, values, table.place(row, column)) for row, n in enumerate(numbers)))
    return rates


def _as_rate(number: float, values: str, place: str) -> float:
    if values == "epsilon":
        if not 0 <= number < 0.5:
            raise ValueError(f"{place}: the value is {number}, but ε must be at least 0 and less than 0.5.")
        number = -math.log1p(-2 * number) / 2
    return checked_rate(number, f"{place}: the rate")


def _gates_of_columns(
    path: FilePath, names: Sequence[str], layers: Sequence[str] | Mapping[str, str] | None
) -> list[LayerType] | None:
    """Return the gates of each column's layer, or None if the columns go to the layers by their order."""
    gates_in_header = [_parse_column_gates(path, name, name) for name in names]
    if layers is None and not any(gates_in_header):
        _refuse_unsorted_numbers(path, names)
        return None
    given = {} if layers is None else _layers_by_column(path, names, layers)
    column_gates: list[LayerType] = []
    for column, name in enumerate(names):
        if column in given:
            gates = _parse_column_gates(path, name, str(given[column]))
            problem = f"{given[column]!r} is no list of gates"
        else:
            gates, problem = gates_in_header[column], "its gates are not named"
        if gates is None:
            raise ValueError(
                f"{path}, column {quote(name)}: {problem}. Name the gates of every column or of none, "
                "like 'cx 0 1, cx 2 3'."
            )
        if gates_in_header[column] not in (None, gates):
            raise ValueError(f"{path}: the column {quote(name)} is given other gates, {given[column]!r}.")
        if gates in column_gates:
            earlier_name = names[column_gates.index(gates)]
            raise ValueError(
                f"{path}: the columns {quote(earlier_name)} and {quote(name)} are both for "
                f"the layer [{brief_layer_name(gates)}]."
            )
        column_gates.append(gates)
    return column_gates


def _parse_column_gates(path: FilePath, column: str, text: str) -> LayerType | None:
    try:
        return parse_gates(text)
    except ValueError as error:
        raise ValueError(f"{path}, column {quote(column)}: {error}") from None


def _layers_by_column(
    path: FilePath, names: Sequence[str], layers: Sequence[str] | Mapping[str, str]
) -> dict[int, str]:
    if isinstance(layers, Mapping):
        columns, given = Labels(names), {}
        for name, gates in layers.items():
            column = columns.find(str(name))
            if column is None or column in given:
                problem = "names no column" if column is None else "names a column twice"
                raise ValueError(f"{name!r} in layers {problem} of {path}, which has {quote_all(names)}.")
            given[column] = gates
        return given
    if isinstance(layers, str) or not isinstance(layers, Sequence) or len(layers) != len(names):
        raise ValueError(
            f"layers must list the gates of each of the {len(names)} columns of {path} ({quote_all(names)}), "
            f"not {layers!r}."
        )
    return dict(enumerate(layers))


def _refuse_unsorted_numbers(path: FilePath, names: Sequence[str]) -> None:
    """Refuse `layer_2` left of `layer_1`, where either the names or the positions could be meant."""
    patterns, numbers = set(), []
    for name in names:
        parts = re.fullmatch(r"(\D*)(\d{1,9})(\D*)", name.casefold())
        if parts is None:
            return
        prefix, number, suffix = parts.groups()
        patterns.add((prefix, suffix))
        numbers.append(int(number))
    if len(patterns) == 1 and numbers != sorted(numbers):
        raise ValueError(
            f"{path}: the columns {quote_all(names)} are not in the order of their numbers, and layer types "
            "take the columns from left to right. Sort the columns, or name each one's gates with layers."
        )
