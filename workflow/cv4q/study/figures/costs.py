"""Figures of what a standard error costs against the depth or a sweep, in instances and in device time.

The costs come from a study's estimates, or from its plans, which need no shots.
"""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cv4q.study.figures.style import (
    GREY,
    Look,
    Sheet,
    add_guide_lines,
    add_legends,
    add_method_legends,
    look,
    panel_grid,
    placeholder,
    set_log_scale,
    set_x_axis,
)
from cv4q.study.tables.headline import experiment_name, series_title, where_meaningful
from cv4q.study.tables.sweeps import is_swept
from cv4q.study.tables.tasks import (
    by_experiment,
    by_method,
    is_extrapolated,
    method_label,
    methods_of,
    series_tasks,
    without_empty_methods,
)

_MOST_PANELS = 4
_OUT_OF_REACH = 1e12  # seconds or instances; larger costs run off the top, and leave the scale to the others
_TIMES = [(1, "second"), (60, "minute"), (3600, "hour"), (86400, "day"), (3.156e7, "year")]
_NO_COSTS = "There are no costs: the whole γ is too large for these methods, or a warning says why."
_PAST_EXTRAPOLATION = (
    "There are no costs: the extrapolation's own error exceeds the precision, or a warning says why."
)
_MOST_PLAN_PANELS = 12
_UPPER_BOUND: Look = {"color": GREY, "ls": "none", "marker": "v", "ms": 10, "mfc": "none"}


def instances_figure(experiment: xr.Dataset, precision: float) -> Sheet:
    """Draw the instances that each method needs for the experiment's hardest observable."""
    needed = where_meaningful(experiment, "instances_needed")
    if needed.isnull().all():
        return _without_costs(experiment)
    heading = f"{experiment_name(experiment)}: instances for a standard error of {precision:g}"
    figure, (axes,) = panel_grid(heading, 1, 1, (3.6, 2.6))
    _draw_costs(axes, experiment, needed)
    axes.set(title=_hardest_title(experiment), ylabel="instances")
    axes.grid(axis="y", color="0.9")
    _add_legend(figure, experiment, needed)
    return figure


def seconds_figure(experiment: xr.Dataset, precision: float) -> Sheet:
    """Draw the device time that each method needs, at its best shots per instance."""
    seconds = where_meaningful(experiment, "seconds")
    if seconds.isnull().all():
        return _without_costs(experiment)
    shown = _cost_panels(experiment)
    heading = f"{experiment_name(experiment)}: device time for a standard error of {precision:g}"
    figure, grid = panel_grid(heading, len(shown), 2, (3.0, 2.4), right=0.55)
    for axes, (title, tasks) in zip(grid, shown, strict=True):
        _draw_seconds(axes, title, tasks, where_meaningful(tasks, "seconds"))
    _add_legend(figure, experiment, seconds)
    return figure


def plan_figure(plans: xr.Dataset, precision: float) -> Sheet:
    """Draw each method's planned device time. A plan for a coarser precision is left out."""
    plans = plans.assign(seconds=plans.seconds.where(plans.precision <= precision))
    if plans.seconds.isnull().all():
        return placeholder("There is no plan for this precision; plan.md says why.")
    shown = [
        (f"{name}: {title}", tasks)
        for name, experiment in by_experiment(plans).items()
        for title, tasks in _cost_panels(experiment)
    ]
    heading = f"Planned device time for a standard error of {precision:g}"
    if len(shown) > _MOST_PLAN_PANELS:
        heading += f" ({_MOST_PLAN_PANELS} of {len(shown)} panels)"
        shown = shown[:_MOST_PLAN_PANELS]
    figure, grid = panel_grid(heading, len(shown), 2, (3.0, 2.4), right=0.55)
    for axes, (title, tasks) in zip(grid, shown, strict=True):
        _draw_seconds(axes, title, tasks, tasks.seconds)
        _mark_upper_bounds(axes, tasks)
    planned = methods_of(without_empty_methods(plans.seconds))
    marks = {"an upper bound": _UPPER_BOUND} if (plans.source == "cones").any() else {}
    add_legends(figure, {"Methods": {method: look(method) for method in planned}, "Marked": marks})
    return figure


def _without_costs(experiment: xr.Dataset) -> Sheet:
    return placeholder(_PAST_EXTRAPOLATION if is_extrapolated(experiment).all() else _NO_COSTS)


def _cost_panels(experiment: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """Return a title and the tasks for each of an experiment's few observables, or for many together."""
    series = series_tasks(experiment)
    if len(series) > _MOST_PANELS:
        return [(_hardest_title(experiment), experiment)]
    return [(series_title(*key[:2]), experiment.isel(task=tasks)) for key, tasks in series.items()]


def _hardest_title(experiment: xr.Dataset) -> str:
    return "the hardest task" if is_swept(experiment) else "the hardest observable"


def _mark_upper_bounds(axes: Axes, plans: xr.Dataset) -> None:
    """Mark each method's largest time where its plan comes from the light cones alone, and so is a bound."""
    for x, plans_at_x in plans.groupby("x"):
        largest = plans_at_x.seconds.max("task", skipna=False)
        is_bound = ((plans_at_x.source == "cones") & (plans_at_x.seconds == largest)).any("task")
        bounds = largest[is_bound].values
        axes.plot(np.full(len(bounds), x), bounds, **_UPPER_BOUND)


def _draw_seconds(axes: Axes, title: str, tasks: xr.Dataset, seconds: xr.DataArray) -> None:
    _draw_costs(axes, tasks, seconds)
    add_guide_lines(axes, _TIMES)
    axes.set(title=title, ylabel="seconds")


def _draw_costs(axes: Axes, tasks: xr.Dataset, task_costs: xr.DataArray) -> None:
    """Draw each method's largest cost among the tasks at each x, which is what a run on a device pays."""
    costs = task_costs.groupby("x").max("task", skipna=False)
    top = _OUT_OF_REACH if (costs < _OUT_OF_REACH).any() else 1e250
    set_x_axis(axes, tasks)
    set_log_scale(axes.yaxis, costs.clip(max=top).values)
    for method, values in by_method(costs).items():
        axes.plot(costs.x.values, values, **look(method))


def _add_legend(figure: Sheet, experiment: xr.Dataset, costs: xr.DataArray) -> None:
    methods = methods_of(without_empty_methods(costs))
    add_method_legends(figure, {method: method_label(experiment, method) for method in methods})
