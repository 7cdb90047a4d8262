"""The paper's heatmaps of how much the weight alone explains."""

import numpy as np

from cv4q.arrays import Floats
from cv4q.study.figures.style import LEGEND_HEIGHT, Sheet, panels

_GAMMAS = (1.5, 3.0, 10.0, 100.0)


def rho2(gamma: float, mean_x: Floats, target: Floats) -> Floats:
    """The squared correlation of W and WX, for W = ±γ with mean 1 and X = ±1."""
    return (gamma**2 * mean_x - target) ** 2 / ((gamma**2 - 1) * (gamma**2 - target**2))


def rho2_figure() -> Sheet:
    heading = "The share of the variance that the weight alone removes"
    figure, grid = panels(heading, len(_GAMMAS), 2, (2.2, 2.2))
    values, ends = np.linspace(-1, 1, 101), np.array([-1.0, 1.0])
    for axes, gamma in zip(grid, _GAMMAS, strict=True):
        heat = rho2(gamma, values[None, :], values[:, None])
        image = axes.imshow(heat, "cividis", vmin=0, vmax=1, origin="lower", extent=(-1, 1, -1, 1))
        image.set_interpolation("bilinear")
        # E[X | W = −γ] = (γ·E[X] − E[WX]) / (γ − 1) cannot exceed 1 in size.
        for side in ends:
            edge = (ends + side * (gamma - 1)) / gamma
            axes.fill_betweenx(ends, edge, side, facecolor="white", edgecolor="0.3", hatch="////", lw=0.5)
        axes.set(title=f"γ = {gamma:g}", xlabel="E[X]", xticks=[-1, 0, 1], ylabel="E[WX]", yticks=[-1, 0, 1])
    left, top = figure.get_figwidth() / 2 - 1.5, figure.get_figheight() - LEGEND_HEIGHT
    figure.tile(left, top, 3, LEGEND_HEIGHT)
    bar = figure.axes_at(left + 0.3, top + 0.05, 2.4, 0.12)
    figure.colorbar(image, bar, orientation="horizontal", ticks=[0, 0.5, 1], label="ρ² of W and WX")
    return figure
