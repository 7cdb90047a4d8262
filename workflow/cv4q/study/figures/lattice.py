"""Draws the qubits that a circuit uses, and the couplings of its gates."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from cv4q.quantum.circuit import Layer, LayeredCircuit
from cv4q.study.figures.layout import Edge, neighbours_of, positions
from cv4q.study.figures.style import Sheet

WIDTH = 4.2  # inches
_LARGEST_PITCH = 0.55
_NUMBERED_FROM = 0.22  # the pitch at which a qubit's number fits into its dot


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
        limits = {"xlim": (middle - half, middle + half), "ylim": (self._extent[1] + 0.5, -0.5)}
        axes = figure.axes_at(left, top, WIDTH, self.height, **limits)
        axes.set_axis_off()
        return axes

    def draw_edges(self, axes: Axes, edges: Sequence[Edge], colours: Any, *, bold: bool) -> None:
        lines = [(self.places[a], self.places[b]) for a, b in edges]
        width = 72 * self._pitch * (0.3 if bold else 0.07)
        axes.add_collection(LineCollection(lines, colors=colours, lw=width, zorder=1), autolim=False)

    def draw_qubits(self, axes: Axes, colours: np.ndarray, *, numbered: Iterable[int] | None = None) -> None:
        """`colours` is [qubit, RGBA]. Numbers appear where they fit: by default all."""
        x, y = np.array([self.places[qubit] for qubit in self.neighbours]).T
        size = 72 * min(0.68 * self._pitch, 0.26)
        axes.scatter(x, y, size**2, colours, edgecolors="0.4", linewidths=min(0.5, size / 20), zorder=2)
        if self._pitch >= _NUMBERED_FROM:
            chosen = set(self.neighbours if numbered is None else numbered)
            for qubit, across, up, colour in zip(self.neighbours, x, y, colours, strict=True):
                if qubit in chosen:
                    ink = "k" if colour[:3] @ [0.3, 0.6, 0.1] > 0.5 else "w"
                    style: Any = {"ha": "center", "va": "center_baseline", "size": min(8, 0.42 * size)}
                    axes.text(across, up, str(qubit), color=ink, **style)
