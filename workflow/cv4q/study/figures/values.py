"""The figure of one experiment's values along its curves, and of their errors.

A raw value has no PEC. An uncorrected one has PEC, but not the correction for what the checks found.
With noise gains, extrapolation takes the place of PEC, and the classical value is the surrogate's alone.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cv4q.arrays import Floats
from cv4q.statistics.methods import EXTRAPOLATE, LIGHTCONE, SURROGATE
from cv4q.study.figures.style import (
    CLASSICAL_LOOK,
    EXACT_LOOK,
    RAW_COLOUR,
    Look,
    Sheet,
    add_legends,
    look,
    panel_grid,
    set_log_scale,
    set_x_axis,
)
from cv4q.study.tables.headline import (
    experiment_name,
    leading_methods,
    noise_shift,
    some_series,
    where_checked,
    where_extrapolated,
    where_meaningful,
    x_quantity,
)
from cv4q.study.tables.sweeps import is_swept
from cv4q.study.tables.tasks import by_method, is_extrapolated, method_label

_Legend = dict[str, Look]  # by label

_MOST_SERIES = 6
_MOST_WITH_ERRORS = 4  # series that get a second panel, for their errors
_RAW: Look = {"color": RAW_COLOUR, "lw": 1, "ls": ":", "marker": "s", "ms": 4}
_UNCORRECTED: Look = {"color": "#0072B2", "lw": 1, "ls": ":", "marker": "o", "ms": 5, "mfc": "none"}
_SHIFT: Look = {"color": "#56B4E9", "lw": 1, "ls": "-.", "marker": "^", "ms": 5}
_BOUND: Look = {"color": "#009E73", "lw": 1, "ls": "-.", "marker": "v", "ms": 5}


class _Curve(NamedTuple):
    values: Floats
    stderr: Floats
    style: Look
    x_offset: float = 0.0


def values_figure(experiment: xr.Dataset) -> Sheet:
    shown, remark = some_series(experiment, _MOST_SERIES)
    heading = f"{experiment_name(experiment)}: values against {x_quantity(experiment)}{remark}"
    shows_errors = len(shown) <= _MOST_WITH_ERRORS
    if shows_errors:
        figure, grid = panel_grid(heading, 2 * len(shown), 2, (3.0, 2.4))
    else:
        figure, grid = panel_grid(heading, len(shown), 3, (2.3, 1.9))
    free_axes = iter(grid)
    value_legend: _Legend = {}
    error_legend: _Legend = {}
    for title, series in shown:
        value_legend |= _draw_values(next(free_axes), title, series)
        if shows_errors:
            error_legend |= _draw_errors(next(free_axes), title, series)
    add_legends(figure, {"Values ± 1 standard error": value_legend, "Errors": error_legend}, most_columns=2)
    return figure


def _draw_values(axes: Axes, title: str, series: xr.Dataset) -> _Legend:
    """Draw one series' exact, raw, uncorrected and mitigated values, and return the legend for them."""
    x = series.x.values
    set_x_axis(axes, series)
    exact_style, spacing = EXACT_LOOK, 0.03
    if is_swept(series):  # every place on the axis is then a value, so a mark must not stray from its own
        exact_style, spacing = EXACT_LOOK | {"ms": 6}, 0.008
    has_gains = is_extrapolated(series).any()
    curves = {
        "exact": _Curve(series.exact.values, np.zeros(len(x)), exact_style),
        "classical": _Curve(where_extrapolated(series, "classical").values, np.zeros(len(x)), CLASSICAL_LOOK),
        "raw" if has_gains else "raw, without PEC": _Curve(
            series.noisy.values, series.noisy_stderr.values, _RAW
        ),
        "uncorrected" if has_gains else "PEC, uncorrected": _Curve(
            where_checked(series, "uncorrected").values,
            where_checked(series, "uncorrected_stderr").values,
            _UNCORRECTED,
        ),
    }
    methods = leading_methods(series)
    values, errors = by_method(where_meaningful(series, "value")), by_method(series.stderr)
    for number, method in enumerate(methods):
        # The methods stand side by side, since their error bars would hide each other.
        offset = spacing * np.ptp(axes.get_xlim()) * (number - (len(methods) - 1) / 2)
        style = _mitigated_look(method) | {"ls": "none" if np.isfinite(series.exact).all() else "-"}
        label = f"{method}, corrected" if series.checks.all() else method_label(series, method)
        curves[label] = _Curve(values[method], errors[method], style, offset)

    legend = {}
    for label, curve in curves.items():
        if np.isfinite(curve.values).any():
            axes.plot(x + curve.x_offset, curve.values, **curve.style)
            _draw_error_bars(axes, x + curve.x_offset, curve)
            legend[label] = curve.style
    axes.locator_params("y", nbins=5)
    axes.set(title=title, ylabel="value")
    return legend


def _draw_errors(axes: Axes, title: str, series: xr.Dataset) -> _Legend:
    """Draw the standard errors beside the errors that no error bar covers, and return the legend for them."""
    curves = {
        "raw − exact": (abs(series.noisy - series.exact), _RAW),
        "classical − exact": (abs(where_extrapolated(series, "classical") - series.exact), CLASSICAL_LOOK),
        "uncorrected − exact": (abs(where_checked(series, "uncorrected") - series.exact), _UNCORRECTED),
    }
    stderr = where_meaningful(series, "stderr")
    for method in leading_methods(series):
        curves[f"± {method}"] = stderr.sel({"method": method}), _mitigated_look(method)
    curves["noise shift"] = noise_shift(series), _SHIFT
    curves["bias bound"] = series.bias_bound, _BOUND
    # An error below 1e-12 is rounding, which would take up most of the scale.
    sizes = {label: errors.where(errors > 1e-12).values for label, (errors, _) in curves.items()}
    legend = {label: style for label, (_, style) in curves.items() if np.isfinite(sizes[label]).any()}
    set_x_axis(axes, series)
    set_log_scale(axes.yaxis, np.concatenate(list(sizes.values())))
    axes.grid(axis="y", color="0.9")
    for label, style in legend.items():
        axes.plot(series.x.values, sizes[label], **style)
    axes.set(title=f"errors of {title}", ylabel="size of the error")
    return legend


def _mitigated_look(method: str) -> Look:
    """Give most methods the surrogate's look, since their own colours may be other curves' here."""
    return look(method if method in (LIGHTCONE.name, EXTRAPOLATE.name) else SURROGATE.name) | {"lw": 1}


def _draw_error_bars(axes: Axes, x: np.ndarray, curve: _Curve) -> None:
    """Draw the bars as one broken line, which takes a fraction of `errorbar`'s time."""
    if (curve.stderr > 0).any():
        gaps = np.full(len(x), np.nan)
        ends = np.stack([curve.values - curve.stderr, curve.values + curve.stderr, gaps], axis=1)
        axes.plot(np.repeat(x, 3), ends.ravel(), color=curve.style["color"], lw=1, marker="_", ms=4)
