"""A sweep in the tables: the columns that name a point, and what an experiment's curves run along.

A sweep gives a circuit's parameters several values. Each point of it runs as an experiment of its own, and
the tables put the points together again under their experiment's name.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from cv4q.formatting import counted
from cv4q.study.points import SWEPT, experiment_of, swept_column, value_texts

DEPTH = "n_trot"


def with_points(table: xr.Dataset, axis: str, files: Iterable[xr.Dataset]) -> xr.Dataset:
    """Split each point's name into the coordinates `experiment`, `point` and one for each parameter.

    The attributes of `files` have the points' settings. A study without a sweep gets no new coordinate.
    """
    values_by_point = {}
    for file in files:
        swept = file.attrs.get("swept", {})
        values_by_point[file.attrs["experiment"]] = {swept_column(name): swept[name] for name in swept}
    columns = list(dict.fromkeys(column for values in values_by_point.values() for column in values))
    if not columns:
        return table
    points = table.experiment.values.tolist()
    coordinates = {
        "experiment": np.array([experiment_of(point) for point in points], object),
        "point": np.array([point if values_by_point[point] else "" for point in points], object),
    }
    for column in columns:
        coordinates[column] = np.array([values_by_point[point].get(column, math.nan) for point in points])
    return table.assign_coords({name: (axis, cells) for name, cells in coordinates.items()})


def point_columns(table: xr.Dataset) -> list[str]:
    """Return the coordinates that `with_points` has added, starting with `point`."""
    return ["point", *swept_columns(table)] if "point" in table.coords else []


def swept_columns(table: xr.Dataset) -> list[str]:
    return [str(name) for name in table.coords if str(name).startswith(SWEPT)]


def varied_columns(experiment: xr.Dataset) -> list[str]:
    """Return the columns of the parameters that take several values. The one with the most comes first."""
    counts = {name: len(np.unique(experiment[name].values)) for name in swept_columns(experiment)}
    varied = [name for name, count in counts.items() if count > 1]
    return sorted(varied, key=lambda name: (-counts[name], name))


def as_curves(experiment: xr.Dataset, along: str | None = None) -> xr.Dataset:
    """Add the coordinates that figures need: `x`, its column as `x_column`, and what is `held` fixed.

    By default `x` is the first of the `varied_columns`, or without any the depth. `held` is in words. A
    parameter that moves with `x`, as the elements of a vector may, is not held.
    """
    varied = varied_columns(experiment)
    if along is None:
        along = varied[0] if varied else DEPTH
    x = experiment[along].values

    def moves_with_x(column: str) -> bool:
        return len(set(zip(x, experiment[column].values, strict=True))) == len(set(x))

    held = values_in_words(experiment, [column for column in varied if not moves_with_x(column)])
    if along != DEPTH:
        steps = [steps_text(depth) for depth in experiment.n_trot.values.tolist()]
        held = [f"{step}, {values}" if values else step for step, values in zip(steps, held, strict=True)]
    return experiment.assign_coords(x=("task", x), x_column=("task", [along] * len(x)), held=("task", held))


def is_swept(curves: xr.Dataset) -> bool:
    """Return whether the curves run along a parameter, and not along the depth."""
    return bool(np.any(curves.x_column.values != DEPTH))


def x_name(curves: xr.Dataset) -> str:
    return str(curves.x_column.values[0]).removeprefix(SWEPT)


def steps_text(depth: int) -> str:
    return f"after {counted(depth, 'step')}"


def values_in_words(table: xr.Dataset, columns: Sequence[str]) -> list[str]:
    """Return each task's values in these columns, such as "h = 1, J = 0.5"."""
    by_task: list[list[str]] = [[] for _ in range(table.sizes["task"])]
    for column in columns:
        for phrases, text in zip(by_task, value_texts(table[column].values), strict=True):
            if text:
                phrases.append(f"{column.removeprefix(SWEPT)} = {text}")
    return [", ".join(phrases) for phrases in by_task]
