"""Figures over all tasks: the Studentized residuals, and the table of percentiles."""

import math

import numpy as np
from matplotlib.figure import Figure

from cv4q.study.figures.style import look, method_legend, panels, title
from cv4q.study.percentiles import PERCENTILES, Section
from cv4q.study.tasks import Estimates

_LARGEST_RESIDUAL = 20


def residuals_figure(table: Estimates) -> Figure:
    figure, (axes,) = panels(1, 1, (5.5, 3.4))
    sizes = np.sort(np.abs(table.residual), axis=0)
    right = float(np.clip(1.05 * sizes.max(), 3.5, _LARGEST_RESIDUAL))
    grid = np.linspace(0, right, 200)
    axes.plot(grid, [math.erf(z / math.sqrt(2)) for z in grid], color="0.8", lw=5, label="standard normal")
    shares = np.r_[np.arange(len(sizes) + 1) / len(sizes), 1]
    for number, (method, column) in enumerate(zip(table.method, sizes.T, strict=True)):
        every = 1 + len(sizes) // 6
        x = np.r_[0, np.minimum(column, 2 * right), 2 * right]
        axes.step(
            x, shares, where="post", markevery=(number * every // len(table.method), every), **look(method)
        )
    axes.set(xlim=(0, right), xlabel="|Studentized residual|")
    axes.set(ylim=(0, 1.02), ylabel=f"share of the {len(sizes)} tasks")
    axes.legend(loc="lower right")
    title(figure, "Do the error bars fit the errors?")
    method_legend(figure, table.method, table)
    return figure


def table_figure(header: list[str], sections: list[Section], heading: str) -> Figure:
    lines = [(header, "bold", False)]
    for section in sections:
        lines += [([section.title], "bold", True), *((row, "normal", False) for row in section.rows)]
    first = 0.3 + 0.075 * max(len(cells[0]) for cells, _, _ in lines)
    edges = first + np.cumsum([1.25] * len(PERCENTILES) + [0.95] * (len(header) - 1 - len(PERCENTILES)))
    width, height = edges[-1] + 0.15, 0.25 * len(lines) + 0.6
    figure = Figure((width, height))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
    axes.set_axis_off()
    for number, (cells, weight, shaded) in enumerate(lines):
        y = 0.6 + 0.25 * number
        if shaded:
            axes.axhspan(y - 0.125, y + 0.125, color="0.92", lw=0)
        for column, (x, cell) in enumerate(zip([0.15, *edges], cells, strict=False)):
            axes.text(x, y, cell, ha="right" if column else "left", va="center", weight=weight)
    title(figure, heading)
    return figure
