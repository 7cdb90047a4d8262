"""The planned device time against depth."""

from typing import Any

import numpy as np

from cv4q.study.figures.costs import cost_panels, draw_seconds
from cv4q.study.figures.style import GREY, Sheet, legends, look, notice, panels
from cv4q.study.plans import Plans

_MOST_PANELS = 12
_BOUND: dict[str, Any] = {"color": GREY, "ls": "none", "marker": "v", "ms": 10, "mfc": "none"}


def plan_figure(table: Plans, precision: float) -> Sheet:
    if np.isnan(table.seconds).all():
        return notice("There is no plan; plan.md says why.")
    shown = [
        (f"{name}: {title}", rows)
        for name in dict.fromkeys(table.experiment)
        for title, rows in cost_panels(table, np.flatnonzero(table.experiment == name))
    ]
    heading = f"Planned device time for a standard error of {precision:g}"
    heading += f" ({_MOST_PANELS} of {len(shown)} panels)" * (len(shown) > _MOST_PANELS)
    figure, grid = panels(heading, len(shown[:_MOST_PANELS]), 2, (3.0, 2.4), right=0.55)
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
