"""Figures from the replicates. Where the whole γ is too large for a DAF, they show errors instead."""

import numpy as np
import xarray as xr

from cv4q.statistics.sample_diagnostics import CONE_METHODS
from cv4q.study.figures.style import GREY, Look, Sheet, log_scale, look, method_legend, notice, panels
from cv4q.study.methods import CEILING, OUR_METHODS
from cv4q.study.tables.summary import NO_DAF, has_daf, median, percentiles
from cv4q.study.tables.tasks import by_experiment, by_method, label, methods_of, without_empty_methods

_MOST_EXPERIMENTS = 8
_DOTS: Look = {"ls": "none", "ms": 3, "mew": 0.5}


def calibration_figure(calibration: xr.Dataset) -> Sheet:
    """A point per task. Above the diagonal, the error bar is too small."""
    if has_daf(calibration).all():
        kind, xlabel, ylabel = "gain", "true DAF", "claimed DAF"
        across, up = calibration.true_daf, calibration.claimed_daf
    else:
        kind, xlabel, ylabel = "error", "claimed error", "true error"
        shown = has_daf(calibration) | calibration.method.isin(CONE_METHODS)
        errors = calibration.claimed_stderr, calibration.true_stderr
        across, up = (stderr.where(shown & (stderr > 1e-12)) for stderr in errors)
    known = methods_of(without_empty_methods(across))
    if not (methods := [method for method in known if method != "basic"] or known):
        return notice(NO_DAF)
    heading = f"Claimed against true {kind}, over {calibration.replicates[0].item()} replicates"
    figure, grid = panels(heading, len(methods), 4, (2.0, 2.0), legend=False)
    coverages = by_method(calibration.coverage.where(across.notnull()).mean("task"))
    for axes, method in zip(grid, methods, strict=True):
        x, y = by_method(across)[method], by_method(up)[method]
        for axis in (axes.xaxis, axes.yaxis):
            limits = log_scale(axis, np.r_[x, y], *(1, 2) * (kind == "gain"))
        axes.plot(limits, limits, color=GREY, lw=0.8)
        axes.plot(np.clip(x, *limits), np.clip(y, *limits), **look(method) | _DOTS)
        note = "cv4q" if method in OUR_METHODS else "paper"
        if not np.isnan(coverages[method]):
            note += f"\ncoverage {coverages[method]:.3f}"
        axes.text(0.04, 0.96, note, transform=axes.transAxes, va="top", size=8)
        axes.set(title=label(calibration, method), xlabel=xlabel, ylabel=ylabel)
    return figure


def budget_figure(calibration: xr.Dataset) -> Sheet:
    """The surrogate's true DAF against its budget and against its classical cost, a row per experiment."""
    if "budget" not in calibration.dims:
        return notice("The surrogate is not among this study's methods.")
    experiments = by_experiment(calibration)
    which = " (first experiments)" * (len(experiments) > _MOST_EXPERIMENTS)
    heading = f"The surrogate against its budget: median and quartiles over the tasks{which}"
    figure, grid = panels(heading, 2 * min(len(experiments), _MOST_EXPERIMENTS), 2, (3.0, 2.2))
    legend = {"surrogate": "surrogate, at each budget"}
    for (name, tasks), *pair in zip(experiments.items(), grid[::2], grid[1::2], strict=False):
        shows_daf = bool(has_daf(tasks).all())
        measure, rival = ("true_daf", "cv2") if shows_daf else ("true_stderr", "lightcone")
        medians = {
            method: value for method, value in by_method(median(tasks[measure])).items() if method == rival
        }
        if shows_daf and tasks.ceiling_daf.notnull().all():
            medians[CEILING] = median(tasks.ceiling_daf).values
        legend |= {method: method for method in medians}
        quartiles = percentiles(tasks[f"budget_{measure}"]).sel(quantile=[0.25, 0.5, 0.75]).values
        amounts = {
            "terms kept": tasks.budget_terms.isel(task=0).values,
            "multiply-adds per instance (median)": tasks.budget_cost.median("task").clip(min=1).values,
        }
        for axes, (xlabel, amount) in zip(pair, amounts.items(), strict=True):
            log_scale(axes.xaxis, amount.astype(float), 2 * amount.min())
            limits = log_scale(
                axes.yaxis, np.r_[quartiles.ravel(), list(medians.values())], *(1, 2) * shows_daf
            )
            low, middle, high = np.clip(quartiles, *limits)
            axes.fill_between(amount, low, high, color="0.9", lw=0)
            axes.plot(amount, middle, **look("surrogate"))
            for method, value in medians.items():
                axes.axhline(np.clip(value, *limits).item(), **look(method))
            axes.set(title=name, xlabel=xlabel, ylabel="true DAF" if shows_daf else "true error")
        pair[0].set_xticks(amounts["terms kept"], labels=[f"{number:,}" for number in amounts["terms kept"]])
    method_legend(figure, legend)
    return figure
