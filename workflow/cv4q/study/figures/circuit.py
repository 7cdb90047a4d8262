"""One step of an experiment's circuit, with the places where noise acts.

Qiskit's drawer cannot cut a few qubits out of a wide circuit, and importing it takes as long as this figure.
"""

from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit
from cv4q.quantum.encoding import decode_circuit
from cv4q.study.figures.lattice import WIDTH, Lattice, distances, edges_of
from cv4q.study.figures.style import HEADING, LEGEND_HEIGHT, Sheet, legends
from cv4q.study.settings import Drawn
from cv4q.study.tables.headline import short

_MOST_WIRES = 14
_WIRES_OF_A_PART = 10
_MOST_COLUMNS = 32
_PITCH = 0.38  # inches
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")


class _Diagram(NamedTuple):
    gates: list[tuple[int, Gate]]  # each with its column
    bands: list[tuple[int, str]]  # noise, or with no name the end of the preparation
    columns: int
    is_cut: bool


def circuit_figure(settings: Drawn) -> Sheet:
    """Of a wide circuit, some neighbouring qubits, below a map of its layers."""
    circuit = decode_circuit(settings.circuit, 1)
    prepared = len(settings.circuit["prepare"])
    # Most of a device's qubits may be idle.
    lattice = Lattice(circuit) if len(circuit.used) > _MOST_WIRES else None
    shown = _part(lattice) if lattice else circuit.used or [0]
    wires = {qubit: wire for wire, qubit in enumerate(shown)}
    diagram = _arrange(circuit, wires, prepared, [bool(noise.get("after")) for noise in settings.noise])

    heading = f"{settings.experiment}: " + ("preparation, then one step" if prepared else "one step")
    heading += f" on {len(shown)} of {len(circuit.used)} qubits" * bool(lattice)
    heading += " (its beginning)" * diagram.is_cut
    across, down = _PITCH * (diagram.columns + 1.8), _PITCH * (len(shown) + 0.8)
    top = HEADING + (lattice.height + 0.2 if lattice else 0)
    width = max(across, WIDTH, 0.095 * len(heading))
    figure = Sheet(width, top + down + LEGEND_HEIGHT * bool(lattice), heading)
    if lattice:
        _draw_layers(figure, lattice, circuit, shown)
    figure.tile((width - across) / 2, top, across, down)
    axes = figure.axes_at((width - across) / 2, top, across, down)
    axes.set(xlim=(-2, diagram.columns - 0.2), ylim=(len(shown) - 0.3, -1.1))
    _draw(axes, diagram, wires)
    if lattice:
        named = enumerate(_COLOURS[: len(circuit.types)], 1)
        legends(figure, {"Gates on the map": {f"layer {n}": {"color": c, "lw": 4} for n, c in named}})
    return figure


def _part(lattice: Lattice) -> list[int]:
    """The qubits nearest to the first that has the most neighbours."""
    centre = max(lattice.neighbours, key=lambda qubit: len(lattice.neighbours[qubit]))
    nearest = dict.fromkeys([*distances(lattice.neighbours, centre), *lattice.neighbours])
    return sorted(list(nearest)[:_WIRES_OF_A_PART])


def _arrange(circuit: LayeredCircuit, wires: dict[int, int], prepared: int, after: list[bool]) -> _Diagram:
    """Each gate goes into the first column in which the wires that it spans are free."""
    gates, bands, types = list[tuple[int, Gate]](), list[tuple[int, str]](), iter(circuit.layer_types)
    free = np.zeros(len(wires), int)

    def band(name: str) -> None:
        bands.append((free.max(), name))
        free[:] = free.max() + 1

    for index, step in enumerate(circuit.steps):
        if free.max() >= _MOST_COLUMNS:
            return _Diagram(gates, bands, free.max(), True)
        if index == prepared > 0:
            band("")
        number = next(types) if isinstance(step, Layer) else None
        if number is not None and not after[number]:
            band(f"Λ{number + 1}")
        elif number is not None:
            free[:] = free.max()
        for gate in step.gates if isinstance(step, Layer) else [] if step.unit else [step]:
            if on_wires := [wires[qubit] for qubit in gate.qubits if qubit in wires]:
                span = free[min(on_wires) : max(on_wires) + 1]
                gates.append((span.max(), gate))
                span[:] = span.max() + 1
        if number is not None and after[number]:
            band(f"Λ{number + 1}")
        elif number is not None:
            free[:] = free.max()
    return _Diagram(gates, bands, max(free.max(), 1), False)


