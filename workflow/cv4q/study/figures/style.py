"""What all figures share. Methods differ in marker and dashes as well as in colour (Okabe and Ito's)."""

import math
from collections.abc import Iterable, Mapping
from typing import TypedDict

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator
from matplotlib.typing import LineStyleType

from cv4q.arrays import Integers
from cv4q.study import panels as panel_layout
from cv4q.study.methods import CEILING, OUR_METHODS, PAPER_METHODS
from cv4q.study.tables.headline import short
from cv4q.study.tables.sweeps import is_swept, x_name

GREY = "0.45"
RAW = "#D55E00"
DPI = 110
# In inches.
HEADING = 0.35
LEGEND_HEIGHT = 0.7
_LEGEND_WIDTH = 3.5

_LOOKS: dict[str, tuple[str, str, LineStyleType]] = {
    "basic": ("#777777", "*", "-"),
    "centered": ("#E69F00", "v", ":"),
    "cv1": ("#56B4E9", "^", "--"),
    "cv2": ("#0072B2", "o", "-"),
    "cv3": ("#009E73", "s", "-."),
    "cv4": ("#CC79A7", "D", (0, (5, 1, 1, 1, 1, 1))),
    "cv5": ("#999933", "x", (0, (1, 3))),
    "auto": ("#D55E00", "o", "none"),
    "lightcone": ("#882255", "d", "--"),
    "surrogate": ("#000000", "o", "-"),
    CEILING: ("#BBBBBB", "_", "-"),
}
# `auto` mostly equals cv2, so it is a dot with no line, which fits into cv2's ring.
_MARKER_SIZES = {"auto": 2.6, "cv2": 6, CEILING: 9}

# A user's matplotlibrc changes nothing, and a user's names are never formulas.
mpl.rcdefaults()
mpl.rcParams.update({"font.size": 9, "axes.titlesize": 9, "axes.titley": 1.0, "legend.frameon": False})
mpl.rcParams.update({"text.parse_math": False, "axes.formatter.useoffset": False})


class Look(TypedDict, total=False):
    """Of a line and its markers, under Matplotlib's names."""

    color: str
    ls: LineStyleType
    lw: float
    marker: str
    ms: float
    mfc: str
    mew: float


class Sheet(Figure):
    """A figure whose parts can be read apart, so that the report can rearrange them for a narrow screen."""

    def __init__(self, width: float, height: float, heading: str = "") -> None:
        super().__init__((width, height))
        self.panels: list[panel_layout.Tile] = []
        if heading:
            self.suptitle(heading, y=1 - 0.1 / height, fontsize=10, fontweight="bold")

    def tile(self, left: float, top: float, width: float, height: float) -> None:
        """Like `axes_at`, in inches from the top left."""
        self.panels.append(panel_layout.Tile(*(round(DPI * inches) for inches in (left, top, width, height))))

    def axes_at(self, left: float, top: float, width: float, height: float) -> Axes:
        across, down = self.get_size_inches()
        axes = self.add_axes((left / across, 1 - (top + height) / down, width / across, height / down))
        # Left to itself, Matplotlib measures every tick to place these.
        axes.xaxis.set_label_coords(0.5, -0.27 / height)
        axes.yaxis.set_label_coords(-0.56 / width, 0.5)
        return axes


def notice(text: str) -> Sheet:
    """In place of a figure that a study has nothing for. It has no tiles, so the report leaves it out."""
    figure = Sheet(7, 0.6)
    figure.text(0.5, 0.5, text, ha="center", va="center")
    return figure


def look(method: str) -> Look:
    """The paper's methods have hollow markers, ours filled ones."""
    colour, marker, dashes = _LOOKS[method]
    width = 2.2 if method == CEILING else 1.5 if method in OUR_METHODS else 1.0
    face, size = colour if method in OUR_METHODS else "none", _MARKER_SIZES.get(method, 4)
    return {"color": colour, "marker": marker, "ls": dashes, "lw": width, "ms": size, "mfc": face}


def panels(
    heading: str,
    count: int,
    columns: int,
    size: tuple[float, float],
    *,
    legend: bool = True,
    right: float = 0.15,
) -> tuple[Sheet, list[Axes]]:
    """A grid with fixed margins, since Matplotlib's own layout engines would draw everything twice."""
    columns = min(columns, count)
    left, above = 0.75, 0.3
    across, down = left + size[0] + right, above + size[1] + 0.5
    width = max(2 * _LEGEND_WIDTH, columns * across, 0.095 * len(heading))
    figure = Sheet(width, HEADING + math.ceil(count / columns) * down + LEGEND_HEIGHT * legend, heading)
    grid = []
    for index in range(count):
        x, y = (width - columns * across) / 2 + index % columns * across, HEADING + index // columns * down
        figure.tile(x, y, across, down)
        grid.append(figure.axes_at(x + left, y + above, *size))
    return figure, grid


