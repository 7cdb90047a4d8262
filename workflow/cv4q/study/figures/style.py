"""What all figures share. Methods differ in marker and dashes as well as in colour (Okabe and Ito's)."""

import io
import math
from collections.abc import Iterable
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullLocator

from cv4q.study.jobs.job import Job
from cv4q.study.methods import CEILING, OWN_METHODS, PAPER_METHODS
from cv4q.study.settings import Settings
from cv4q.study.tasks import Table

GREY = "0.45"
LEGEND_HEIGHT = 0.6  # inches

_LOOKS = {
    "basic": ("#777777", "*", "-"),
    "centered": ("#E69F00", "v", ":"),
    "cv1": ("#56B4E9", "^", "--"),
    "cv2": ("#0072B2", "o", "-"),
    "cv3": ("#009E73", "s", "-."),
    "cv4": ("#CC79A7", "D", (0, (5, 1, 1, 1, 1, 1))),
    "cv5": ("#999933", "x", (0, (1, 3))),
    "auto": ("#D55E00", "P", "--"),
    "surrogate": ("#000000", "o", "-"),
    CEILING: ("#BBBBBB", "_", "-"),
}

# A user's matplotlibrc changes nothing.
mpl.rcdefaults()
mpl.rcParams.update({"font.size": 9, "axes.titlesize": 9, "axes.titley": 1.0, "legend.frameon": False})


def look(method: str) -> dict[str, Any]:
    """The paper's methods have hollow markers, ours filled ones."""
    colour, marker, dashes = _LOOKS[method]
    width = 2.2 if method == CEILING else 1.5 if method in OWN_METHODS else 1.0
    face, size = colour if method in OWN_METHODS else "none", 9 if method == CEILING else 4
    return {"color": colour, "marker": marker, "ls": dashes, "lw": width, "ms": size, "mfc": face}


def panels(
    count: int, columns: int, size: tuple[float, float], *, legend: bool = True, gap: float = 0.5
) -> tuple[Figure, list[Axes]]:
    """A grid with fixed margins, since Matplotlib's own layout engines would draw everything twice."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    left, right, top, bottom, above = 0.85, 0.5, 0.55, 0.55 + LEGEND_HEIGHT * legend, 0.55
    width = max(7.0, left + right + columns * size[0] + (columns - 1) * gap)
    height = top + bottom + rows * size[1] + (rows - 1) * above
    figure = Figure((width, height))
    figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - top / height)
    grid = figure.add_gridspec(rows, columns, wspace=gap / size[0], hspace=above / size[1])
    return figure, [figure.add_subplot(grid[index]) for index in range(count)]


def title(figure: Figure, text: str) -> None:
    figure.suptitle(text, y=1 - 0.1 / figure.get_figheight(), fontsize=10, fontweight="bold")


def method_legend(figure: Figure, methods: Iterable[str], table: Table) -> None:
    """One row for the paper's methods and one for ours."""
    shown = list(methods)
    rows = {"Paper:": (*PAPER_METHODS, CEILING), "cv4q:": OWN_METHODS}
    for row, (heading, names) in enumerate(rows.items()):
        handles = [Line2D([], [], label=table.label(name), **look(name)) for name in names if name in shown]
        if handles:
            figure.legend(
                handles=[Line2D([], [], ls="none", label=heading), *handles],
                loc="center",
                bbox_to_anchor=(0.5, (0.42 - 0.24 * row) / figure.get_figheight()),
                ncols=len(handles) + 1,
                fontsize=8,
                columnspacing=0.8,
                handletextpad=0.3,
            )


def log_scale(axis: Any, values: np.ndarray, *include: float) -> tuple[float, float]:
    """Give an x or y axis a log scale with plain labels, around the finite values. Returns its limits."""
    usable = np.r_[values[np.isfinite(values) & (values > 0)], include]
    low, high = usable.min() / 1.3, usable.max() * 1.3
    decades = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    span = math.log10(high / low)
    steps = (1, 2, 5) if span < 1.8 else (1, 3) if span < 3 else (1,)
    ticks = [step * 10.0**decade for decade in decades[:: 1 + int(span // 6)] for step in steps]
    axis.axes.set(**{f"{axis.axis_name}scale": "log", f"{axis.axis_name}lim": (low, high)})
    axis.set_ticks([tick for tick in ticks if low <= tick <= high])
    axis.set_major_formatter(FuncFormatter(_plain))
    axis.set_minor_locator(NullLocator())
    return low, high


def _plain(value: float, _: int) -> str:
    return f"{value:,g}" if 0.005 < value < 5e5 else f"{value:.0e}".replace("+0", "").replace("+", "")


def save(job: Job[Settings], name: str, figure: Figure, **options: Any) -> None:
    """Write the outputs `{name}_png` and `{name}_pdf`. With no date, equal results give equal files."""
    for suffix, metadata in (("png", None), ("pdf", {"CreationDate": None})):
        image = io.BytesIO()
        figure.savefig(image, format=suffix, dpi=110, metadata=metadata, **options)
        job.write_file(f"{name}_{suffix}", image.getvalue())
