"""What all of a study's figures share: the sheet of panels, each method's look, the axes and the legends.

Methods differ in marker and dashes as well as in colour (Okabe and Ito's), so that figures read in grey too.
"""

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypedDict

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
from cv4q.statistics.methods import (
    AUTO,
    BASIC,
    CENTERED,
    CV1,
    CV2,
    CV3,
    CV4,
    CV5,
    EXTRAPOLATE,
    LIGHTCONE,
    SURROGATE,
)
from cv4q.study.tables.summary import CEILING
from cv4q.study.tables.sweeps import is_swept, x_name
from cv4q.study.tables.text import short
from cv4q.study.tasks import STUDY_METHODS

GREY = "0.45"
RAW_COLOUR = "#D55E00"  # for values without PEC
_DPI = 110
# These lengths are in inches.
HEADING_HEIGHT = 0.35
HEADING_CHARACTER_WIDTH = 0.095
LEGEND_HEIGHT = 0.7
_LEGEND_WIDTH = 3.5

# A user's matplotlibrc changes nothing, and a user's names are never formulas.
mpl.rcdefaults()
mpl.rcParams.update({"font.size": 9, "axes.titlesize": 9, "axes.titley": 1.0, "legend.frameon": False})
mpl.rcParams.update({"text.parse_math": False, "axes.formatter.useoffset": False})


class Look(TypedDict, total=False):
    """The style of a line and its markers, under Matplotlib's names."""

    color: str
    ls: LineStyleType
    lw: float
    marker: str
    ms: float
    mfc: str
    mew: float


class _MethodStyle(NamedTuple):
    colour: str
    marker: str
    dashes: LineStyleType
    marker_size: float = 4


# Each method needs one line here.
_METHOD_STYLES = {
    BASIC: _MethodStyle("#777777", "*", "-"),
    CENTERED: _MethodStyle("#E69F00", "v", ":"),
    CV1: _MethodStyle("#56B4E9", "^", "--"),
    CV2: _MethodStyle("#0072B2", "o", "-", 6),
    CV3: _MethodStyle("#009E73", "s", "-."),
    CV4: _MethodStyle("#CC79A7", "D", (0, (5, 1, 1, 1, 1, 1))),
    CV5: _MethodStyle("#999933", "x", (0, (1, 3))),
    AUTO: _MethodStyle("#D55E00", "o", "none", 2.6),  # it mostly equals cv2, so its dot fits into cv2's ring
    LIGHTCONE: _MethodStyle("#882255", "d", "--"),
    SURROGATE: _MethodStyle("#000000", "o", "-"),
    EXTRAPOLATE: _MethodStyle("#332288", "D", "-"),
}
EXACT_LOOK: Look = {"color": "0.72", "lw": 2.5, "marker": "_", "ms": 16, "mew": 2.5}
CLASSICAL_LOOK: Look = {
    "color": "#009E73",
    "lw": 1,
    "ls": "--",
    "marker": "x",
    "ms": 5,
}  # the surrogate alone
_CEILING_LOOK: Look = {"color": "#BBBBBB", "marker": "_", "ls": "-", "lw": 2.2, "ms": 9, "mfc": "none"}


def look(name: str) -> Look:
    """Return a method's or the ceiling's look. The paper's methods have hollow markers, cv4q's filled."""
    if name == CEILING:
        return _CEILING_LOOK
    method = STUDY_METHODS[name]
    colour, marker, dashes, size = _METHOD_STYLES[method]
    width, face = (1.0, "none") if method.is_from_paper else (1.5, colour)
    return {"color": colour, "marker": marker, "ls": dashes, "lw": width, "ms": size, "mfc": face}


