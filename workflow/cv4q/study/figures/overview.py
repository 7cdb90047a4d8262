"""Figures over all tasks: the Studentized residuals, and the table of percentiles."""

import math

import numpy as np
import xarray as xr

from cv4q.study.figures.style import Sheet, look, method_legend, notice, panels
from cv4q.study.tables.headline import meaningful
from cv4q.study.tables.summary import NO_DAF, PERCENTILES, Summary
from cv4q.study.tables.tasks import by_method, label, without_empty_methods

_LARGEST_RESIDUAL = 20


def residuals_figure(estimates: xr.Dataset) -> Sheet:
    residuals = by_method(without_empty_methods(abs(meaningful(estimates, "residual"))))
    known = {method: np.sort(sizes[~np.isnan(sizes)]) for method, sizes in residuals.items()}
    if not known:
        return notice("There are no residuals: no task has a noiseless run to compare with.")
    figure, (axes,) = panels("Do the error bars fit the errors?", 1, 1, (3.6, 2.8))
    right = float(np.clip(1.05 * max(sizes[-1] for sizes in known.values()), 3.5, _LARGEST_RESIDUAL))
    grid = np.linspace(0, right, 200)
    axes.plot(grid, [math.erf(z / math.sqrt(2)) for z in grid], color="0.8", lw=5, label="standard normal")
    for number, (method, sizes) in enumerate(known.items()):
        every, shares = 1 + len(sizes) // 6, np.r_[np.arange(len(sizes) + 1) / len(sizes), 1]
        x = np.r_[0, np.minimum(sizes, 2 * right), 2 * right]
        axes.step(x, shares, where="post", markevery=(number * every // len(known), every), **look(method))
    axes.set(xlim=(0, right), xlabel="|Studentized residual|")
    axes.set(ylim=(0, 1.02), ylabel=f"share of the {max(map(len, known.values()))} tasks")
    axes.legend(loc="lower right")
    method_legend(figure, {method: label(estimates, method) for method in known})
    return figure


def table_figure(summary: Summary) -> Sheet:
    heading, header, sections = summary
    if not sections:
        return notice(NO_DAF)
    lines = [(header, "bold", False)]
    for section in sections:
        lines += [([section.title], "bold", True), *((row, "normal", False) for row in section.rows)]
    first = 0.3 + 0.075 * max(len(cells[0]) for cells, _, _ in lines)
    edges = first + np.cumsum([1.25] * len(PERCENTILES) + [0.95] * (len(header) - 1 - len(PERCENTILES)))
    width, height = edges[-1] + 0.15, 0.25 * len(lines) + 0.6
    figure = Sheet(width, height, heading)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
    axes.set_axis_off()
    for number, (cells, weight, shaded) in enumerate(lines):
        y = 0.6 + 0.25 * number
        if shaded:
            axes.axhspan(y - 0.125, y + 0.125, color="0.92", lw=0)
        for column, (x, cell) in enumerate(zip([0.15, *edges], cells, strict=False)):
            axes.text(x, y, cell, ha="right" if column else "left", va="center", weight=weight)
    return figure