def x_axis(axes: Axes, curves: xr.Dataset) -> None:
    """For tasks that came `as_curves`: the depth, or a swept parameter."""
    x = np.unique(curves.x.values)
    axes.set_xlabel(x_label(curves))
    if not is_swept(curves):
        _depth_axis(axes, x)
        return
    margin = 0.05 * (np.ptp(x) or abs(x[0]) or 1)
    axes.set_xlim(x[0] - margin, x[-1] + margin)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=not np.any(x % 1)))


def x_label(curves: xr.Dataset) -> str:
    """It says what is held fixed, if that is the same for all these tasks."""
    name, held = x_name(curves) if is_swept(curves) else "steps (n_trot)", set(curves.held.values.tolist())
    return short(", ".join([short(name, 20), *filter(None, held if len(held) == 1 else ())]), 48)


def _depth_axis(axes: Axes, depths: Integers) -> None:
    margin = max(0.4, 0.04 * np.ptp(depths))
    axes.set_xlim(depths[0] - margin, depths[-1] + margin)
    ticks = [depths[0]]
    for depth in depths[1:]:
        if depth - ticks[-1] > np.ptp(depths) / 5.5:
            ticks.append(depth)
    axes.set_xticks(ticks)


def legends(figure: Sheet, groups: Mapping[str, Mapping[str, Look]], most_columns: int = 9) -> None:
    """Side by side at the bottom. Each group has a title, and the look of each of its labels."""
    shown = {heading: looks for heading, looks in groups.items() if looks}
    width, height = figure.get_size_inches()
    for number, (heading, looks) in enumerate(shown.items()):
        left = width / 2 + (number - len(shown) / 2) * _LEGEND_WIDTH
        figure.tile(left, height - LEGEND_HEIGHT, _LEGEND_WIDTH, LEGEND_HEIGHT)
        figure.legend(
            handles=[Line2D([], [], label=label, **style) for label, style in looks.items()],
            title=heading,
            title_fontproperties={"size": 8, "weight": "bold"},
            loc="upper center",
            bbox_to_anchor=((left + _LEGEND_WIDTH / 2) / width, LEGEND_HEIGHT / height),
            borderaxespad=0,
            ncols=min(math.ceil(len(looks) / 2), most_columns),
            labelspacing=0.5 if len(looks) <= 2 * most_columns else 0.15,
            fontsize=8,
            columnspacing=0.8,
            handletextpad=0.3,
        )


def method_legend(figure: Sheet, labels: Mapping[str, str]) -> None:
    """The paper's methods apart from ours."""
    kinds = {"The paper's": (*PAPER_METHODS, CEILING), "cv4q's": OUR_METHODS}
    legends(
        figure,
        {whose: {labels[m]: look(m) for m in methods if m in labels} for whose, methods in kinds.items()},
    )


def log_scale(axis: XAxis | YAxis, values: np.ndarray, *include: float) -> tuple[float, float]:
    """Give an x or y axis a log scale with plain labels, around the finite values. Returns its limits."""
    usable = np.r_[values[np.isfinite(values) & (values > 0)], include]
    low, high = (usable.min() / 1.3, usable.max() * 1.3) if len(usable) else (0.1, 10.0)
    if high < 3 * low:  # or it might hold a single tick
        low, high = low / 1.5, high * 1.5
    decades = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    span = math.log10(high) - math.log10(low)
    steps = (1, 2, 5) if span < 1.5 else (1, 3) if span < 2.4 else (1,)
    ticks = [step * 10.0**decade for decade in decades[:: 1 + int(span // 6)] for step in steps]
    axis.axes.set(**{f"{axis.axis_name}scale": "log", f"{axis.axis_name}lim": (low, high)})
    axis.set_minor_locator(NullLocator())
    axis.set_ticks([tick for tick in ticks if low <= tick <= high])
    axis.set_major_formatter(FuncFormatter(lambda value, _: plain(value)))
    return low, high


def guide_lines(axes: Axes, lines: Iterable[tuple[float, str]]) -> None:
    """Dotted lines across a log scale, named on the right: as many as there is room to name."""
    (low, high), last, drawn = np.log(axes.get_ylim()), -math.inf, []
    for value, name in lines:
        height = (math.log(value) - low) / (high - low)
        if max(last + 0.08, 0) < height < 1:
            last = height
            drawn += [height, height, math.nan]
            axes.text(1.02, height, name, transform=axes.transAxes, color="0.3", size=7, va="center")
    across = [0, 1, math.nan] * (len(drawn) // 3)
    axes.add_artist(Line2D(across, drawn, transform=axes.transAxes, color=GREY, ls=":", lw=0.6, zorder=0))


def plain(value: float) -> str:
    if 5e-4 < value < 5e4:
        return f"{value:,g}"
    return f"{value:.0e}".replace("+0", "").replace("+", "").replace("-0", "-")
