"""Figures from the replicates."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cv4q.study.figures.style import GREY, log_scale, look, method_legend, panels, title
from cv4q.study.methods import OWN_METHODS
from cv4q.study.percentiles import percentiles
from cv4q.study.tasks import Calibration

_MOST_EXPERIMENTS = 8


def calibration_figure(table: Calibration) -> Figure:
    """Claimed against true DAF, a point per task."""
    columns = [i for i, name in enumerate(table.method) if name != "basic"] or [0]
    figure, grid = panels(len(columns), 4, (2.1, 2.1), legend=False, gap=0.6)
    for index, (axes, column) in enumerate(zip(grid, columns, strict=True)):
        method, true, claimed = table.method[column], table.true_daf[:, column], table.claimed_daf[:, column]
        for axis in (axes.xaxis, axes.yaxis):
            limits = log_scale(axis, np.r_[true, claimed], 1, 2)
        axes.plot(limits, limits, color=GREY, lw=0.8)
        dots: dict[str, Any] = {**look(method), "ls": "none", "ms": 3, "mew": 0.5}
        axes.plot(np.clip(true, *limits), np.clip(claimed, *limits), **dots)
        axes.set_title(table.label(method))
        owner = "cv4q" if method in OWN_METHODS else "paper"
        note = f"{owner}\ncoverage {table.coverage[:, column].mean():.3f}"
        axes.text(0.04, 0.96, note, transform=axes.transAxes, va="top", size=8)
        axes.set(xlabel="true DAF" * (index >= len(grid) - 4), ylabel="claimed DAF" * (index % 4 == 0))
    title(figure, f"Claimed against true gain, over {table.replicates[0]} replicates")
    return figure


def budget_figure(table: Calibration) -> Figure:
    """The surrogate's true DAF against its budget and against its classical cost, a row per experiment."""
    if table.budget_terms is None or table.budget_cost is None or table.budget_true_daf is None:
        figure = Figure((7, 1))
        figure.text(0.5, 0.5, "The surrogate is not among this study's methods.", ha="center", va="center")
        return figure
    names = list(dict.fromkeys(table.experiment))
    figure, grid = panels(2 * len(names[:_MOST_EXPERIMENTS]), 2, (3.1, 2.3), gap=0.6)
    baselines = {"cv2": table.true_daf[:, list(table.method).index("cv2")]} if "cv2" in table.method else {}
    baselines |= {} if np.isnan(table.ceiling_daf).any() else {"ceiling": table.ceiling_daf}
    for name, pair in zip(names, zip(grid[::2], grid[1::2], strict=True), strict=False):
        rows = table.experiment == name
        quartiles = np.array([percentiles(column)[:3] for column in table.budget_true_daf[rows].T]).T
        medians = {method: percentiles(values[rows])[1] for method, values in baselines.items()}
        amounts = {
            "terms kept": table.budget_terms[rows][0],
            "multiply-adds per instance (median)": np.maximum(np.median(table.budget_cost[rows], axis=0), 1),
        }
        for axes, (label, amount) in zip(pair, amounts.items(), strict=True):
            log_scale(axes.xaxis, amount.astype(float), 2 * amount.min())
            limits = log_scale(axes.yaxis, np.r_[quartiles.ravel(), list(medians.values())], 1, 2)
            low, median, high = np.clip(quartiles, *limits)
            axes.fill_between(amount, low, high, color="0.9", lw=0)
            axes.plot(amount, median, **look("surrogate"))
            for method, value in medians.items():
                axes.axhline(np.clip(value, *limits), **look(method))
            axes.set_xlabel(label, labelpad=1)
        pair[0].set_xticks(amounts["terms kept"], labels=map(str, amounts["terms kept"]))
        pair[0].set(ylabel=f"true DAF, {name}")
    which = " (first experiments)" * (len(names) > _MOST_EXPERIMENTS)
    title(figure, f"The surrogate's true gain: median and quartiles over the tasks{which}")
    method_legend(figure, [*baselines, "surrogate"], table)
    return figure