class Sheet(Figure):
    """A figure whose panels can be read apart, so that the report can rearrange them for a narrow screen.

    Its methods measure places in inches from the top left.
    """

    def __init__(self, width: float, height: float, heading: str = "") -> None:
        super().__init__((width, height))
        self._panels: list[dict[str, int]] = []
        if heading:
            self.suptitle(heading, y=1 - 0.1 / height, fontsize=10, fontweight="bold")

    def mark_panel(self, left: float, top: float, width: float, height: float) -> None:
        """Note a rectangle that makes sense alone. The report shows only what lies in such panels."""
        inches = {"left": left, "top": top, "width": width, "height": height}
        self._panels.append({name: round(_DPI * length) for name, length in inches.items()})

    def axes_at(self, left: float, top: float, width: float, height: float) -> Axes:
        across, down = self.get_size_inches()
        axes = self.add_axes((left / across, 1 - (top + height) / down, width / across, height / down))
        # Left to itself, Matplotlib measures every tick to place the labels.
        axes.xaxis.set_label_coords(0.5, -0.27 / height)
        axes.yaxis.set_label_coords(-0.56 / width, 0.5)
        return axes

    def layout(self) -> dict[str, object]:
        """Return the size of the PNG image and the rectangles of its panels, in pixels."""
        # Matplotlib drops a last fraction of a pixel, unless only rounding has made it one.
        width, height = (int(_DPI * inches + 1e-8) for inches in self.get_size_inches())
        return {"width": width, "height": height, "panels": self._panels}

    def as_png(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=_DPI)
        return image.getvalue()

    def as_pdf(self) -> bytes:
        """Return a PDF file without a date, so that equal results give equal files."""
        image = io.BytesIO()
        self.savefig(image, format="pdf", dpi=_DPI, metadata={"CreationDate": None})
        return image.getvalue()


def placeholder(reason: str) -> Sheet:
    """Return a stand-in for a figure that has nothing to show. It has no panels, so the report omits it."""
    figure = Sheet(7, 0.6)
    figure.text(0.5, 0.5, reason, ha="center", va="center")
    return figure


def panel_grid(
    heading: str,
    count: int,
    columns: int,
    size: tuple[float, float],
    *,
    legend: bool = True,
    right: float = 0.15,
) -> tuple[Sheet, list[Axes]]:
    """Return a sheet with `count` axes of this size in inches, and if asked with room for a legend below.

    The margins are fixed, but for the `right` one, since Matplotlib's layout engines draw everything twice.
    """
    columns = min(columns, count)
    left, above, below = 0.75, 0.3, 0.5
    panel_width, panel_height = left + size[0] + right, above + size[1] + below
    width = max(2 * _LEGEND_WIDTH, columns * panel_width, HEADING_CHARACTER_WIDTH * len(heading))
    height = HEADING_HEIGHT + math.ceil(count / columns) * panel_height
    if legend:
        height += LEGEND_HEIGHT
    figure = Sheet(width, height, heading)
    grid = []
    for index in range(count):
        row, column = divmod(index, columns)
        x = (width - columns * panel_width) / 2 + column * panel_width
        y = HEADING_HEIGHT + row * panel_height
        figure.mark_panel(x, y, panel_width, panel_height)
        grid.append(figure.axes_at(x + left, y + above, *size))
    return figure, grid


def set_x_axis(axes: Axes, curves: xr.Dataset) -> None:
    """Set up the horizontal axis for tasks that came `as_curves`: the depth, or a swept parameter."""
    x = np.unique(curves.x.values)
    axes.set_xlabel(x_label(curves))
    if not is_swept(curves):
        _set_depth_axis(axes, x)
        return
    span = np.ptp(x)
    if span == 0:
        span = abs(x[0]) if x[0] else 1
    axes.set_xlim(x[0] - 0.05 * span, x[-1] + 0.05 * span)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=not np.any(x % 1)))


def x_label(curves: xr.Dataset) -> str:
    """Name what the curves run along, and what is held fixed if that is the same for all their tasks."""
    label = short(x_name(curves), 20) if is_swept(curves) else "steps (n_trot)"
    held, *others = set(curves.held.values.tolist())
    if held and not others:
        label += f", {held}"
    return short(label, 48)


