"""What the maps of a device share: numbers as colours on its lattice, with a scale below."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from cv4q.arrays import Floats
from cv4q.quantum.paulis.labels import parse_pauli
from cv4q.study.figures.lattice import WIDTH, Lattice
from cv4q.study.figures.style import HEADING, Sheet
from cv4q.study.tables.headline import short

Place = tuple[int, ...]  # a qubit, or a coupling

_NAMED = 3
_ABOVE, _BELOW = 0.35, 1.0  # inches


class ColourScale(NamedTuple):
    norm: Normalize
    ticks: Mapping[float, str]
    meaning: str
    colours: str = "YlOrRd"


class MapPanel(NamedTuple):
    """The room for one map, from this corner in inches."""

    figure: Sheet
    left: float
    top: float
    lattice: Lattice

    def draw(self, title: str, painted: Mapping[Place, float], scale: ColourScale, remark: str) -> Axes:
        figure, left, top, lattice = self
        paint = ScalarMappable(scale.norm, colormaps[scale.colours].with_extremes(bad="w"))
        axes = lattice.axes(figure, left, top + _ABOVE)
        axes.set_title(title)
        lattice.draw_edges(axes, lattice.edges, "0.6", bold=False)
        edges = [edge for edge in lattice.edges if edge in painted]
        lattice.draw_edges(axes, edges, paint.to_rgba(np.array([painted[edge] for edge in edges])), bold=True)
        on_qubits = np.array([painted.get((qubit,), np.nan) for qubit in lattice.neighbours])
        lattice.draw_qubits(axes, paint.to_rgba(on_qubits))

        bar = figure.axes_at(left + 0.6, top + _ABOVE + lattice.height + 0.08, WIDTH - 1.2, 0.09)
        figure.colorbar(paint, bar, orientation="horizontal").minorticks_off()
        bar.set_xticks(list(scale.ticks), list(scale.ticks.values()), size=8)
        bar.set_xlabel(f"{scale.meaning}\n{remark}", size=8, linespacing=1.4)
        return axes


def map_panels(heading: str, lattice: Lattice, rows: int, columns: int) -> tuple[Sheet, list[list[MapPanel]]]:
    """The sheet is always two maps wide."""
    across, down = WIDTH + 0.2, _ABOVE + lattice.height + _BELOW
    figure, panels = Sheet(2 * across, HEADING + rows * down, heading), list[list[MapPanel]]()
    for top in (HEADING + row * down for row in range(rows)):
        panels.append([])
        for left in ((column + 1 - columns / 2) * across for column in range(columns)):
            figure.tile(left, top, across, down)
            panels[-1].append(MapPanel(figure, left + 0.1, top, lattice))
    return figure, panels


def qubits_of(paulis: Iterable[str]) -> list[int]:
    return [qubit for pauli in paulis for qubit, _ in parse_pauli(pauli)[0]]


def places_of(lattice: Lattice, paulis: Iterable[str]) -> list[list[Place]]:
    """A term on two coupled qubits lies on their coupling, and any other on each of its qubits."""
    edges, supports = set(lattice.edges), (tuple(qubits_of([pauli])) for pauli in paulis)
    return [[qubits] if qubits in edges else [(qubit,) for qubit in qubits] for qubits in supports]


def painted_terms(
    lattice: Lattice,
    paulis: np.ndarray,
    numbers: Floats,
    add: Callable[[float, float, int], float],
    start: float = 0,
) -> dict[Place, float]:
    """`add` takes what a place has so far, a term's number, and over how many places that term lies."""
    painted = defaultdict[Place, float](lambda: start)
    for places, number in zip(places_of(lattice, paulis), numbers, strict=True):
        for place in places:
            painted[place] = add(painted[place], number, len(places))
    return dict(painted)


def foremost(names: Sequence[object] | np.ndarray, numbers: Floats, form: str, ranks: Floats) -> str:
    """The few whose ranks are the largest, with their numbers."""
    rows = np.argsort(-ranks, kind="stable")[:_NAMED]
    return ", ".join(f"{short(str(names[row]), 10)}: {form.format(numbers[row])}" for row in rows)
