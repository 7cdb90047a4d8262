"""Matches an experiment's `sweep` with its circuit's parameters, and lists the points of the grid.

A point is one combination of the swept values. The parameters are those of the circuit files, or the
`qubits`, `h`, `J` and `dt` of the built-in Ising chain.
"""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from typing import NamedTuple

from cv4q.study.points import point_name, swept_column, value_text
from cv4q.study.setup.circuit_and_noise import SourceFiles
from cv4q.study.setup.config import MAX_CHAIN, ExperimentConfig, Ising
from cv4q.study.setup.messages import errors_in, some_names
from cv4q.study.setup.sweep_values import SweptValue

Values = dict[str, float]  # by parameter
_VECTOR_ELEMENT = re.compile(r"(?P<vector>.*)\[(?P<index>\d+)\]", re.DOTALL)


class Point(NamedTuple):
    """One circuit of an experiment. Without a sweep there is one point, under the experiment's name."""

    name: str
    config: ExperimentConfig  # with the point's own chain and file names
    swept: Values
    files: SourceFiles

    @property
    def place(self) -> str:
        """The words by which a message names this point."""
        place = f"experiment {self.config.name}"
        if self.swept:
            values = [f"{name} = {value_text(value)}" for name, value in self.swept.items()]
            place += f", at {some_names(values)}"
        return place


def points_of(config: ExperimentConfig, files: SourceFiles) -> list[Point]:
    """Return an experiment's points, in the order of their values."""
    chain = config.ising.model_dump() if config.ising else {}
    file_parameters = {}
    for key, file in (("step", config.step), ("prepare", config.prepare)):
        if file is not None:
            file_parameters[key] = files.parameters(key, file)
    parameters = list(chain)
    for names in file_parameters.values():
        parameters += names

    with errors_in("sweep"):
        axes = [_axis(key, values, parameters) for key, values in (config.sweep or {}).items()]
        swept_names = [name for axis in axes for name in axis[0]]
        _check_distinct_columns(swept_names)
    for key, names in file_parameters.items():
        unbound = [name for name in names if name not in swept_names]
        if unbound:
            raise ValueError(
                f"{key}: Unbound parameter {some_names(unbound)} in {getattr(config, key)}. Give each its "
                "values under sweep, where a single value fixes it."
            )
    with errors_in("sweep"):
        return [_point(config, chain, swept, files) for swept in _grid(axes)]


def _grid(axes: Sequence[list[Values]]) -> list[Values]:
    """Return every combination of one entry from each axis, sorted by the parameters' names and values."""
    grid = []
    for entries in product(*axes):
        values: Values = {}
        for entry in entries:
            values |= entry
        grid.append(dict(sorted(values.items())))
    return sorted(grid, key=lambda values: list(values.values()))


def _axis(key: str, values: Sequence[SweptValue], parameters: Sequence[str]) -> list[Values]:
    """Return what each value of one of the sweep's keys sets: a parameter, or all elements of a vector."""
    vectors = _vectors(parameters)
    name = _match_parameter(key, list(dict.fromkeys([*parameters, *vectors])))
    axis = []
    for value in values:
        if name in parameters and not isinstance(value, list):
            axis.append({name: value})
        elif name not in vectors:
            raise ValueError(f"{name} is one parameter, so its values are numbers and not lists.")
        elif isinstance(value, list) and len(value) == len(vectors[name]):
            axis.append(dict(zip(vectors[name], value, strict=True)))
        else:
            raise ValueError(
                f"{name} is a vector, of which the circuit uses {some_names(vectors[name])}. Give it a list "
                f"of points that are each a list of {len(vectors[name])}, as in [[…], […]], or sweep its "
                "elements by name."
            )
    return axis


def _vectors(parameters: Collection[str]) -> dict[str, list[str]]:
    """Group the parameters with names such as θ[0] by their vector, in the order of their indices."""
    matches = [_VECTOR_ELEMENT.fullmatch(name) for name in dict.fromkeys(parameters)]
    elements = [match for match in matches if match]
    vectors: dict[str, list[str]] = {}
    for element in sorted(elements, key=lambda match: int(match["index"])):
        vectors.setdefault(element["vector"], []).append(element[0])
    return vectors


def _match_parameter(key: str, names: Sequence[str]) -> str:
    """Return the name that a sweep's key means. Letter case counts only where it tells two names apart."""
    if key in names:
        return key
    alike = [name for name in names if _fold_case(name) == _fold_case(key)]
    if len(alike) == 1:
        return alike[0]
    refusal = f"The circuit has no parameter {key!r:.60}"
    if names:
        raise ValueError(f"{refusal}; it has {some_names(alike or names)}.")
    raise ValueError(
        f"{refusal}; it has none. OpenQASM 2 cannot hold any; use QPY, or an input of OpenQASM 3."
    )


def _fold_case(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _check_distinct_columns(parameters: Sequence[str]) -> None:
    """Refuse parameters that would share a column of the study's tables."""
    by_column: dict[str, str] = {}
    for name in parameters:
        column = swept_column(name)
        other = by_column.get(column)
        if other == name:
            raise ValueError(f"{name} is given twice.")
        if other is not None:
            raise ValueError(f"{other!r} and {name!r} would share the column {column}. Rename one of them.")
        by_column[column] = name


def _point(config: ExperimentConfig, chain: Values, swept: Values, files: SourceFiles) -> Point:
    """Return the point with these swept values. `chain` has the Ising chain's values, if there is one."""
    if not swept:
        return Point(config.name, config, {}, files)
    if chain and "qubits" in swept:
        qubits = swept["qubits"]
        if qubits % 1 != 0 or not 1 <= qubits <= MAX_CHAIN:
            raise ValueError(f"qubits should be a whole number from 1 to {MAX_CHAIN:,}, not {qubits:g}.")
        swept = swept | {"qubits": int(qubits)}
    # All of a chain's values enter the name, so a point keeps its name when another of them is swept too.
    values = chain | swept
    changes = _file_entries(config, values)
    if chain:
        changes["ising"] = Ising.model_construct(None, **{key: values[key] for key in chain})
    return Point(point_name(config.name, values), config.model_copy(update=changes), swept, files)


def _file_entries(config: ExperimentConfig, values: Mapping[str, float]) -> dict[str, object]:
    """Return the entries that name a noise or scales file, with each `{parameter}` replaced by its value."""

    def fill_in(file: str) -> str:
        for parameter, value in values.items():
            if parameter != "n_trot":  # {n_trot} stands for the depth
                file = file.replace(f"{{{parameter}}}", value_text(value))
        return file

    entries: dict[str, object] = {}
    if isinstance(config.scales, str):
        entries["scales"] = fill_in(config.scales)
    for key, source in (("noise", config.noise), ("simulated_noise", config.simulated_noise)):
        if source and source.file:
            boxes = None if source.boxes is None else fill_in(source.boxes)
            entries[key] = source.model_copy(update={"file": fill_in(source.file), "boxes": boxes})
    return entries
