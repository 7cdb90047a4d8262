"""The paper's three spirals: two observables against each other, without PEC, with it, and with controls."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cv4q.arrays import Floats
from cv4q.study.figures.style import GREY, RAW, Sheet, look, notice, panels, x_axis
from cv4q.study.points import value_texts
from cv4q.study.tables.headline import experiment_name, leading, meaningful, series_title, short
from cv4q.study.tables.sweeps import x_name
from cv4q.study.tables.tasks import label, methods_of, series_tasks

_SIDE = 2.6  # inches


class _Run(NamedTuple):
    """One way to get a series' values."""

    value: Floats
    stderr: Floats
    colour: str


class _Curve(NamedTuple):
    x: Floats
    y: Floats
    xerr: Floats
    yerr: Floats


def spirals_figure(experiment: xr.Dataset) -> Sheet:
    """Without a second observable at the same places, the horizontal axis is the depth or the sweep.

    Of a sweep's curves it shows those that hold the most steps and the largest other values fixed.
    """
    experiment = experiment.isel(task=experiment.held == experiment.held[-1].item())
    series = series_tasks(experiment)
    first, *rest = series
    places = experiment.x.values[series[first]]
    others = [key for key in rest if np.array_equal(experiment.x.values[series[key]], places)]
    # The paper's pair is one observable in two bases.
    second = min(others, key=lambda key: key[1] != first[1], default=first)
    is_as_published = "cv1" in methods_of(experiment) and np.isfinite(experiment.basic_value).all()
    methods = ["cv1"] if is_as_published else leading(experiment)[::-1]
    across, up = (_runs(experiment.isel(task=series[key]), methods) for key in (first, second))

    def curve_of(name: str) -> _Curve:
        x, xerr = (across[name].value, across[name].stderr) if others else (places, np.zeros(len(places)))
        return _Curve(x, up[name].value, np.nan_to_num(xerr), np.nan_to_num(up[name].stderr))

    noiseless = curve_of("noiseless")
    has_noiseless = np.isfinite(noiseless.y).any()
    curves = {
        name: curve_of(name) for name in up if name != "noiseless" and np.isfinite(up[name].value).any()
    }
    if not curves:
        return notice("There are no values: the whole circuit's γ is too large for this study's methods.")

    heading = f"{experiment_name(experiment)}: estimates ± 1 standard error"
    if others:
        heading += ", ".join(["", f"numbered by {short(x_name(experiment), 20)}", *first[2:]])[:70]
    figure, grid = panels(heading, len(curves), 3, (_SIDE, _SIDE), legend=False)
    for axes, (name, curve) in zip(grid, curves.items(), strict=True):
        axes.sharex(grid[0])
        axes.sharey(grid[0])
        if has_noiseless:
            axes.plot(noiseless.x, noiseless.y, "o:", color=GREY, ms=3.5, mfc="w", lw=1, label="noiseless")
        axes.errorbar(
            **curve._asdict(), fmt="s-", color=up[name].colour, ms=2.5, lw=1, capsize=1.5, label="estimate"
        )
        axes.set(title=name, xlabel=series_title(*first[:2]), ylabel=series_title(*second[:2]))
        axes.margins(0.14)
        axes.locator_params(nbins=5)
    for axes, curve in zip(grid, curves.values(), strict=True):
        if others:
            _number_ends(axes, curve, noiseless, value_texts(places))
        else:
            x_axis(axes, experiment)
    if has_noiseless:
        grid[0].legend(fontsize=8, borderaxespad=0.2, labelspacing=0.2)
    return figure


def _runs(series: xr.Dataset, methods: list[str]) -> dict[str, _Run]:
    runs = {
        "noiseless": _Run(series.noiseless.values, series.noiseless_stderr.values, GREY),
        "noisy, no PEC": _Run(series.noisy.values, series.noisy_stderr.values, RAW),
        "PEC, basic": _Run(series.basic_value.values, series.basic_stderr.values, "#009E73"),
    }
    for method in methods:
        estimates = series.sel({"method": method})
        run = _Run(meaningful(estimates, "value").values, estimates.stderr.values, look("cv2")["color"])
        runs.setdefault(f"PEC, {label(series, method)}", run)
    return runs


def _number_ends(axes: Axes, curve: _Curve, noiseless: _Curve, numbers: list[str]) -> None:
    """Each number goes to the clearest place around its point, at the end of a thin line."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()

    def place(x: Floats, y: Floats) -> np.ndarray:
        """As complex numbers, in fractions of the axes."""
        return (x - left) / (right - left) + 1j * (y - bottom) / (top - bottom)

    x, y, xerr, yerr = curve
    points, reference = place(x, y), place(noiseless.x, noiseless.y)
    strokes = [(line[:-1], line[1:]) for line in (points, reference)] + [(reference, reference)]
    strokes += [(place(x - xerr, y), place(x + xerr, y)), (place(x, y - yerr), place(x, y + yerr))]
    ink = np.concatenate([np.linspace(start, end, 30).ravel() for start, end in strokes])
    ink = ink[np.isfinite(ink)]
    for end in sorted({0, len(points) - 1}):
        if np.isfinite(points[end]):
            around = points[end] + np.outer([0.09, 0.14], np.exp(2j * np.pi * np.arange(16) / 16)).ravel()
            to_frame = 0.5 - np.maximum(abs(around.real - 0.5), abs(around.imag - 0.5))
            room = np.minimum(abs(around[:, None] - ink).min(axis=1), to_frame)
            best = around[(np.minimum(room, 0.07) - 0.1 * abs(around - points[end]) + 0.01 * room).argmax()]
            ink = np.append(ink, best)
            axes.annotate(
                numbers[end],
                (x[end], y[end]),
                (best.real, best.imag),
                textcoords="axes fraction",
                ha="center",
                va="center",
                size=8,
                weight="bold",
                arrowprops={"arrowstyle": "-", "color": GREY, "lw": 0.5, "shrinkA": 0, "shrinkB": 3},
            )
