"""What a standard error costs along a curve, in instances and in seconds: as measured, and as planned."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cv4q.study.figures.style import (
    GREY,
    Look,
    Sheet,
    guide_lines,
    legends,
    log_scale,
    look,
    method_legend,
    notice,
    panels,
    x_axis,
)
from cv4q.study.tables.headline import experiment_name, meaningful, series_title
from cv4q.study.tables.sweeps import is_swept
from cv4q.study.tables.tasks import (
    by_experiment,
    by_method,
    label,
    methods_of,
    series_tasks,
    without_empty_methods,
)

_MOST_PANELS = 4
_OUT_OF_REACH = 1e12  # seconds or instances; larger costs run off the top, and leave the scale to the others
_TIMES = [(1, "second"), (60, "minute"), (3600, "hour"), (86400, "day"), (3.156e7, "year")]
_NO_COSTS = "There are no costs: the whole γ is too large for these methods, or a warning says why."
_MOST_PLAN_PANELS = 12
_BOUND: Look = {"color": GREY, "ls": "none", "marker": "v", "ms": 10, "mfc": "none"}


def instances_figure(experiment: xr.Dataset, precision: float) -> Sheet:
    if (needed := meaningful(experiment, "instances_needed")).isnull().all():
        return notice(_NO_COSTS)
    heading = f"{experiment_name(experiment)}: instances for a standard error of {precision:g}"
    figure, (axes,) = panels(heading, 1, 1, (3.6, 2.6))
    _draw_costs(axes, experiment, needed)
    axes.set(title=_hardest_title(experiment), ylabel="instances")
    axes.grid(axis="y", color="0.9")
    _legend(figure, experiment, needed)
    return figure


def seconds_figure(experiment: xr.Dataset, precision: float) -> Sheet:
    if (seconds := meaningful(experiment, "seconds")).isnull().all():
        return notice(_NO_COSTS)
    shown = _cost_panels(experiment)
    heading = f"{experiment_name(experiment)}: device time for a standard error of {precision:g}"
    figure, grid = panels(heading, len(shown), 2, (3.0, 2.4), right=0.55)
    for axes, (title, tasks) in zip(grid, shown, strict=True):
        _draw_seconds(axes, title, tasks, meaningful(tasks, "seconds"))
    _legend(figure, experiment, seconds)
    return figure


def plan_figure(plans: xr.Dataset, precision: float) -> Sheet:
    plans = plans.assign(seconds=plans.seconds.where(plans.precision <= precision))
    if plans.seconds.isnull().all():
        return notice("There is no plan for this precision; plan.md says why.")
    shown = [
        (f"{name}: {title}", tasks)
        for name, experiment in by_experiment(plans).items()
        for title, tasks in _cost_panels(experiment)
    ]
    heading = f"Planned device time for a standard error of {precision:g}"
    heading += f" ({_MOST_PLAN_PANELS} of {len(shown)} panels)" * (len(shown) > _MOST_PLAN_PANELS)
    figure, grid = panels(heading, len(shown[:_MOST_PLAN_PANELS]), 2, (3.0, 2.4), right=0.55)
    for axes, (title, tasks) in zip(grid, shown, strict=False):
        _draw_seconds(axes, title, tasks, tasks.seconds)
        # The hardest observable's time is a bound if it is that of a bound.
        for x, at_x in tasks.groupby("x"):
            largest = at_x.seconds.max("task", skipna=False)
            bounds = largest[((at_x.source == "cones") & (at_x.seconds == largest)).any("task")]
            axes.plot(np.full(len(bounds), x), bounds.values, **_BOUND)
    planned = methods_of(without_empty_methods(plans.seconds))
    marks = {"an upper bound": _BOUND} if (plans.source == "cones").any() else {}
    legends(figure, {"Methods": {method: look(method) for method in planned}, "Marked": marks})
    return figure


def _cost_panels(experiment: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """The title and tasks of each of an experiment's few observables, or else of all together."""
    series = series_tasks(experiment)
    if len(series) > _MOST_PANELS:
        return [(_hardest_title(experiment), experiment)]
    return [(series_title(*key[:2]), experiment.isel(task=tasks)) for key, tasks in series.items()]


def _hardest_title(experiment: xr.Dataset) -> str:
    return "the hardest task" if is_swept(experiment) else "the hardest observable"


def _hardest(costs: xr.DataArray) -> xr.DataArray:
    """[x, method]: the largest cost among these tasks, which is what a run on a device has to pay."""
    return costs.groupby("x").max("task", skipna=False)


def _draw_seconds(axes: Axes, title: str, tasks: xr.Dataset, seconds: xr.DataArray) -> None:
    _draw_costs(axes, tasks, seconds)
    guide_lines(axes, _TIMES)
    axes.set(title=title, ylabel="seconds")


def _draw_costs(axes: Axes, tasks: xr.Dataset, of_each: xr.DataArray) -> None:
    costs = _hardest(of_each)
    x_axis(axes, tasks)
    log_scale(axes.yaxis, costs.clip(max=_OUT_OF_REACH if (costs < _OUT_OF_REACH).any() else 1e250).values)
    for method, values in by_method(costs).items():
        axes.plot(costs.x.values, values, **look(method))


def _legend(figure: Sheet, experiment: xr.Dataset, costs: xr.DataArray) -> None:
    methods = methods_of(without_empty_methods(costs))
    method_legend(figure, {method: label(experiment, method) for method in methods})
