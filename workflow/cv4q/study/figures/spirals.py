"""The paper's three spirals: two observables against each other, without PEC, with it, and with controls."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cv4q.arrays import Floats
from cv4q.statistics.methods import CV1, CV2, EXTRAPOLATE
from cv4q.study.figures.style import GREY, RAW_COLOUR, Sheet, look, panel_grid, placeholder, set_x_axis
from cv4q.study.points import value_texts
from cv4q.study.tables.headline import experiment_name, leading_methods, series_title, where_meaningful
from cv4q.study.tables.sweeps import x_name
from cv4q.study.tables.tasks import is_extrapolated, method_label, methods_of, series_tasks
from cv4q.study.tables.text import short

_SIDE = 2.6  # inches


class _Run(NamedTuple):
    """One observable's values [task] from one kind of run, such as the noisy circuit or PEC with a method."""

    value: Floats
    stderr: Floats
    colour: str


class _Curve(NamedTuple):
    x: Floats
    y: Floats
    xerr: Floats
    yerr: Floats


def spirals_figure(experiment: xr.Dataset) -> Sheet:
    """Draw one observable against a second that was run at the same places, with a panel for each run.

    Without a second observable, the horizontal axis is the depth or the sweep. Among a sweep's curves, those
    are shown that hold the most steps and the largest other values fixed.
    """
    experiment = experiment.isel(task=experiment.held == experiment.held[-1].item())
    series = series_tasks(experiment)
    first, *rest = series
    places = experiment.x.values[series[first]]
    partners = [key for key in rest if np.array_equal(experiment.x.values[series[key]], places)]
    # The paper's pair is one observable in two bases, so such a partner is preferred.
    second = min(partners, key=lambda key: key[1] != first[1], default=first)
    is_as_published = CV1.name in methods_of(experiment) and np.isfinite(experiment.basic_value).all()
    first_tasks = experiment.isel(task=series[first])
    methods = [CV1.name] if is_as_published else leading_methods(first_tasks)[::-1]
    across = _runs(first_tasks, methods)
    up = _runs(experiment.isel(task=series[second]), methods)

    def curve_of(name: str) -> _Curve:
        x, xerr = (across[name].value, across[name].stderr) if partners else (places, np.zeros(len(places)))
        return _Curve(x, up[name].value, np.nan_to_num(xerr), np.nan_to_num(up[name].stderr))

    noiseless = curve_of("noiseless")
    has_noiseless = np.isfinite(noiseless.y).any()
    curves = {
        name: curve_of(name) for name in up if name != "noiseless" and np.isfinite(up[name].value).any()
    }
    if not curves:
        return placeholder(
            "There are no values: the whole circuit's γ is too large for this study's methods."
        )

    heading = f"{experiment_name(experiment)}: estimates ± 1 standard error"
    if partners:
        held = first[2:]
        remark = ", ".join([f"numbered by {short(x_name(experiment), 20)}", *held])
        heading += f", {remark[:68]}"
    figure, grid = panel_grid(heading, len(curves), 3, (_SIDE, _SIDE), legend=False)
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
        if partners:
            _number_ends(axes, curve, noiseless, value_texts(places))
        else:
            set_x_axis(axes, experiment)
    if has_noiseless:
        grid[0].legend(fontsize=8, borderaxespad=0.2, labelspacing=0.2)
    return figure


def _runs(series: xr.Dataset, methods: list[str]) -> dict[str, _Run]:
    """Return the runs by the titles of their panels."""
    runs = {
        "noiseless": _Run(series.noiseless.values, series.noiseless_stderr.values, GREY),
        "noisy" if is_extrapolated(series).any() else "noisy, no PEC": _Run(
            series.noisy.values, series.noisy_stderr.values, RAW_COLOUR
        ),
        "PEC, basic": _Run(series.basic_value.values, series.basic_stderr.values, "#009E73"),
    }
    for method in methods:
        estimates = series.sel({"method": method})
        run = _Run(
            where_meaningful(estimates, "value").values, estimates.stderr.values, look(CV2.name)["color"]
        )
        label = method_label(series, method)
        runs.setdefault(label if method == EXTRAPOLATE.name else f"PEC, {label}", run)
    return runs


def _number_ends(axes: Axes, curve: _Curve, noiseless: _Curve, numbers: list[str]) -> None:
    """Write the depth or swept value of a curve's two ends, each in the clearest place near its point."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()

    def in_axes(x: Floats, y: Floats) -> np.ndarray:
        """Return points as complex numbers, in fractions of the axes."""
        return (x - left) / (right - left) + 1j * (y - bottom) / (top - bottom)

    x, y, xerr, yerr = curve
    points, reference = in_axes(x, y), in_axes(noiseless.x, noiseless.y)
    strokes = [  # the starts and the ends of all that is drawn
        (points[:-1], points[1:]),
        (reference[:-1], reference[1:]),
        (reference, reference),
        (in_axes(x - xerr, y), in_axes(x + xerr, y)),
        (in_axes(x, y - yerr), in_axes(x, y + yerr)),
    ]
    ink = np.concatenate([np.linspace(starts, ends, 30).ravel() for starts, ends in strokes])
    ink = ink[np.isfinite(ink)]
    for end in sorted({0, len(points) - 1}):
        if np.isfinite(points[end]):
            best = _clearest_place(points[end], ink)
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


def _clearest_place(point: complex, ink: np.ndarray) -> complex:
    """Return a place on one of two rings around a point that keeps clear of the ink and of the frame."""
    candidates = point + np.outer([0.09, 0.14], np.exp(2j * np.pi * np.arange(16) / 16)).ravel()
    to_frame = 0.5 - np.maximum(abs(candidates.real - 0.5), abs(candidates.imag - 0.5))
    room = np.minimum(abs(candidates[:, None] - ink).min(axis=1), to_frame)
    # Once a number has the room that it needs, nearness counts for more than further room.
    scores = np.minimum(room, 0.07) - 0.1 * abs(candidates - point) + 0.01 * room
    return candidates[scores.argmax()]