def _draw(axes: Axes, diagram: _Diagram, wires: dict[int, int]) -> None:
    axes.set_axis_off()
    write_centred = partial(axes.text, ha="center", va="center", linespacing=1.0)
    lines = [((-0.7, wire), (diagram.columns - 0.3, wire)) for wire in wires.values()]
    boxes, faces, marks = [], [], defaultdict[str, list[tuple[float, float]]](list)
    for qubit, wire in wires.items():
        axes.text(-0.85, wire, f"q{qubit}", ha="right", va="center", size=8)
    for column, name in diagram.bands:
        half = 0.28 if name else 0.02
        boxes.append(_box(column, (len(wires) - 1) / 2, half, len(wires) / 2 - 0.05))
        faces.append("0.85")
        write_centred(column, -0.75, name, size=8)
    for column, gate in diagram.gates:
        on_wires = [wires[qubit] for qubit in gate.qubits if qubit in wires]
        outside = [f"q{qubit}" for qubit in gate.qubits if qubit not in wires]
        lines.append(((column, on_wires[0]), (column, on_wires[-1])))
        if len(on_wires) == 2 and gate.name in ("cx", "cz"):
            marks["o"] += [(column, wire) for wire in on_wires[: 1 + (gate.name == "cz")]]
            marks["+"] += [(column, on_wires[1])] * (gate.name == "cx")
            continue
        angles = (
            [f"{angle:.3g}" for angle in gate.angles] if len(gate.angles) == 1 else ["…"] * bool(gate.angles)
        )
        for end, wire in enumerate(on_wires):
            # The second box of a gate on two wires says only that it is the second.
            label = "\n".join([short(gate.name.upper(), 5), *(outside or angles)]) if not end else "2nd"
            boxes.append(_box(column, wire, 0.45, 0.38))
            faces.append("w")
            write_centred(column, wire, label, size=6.5)
    axes.add_collection(LineCollection(lines, colors="k", lw=0.8, zorder=1), autolim=False)
    axes.add_collection(PolyCollection(boxes, fc=faces, ec="k", lw=0.7, zorder=2), autolim=False)
    for kind, marker, size, face in (("o", "o", 5, "k"), ("+", "o", 11, "w"), ("+", "+", 11, "k")):
        axes.plot(*np.reshape(marks[kind], (-1, 2)).T, marker, color="k", mfc=face, ms=size, mew=0.9)


def _box(x: float, y: float, dx: float, dy: float) -> list[tuple[float, float]]:
    return [(x - dx, y - dy), (x + dx, y - dy), (x + dx, y + dy), (x - dx, y + dy)]


def _draw_layers(figure: Sheet, lattice: Lattice, circuit: LayeredCircuit, shown: list[int]) -> None:
    """A coupling has the colour of the first layer that uses it. The qubits of the diagram are dark."""
    left = (figure.get_figwidth() - WIDTH) / 2
    figure.tile(left, HEADING, WIDTH, lattice.height + 0.2)
    axes = lattice.axes(figure, left, HEADING + 0.1)
    layers = [step for step in circuit.steps if isinstance(step, Layer)]
    numbers = {
        edge: number
        for layer, number in reversed([*zip(layers, circuit.layer_types, strict=True)])
        for edge in edges_of(layer)
    }
    colours = [_COLOURS[number] if number < len(_COLOURS) else "0.7" for number in numbers.values()]
    lattice.draw_edges(axes, list(numbers), colours, bold=True)
    faces = [(0.2, 0.2, 0.2, 1) if qubit in shown else (1, 1, 1, 1) for qubit in lattice.neighbours]
    lattice.draw_qubits(axes, np.array(faces))
