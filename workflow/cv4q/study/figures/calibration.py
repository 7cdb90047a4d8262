"""Figures from the replicates. Where the whole γ is too large for a DAF, they show errors instead."""

from typing import Any

import numpy as np

from cv4q.statistics.diagnostics import CONE_METHODS
from cv4q.study.figures.style import GREY, Sheet, log_scale, look, method_legend, notice, panels
from cv4q.study.methods import OWN_METHODS
from cv4q.study.tables.estimates import Calibration
from cv4q.study.tables.summary import NO_DAF, compared, percentiles

_MOST_EXPERIMENTS = 8


def calibration_figure(table: Calibration) -> Sheet:
    """A point per task. Above the diagonal, the error bar is too small."""
    has_daf = compared(table)
    if has_daf.all():
        kind, labels, x, y = "gain", ("true DAF", "claimed DAF"), table.true_daf, table.claimed_daf
    else:
        shown = has_daf[:, None] | np.isin(table.method, CONE_METHODS)
        kind, labels = "error", ("claimed error", "true error")
        x, y = (
            np.where(shown & (own > 1e-12), own, np.nan) for own in (table.claimed_stderr, table.true_stderr)
        )
    known = np.flatnonzero(~np.isnan(x).all(axis=0)).tolist()
    if not (columns := [column for column in known if table.method[column] != "basic"] or known):
        return notice(NO_DAF)
    heading = f"Claimed against true {kind}, over {table.replicates[0]} replicates"
    figure, grid = panels(heading, len(columns), 4, (2.0, 2.0), legend=False)
    for axes, column in zip(grid, columns, strict=True):
        method = table.method[column]
        for axis in (axes.xaxis, axes.yaxis):
            limits = log_scale(axis, np.r_[x[:, column], y[:, column]], *(1, 2) * (kind == "gain"))
        axes.plot(limits, limits, color=GREY, lw=0.8)
        dots: dict[str, Any] = {**look(method), "ls": "none", "ms": 3, "mew": 0.5}
        axes.plot(np.clip(x[:, column], *limits), np.clip(y[:, column], *limits), **dots)
        note = "cv4q" if method in OWN_METHODS else "paper"
        if len(coverage := table.coverage[~np.isnan(table.coverage[:, column] + x[:, column]), column]):
            note += f"\ncoverage {coverage.mean():.3f}"
        axes.text(0.04, 0.96, note, transform=axes.transAxes, va="top", size=8)
        axes.set(title=table.label(method), xlabel=labels[0], ylabel=labels[1])
    return figure


def budget_figure(table: Calibration) -> Sheet:
    """The surrogate's true DAF against its budget and against its classical cost, a row per experiment."""
    terms, cost, dafs, errors = (
        table.budget_terms,
        table.budget_cost,
        table.budget_true_daf,
        table.budget_true_stderr,
    )
    if terms is None or cost is None or dafs is None or errors is None:
        return notice("The surrogate is not among this study's methods.")
    names, methods = list(dict.fromkeys(table.experiment)), table.method.tolist()
    which = " (first experiments)" * (len(names) > _MOST_EXPERIMENTS)
    heading = f"The surrogate against its budget: median and quartiles over the tasks{which}"
    figure, grid = panels(heading, 2 * len(names[:_MOST_EXPERIMENTS]), 2, (3.0, 2.2))
    legend = {"surrogate": "surrogate, at each budget"}
    for name, pair in zip(names, zip(grid[::2], grid[1::2], strict=True), strict=False):
        rows = table.experiment == name
        if has_daf := bool(compared(table)[rows].all()):
            lines = {"cv2": table.true_daf[:, methods.index("cv2")]} if "cv2" in methods else {}
            lines |= {} if np.isnan(table.ceiling_daf[rows]).any() else {"ceiling": table.ceiling_daf}
        else:
            lines = {m: table.true_stderr[:, methods.index(m)] for m in methods if m == "lightcone"}
        quartiles = np.array([percentiles(column)[:3] for column in (dafs if has_daf else errors)[rows].T]).T
        medians = {method: percentiles(values[rows])[1] for method, values in lines.items()}
        legend |= {method: method for method in medians}
        amounts = {
            "terms kept": terms[rows][0],
            "multiply-adds per instance (median)": np.maximum(np.median(cost[rows], axis=0), 1),
        }
        for axes, (label, amount) in zip(pair, amounts.items(), strict=True):
            log_scale(axes.xaxis, amount.astype(float), 2 * amount.min())
            limits = log_scale(
                axes.yaxis, np.r_[quartiles.ravel(), list(medians.values())], *(1, 2) * has_daf
            )
            low, median, high = np.clip(quartiles, *limits)
            axes.fill_between(amount, low, high, color="0.9", lw=0)
            axes.plot(amount, median, **look("surrogate"))
            for method, value in medians.items():
                axes.axhline(np.clip(value, *limits), **look(method))
            axes.set(title=name, xlabel=label, ylabel="true DAF" if has_daf else "true error")
        pair[0].set_xticks(amounts["terms kept"], labels=[f"{number:,}" for number in amounts["terms kept"]])
    method_legend(figure, legend)
    return figure
