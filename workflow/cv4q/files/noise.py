"""`cv4q.read_noise`, and the noise table."""

import math
import re
from collections.abc import Mapping, Sequence
from os import PathLike

from cv4q.files.tables.cells import Labels, listing, quoted
from cv4q.files.tables.table import Table, is_index, parse_table
from cv4q.opening import FilePath, read_text
from cv4q.quantum.circuits.layer_names import Gates, brief, describe, parse_gates
from cv4q.quantum.noise.model import Channel, checked_rate
from cv4q.quantum.noise.public import BoxesLike, Noise
from cv4q.quantum.paulis.labels import Pauli, parse_pauli, sparse_label

_SAYS = {
    "lambda": re.compile(r"lambda|λ", re.IGNORECASE),
    "epsilon": re.compile(
        r"epsilon|[εϵ]|(?<![a-z])(eps|probs?|probability|probabilities)(?![a-z])", re.IGNORECASE
    ),
}
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{\]])')


def read_noise(
    path: FilePath,
    *,
    values: str = "lambda",
    label_order: str = "paper",
    layers: Sequence[str] | Mapping[str, str] | None = None,
    when: str | None = None,
    boxes: "BoxesLike | FilePath | None" = None,
) -> Noise:
    """Read a table with a `pauli` column and a column per layer type, or a noise learner's JSON.

    Args:
        values: Whether the table holds rates, "lambda", or probabilities, "epsilon": ε = (1 − exp(−2λ))/2.
        label_order: Whether the table's dense labels start at qubit 0, "paper", or end there, "qiskit".
        layers: The gates of each column's layer, such as `"cx 0 1, cx 2 3"`: a list in column order, or a
            dict by column name. Without it, columns whose names list gates belong to those gates, and others
            to the layer types in the order in which they first appear in the circuit.
        when: As `Noise` takes it.
        boxes: For `NoiseLearnerV3`'s JSON: its boxes as `Noise` takes them, or a circuit file of them.

    JSON fixes the first three: it holds λ, in Qiskit's order, and it or its boxes give each layer's gates.
    """
    if values not in tuple(_SAYS):
        raise ValueError(f"values must be 'lambda' or 'epsilon', not {values!r}.")
    if label_order not in ("paper", "qiskit"):
        raise ValueError(f"label_order must be 'paper' or 'qiskit', not {label_order!r}.")
    text = read_text(path)
    if _JSON.match(text) or '"__type__"' in text:
        if values != "lambda" or layers is not None:
            raise ValueError(
                f"{path} is JSON, which holds λ and names its own layers. Leave out values and layers."
            )
        from cv4q.files.circuits import read_circuit
        from cv4q.files.noise_learner import parse_noise_learner

        boxes = read_circuit(boxes) if isinstance(boxes, str | PathLike) else boxes
        return parse_noise_learner(text, path, when, boxes)
    if boxes is not None:
        raise ValueError(f"{path} is a table, and boxes go with NoiseLearnerV3's JSON. Leave them out.")

    table = parse_table(text, path, ["pauli"], "A noise table has that column, and one per layer type.")
    labels = table.column("pauli")
    others = (column for column in range(len(table.header)) if column != labels)
    columns = [column for column in others if not table.is_text(column) and not is_index(table, column)]
    if not columns:
        raise ValueError(f"{path} has no column of numbers beside 'pauli'; it needs one per layer type.")
    paulis, width = _paulis(table, labels, reverse=label_order == "qiskit")
    channels = [Channel(paulis, rates, width) for rates in _rates(table, columns, values)]
    gates = _gates(path, [table.header[column] for column in columns], layers)
    return Noise(channels if gates is None else dict(zip(map(describe, gates), channels, strict=True)), when)


def _paulis(table: Table, column: int, reverse: bool) -> tuple[tuple[Pauli, ...], int | None]:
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
                    f"{quoted(label)} has {label_width} letters, but the labels above have {width}."
                )
        except ValueError as error:
            raise ValueError(f"{table.place(row, column)}: {error}") from None
        rows[pauli], width = row, width or label_width
    return tuple(rows), width


