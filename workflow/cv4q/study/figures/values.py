"""One experiment's raw, mitigated and exact values against depth, and the sizes of their errors."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cv4q.arrays import Floats, Integers
from cv4q.study.figures.style import RAW, Sheet, depth_axis, legends, log_scale, look, panels, some_series
from cv4q.study.tables.estimates import Estimates
from cv4q.study.tables.headline import leading, meaningful, noise_shift

Looks = dict[str, dict[str, Any]]  # by their labels in the legend

_MOST_PANELS = 6
_MOST_WITH_ERRORS = 4
_EXACT: dict[str, Any] = {"color": "0.72", "lw": 2.5, "marker": "_", "ms": 16, "mew": 2.5}
_RAW: dict[str, Any] = {"color": RAW, "lw": 1, "ls": ":", "marker": "s", "ms": 4}
_SHIFT = {"color": "#56B4E9", "lw": 1, "ls": "-.", "marker": "^", "ms": 5}
_BOUND = {"color": "#009E73", "lw": 1, "ls": "-.", "marker": "v", "ms": 5}


def values_figure(table: Estimates) -> Sheet:
    shown, which = some_series(table, _MOST_PANELS)
    with_errors = len(shown) <= _MOST_WITH_ERRORS
    count, columns, size = (2 * len(shown), 2, (3.0, 2.4)) if with_errors else (len(shown), 3, (2.3, 1.9))
    figure, grid = panels(f"{table.experiment[0]}: values against depth{which}", count, columns, size)
    cells, values, errors = iter(grid), Looks(), Looks()
    for name, rows in shown:
        values |= draw_values(axes := next(cells), table, rows)
        axes.set(title=name, ylabel="value")
        if with_errors:
            errors |= draw_errors(axes := next(cells), table, rows)
            axes.set(title=f"errors of {name}", ylabel="size of the error")
    legends(figure, {"Values ± 1 standard error": values, "Errors": errors})
    return figure


def draw_values(axes: Axes, table: Estimates, rows: Integers) -> Looks:
    depths, methods = table.n_trot[rows], leading(table)
    depth_axis(axes, depths)
    curves = {"exact": (table.exact, np.zeros(len(table.exact)), _EXACT, 0.0)}
    curves["raw, without PEC"] = table.noisy, table.noisy_stderr, _RAW, 0.0
    value = meaningful(table, table.value)
    for number, (method, column) in enumerate(methods.items()):
        # Side by side, since their error bars would hide each other.
        aside = 0.03 * np.ptp(axes.get_xlim()) * (number - (len(methods) - 1) / 2)
        style = _mitigated(method) | {"ls": "none" if np.isfinite(table.exact[rows]).all() else "-"}
        curves[table.label(method)] = value[:, column], table.stderr[:, column], style, aside
    drawn = Looks()
    for label, (values, stderr, style, aside) in curves.items():
        if np.isfinite(values[rows]).any():
            axes.plot(depths + aside, values[rows], **style)
            _bars(axes, depths + aside, values[rows], stderr[rows], style["color"])
            drawn[label] = style
    axes.locator_params("y", nbins=5)
    return drawn


def draw_errors(axes: Axes, table: Estimates, rows: Integers) -> Looks:
    """What no error bar covers stands beside the standard errors."""
    stderr = meaningful(table, table.stderr)
    curves = {"raw − exact": (np.abs(table.noisy - table.exact), _RAW)}
    curves |= {
        f"± {method}": (stderr[:, column], _mitigated(method)) for method, column in leading(table).items()
    }
    curves |= {"noise shift": (noise_shift(table), _SHIFT), "bias bound": (table.bias_bound, _BOUND)}
    # Anything smaller is rounding, which would take up most of the scale.
    sizes = {label: np.where(own[rows] > 1e-12, own[rows], np.nan) for label, (own, _) in curves.items()}
    drawn = {label: style for label, (_, style) in curves.items() if np.isfinite(sizes[label]).any()}
    depth_axis(axes, table.n_trot[rows])
    log_scale(axes.yaxis, np.concatenate(list(sizes.values())))
    axes.grid(axis="y", color="0.9")
    for label, style in drawn.items():
        axes.plot(table.n_trot[rows], sizes[label], **style)
    return drawn


def _mitigated(method: str) -> dict[str, Any]:
    """A method's own colour may be the raw values' or the exact ones'."""
    return look("lightcone" if method == "lightcone" else "surrogate") | {"lw": 1}


def _bars(axes: Axes, x: np.ndarray, y: Floats, error: Floats, colour: str) -> None:
    """As one broken line, which takes a fraction of `errorbar`'s time."""
    if (error > 0).any():
        ends = np.stack([y - error, y + error, np.full(len(y), np.nan)], axis=1)
        axes.plot(np.repeat(x, 3), ends.ravel(), color=colour, lw=1, marker="_", ms=4)
