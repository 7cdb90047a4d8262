"""What a standard error costs against depth, in instances and in seconds: as measured, and as planned."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cv4q.arrays import Floats, Integers
from cv4q.study.figures.style import (
    GREY,
    Sheet,
    depth_axis,
    guide_lines,
    legends,
    log_scale,
    look,
    method_legend,
    notice,
    panels,
)
from cv4q.study.tables.estimates import Estimates, TaskTable
from cv4q.study.tables.headline import meaningful, series_name, short
from cv4q.study.tables.plans import Plans

_MOST_PANELS = 4
_OUT_OF_REACH = 1e12  # seconds or instances; larger costs run off the top, and leave the scale to the others
_TIMES = [(1, "second"), (60, "minute"), (3600, "hour"), (86400, "day"), (3.156e7, "year")]
_NO_COSTS = "There are no costs: the whole circuit's γ is too large for this study's methods."
_MOST_PLAN_PANELS = 12
_BOUND: dict[str, Any] = {"color": GREY, "ls": "none", "marker": "v", "ms": 10, "mfc": "none"}


def instances_figure(table: Estimates, precision: float) -> Sheet:
    if np.isnan(needed := meaningful(table, table.instances_needed)).all():
        return notice(_NO_COSTS)
    heading = f"{table.experiment[0]}: instances for a standard error of {precision:g}"
    figure, (axes,) = panels(heading, 1, 1, (3.6, 2.6))
    _draw_hardest(axes, table, needed, np.arange(len(needed)))
    axes.set(title="the hardest observable", ylabel="instances")
    axes.grid(axis="y", color="0.9")
    _legend(figure, table, needed)
    return figure


def seconds_figure(table: Estimates, precision: float) -> Sheet:
    if np.isnan(seconds := meaningful(table, table.seconds)).all():
        return notice(_NO_COSTS)
    shown = cost_panels(table, np.arange(len(seconds)))
    heading = f"{table.experiment[0]}: device time for a standard error of {precision:g}"
    figure, grid = panels(heading, len(shown), 2, (3.0, 2.4), right=0.55)
    for axes, (title, rows) in zip(grid, shown, strict=True):
        draw_seconds(axes, table, seconds, rows)
        axes.set_title(title)
    _legend(figure, table, seconds)
    return figure


def cost_panels(table: TaskTable, rows: Integers) -> list[tuple[str, Integers]]:
    """The title and tasks of each of an experiment's few observables, or else of all together."""
    keys = dict.fromkeys(zip(table.basis[rows].tolist(), table.observable[rows].tolist(), strict=True))
    if len(keys) > _MOST_PANELS:
        return [("the hardest observable", rows)]
    return [
        (short(series_name(b, o), 30), rows[(table.basis[rows] == b) & (table.observable[rows] == o)])
        for b, o in keys
    ]


def draw_seconds(axes: Axes, table: TaskTable, seconds: Floats, rows: Integers) -> tuple[Integers, Floats]:
    """Returns the depths, and what it drew, [depth, method]."""
    drawn = _draw_hardest(axes, table, seconds, rows)
    guide_lines(axes, _TIMES)
    axes.set_ylabel("seconds")
    return drawn


def _draw_hardest(axes: Axes, table: TaskTable, costs: Floats, rows: Integers) -> tuple[Integers, Floats]:
    """Per depth, the largest cost among these tasks, which is what a run on a device has to pay."""
    depths = np.unique(table.n_trot[rows])
    largest = np.array([costs[rows][table.n_trot[rows] == depth].max(axis=0) for depth in depths])
    depth_axis(axes, depths)
    in_reach = largest < _OUT_OF_REACH
    log_scale(axes.yaxis, np.minimum(largest, _OUT_OF_REACH if in_reach.any() else 1e250))
    for method, values in zip(table.method, largest.T, strict=True):
        axes.plot(depths, values, **look(method))
    return depths, largest


def _legend(figure: Sheet, table: Estimates, costs: Floats) -> None:
    method_legend(
        figure, {method: table.label(method) for method in table.method[~np.isnan(costs).all(axis=0)]}
    )


def plan_figure(table: Plans, precision: float) -> Sheet:
    if np.isnan(table.seconds).all():
        return notice("There is no plan; plan.md says why.")
    shown = [
        (f"{name}: {title}", rows)
        for name in dict.fromkeys(table.experiment)
        for title, rows in cost_panels(table, np.flatnonzero(table.experiment == name))
    ]
    heading = f"Planned device time for a standard error of {precision:g}"
    heading += f" ({_MOST_PANELS} of {len(shown)} panels)" * (len(shown) > _MOST_PLAN_PANELS)
    figure, grid = panels(heading, len(shown[:_MOST_PLAN_PANELS]), 2, (3.0, 2.4), right=0.55)
    is_bound = table.source == "cones"
    for axes, (title, rows) in zip(grid, shown, strict=False):
        depths, seconds = draw_seconds(axes, table, table.seconds, rows)
        axes.set_title(title)
        # The hardest observable's time is a bound if it is that of a bound.
        for depth, largest in zip(depths, seconds, strict=True):
            own = rows[table.n_trot[rows] == depth]
            bounds = largest[(is_bound[own] & (table.seconds[own] == largest)).any(axis=0)]
            axes.plot(np.full(len(bounds), depth), bounds, **_BOUND)
    planned = table.method[~np.isnan(table.seconds).all(axis=0)]
    marks = {"an upper bound": _BOUND} if is_bound.any() else {}
    legends(figure, {"Methods": {method: look(method) for method in planned}, "Marked": marks})
    return figure
