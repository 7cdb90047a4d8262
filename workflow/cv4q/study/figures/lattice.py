"""Draws the qubits that a circuit uses, and the couplings of its gates, from which alone it places them."""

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
WIDTH = 4.2  # inches
_LARGEST_PITCH = 0.55
_NUMBERED_FROM = 0.22  # the pitch at which a qubit's number fits into its dot


def neighbours_of(qubits: Iterable[int], edges: Iterable[Edge]) -> Neighbours:
    found: dict[int, set[int]] = {qubit: set() for qubit in sorted(qubits)}
    for a, b in edges:
        found[a].add(b)
        found[b].add(a)
    return {qubit: sorted(others) for qubit, others in found.items()}


def distances(neighbours: Neighbours, start: int) -> dict[int, int]:
    """From one qubit to all that it is connected to, the nearest first."""
    found, waiting = {start: 0}, [start]
    for qubit in waiting:
        for other in neighbours[qubit]:
            if other not in found:
                found[other] = found[qubit] + 1
                waiting.append(other)
    return found


def positions(neighbours: Neighbours) -> dict[int, Floats]:
    """Each qubit's (x, y), with y downwards and coupled qubits about 1 apart. Unconnected parts fill rows."""
    parts, seen = [], set[int]()
    for qubit in neighbours:
        if qubit not in seen:
            members = list(distances(neighbours, qubit))
            seen.update(members)
            places = _part({member: neighbours[member] for member in members})
            parts.append((members, places - places.min(axis=0)))
    sizes = [places.max(axis=0) + 1 for _, places in parts]
    width = max(_LONGEST_ROW, math.sqrt(sum(size.prod() for size in sizes)), *(size[0] for size in sizes))
    placed, x, y, below = dict[int, Floats](), 0.0, 0.0, 0.0
    for (members, places), size in zip(parts, sizes, strict=True):
        if x + size[0] > width:
            x, y = 0.0, below
        placed |= zip(members, places + np.array([x, y]), strict=True)
        x, below = x + size[0], max(below, y + size[1])
    return placed


def _part(neighbours: Neighbours) -> Floats:
    """[qubit, 2] for one connected part, whose qubits come in the order of a breadth-first search."""
    grid = _grid(neighbours)
    ends = [qubit for qubit, others in neighbours.items() if len(others) < 2]
    is_chain = bool(ends) and max(map(len, neighbours.values())) <= 2
    if is_chain and (grid is None or np.ptp(grid, axis=0).min() == 0):
        return _folded(neighbours, min(ends))
    return _relaxed(neighbours) if grid is None else grid


def _grid(neighbours: Neighbours) -> Floats | None:
    """A lattice that is numbered row by row, as IBM's heavy-hex and square ones are, also with gaps.

    Coupled qubits with consecutive numbers lie in one row, and of any others the higher is in the next row.
    """
    places = {next(iter(neighbours)): 0j}
    for qubit, others in neighbours.items():
        for other in others:
            place = places[qubit] + (1 if abs(other - qubit) == 1 else 1j) * (1 if other > qubit else -1)
            if places.setdefault(other, place) != place:
                return None
    if len(set(places.values())) < len(places):
        return None
    return np.array([(places[qubit].real, places[qubit].imag) for qubit in neighbours])


def _folded(neighbours: Neighbours, end: int) -> Floats:
    """A chain, back and forth."""
    along = distances(neighbours, end)
    length = max(_LONGEST_ROW, math.ceil(math.sqrt(1.5 * len(along))))
    row, column = np.divmod([along[qubit] for qubit in neighbours], length)
    return np.stack([np.where(row % 2, length - 1 - column, column), 1.5 * row], axis=1)


def _relaxed(neighbours: Neighbours) -> Floats:
    """Any graph: classical scaling of its distances, then stress majorization (SMACOF)."""
    from_qubits = (distances(neighbours, qubit) for qubit in neighbours)
    apart = np.array([[steps[qubit] for qubit in neighbours] for steps in from_qubits])
    centred = apart**2 - (apart**2).mean(axis=0)
    values, vectors = np.linalg.eigh(centred.mean(axis=1, keepdims=True) - centred)
    places = (vectors[:, -2:] * np.sqrt(np.abs(values[-2:]) / 2)) @ [1j, 1]
    # Qubits with the same neighbours start in the same place, and would never part.
    places = places + 0.1 * np.exp(1j * np.arange(len(places)))
    for _ in range(30):
        offsets = places[:, None] - places
        places = (apart * offsets / np.maximum(np.abs(offsets), 1e-9)).mean(axis=1)
    return np.stack([places.real, places.imag], axis=1)


def edges_of(layer: Layer) -> list[Edge]:
    return [(min(gate.qubits), max(gate.qubits)) for gate in layer.gates]


class Lattice:
    def __init__(self, circuit: LayeredCircuit, observed: Iterable[int] = ()) -> None:
        self.edges = sorted({e for step in circuit.steps if isinstance(step, Layer) for e in edges_of(step)})
        self.neighbours = neighbours_of({*circuit.used, *observed} or {0}, self.edges)
        self.places = positions(self.neighbours)
        self._extent = np.max(list(self.places.values()), axis=0)
        self._pitch = min(_LARGEST_PITCH, *(WIDTH / (self._extent + 1)))  # in inches
        self.height = float(self._pitch * (self._extent[1] + 1))

    def axes(self, figure: Sheet, left: float, top: float) -> Axes:
        middle, half = self._extent[0] / 2, WIDTH / self._pitch / 2
        axes = figure.axes_at(left, top, WIDTH, self.height)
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
        width = 72 * self._pitch * (0.3 if bold else 0.07)
        axes.add_collection(LineCollection(lines, colors=colours, lw=width, zorder=1), autolim=False)

    def mark(self, axes: Axes, places: Sequence[Sequence[int]], marker: str) -> None:
        """A ring (o) or a box (s) around each of these qubits or couplings."""
        points = np.reshape([np.mean([self.places[q] for q in place], axis=0) for place in places], (-1, 2))
        size = 72 * min(0.92 * self._pitch, 0.33)
        axes.plot(*points.T, ls="none", marker=marker, ms=size, mew=size / 12, mec="k", mfc="none", zorder=4)

    def draw_qubits(self, axes: Axes, colours: np.ndarray) -> None:
        """`colours` is [qubit, RGBA]. Numbers appear where they fit."""
        x, y = np.array([self.places[qubit] for qubit in self.neighbours]).T
        size = 72 * min(0.68 * self._pitch, 0.26)
        axes.scatter(x, y, size**2, colours, edgecolors="0.4", linewidths=min(0.5, size / 20), zorder=2)
        if self._pitch >= _NUMBERED_FROM:
            points = min(8, 0.42 * size)
            for qubit, across, up, colour in zip(self.neighbours, x, y, colours, strict=True):
                ink = "k" if colour[:3] @ [0.3, 0.6, 0.1] > 0.5 else "w"
                axes.text(across, up, str(qubit), color=ink, ha="center", va="center_baseline", size=points)
