"""One experiment's gains against depth or a sweep: the paper's DAF panels."""

import numpy as np
import xarray as xr

from cv4q.study.figures.style import (
    Sheet,
    guide_lines,
    log_scale,
    look,
    method_legend,
    notice,
    panels,
    x_axis,
)
from cv4q.study.methods import CEILING
from cv4q.study.tables.headline import experiment_name, some_series
from cv4q.study.tables.summary import NO_DAF
from cv4q.study.tables.tasks import by_method, label, methods_of

_MOST_PANELS = 24
_SAVINGS = [(100 / (100 - percent), f"{percent:g}%") for percent in (0, 50, 90, 99, 99.9)]


def daf_figure(experiment: xr.Dataset) -> Sheet:
    if experiment.daf.isnull().all():
        return notice(NO_DAF)
    methods = [method for method in methods_of(experiment) if method != "basic"] or ["basic"]
    shown, which = some_series(experiment, _MOST_PANELS)
    columns = {2: 2, 4: 2, 5: 3, 6: 3, 9: 3}.get(len(shown), 4 if len(shown) > 12 else 3)
    size = (1.8, 1.8) if len(shown) > 4 else (2.2, 2.2)
    heading = f"{experiment_name(experiment)}: data amplification factor{which}"
    figure, grid = panels(heading, len(shown), columns, size, right=0.6)
    for axes, (name, series) in zip(grid, shown, strict=True):
        curves = {CEILING: series.ceiling_daf.values} | by_method(series.daf.sel({"method": methods}))
        x_axis(axes, series)
        limits = log_scale(axes.yaxis, np.concatenate(list(curves.values())), 1, 2)
        for method, values in curves.items():
            axes.plot(series.x.values, np.clip(values, *limits), clip_on=False, **look(method))
        guide_lines(axes, _SAVINGS)
        right = 1 + 0.47 / size[0]
        axes.text(right, 0.5, "instances saved", transform=axes.transAxes, rotation=90, size=8, va="center")
        is_cut = any(np.isinf(values).any() for values in curves.values())
        axes.set(title=name + " (top edge: ∞)" * is_cut, ylabel="DAF")
    methods += [CEILING] * bool(experiment.ceiling_daf.notnull().any())
    method_legend(figure, {method: label(experiment, method) for method in methods})
    return figure