def _rates(table: Table, columns: Sequence[int], values: str) -> list[tuple[float, ...]]:
    other = "epsilon" if values == "lambda" else "lambda"
    for name in (table.header[column] for column in columns):
        if _SAYS[other].search(name) and not _SAYS[values].search(name):
            raise ValueError(
                f"{table.path}: the column {quoted(name)} says that it holds {other}, but values is "
                f"{values!r}. Set values to {other!r}, or rename the column."
            )
    return [
        tuple(_rate(number, values, table.place(row, column)) for row, number in enumerate(numbers))
        for column, numbers in zip(columns, table.numbers(columns).T.tolist(), strict=True)
    ]


def _rate(number: float, values: str, place: str) -> float:
    if values == "epsilon":
        if not 0 <= number < 0.5:
            raise ValueError(f"{place}: the value is {number}, but ε must be at least 0 and less than 0.5.")
        number = -math.log1p(-2 * number) / 2
    return checked_rate(number, f"{place}: the rate")


def _gates(
    path: FilePath, names: Sequence[str], layers: Sequence[str] | Mapping[str, str] | None
) -> list[Gates] | None:
    """Each column's gates, or None if the columns go by their order."""
    in_header = [_parsed(path, name, name) for name in names]
    if layers is None and not any(in_header):
        _check_order(path, names)
        return None
    given = {} if layers is None else _by_column(path, names, layers)
    found: list[Gates] = []
    for column, name in enumerate(names):
        gates = _parsed(path, name, str(given[column])) if column in given else in_header[column]
        if gates is None:
            problem = (
                f"{given[column]!r} is no list of gates" if column in given else "its gates are not named"
            )
            raise ValueError(
                f"{path}, column {quoted(name)}: {problem}. Name the gates of every column or of none, "
                "like 'cx 0 1, cx 2 3'."
            )
        if in_header[column] not in (None, gates):
            raise ValueError(f"{path}: the column {quoted(name)} is given other gates, {given[column]!r}.")
        if gates in found:
            raise ValueError(
                f"{path}: the columns {quoted(names[found.index(gates)])} and {quoted(name)} are both for "
                f"the layer [{brief(gates)}]."
            )
        found.append(gates)
    return found


def _parsed(path: FilePath, column: str, text: str) -> Gates | None:
    try:
        return parse_gates(text)
    except ValueError as error:
        raise ValueError(f"{path}, column {quoted(column)}: {error}") from None


def _by_column(
    path: FilePath, names: Sequence[str], layers: Sequence[str] | Mapping[str, str]
) -> dict[int, str]:
    if isinstance(layers, Mapping):
        columns, given = Labels(names), {}
        for name, gates in layers.items():
            column = columns.find(str(name))
            if column is None or column in given:
                problem = "names no column" if column is None else "names a column twice"
                raise ValueError(f"{name!r} in layers {problem} of {path}, which has {listing(names)}.")
            given[column] = gates
        return given
    if isinstance(layers, str) or not isinstance(layers, Sequence) or len(layers) != len(names):
        raise ValueError(
            f"layers must list the gates of each of the {len(names)} columns of {path} ({listing(names)}), "
            f"not {layers!r}."
        )
    return dict(enumerate(layers))


def _check_order(path: FilePath, names: Sequence[str]) -> None:
    """With `layer_2` left of `layer_1`, either the names or the positions could be meant."""
    parts = [re.fullmatch(r"(\D*)(\d{1,9})(\D*)", name.casefold()) for name in names]
    numbers = [int(part[2]) for part in parts if part]
    is_series = all(parts) and len({(part[1], part[3]) for part in parts if part}) == 1
    if is_series and numbers != sorted(numbers):
        raise ValueError(
            f"{path}: the columns {listing(names)} are not in the order of their numbers, and layer types "
            "take the columns from left to right. Sort the columns, or name each one's gates with layers."
        )
