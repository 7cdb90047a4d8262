"""The paper's three spirals: two observables against each other, without PEC, with it, and with controls."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cv4q.study.figures.style import GREY, look, panels, title
from cv4q.study.tasks import Estimates


def spirals_figure(table: Estimates) -> Figure:
    """With a single observable, the horizontal axis is the depth."""
    series = table.series()
    first, *others = series
    # The paper's pair is one observable in two bases.
    keys = [first, *sorted(others, key=lambda key: key[1] != first[1])[:1]]
    runs = {
        "noisy, no PEC": (table.noisy, table.noisy_stderr, "#D55E00"),
        "PEC, basic": (table.basic_value, table.basic_stderr, "#009E73"),
    }
    methods = [name for name in table.method if name != "basic"]
    for method in ["cv1"] if "cv1" in methods else methods[-1:]:
        column = list(table.method).index(method)
        label = f"PEC, {table.label(method)}"
        runs[label] = table.value[:, column], table.stderr[:, column], look("cv2")["color"]

    def points(value: np.ndarray, error: np.ndarray) -> dict[str, Any]:
        rows = series[keys[-1]]
        x, xerr = (
            (value[series[first]], error[series[first]]) if others else (table.n_trot[rows], 0 * error[rows])
        )
        return {"x": x, "y": value[rows], "xerr": np.nan_to_num(xerr), "yerr": np.nan_to_num(error[rows])}

    figure, grid = panels(len(runs), 3, (3.0, 3.0), legend=False, gap=0.55)
    noiseless = points(table.noiseless, table.noiseless_stderr)
    for axes, (heading, (value, error, colour)) in zip(grid, runs.items(), strict=True):
        axes.sharex(grid[0])
        axes.sharey(grid[0])
        axes.errorbar(**noiseless, fmt="o:", color=GREY, ms=3.5, mfc="white", lw=1, label="noiseless")
        axes.errorbar(
            **points(value, error), fmt="s-", color=colour, ms=2.5, lw=1, capsize=1.5, label="estimate"
        )
        axes.set(title=heading, xlabel="{1}, {0}".format(*first) if others else "n_trot")
        axes.margins(0.1)
    if others:
        for end in {0, len(noiseless["x"]) - 1}:
            label, point = str(table.n_trot[series[first][end]]), (noiseless["x"][end], noiseless["y"][end])
            for axes in grid:
                axes.annotate(label, point, (5, 4), textcoords="offset points", size=8, weight="bold")
    else:
        grid[0].xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    grid[0].set_ylabel("{1}, {0}".format(*keys[-1]))
    grid[0].legend(fontsize=8)
    numbered = ", numbered by n_trot" * bool(others)
    title(figure, f"{table.experiment[0]}: estimates ± 1 standard error{numbered}")
    return figure
