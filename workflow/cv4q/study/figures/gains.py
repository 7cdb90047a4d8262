"""One experiment's gains against depth: the paper's DAF panels."""

import numpy as np

from cv4q.study.figures.style import (
    Sheet,
    depth_axis,
    guide_lines,
    log_scale,
    look,
    method_legend,
    notice,
    panels,
    some_series,
)
from cv4q.study.methods import CEILING
from cv4q.study.tables.estimates import Estimates
from cv4q.study.tables.summary import NO_DAF

_MOST_PANELS = 24
_SAVINGS = [(100 / (100 - percent), f"{percent:g}%") for percent in (0, 50, 90, 99, 99.9)]


def daf_figure(table: Estimates) -> Sheet:
    if np.isnan(table.daf).all():
        return notice(NO_DAF)
    methods = [name for name in table.method if name != "basic"] or ["basic"]
    shown, which = some_series(table, _MOST_PANELS)
    columns = {2: 2, 4: 2, 5: 3, 6: 3, 9: 3}.get(len(shown), 4 if len(shown) > 12 else 3)
    size = (1.8, 1.8) if len(shown) > 4 else (2.2, 2.2)
    heading = f"{table.experiment[0]}: data amplification factor{which}"
    figure, grid = panels(heading, len(shown), columns, size, right=0.6)
    for axes, (name, rows) in zip(grid, shown, strict=True):
        curves = {CEILING: table.ceiling_daf[rows]}
        curves |= {m: daf for m, daf in zip(table.method, table.daf[rows].T, strict=True) if m in methods}
        depth_axis(axes, table.n_trot[rows])
        limits = log_scale(axes.yaxis, np.concatenate(list(curves.values())), 1, 2)
        for method, values in curves.items():
            axes.plot(table.n_trot[rows], np.clip(values, *limits), clip_on=False, **look(method))
        guide_lines(axes, _SAVINGS)
        right = 1 + 0.47 / size[0]
        axes.text(right, 0.5, "instances saved", transform=axes.transAxes, rotation=90, size=8, va="center")
        is_cut = any(np.isinf(values).any() for values in curves.values())
        axes.set(title=name + " (top edge: ∞)" * is_cut, ylabel="DAF")
    methods += [CEILING] * bool(~np.isnan(table.ceiling_daf).all())
    method_legend(figure, {method: table.label(method) for method in methods})
    return figure
