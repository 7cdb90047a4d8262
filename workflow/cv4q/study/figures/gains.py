"""One experiment's gains against depth: the paper's DAF panels, and the instances needed."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cv4q.study.figures.style import GREY, log_scale, look, method_legend, panels, title
from cv4q.study.methods import CEILING
from cv4q.study.tasks import Estimates

_MOST_PANELS = 24
_SORP_LINES = (0, 50, 75, 90, 97, 99, 99.9)


def daf_figure(table: Estimates) -> Figure:
    methods = [name for name in table.method if name != "basic"] or ["basic"]
    figure, cells = _series_panels(table, f"{table.experiment[0]}: data amplification factor")
    for axes, rows in cells:
        curves = {CEILING: table.ceiling_daf[rows]}
        curves |= {
            name: daf for name, daf in zip(table.method, table.daf[rows].T, strict=True) if name in methods
        }
        low, high = log_scale(axes.yaxis, np.concatenate(list(curves.values())), 1, 2)
        for name, values in curves.items():
            axes.plot(table.n_trot[rows], np.clip(values, low, high), clip_on=False, **look(name))
        _sorp_lines(axes, low, high)
        if any(np.isinf(values).any() for values in curves.values()):
            axes.set_title(f"{axes.get_title()} (top edge: ∞)")
    method_legend(figure, methods + [CEILING] * bool(~np.isnan(table.ceiling_daf).all()), table)
    return figure


def instances_figure(table: Estimates, precision: float) -> Figure:
    """Per depth, what the hardest observable needs, which is what a run on a device has to pay."""
    figure, (axes,) = panels(1, 1, (5.5, 3.2))
    depths = np.unique(table.n_trot)
    needed = np.array([table.instances_needed[table.n_trot == n].max(axis=0) for n in depths])
    log_scale(axes.yaxis, needed, needed.min() / 1.5)
    for name, values in zip(table.method, needed.T, strict=True):
        axes.plot(depths, values, **look(name))
    _depth_axis(axes, depths)
    axes.set(xlabel="n_trot", ylabel="instances, for the hardest observable")
    axes.grid(axis="y", color="0.9")
    title(figure, f"{table.experiment[0]}: instances for a standard error of {precision:g}")
    method_legend(figure, table.method, table)
    return figure


def _series_panels(table: Estimates, heading: str) -> tuple[Figure, Iterator[tuple[Axes, np.ndarray]]]:
    series = list(table.series().items())
    numbers = np.linspace(0, len(series) - 1, min(_MOST_PANELS, len(series))).round().astype(int)
    shown = [series[number] for number in np.unique(numbers)]
    columns = {2: 2, 4: 2, 5: 3, 6: 3, 9: 3, 10: 5}.get(len(shown), 4)
    size = (1.9, 2.3 if len(shown) <= 12 else 1.8) if len(shown) > 4 else (2.5, 2.3)
    figure, grid = panels(len(shown), columns, size, gap=0.8)
    title(figure, heading + f" ({len(shown)} of {len(series)} observables)" * (len(shown) < len(series)))
    for index, (axes, ((basis, observable), rows)) in enumerate(zip(grid, shown, strict=True)):
        axes.set(title=f"{observable}, {basis}", ylabel="DAF" * (index % columns == 0))
        axes.set_xlabel("n_trot" * (index >= len(shown) - columns))
        _depth_axis(axes, table.n_trot[rows])
    return figure, zip(grid, (rows for _, rows in shown), strict=True)


def _depth_axis(axes: Axes, depths: np.ndarray) -> None:
    margin = max(0.5, 0.04 * np.ptp(depths))
    axes.set_xlim(depths[0] - margin, depths[-1] + margin)
    axes.set_xticks(depths[:: 1 + (len(depths) - 1) // 5])


def _sorp_lines(axes: Axes, low: float, high: float) -> None:
    """As many of the lines as there is room to label."""
    last = -np.inf
    for percent in _SORP_LINES:
        daf = 100 / (100 - percent)
        height = np.log(daf / low) / np.log(high / low)
        if last + 0.07 < height < 1:
            last = height
            axes.axhline(daf, color=GREY, ls=":", lw=0.6, zorder=0)
            axes.text(
                1.02, height, f"{percent:g}%", transform=axes.transAxes, color=GREY, size=6.5, va="center"
            )
