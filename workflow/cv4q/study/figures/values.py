"""One experiment's raw, uncorrected, mitigated and exact values along its curves, and their errors."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cv4q.arrays import Floats
from cv4q.study.figures.style import RAW, Look, Sheet, legends, log_scale, look, panels, x_axis
from cv4q.study.tables.headline import (
    against,
    experiment_name,
    leading,
    meaningful,
    noise_shift,
    of_checks,
    some_series,
)
from cv4q.study.tables.sweeps import is_swept
from cv4q.study.tables.tasks import by_method, label

Looks = dict[str, Look]  # by their labels in the legend

_MOST_PANELS = 6
_MOST_WITH_ERRORS = 4
_EXACT: Look = {"color": "0.72", "lw": 2.5, "marker": "_", "ms": 16, "mew": 2.5}
_RAW: Look = {"color": RAW, "lw": 1, "ls": ":", "marker": "s", "ms": 4}
_UNCORRECTED: Look = {"color": "#0072B2", "lw": 1, "ls": ":", "marker": "o", "ms": 5, "mfc": "none"}
_SHIFT: Look = {"color": "#56B4E9", "lw": 1, "ls": "-.", "marker": "^", "ms": 5}
_BOUND: Look = {"color": "#009E73", "lw": 1, "ls": "-.", "marker": "v", "ms": 5}


def values_figure(experiment: xr.Dataset) -> Sheet:
    shown, which = some_series(experiment, _MOST_PANELS)
    with_errors = len(shown) <= _MOST_WITH_ERRORS
    count, columns, size = (2 * len(shown), 2, (3.0, 2.4)) if with_errors else (len(shown), 3, (2.3, 1.9))
    heading = f"{experiment_name(experiment)}: values {against(experiment)}{which}"
    figure, grid = panels(heading, count, columns, size)
    cells, values, errors = iter(grid), Looks(), Looks()
    for name, series in shown:
        values |= _draw_values(axes := next(cells), series)
        axes.set(title=name, ylabel="value")
        if with_errors:
            errors |= _draw_errors(axes := next(cells), series)
            axes.set(title=f"errors of {name}", ylabel="size of the error")
    legends(figure, {"Values ± 1 standard error": values, "Errors": errors}, most_columns=2)
    return figure


def _draw_values(axes: Axes, series: xr.Dataset) -> Looks:
    x, methods = series.x.values, leading(series)
    x_axis(axes, series)
    # On a swept axis every place is a value, so a mark must not stray from its own.
    exact, gap = (_EXACT | {"ms": 6}, 0.008) if is_swept(series) else (_EXACT, 0.03)
    curves = {"exact": (series.exact.values, np.zeros(len(x)), exact, 0.0)}
    curves["raw, without PEC"] = series.noisy.values, series.noisy_stderr.values, _RAW, 0.0
    before, its_error = of_checks(series, "uncorrected"), of_checks(series, "uncorrected_stderr")
    curves["PEC, uncorrected"] = before.values, its_error.values, _UNCORRECTED, 0.0
    mitigated, errors = by_method(meaningful(series, "value")), by_method(series.stderr)
    for number, method in enumerate(methods):
        # Side by side, since their error bars would hide each other.
        aside = gap * np.ptp(axes.get_xlim()) * (number - (len(methods) - 1) / 2)
        style = _mitigated(method) | {"ls": "none" if np.isfinite(series.exact).all() else "-"}
        name = f"{method}, corrected" if series.checks.all() else label(series, method)
        curves[name] = mitigated[method], errors[method], style, aside
    drawn = Looks()
    for name, (values, stderr, style, aside) in curves.items():
        if np.isfinite(values).any():
            axes.plot(x + aside, values, **style)
            _bars(axes, x + aside, values, stderr, style["color"])
            drawn[name] = style
    axes.locator_params("y", nbins=5)
    return drawn


def _draw_errors(axes: Axes, series: xr.Dataset) -> Looks:
    """What no error bar covers stands beside the standard errors."""
    stderr = meaningful(series, "stderr")
    curves = {"raw − exact": (abs(series.noisy - series.exact), _RAW)}
    curves["uncorrected − exact"] = abs(of_checks(series, "uncorrected") - series.exact), _UNCORRECTED
    curves |= {
        f"± {method}": (stderr.sel({"method": method}), _mitigated(method)) for method in leading(series)
    }
    curves |= {"noise shift": (noise_shift(series), _SHIFT), "bias bound": (series.bias_bound, _BOUND)}
    # Anything smaller is rounding, which would take up most of the scale.
    sizes = {name: error.where(error > 1e-12).values for name, (error, _) in curves.items()}
    drawn = {name: style for name, (_, style) in curves.items() if np.isfinite(sizes[name]).any()}
    x_axis(axes, series)
    log_scale(axes.yaxis, np.concatenate(list(sizes.values())))
    axes.grid(axis="y", color="0.9")
    for name, style in drawn.items():
        axes.plot(series.x.values, sizes[name], **style)
    return drawn


def _mitigated(method: str) -> Look:
    """A method's own colour may be the raw values' or the exact ones'."""
    return look("lightcone" if method == "lightcone" else "surrogate") | {"lw": 1}


def _bars(axes: Axes, x: np.ndarray, y: Floats, error: Floats, colour: str) -> None:
    """As one broken line, which takes a fraction of `errorbar`'s time."""
    if (error > 0).any():
        ends = np.stack([y - error, y + error, np.full(len(y), np.nan)], axis=1)
        axes.plot(np.repeat(x, 3), ends.ravel(), color=colour, lw=1, marker="_", ms=4)
