"""Figures of the methods' gains over the basic estimator: as measured, as percentiles, and in theory.

A method's data amplification factor (DAF) is the basic estimator's variance over its own. The ceiling is the
DAF at which only shot noise would be left.
"""

import numpy as np
import xarray as xr

from cv4q.arrays import Floats
from cv4q.statistics.methods import BASIC, EXTRAPOLATE
from cv4q.study.figures.style import (
    LEGEND_HEIGHT,
    Sheet,
    add_guide_lines,
    add_method_legends,
    look,
    panel_grid,
    placeholder,
    set_log_scale,
    set_x_axis,
)
from cv4q.study.tables.headline import experiment_name, some_series
from cv4q.study.tables.summary import CEILING, NO_DAF, PERCENTILES, why_no_daf
from cv4q.study.tables.tasks import by_method, method_label, methods_of
from cv4q.study.tables.text import TextTable

_MOST_PANELS = 24
# The DAFs that save round shares of the instances, with their labels.
_SAVINGS = [(100 / (100 - percent), f"{percent:g}%") for percent in (0, 50, 90, 99, 99.9)]
_THEORY_GAMMAS = (1.5, 3.0, 10.0, 100.0)


def daf_figure(experiment: xr.Dataset) -> Sheet:
    """Draw the paper's DAF panels: one for each observable, against the depth or a swept parameter."""
    if experiment.daf.isnull().all():
        return placeholder(why_no_daf(experiment))
    methods = [method for method in methods_of(experiment) if method != EXTRAPOLATE.name]
    if len(methods) > 1:
        methods = [method for method in methods if method != BASIC.name]
    shown, remark = some_series(experiment, _MOST_PANELS)
    if len(shown) in (2, 4):
        columns = 2
    elif len(shown) <= 12:
        columns = 3
    else:
        columns = 4
    side = 1.8 if len(shown) > 4 else 2.2
    heading = f"{experiment_name(experiment)}: data amplification factor{remark}"
    figure, grid = panel_grid(heading, len(shown), columns, (side, side), right=0.6)
    for axes, (title, series) in zip(grid, shown, strict=True):
        curves = {CEILING: series.ceiling_daf.values} | by_method(series.daf.sel({"method": methods}))
        set_x_axis(axes, series)
        limits = set_log_scale(axes.yaxis, np.concatenate(list(curves.values())), include=(1, 2))
        for method, values in curves.items():
            axes.plot(series.x.values, np.clip(values, *limits), clip_on=False, **look(method))
        add_guide_lines(axes, _SAVINGS)
        right = 1 + 0.47 / side
        axes.text(right, 0.5, "instances saved", transform=axes.transAxes, rotation=90, size=8, va="center")
        has_infinity = any(np.isinf(values).any() for values in curves.values())
        axes.set(title=f"{title} (top edge: ∞)" if has_infinity else title, ylabel="DAF")
    if experiment.ceiling_daf.notnull().any():
        methods.append(CEILING)
    add_method_legends(figure, {method: method_label(experiment, method) for method in methods})
    return figure


def percentiles_figure(table: TextTable, why_empty: str = NO_DAF) -> Sheet:
    """Draw the table of the DAF's percentiles as a picture."""
    if not table.sections:
        return placeholder(why_empty)
    lines = [(table.header, "bold", False)]  # each with its font weight, and whether it is shaded
    for section in table.sections:
        lines.append(([section.title], "bold", True))
        lines += [(row, "normal", False) for row in section.rows]
    name_width = 0.3 + 0.075 * max(len(cells[0]) for cells, _, _ in lines)
    published_columns = len(table.header) - 1 - len(PERCENTILES)
    right_edges = name_width + np.cumsum([1.25] * len(PERCENTILES) + [0.95] * published_columns)
    width, height = right_edges[-1] + 0.15, 0.25 * len(lines) + 0.6
    figure = Sheet(width, height, table.heading)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
    axes.set_axis_off()
    for number, ((name, *cells), weight, is_shaded) in enumerate(lines):
        y = 0.6 + 0.25 * number
        if is_shaded:
            axes.axhspan(y - 0.125, y + 0.125, color="0.92", lw=0)
        axes.text(0.15, y, name, ha="left", va="center", weight=weight)
        for x, cell in zip(right_edges, cells, strict=False):
            axes.text(x, y, cell, ha="right", va="center", weight=weight)
    return figure


def rho2_figure() -> Sheet:
    """Draw the paper's heat maps of how much of the variance the weight W alone explains."""
    heading = "The share of the variance that the weight alone removes"
    figure, grid = panel_grid(heading, len(_THEORY_GAMMAS), 2, (2.2, 2.2))
    values, ends = np.linspace(-1, 1, 101), np.array([-1.0, 1.0])
    for axes, gamma in zip(grid, _THEORY_GAMMAS, strict=True):
        heat = _rho2(gamma, values[None, :], values[:, None])
        image = axes.imshow(heat, "cividis", vmin=0, vmax=1, origin="lower", extent=(-1, 1, -1, 1))
        image.set_interpolation("bilinear")
        # Hatch what is impossible: E[X | W = −γ] = (γ·E[X] − E[WX]) / (γ − 1) cannot exceed 1 in size.
        for side in ends:
            edge = (ends + side * (gamma - 1)) / gamma
            axes.fill_betweenx(ends, edge, side, facecolor="white", edgecolor="0.3", hatch="////", lw=0.5)
        axes.set(title=f"γ = {gamma:g}", xlabel="E[X]", xticks=[-1, 0, 1], ylabel="E[WX]", yticks=[-1, 0, 1])
    left, top = figure.get_figwidth() / 2 - 1.5, figure.get_figheight() - LEGEND_HEIGHT
    figure.mark_panel(left, top, 3, LEGEND_HEIGHT)
    bar = figure.axes_at(left + 0.3, top + 0.05, 2.4, 0.12)
    figure.colorbar(image, bar, orientation="horizontal", ticks=[0, 0.5, 1], label="ρ² of W and WX")
    return figure


def _rho2(gamma: float, mean_x: Floats, mean_wx: Floats) -> Floats:
    """Return the squared correlation of W and WX, for W = ±γ with mean 1 and X = ±1."""
    return (gamma**2 * mean_x - mean_wx) ** 2 / ((gamma**2 - 1) * (gamma**2 - mean_wx**2))
