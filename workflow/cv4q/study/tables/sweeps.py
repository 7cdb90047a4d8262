"""A sweep in the tables: the columns that name a point, and what an experiment's curves run along."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from cv4q.study.points import SWEPT, experiment_of, swept_column, value_texts

DEPTH = "n_trot"


def with_points(table: xr.Dataset, axis: str, files: Iterable[xr.Dataset]) -> xr.Dataset:
    """Split each point's name into `experiment`, `point` and a column for each parameter.

    The attributes of `files` have the points' settings. A study without a sweep gets no column.
    """
    values = {
        file.attrs["experiment"]: {swept_column(name): v for name, v in file.attrs.get("swept", {}).items()}
        for file in files
    }
    if not (columns := list(dict.fromkeys(column for point in values.values() for column in point))):
        return table
    names = table.experiment.values.tolist()
    coordinates = {
        "experiment": np.array(list(map(experiment_of, names)), object),
        "point": np.array([name * bool(values[name]) for name in names], object),
        **{column: np.array([values[name].get(column, math.nan) for name in names]) for column in columns},
    }
    return table.assign_coords({name: (axis, cells) for name, cells in coordinates.items()})


def point_columns(table: xr.Dataset) -> list[str]:
    """Those that `with_points` has added."""
    return ["point", *swept_columns(table)] if "point" in table.coords else []


def swept_columns(table: xr.Dataset) -> list[str]:
    return [str(name) for name in table.coords if str(name).startswith(SWEPT)]


def varied_columns(experiment: xr.Dataset) -> list[str]:
    """Those of its parameters that take several values, with the one that takes the most first."""
    counts = {name: len(np.unique(experiment[name].values)) for name in swept_columns(experiment)}
    return sorted((name for name, count in counts.items() if count > 1), key=lambda n: (-counts[n], n))


def as_curves(experiment: xr.Dataset, along: str | None = None) -> xr.Dataset:
    """With three more coordinates: `x`, its column as `x_column`, and in words what is `held` fixed.

    By default `x` is the first of the `varied_columns`, or without any the depth. A parameter that moves
    with it, as the elements of a vector may, is not held.
    """
    varied = varied_columns(experiment)
    along = along or (*varied, DEPTH)[0]
    x, depths = experiment[along].values, experiment.n_trot.values.tolist()
    held = [c for c in varied if len(set(zip(x, experiment[c].values, strict=True))) > len(set(x))]
    steps = [steps_text(depth) * (along != DEPTH) for depth in depths]
    parts = zip(steps, in_words(experiment, held), strict=True)
    return experiment.assign_coords(
        x=("task", x),
        x_column=("task", [along] * len(x)),
        held=("task", [", ".join(filter(None, texts)) for texts in parts]),
    )


def is_swept(curves: xr.Dataset) -> bool:
    """Whether they run along a parameter, and not along the depth."""
    return bool(np.any(curves.x_column.values != DEPTH))


def x_name(curves: xr.Dataset) -> str:
    return str(curves.x_column.values[0]).removeprefix(SWEPT)


def steps_text(depth: int) -> str:
    return f"after {depth} step{'s' * (depth != 1)}"


def in_words(table: xr.Dataset, columns: Sequence[str]) -> list[str]:
    """For each task, its values in these columns, such as "h = 1, J = 0.5"."""
    parts = [
        [text and f"{column.removeprefix(SWEPT)} = {text}" for text in value_texts(table[column].values)]
        for column in columns
    ]
    return [", ".join(filter(None, (part[row] for part in parts))) for row in range(table.sizes["task"])]
