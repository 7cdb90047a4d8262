"""Matches an experiment's `sweep` with its circuit's parameters, and lists the points of the grid."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

from cv4q.study.points import point_name, swept_column, value_text
from cv4q.study.setup.circuit_and_noise import SourceFiles
from cv4q.study.setup.config import MAX_CHAIN, ExperimentConfig, Ising
from cv4q.study.setup.messages import about, some_names
from cv4q.study.setup.sweep_values import Setting

Values = dict[str, float]  # by parameter
_ELEMENT = re.compile(r"(.*)\[(\d+)\]", re.DOTALL)


class Point(NamedTuple):
    """One circuit of an experiment. Without a sweep there is one, under the experiment's name."""

    name: str
    config: ExperimentConfig  # with the point's own chain and files
    swept: Values
    files: SourceFiles

    @property
    def place(self) -> str:
        """For messages."""
        values = [f"{name} = {value_text(value)}" for name, value in self.swept.items()]
        return f"experiment {self.config.name}" + f", at {some_names(values)}" * bool(values)


def points_of(config: ExperimentConfig, files: SourceFiles) -> list[Point]:
    """In the order of their values."""
    in_files = {key: files.parameters(key, name) for key, name in _circuit_files(config).items()}
    chain = config.ising.model_dump() if config.ising else {}
    known = list(dict.fromkeys([*chain, *(name for names in in_files.values() for name in names)]))
    with about("sweep"):
        axes = [_axis(key, values, known) for key, values in (config.sweep or {}).items()]
        _check_distinct(given := [name for axis in axes for name in axis[0]])
    for key, names in in_files.items():
        if unbound := [name for name in names if name not in given]:
            with about(key):
                raise ValueError(
                    f"Unbound parameter {some_names(unbound)} in {getattr(config, key)}. Give each its "
                    "values under sweep, where a single value fixes it."
                )
    grid = [dict(sorted(pair for part in parts for pair in part.items())) for parts in product(*axes)]
    with about("sweep"):
        return [_point(config, chain, swept, files) for swept in sorted(grid, key=lambda v: [*v.values()])]


def _circuit_files(config: ExperimentConfig) -> dict[str, str]:
    return {key: name for key in ("step", "prepare") if (name := getattr(config, key)) is not None}


def _axis(key: str, values: Sequence[Setting], known: Collection[str]) -> list[Values]:
    """What each of the key's values sets."""
    vectors: dict[str, list[str]] = {}
    for element in sorted(filter(None, map(_ELEMENT.fullmatch, known)), key=lambda found: int(found[2])):
        vectors.setdefault(element[1], []).append(element[0])
    name = _spelled(key, list(dict.fromkeys([*known, *vectors])))
    axis = []
    for value in values:
        if name in known and not isinstance(value, list):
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


def _spelled(key: str, names: Sequence[str]) -> str:
    """Letter case counts only where it tells two parameters apart."""

    def folded(name: str) -> str:
        return unicodedata.normalize("NFKC", name).strip().casefold()

    if key in names:
        return key
    if len(alike := [name for name in names if folded(name) == folded(key)]) == 1:
        return alike[0]
    others = f"it has {some_names(alike or names)}" if names else "it has none"
    hint = " OpenQASM 2 cannot hold any; use QPY, or an input of OpenQASM 3." * (not names)
    raise ValueError(f"The circuit has no parameter {key!r:.60}; {others}.{hint}")


def _check_distinct(names: Sequence[str]) -> None:
    columns: dict[str, str] = {}
    for name in names:
        if (other := columns.get(column := swept_column(name))) == name:
            raise ValueError(f"{name} is given twice.")
        if other is not None:
            raise ValueError(f"{other!r} and {name!r} would share the column {column}. Rename one of them.")
        columns[column] = name


def _point(config: ExperimentConfig, chain: Values, swept: Values, files: SourceFiles) -> Point:
    """All of a chain's values enter the name, so a point keeps it when another of them is swept too."""
    if not swept:
        return Point(config.name, config, {}, files)
    if chain and "qubits" in swept:
        if (qubits := swept["qubits"]) % 1 or not 1 <= qubits <= MAX_CHAIN:
            raise ValueError(f"qubits should be a whole number from 1 to {MAX_CHAIN:,}, not {qubits:g}.")
        swept = swept | {"qubits": int(qubits)}
    values = chain | swept
    changes = dict(_with_own_files(config, values))
    if chain:
        changes["ising"] = Ising.model_construct(None, **{key: values[key] for key in chain})
    return Point(point_name(config.name, values), config.model_copy(update=changes), swept, files)


def _with_own_files(config: ExperimentConfig, values: Mapping[str, float]) -> Iterator[tuple[str, object]]:
    """The keys that name a file, with each `{parameter}` replaced by its value."""

    def filled(name: str) -> str:
        for parameter in values.keys() - {"n_trot"}:
            name = name.replace(f"{{{parameter}}}", value_text(values[parameter]))
        return name

    if isinstance(config.scales, str):
        yield "scales", filled(config.scales)
    for key in ("noise", "simulated_noise"):
        if (source := getattr(config, key)) and source.file:
            boxes = source.boxes and filled(source.boxes)
            yield key, source.model_copy(update={"file": filled(source.file), "boxes": boxes})
