"""Draws a circuit's qubits and the couplings of its gates, as a map of the device.

A study knows no coordinates for the qubits, so they are placed from the couplings alone.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.typing import ColorType

from cv4q.arrays import Floats
from cv4q.quantum.circuits.layered import Layer, LayeredCircuit
from cv4q.study.figures.style import Sheet

Edge = tuple[int, int]
Neighbours = dict[int, list[int]]
_LONGEST_ROW = 12  # of a chain that is not folded
MAP_WIDTH = 4.2  # inches
_POINTS_PER_INCH = 72
_LARGEST_PITCH = 0.55  # the pitch is the distance between coupled qubits, in inches
_NUMBERED_FROM = 0.22  # the pitch at which a qubit's number fits into its dot


def _neighbours_of(qubits: Iterable[int], edges: Iterable[Edge]) -> Neighbours:
    neighbours: dict[int, set[int]] = {qubit: set() for qubit in sorted(qubits)}
    for a, b in edges:
        neighbours[a].add(b)
        neighbours[b].add(a)
    return {qubit: sorted(others) for qubit, others in neighbours.items()}


def distances(neighbours: Neighbours, start: int) -> dict[int, int]:
    """Return the number of couplings from one qubit to each that it is connected to, the nearest first."""
    steps, queue = {start: 0}, [start]
    for qubit in queue:
        for other in neighbours[qubit]:
            if other not in steps:
                steps[other] = steps[qubit] + 1
                queue.append(other)
    return steps


def _positions(neighbours: Neighbours) -> dict[int, Floats]:
    """Return each qubit's (x, y), with y downwards and coupled qubits about 1 apart.

    Components that are not connected to each other fill rows, like words.
    """
    components = []  # each one's qubits, and their places from its top left corner
    seen: set[int] = set()
    for qubit in neighbours:
        if qubit not in seen:
            members = list(distances(neighbours, qubit))
            seen.update(members)
            places = _place_component({member: neighbours[member] for member in members})
            components.append((members, places - places.min(axis=0)))
    sizes = [places.max(axis=0) + 1 for _, places in components]
    total_area, widest = sum(size.prod() for size in sizes), max(size[0] for size in sizes)
    row_width = max(_LONGEST_ROW, math.sqrt(total_area), widest)

    positions: dict[int, Floats] = {}
    x = y = next_row = 0.0
    for (members, places), (width, height) in zip(components, sizes, strict=True):
        if x + width > row_width:
            x, y = 0.0, next_row
        positions.update(zip(members, places + np.array([x, y]), strict=True))
        x += width
        next_row = max(next_row, y + height)
    return positions


def _place_component(neighbours: Neighbours) -> Floats:
    """Return the places [qubit, 2] of connected qubits, which come in the order of a breadth-first search."""
    grid = _place_on_grid(neighbours)
    ends = [qubit for qubit, others in neighbours.items() if len(others) < 2]
    is_chain = bool(ends) and max(map(len, neighbours.values())) <= 2
    if is_chain and (grid is None or np.ptp(grid, axis=0).min() == 0):  # a grid would make it one long line
        return _fold_chain(neighbours, min(ends))
    return _place_any_graph(neighbours) if grid is None else grid


def _place_on_grid(neighbours: Neighbours) -> Floats | None:
    """Place a lattice that is numbered row by row, as IBM's heavy-hex and square ones are, also with gaps.

    Coupled qubits with consecutive numbers lie in one row, and of any others the higher is in the next row.
    Return None if the couplings contradict that.
    """
    places = {next(iter(neighbours)): 0j}  # as x + iy
    for qubit, others in neighbours.items():
        for other in others:
            step = 1 if abs(other - qubit) == 1 else 1j
            place = places[qubit] + step if other > qubit else places[qubit] - step
            if places.setdefault(other, place) != place:
                return None
    if len(set(places.values())) < len(places):
        return None
    return np.array([(places[qubit].real, places[qubit].imag) for qubit in neighbours])


def _fold_chain(neighbours: Neighbours, end: int) -> Floats:
    """Place a chain in rows that run back and forth, starting from this end."""
    steps = distances(neighbours, end)
    length = max(_LONGEST_ROW, math.ceil(math.sqrt(1.5 * len(steps))))
    row, column = np.divmod([steps[qubit] for qubit in neighbours], length)
    return np.stack([np.where(row % 2, length - 1 - column, column), 1.5 * row], axis=1)


def _place_any_graph(neighbours: Neighbours) -> Floats:
    """Place any connected graph by classical scaling of its distances, then stress majorization (SMACOF)."""
    steps_from_each = (distances(neighbours, qubit) for qubit in neighbours)
    targets = np.array([[steps[qubit] for qubit in neighbours] for steps in steps_from_each])
    centred = targets**2 - (targets**2).mean(axis=0)
    values, vectors = np.linalg.eigh(centred.mean(axis=1, keepdims=True) - centred)
    places = (vectors[:, -2:] * np.sqrt(np.abs(values[-2:]) / 2)) @ [1j, 1]  # as x + iy
    # Qubits with the same neighbours start in the same place, and would never part.
    places = places + 0.1 * np.exp(1j * np.arange(len(places)))
    for _ in range(30):
        offsets = places[:, None] - places
        places = (targets * offsets / np.maximum(np.abs(offsets), 1e-9)).mean(axis=1)
    return np.stack([places.real, places.imag], axis=1)


def edges_of(layer: Layer) -> list[Edge]:
    return [(min(gate.qubits), max(gate.qubits)) for gate in layer.gates]


class Lattice:
    """The map of the qubits that a circuit uses, and of any others that are `observed`."""

    def __init__(self, circuit: LayeredCircuit, observed: Iterable[int] = ()) -> None:
        layers = [step for step in circuit.steps if isinstance(step, Layer)]
        self.edges = sorted({edge for layer in layers for edge in edges_of(layer)})
        qubits = {*circuit.used, *observed}
        self.neighbours = _neighbours_of(qubits if qubits else {0}, self.edges)
        self.places = _positions(self.neighbours)
        self._extent = np.max(list(self.places.values()), axis=0)
        self._pitch = min(_LARGEST_PITCH, *(MAP_WIDTH / (self._extent + 1)))  # in inches
        self.height = float(self._pitch * (self._extent[1] + 1))

    def add_axes(self, figure: Sheet, left: float, top: float) -> Axes:
        """Return empty axes for the map, with their top left corner at this place in inches."""
        middle, half = self._extent[0] / 2, MAP_WIDTH / self._pitch / 2
        axes = figure.axes_at(left, top, MAP_WIDTH, self.height)
        axes.set(xlim=(middle - half, middle + half), ylim=(self._extent[1] + 0.5, -0.5))
        axes.set_axis_off()
        return axes

    def draw_edges(
        self,
        axes: Axes,
        edges: Sequence[Edge],
        colours: ColorType | Sequence[ColorType] | Floats,
        *,
        bold: bool,
    ) -> None:
        lines = [(self.places[a], self.places[b]) for a, b in edges]
        width = _POINTS_PER_INCH * self._pitch * (0.3 if bold else 0.07)
        axes.add_collection(LineCollection(lines, colors=colours, lw=width, zorder=1), autolim=False)

    def mark(self, axes: Axes, places: Sequence[Sequence[int]], marker: str) -> None:
        """Draw a ring (o) or a box (s) around each of these qubits or couplings."""
        points = np.reshape([np.mean([self.places[q] for q in place], axis=0) for place in places], (-1, 2))
        size = _POINTS_PER_INCH * min(0.92 * self._pitch, 0.33)
        axes.plot(*points.T, ls="none", marker=marker, ms=size, mew=size / 12, mec="k", mfc="none", zorder=4)

    def draw_qubits(self, axes: Axes, colours: np.ndarray) -> None:
        """Draw the qubits as dots in these colours [qubit, RGBA], with their numbers if those fit."""
        x, y = np.array([self.places[qubit] for qubit in self.neighbours]).T
        size = _POINTS_PER_INCH * min(0.68 * self._pitch, 0.26)
        axes.scatter(x, y, size**2, colours, edgecolors="0.4", linewidths=min(0.5, size / 20), zorder=2)
        if self._pitch >= _NUMBERED_FROM:
            font_size = min(8, 0.42 * size)
            for qubit, across, up, colour in zip(self.neighbours, x, y, colours, strict=True):
                brightness = colour[:3] @ [0.3, 0.6, 0.1]
                ink = "k" if brightness > 0.5 else "w"
                axes.text(
                    across, up, str(qubit), color=ink, ha="center", va="center_baseline", size=font_size
                )
