"""The paper's three spirals: two observables against each other, without PEC, with it, and with controls."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cv4q.arrays import Floats
from cv4q.study.figures.style import GREY, RAW, Sheet, depth_axis, look, notice, panels
from cv4q.study.tables.estimates import Estimates
from cv4q.study.tables.headline import leading, meaningful, series_name, short

_SIDE = 2.6  # inches


def spirals_figure(table: Estimates) -> Sheet:
    """Without a second observable at the same depths, the horizontal axis is the depth."""
    series = table.series()
    first, *rest = series
    others = [key for key in rest if np.array_equal(table.n_trot[series[key]], table.n_trot[series[first]])]
    # The paper's pair is one observable in two bases.
    second = min(others, key=lambda key: key[1] != first[1], default=first)
    across, up = series[first], series[second]
    runs = {heading: run for heading, run in _runs(table).items() if np.isfinite(run[0][up]).any()}
    if not runs:
        return notice("There are no values: the whole circuit's γ is too large for this study's methods.")

    def points(value: Floats, error: Floats) -> dict[str, Any]:
        x, xerr = (value[across], error[across]) if others else (table.n_trot[up], 0 * error[up])
        return {"x": x, "y": value[up], "xerr": np.nan_to_num(xerr), "yerr": np.nan_to_num(error[up])}

    heading = f"{table.experiment[0]}: estimates ± 1 standard error" + ", numbered by n_trot" * bool(others)
    figure, grid = panels(heading, len(runs), 3, (_SIDE, _SIDE), legend=False)
    noiseless = points(table.noiseless, table.noiseless_stderr)
    has_noiseless = np.isfinite(noiseless["y"]).any()
    curves = [points(value, error) for value, error, _ in runs.values()]
    for axes, (name, (_, _, colour)), curve in zip(grid, runs.items(), curves, strict=True):
        axes.sharex(grid[0])
        axes.sharey(grid[0])
        if has_noiseless:
            axes.plot(
                noiseless["x"], noiseless["y"], "o:", color=GREY, ms=3.5, mfc="w", lw=1, label="noiseless"
            )
        axes.errorbar(**curve, fmt="s-", color=colour, ms=2.5, lw=1, capsize=1.5, label="estimate")
        axes.set(title=name, xlabel=short(series_name(*first), 30), ylabel=short(series_name(*second), 30))
        axes.margins(0.14)
        axes.locator_params(nbins=5)
    for axes, curve in zip(grid, curves, strict=True):
        if others:
            _number_ends(axes, curve, noiseless, table.n_trot[up])
        else:
            depth_axis(axes, table.n_trot[up])
    if has_noiseless:
        grid[0].legend(fontsize=8, borderaxespad=0.2, labelspacing=0.2)
    return figure


def _runs(table: Estimates) -> dict[str, tuple[Floats, Floats, str]]:
    runs = {
        "noisy, no PEC": (table.noisy, table.noisy_stderr, RAW),
        "PEC, basic": (table.basic_value, table.basic_stderr, "#009E73"),
    }
    methods, value = table.method.tolist(), meaningful(table, table.value)
    is_as_published = "cv1" in methods and np.isfinite(table.basic_value).all()
    for method in ["cv1"] if is_as_published else reversed(leading(table)):
        column = methods.index(method)
        run = value[:, column], table.stderr[:, column], look("cv2")["color"]
        runs.setdefault(f"PEC, {table.label(method)}", run)
    return runs


def _number_ends(axes: Axes, curve: dict[str, Any], noiseless: dict[str, Any], depths: np.ndarray) -> None:
    """Each number goes to the clearest place around its point, at the end of a thin line."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()

    def place(x: Floats, y: Floats) -> Any:
        return (x - left) / (right - left) + 1j * (y - bottom) / (top - bottom)

    x, y, xerr, yerr = (curve[name] for name in ("x", "y", "xerr", "yerr"))
    own, reference = place(x, y), place(noiseless["x"], noiseless["y"])
    strokes = [(line[:-1], line[1:]) for line in (own, reference)] + [(reference, reference)]
    strokes += [(place(x - xerr, y), place(x + xerr, y)), (place(x, y - yerr), place(x, y + yerr))]
    ink = np.concatenate([np.linspace(start, end, 30).ravel() for start, end in strokes])
    ink = ink[np.isfinite(ink)]
    for end in sorted({0, len(own) - 1}):
        if np.isfinite(own[end]):
            around = own[end] + np.outer([0.09, 0.14], np.exp(2j * np.pi * np.arange(16) / 16)).ravel()
            to_frame = 0.5 - np.maximum(abs(around.real - 0.5), abs(around.imag - 0.5))
            room = np.minimum(abs(around[:, None] - ink).min(axis=1), to_frame)
            best = around[(np.minimum(room, 0.07) - 0.1 * abs(around - own[end]) + 0.01 * room).argmax()]
            ink = np.append(ink, best)
            axes.annotate(
                str(depths[end]),
                (x[end], y[end]),
                (best.real, best.imag),
                textcoords="axes fraction",
                ha="center",
                va="center",
                size=8,
                weight="bold",
                arrowprops={"arrowstyle": "-", "color": GREY, "lw": 0.5, "shrinkA": 0, "shrinkB": 3},
            )
