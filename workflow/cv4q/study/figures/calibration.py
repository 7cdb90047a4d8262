"""Figures that test the error bars: against the exact values in one run, and over many replicates of it.

`calibration` is the table that compares each method's claims with its scatter over the replicates. A
method's DAF is the basic estimator's variance over its own. Where the whole circuit's γ is too large for a
DAF, the figures show errors instead.
"""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cv4q.statistics.methods import BASIC, CV2, LIGHTCONE, SURROGATE
from cv4q.study.figures.style import (
    GREY,
    Look,
    Sheet,
    add_method_legends,
    look,
    panel_grid,
    placeholder,
    set_log_scale,
)
from cv4q.study.tables.headline import where_meaningful
from cv4q.study.tables.summary import CEILING, NO_DAF, has_daf, median, percentiles
from cv4q.study.tables.tasks import (
    by_experiment,
    by_method,
    is_extrapolated,
    method_label,
    methods_of,
    uses_cones,
    without_empty_methods,
)
from cv4q.study.tasks import STUDY_METHODS

_MOST_EXPERIMENTS = 8
_LARGEST_RESIDUAL = 20
_DOTS: Look = {"ls": "none", "ms": 3, "mew": 0.5}
_ON_EVERY_DAF_AXIS = (1, 2)


def residuals_figure(estimates: xr.Dataset) -> Sheet:
    """Draw each method's cumulative distribution of Studentized residuals, beside the normal one."""
    residuals = by_method(without_empty_methods(abs(where_meaningful(estimates, "residual"))))
    sorted_sizes = {method: np.sort(sizes[~np.isnan(sizes)]) for method, sizes in residuals.items()}
    if not sorted_sizes:
        return placeholder("There are no residuals: no task has a noiseless run to compare with.")
    figure, (axes,) = panel_grid("Do the error bars fit the errors?", 1, 1, (3.6, 2.8))
    largest = max(sizes[-1] for sizes in sorted_sizes.values())
    right = float(np.clip(1.05 * largest, 3.5, _LARGEST_RESIDUAL))
    grid = np.linspace(0, right, 200)
    axes.plot(grid, [math.erf(z / math.sqrt(2)) for z in grid], color="0.8", lw=5, label="standard normal")
    for number, (method, sizes) in enumerate(sorted_sizes.items()):
        x = np.r_[0, np.minimum(sizes, 2 * right), 2 * right]
        shares = np.r_[np.arange(len(sizes) + 1) / len(sizes), 1]
        # Each method has about six markers, staggered so that they do not hide the others'.
        spacing = 1 + len(sizes) // 6
        first_marker = number * spacing // len(sorted_sizes)
        axes.step(x, shares, where="post", markevery=(first_marker, spacing), **look(method))
    axes.set(xlim=(0, right), xlabel="|Studentized residual|")
    has_both_kinds = len(np.unique(is_extrapolated(estimates))) > 1
    whole = "each method's" if has_both_kinds else f"the {max(map(len, sorted_sizes.values()))}"
    axes.set(ylim=(0, 1.02), ylabel=f"share of {whole} tasks")
    axes.legend(loc="lower right")
    add_method_legends(figure, {method: method_label(estimates, method) for method in sorted_sizes})
    return figure