def _set_depth_axis(axes: Axes, depths: Integers) -> None:
    """Put ticks only at depths that were run, and not too close together."""
    margin = max(0.4, 0.04 * np.ptp(depths))
    axes.set_xlim(depths[0] - margin, depths[-1] + margin)
    ticks = [depths[0]]
    for depth in depths[1:]:
        if depth - ticks[-1] > np.ptp(depths) / 5.5:
            ticks.append(depth)
    axes.set_xticks(ticks)


def add_legends(figure: Sheet, groups: Mapping[str, Mapping[str, Look]], most_columns: int = 9) -> None:
    """Put legends side by side at the bottom. `groups` has, by title, the look of each label."""
    shown = {title: looks for title, looks in groups.items() if looks}
    width, height = figure.get_size_inches()
    for number, (title, looks) in enumerate(shown.items()):
        left = width / 2 + (number - len(shown) / 2) * _LEGEND_WIDTH
        figure.mark_panel(left, height - LEGEND_HEIGHT, _LEGEND_WIDTH, LEGEND_HEIGHT)
        figure.legend(
            handles=[Line2D([], [], label=label, **style) for label, style in looks.items()],
            title=title,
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


def add_method_legends(figure: Sheet, labels: Mapping[str, str]) -> None:
    """Add a legend of the paper's methods and one of cv4q's. `labels` has the text for each method shown."""
    names_by_title = {
        "The paper's": [*(name for name, method in STUDY_METHODS.items() if method.is_from_paper), CEILING],
        "cv4q's": [name for name, method in STUDY_METHODS.items() if not method.is_from_paper],
    }
    groups = {}
    for title, names in names_by_title.items():
        groups[title] = {labels[name]: look(name) for name in names if name in labels}
    add_legends(figure, groups)


def set_log_scale(
    axis: XAxis | YAxis, values: np.ndarray, include: Sequence[float] = ()
) -> tuple[float, float]:
    """Give an axis a log scale around the finite values and those to `include`, and return its limits."""
    usable = np.r_[values[np.isfinite(values) & (values > 0)], include]
    low, high = (usable.min() / 1.3, usable.max() * 1.3) if len(usable) else (0.1, 10.0)
    if high < 3 * low:  # so narrow a range might hold a single tick
        low, high = low / 1.5, high * 1.5
    decades = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    span = math.log10(high) - math.log10(low)
    if span < 1.5:
        mantissas = [1, 2, 5]
    elif span < 2.4:
        mantissas = [1, 3]
    else:
        mantissas = [1]
    ticks = [mantissa * 10.0**decade for decade in decades[:: 1 + int(span // 6)] for mantissa in mantissas]
    axis.axes.set(**{f"{axis.axis_name}scale": "log", f"{axis.axis_name}lim": (low, high)})
    axis.set_minor_locator(NullLocator())
    axis.set_ticks([tick for tick in ticks if low <= tick <= high])
    axis.set_major_formatter(FuncFormatter(lambda value, _: tick_label(value)))
    return low, high


def add_guide_lines(axes: Axes, lines: Iterable[tuple[float, str]]) -> None:
    """Draw dotted lines across a log scale, named on the right: as many as there is room to name.

    `lines` has each one's value and name, in ascending order.
    """
    low, high = np.log(axes.get_ylim())
    last_height = -math.inf
    x, y = [], []  # all lines are one, broken by NaN
    for value, name in lines:
        height = (math.log(value) - low) / (high - low)
        if max(last_height + 0.08, 0) < height < 1:
            last_height = height
            x += [0, 1, math.nan]
            y += [height, height, math.nan]
            axes.text(1.02, height, name, transform=axes.transAxes, color="0.3", size=7, va="center")
    axes.add_artist(Line2D(x, y, transform=axes.transAxes, color=GREY, ls=":", lw=0.6, zorder=0))


def tick_label(value: float) -> str:
    """Write a number on a log scale in full, or if it is far from 1 like 1e5."""
    if 5e-4 < value < 5e4:
        return f"{value:,g}"
    return f"{value:.0e}".replace("+0", "").replace("+", "").replace("-0", "-")
