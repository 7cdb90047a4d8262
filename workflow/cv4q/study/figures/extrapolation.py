"""The figure of an experiment's values against the noise gain, and of their extrapolation to zero noise.

The gain is the noise that the circuit met, in units of its model's. The surrogate is a truncated classical
simulation, and its value at the gain 0 is the classical value.
"""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cv4q.arrays import Floats
from cv4q.statistics.methods import EXTRAPOLATE
from cv4q.study.figures.style import (
    CLASSICAL_LOOK,
    EXACT_LOOK,
    RAW_COLOUR,
    Look,
    Sheet,
    add_legends,
    look,
    panel_grid,
    placeholder,
)
from cv4q.study.tables.headline import even_choice, experiment_name, rows_of_task, series_title
from cv4q.study.tables.sweeps import steps_text, values_in_words, varied_columns
from cv4q.study.tables.tasks import is_extrapolated, method_label, series_tasks
from cv4q.study.tables.text import short

_MOST_SERIES, _MOST_PANELS = 4, 12
_MOST_COLUMNS = 3
_MEASURED: Look = {"color": RAW_COLOUR, "ls": "none", "marker": "s", "ms": 4}
_EXPONENTIAL: Look = {"color": RAW_COLOUR, "lw": 1, "ls": ":", "marker": "o", "ms": 5, "mfc": "none"}
_EXTRAPOLATED: Look = look(EXTRAPOLATE.name) | {"ls": "none", "ms": 5}
_EXACT: Look = EXACT_LOOK | {"ls": "none", "ms": 26}


def extrapolation_figure(experiment: xr.Dataset, amplified: xr.Dataset, curves: xr.Dataset) -> Sheet:
    """Draw a panel for each task with gains, or for an even choice of many.

    `amplified` has the measured values against the gain, and `curves` the surrogate's.
    """
    if not is_extrapolated(experiment).any():
        return placeholder("There is no extrapolation: the experiment has no gains.")
    experiment = experiment.isel(task=is_extrapolated(experiment))
    positions = _chosen_tasks(experiment)
    heading = f"{experiment_name(experiment)}: values against the noise gain"
    if len(positions) < experiment.sizes["task"]:
        heading += f" ({len(positions)} of {experiment.sizes['task']:,} tasks)"
    columns = 2 if len(positions) in (2, 4) else _MOST_COLUMNS
    figure, grid = panel_grid(heading, len(positions), columns, (2.3, 2.1))

    points = values_in_words(experiment, varied_columns(experiment))
    for axes, position in zip(grid, positions, strict=True):
        task = experiment.isel(task=position).sel({"method": EXTRAPOLATE.name})
        _draw_task(axes, task, rows_of_task(amplified, task), rows_of_task(curves, task))
        title = f"{series_title(task.basis.item(), task.observable.item())}, {steps_text(task.n_trot.item())}"
        xlabel = "true gain" if task.checks else "gain"
        if points[position]:
            xlabel += f", at {points[position]}"
        axes.set(title=short(title, 40), xlabel=short(xlabel, 40), ylabel="value")

    at_zero = {method_label(experiment, EXTRAPOLATE.name): _EXTRAPOLATED}
    if experiment.exact.notnull().any():
        at_zero["exact"] = _EXACT | {"ms": 14}
    along = {"measured": _MEASURED, "exponential fit": _EXPONENTIAL, "surrogate alone": CLASSICAL_LOOK}
    add_legends(figure, {"Without noise, ± 1 standard error": at_zero, "Against the gain": along})
    return figure


def _chosen_tasks(experiment: xr.Dataset) -> list[int]:
    """Return the positions of the tasks to draw, curve by curve. The last task of a curve is always shown."""
    series = even_choice(list(series_tasks(experiment).values()), _MOST_SERIES)
    per_series = _MOST_PANELS // len(series) // _MOST_COLUMNS * _MOST_COLUMNS
    return [position for positions in series for position in even_choice(positions, per_series)]


def _draw_task(axes: Axes, task: xr.Dataset, measured: xr.Dataset, surrogate: xr.Dataset) -> None:
    gains, values, errors = measured.true_gain.values, measured.value.values, measured.stderr.values
    axes.axvline(0, color="0.9", lw=0.8, zorder=0)
    axes.plot(0, task.exact.item(), **_EXACT)
    axes.plot(surrogate.true_gain.values, surrogate.value.values, markevery=[0], **CLASSICAL_LOOK)
    axes.errorbar(gains, values, errors, capsize=2, elinewidth=1, zorder=3, **_MEASURED)
    axes.errorbar(
        0, task.value.item(), task.stderr.item(), capsize=3, elinewidth=1.5, zorder=4, **_EXTRAPOLATED
    )

    # A fit through values near 0 may run away, and then must not take up the whole scale.
    low, high = axes.get_ylim()
    grid, constant = np.linspace(0, surrogate.true_gain.max().item(), 40), task.constant.item()
    fit = constant + exponential_fit(gains, values - constant, errors, grid)
    axes.plot(grid, fit, markevery=[0], **_EXPONENTIAL)
    axes.set_ylim(*np.clip(axes.get_ylim(), 2 * low - high, 2 * high - low))
    axes.set_xlim(-0.1 * grid[-1], None)
    axes.locator_params(nbins=5)


def exponential_fit(gains: Floats, values: Floats, errors: Floats, grid: Floats) -> Floats:
    """Fit a·exp(−b·gain) to the values' logarithms, and return it on the grid. Mixed signs give NaN.

    >>> exponential_fit(np.array([1, 2]), np.array([-0.4, -0.2]), np.array([0.01, 0.01]), np.zeros(1))
    array([-0.8])
    """
    if not (np.all(values > 0) or np.all(values < 0)):
        return np.full(len(grid), np.nan)
    weights = np.abs(values) / np.maximum(errors, 1e-12)
    design = weights[:, None] * np.c_[np.ones(len(gains)), gains]
    (intercept, slope), *_ = np.linalg.lstsq(design, weights * np.log(np.abs(values)))
    return np.sign(values[0]) * np.exp(np.minimum(intercept + slope * grid, 100))