def calibration_figure(calibration: xr.Dataset) -> Sheet:
    """Draw claim against truth, with a point per task. Above the diagonal, the error bar is too small."""
    shows_daf = bool(has_daf(calibration).all())
    if shows_daf:
        quantity, xlabel, ylabel = "gain", "true DAF", "claimed DAF"
        across, up = calibration.true_daf, calibration.claimed_daf
    else:
        quantity, xlabel, ylabel = "error", "claimed error", "true error"
        is_meaningful = has_daf(calibration) | uses_cones(calibration)
        across = calibration.claimed_stderr.where(is_meaningful & (calibration.claimed_stderr > 1e-12))
        up = calibration.true_stderr.where(is_meaningful & (calibration.true_stderr > 1e-12))
    methods = methods_of(without_empty_methods(across))
    if not methods:
        return placeholder(NO_DAF)
    if len(methods) > 1:
        methods = [method for method in methods if method != BASIC.name]
    heading = f"Claimed against true {quantity}, over {calibration.replicates[0].item()} replicates"
    figure, grid = panel_grid(heading, len(methods), 4, (2.0, 2.0), legend=False)
    coverages = by_method(calibration.coverage.where(across.notnull()).mean("task"))
    for axes, method in zip(grid, methods, strict=True):
        x, y = by_method(across)[method], by_method(up)[method]
        for axis in (axes.xaxis, axes.yaxis):
            limits = set_log_scale(axis, np.r_[x, y], _ON_EVERY_DAF_AXIS if shows_daf else ())
        axes.plot(limits, limits, color=GREY, lw=0.8)
        axes.plot(np.clip(x, *limits), np.clip(y, *limits), **look(method) | _DOTS)
        note = "paper" if STUDY_METHODS[method].is_from_paper else "cv4q"
        if not np.isnan(coverages[method]):
            note += f"\ncoverage {coverages[method]:.3f}"
        axes.text(0.04, 0.96, note, transform=axes.transAxes, va="top", size=8)
        axes.set(title=method_label(calibration, method), xlabel=xlabel, ylabel=ylabel)
    return figure


def budget_figure(calibration: xr.Dataset) -> Sheet:
    """Draw the surrogate's true DAF against its budget and its classical cost, with a row per experiment."""
    if "budget" not in calibration.dims:
        return placeholder("The surrogate is not among this study's methods.")
    experiments = list(by_experiment(calibration.isel(task=~is_extrapolated(calibration))).items())
    heading = "The surrogate against its budget: median and quartiles over the tasks"
    if len(experiments) > _MOST_EXPERIMENTS:
        experiments = experiments[:_MOST_EXPERIMENTS]
        heading += " (first experiments)"
    figure, grid = panel_grid(heading, 2 * len(experiments), 2, (3.0, 2.2))
    labels = {SURROGATE.name: "surrogate, at each budget"}
    for row, (name, tasks) in enumerate(experiments):
        rivals = _draw_budgets(grid[2 * row], grid[2 * row + 1], name, tasks)
        labels |= {method: method for method in rivals}
    add_method_legends(figure, labels)
    return figure


def _draw_budgets(terms_axes: Axes, cost_axes: Axes, name: str, tasks: xr.Dataset) -> list[str]:
    """Draw one experiment's two panels, and return the methods whose medians are shown for comparison."""
    shows_daf = bool(has_daf(tasks).all())
    measure, rival = ("true_daf", CV2) if shows_daf else ("true_stderr", LIGHTCONE)
    medians = {m: value for m, value in by_method(median(tasks[measure])).items() if m == rival.name}
    if shows_daf and tasks.ceiling_daf.notnull().all():
        medians[CEILING] = median(tasks.ceiling_daf).values
    quartiles = percentiles(tasks[f"budget_{measure}"]).sel(quantile=[0.25, 0.5, 0.75]).values
    heights = np.r_[quartiles.ravel(), list(medians.values())]
    terms = tasks.budget_terms.isel(task=0).values.astype(int)
    costs = tasks.budget_cost.median("task").clip(min=1).values
    for axes, xlabel, x in (
        (terms_axes, "terms kept", terms),
        (cost_axes, "multiply-adds per instance (median)", costs),
    ):
        set_log_scale(axes.xaxis, x.astype(float), include=[2 * x.min()])
        limits = set_log_scale(axes.yaxis, heights, _ON_EVERY_DAF_AXIS if shows_daf else ())
        low, middle, high = np.clip(quartiles, *limits)
        axes.fill_between(x, low, high, color="0.9", lw=0)
        axes.plot(x, middle, **look(SURROGATE.name))
        for method, value in medians.items():
            axes.axhline(np.clip(value, *limits).item(), **look(method))
        axes.set(title=name, xlabel=xlabel, ylabel="true DAF" if shows_daf else "true error")
    terms_axes.set_xticks(terms, labels=[f"{number:,}" for number in terms])
    return list(medians)
