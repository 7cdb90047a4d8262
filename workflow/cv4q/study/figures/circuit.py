"""The figure of one step of an experiment's circuit, with the places where noise acts.

Qiskit's drawer cannot cut a few qubits out of a wide circuit, and importing it takes as long as this figure.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit
from cv4q.quantum.encoding import decode_circuit
from cv4q.study.figures.lattice import MAP_WIDTH, Edge, Lattice, distances, edges_of
from cv4q.study.figures.style import (
    HEADING_CHARACTER_WIDTH,
    HEADING_HEIGHT,
    LEGEND_HEIGHT,
    Look,
    Sheet,
    add_legends,
)
from cv4q.study.settings import InstanceSettings
from cv4q.study.tables.text import short

_MOST_WIRES = 14
_WIRES_OF_AN_EXCERPT = 10  # shown of a circuit that has more than the most
_MOST_COLUMNS = 32
_PITCH = 0.38  # inches between wires, and between columns
_LAYER_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")


class _Diagram(NamedTuple):
    gates: list[tuple[int, Gate]]  # each with its column
    # The grey bands across all wires, each with its column and name. A named one is a layer's noise, and one
    # without a name is the end of the preparation.
    bands: list[tuple[int, str]]
    columns: int
    is_cut: bool  # whether the step goes on beyond these columns


def circuit_figure(settings: InstanceSettings) -> Sheet:
    """Draw the preparation and one step. A wide circuit shows a few neighbours, below a map of its layers."""
    circuit = decode_circuit(settings.circuit, 1)
    preparation_steps = len(settings.circuit["prepare"])
    # Only the qubits in use count, since most of a device's may be idle.
    lattice = Lattice(circuit) if len(circuit.used) > _MOST_WIRES else None
    shown = _excerpt(lattice) if lattice else circuit.used
    if not shown:  # a circuit without any gate
        shown = [0]
    wires = {qubit: wire for wire, qubit in enumerate(shown)}
    is_noise_after = [bool(noise.get("after")) for noise in settings.noise]
    diagram = _arrange(circuit, wires, preparation_steps, is_noise_after)

    heading = f"{settings.experiment}: {'preparation, then one step' if preparation_steps else 'one step'}"
    if lattice:
        heading += f" on {len(shown)} of {len(circuit.used)} qubits"
    if diagram.is_cut:
        heading += " (its beginning)"
    width, height = _PITCH * (diagram.columns + 1.8), _PITCH * (len(shown) + 0.8)
    map_height, legend_height = (lattice.height + 0.2, LEGEND_HEIGHT) if lattice else (0, 0)
    sheet_width = max(width, MAP_WIDTH, HEADING_CHARACTER_WIDTH * len(heading))
    left, top = (sheet_width - width) / 2, HEADING_HEIGHT + map_height
    figure = Sheet(sheet_width, top + height + legend_height, heading)
    if lattice:
        _draw_layers(figure, lattice, circuit, shown)
    figure.mark_panel(left, top, width, height)
    axes = figure.axes_at(left, top, width, height)
    axes.set(xlim=(-2, diagram.columns - 0.2), ylim=(len(shown) - 0.3, -1.1))
    _draw_diagram(axes, diagram, wires)
    if lattice:
        colours = _LAYER_COLOURS[: len(circuit.types)]
        looks: dict[str, Look] = {f"layer {n}": {"color": c, "lw": 4} for n, c in enumerate(colours, 1)}
        add_legends(figure, {"Gates on the map": looks})
    return figure


def _excerpt(lattice: Lattice) -> list[int]:
    """Return the qubits nearest to the first that has the most neighbours."""
    centre = max(lattice.neighbours, key=lambda qubit: len(lattice.neighbours[qubit]))
    nearest_first = dict.fromkeys([*distances(lattice.neighbours, centre), *lattice.neighbours])
    return sorted(list(nearest_first)[:_WIRES_OF_AN_EXCERPT])


def _arrange(
    circuit: LayeredCircuit, wires: dict[int, int], preparation_steps: int, is_noise_after: list[bool]
) -> _Diagram:
    """Put each gate into the first column in which the wires that it spans are free.

    `wires` has each shown qubit's wire, and `is_noise_after` an entry for each type of layer.
    """
    gates: list[tuple[int, Gate]] = []
    bands: list[tuple[int, str]] = []
    first_free = np.zeros(len(wires), int)  # each wire's first free column

    def add_band(name: str) -> None:
        bands.append((first_free.max(), name))
        first_free[:] = first_free.max() + 1

    def add_gate(gate: Gate) -> None:
        gate_wires = [wires[qubit] for qubit in gate.qubits if qubit in wires]
        if gate_wires:
            span = slice(min(gate_wires), max(gate_wires) + 1)
            column = first_free[span].max()
            gates.append((column, gate))
            first_free[span] = column + 1

    def add_layer(layer: Layer, layer_type: int) -> None:
        """Add a layer in columns of its own, with its noise on one side."""
        noise_name = f"Λ{layer_type + 1}"
        if not is_noise_after[layer_type]:
            add_band(noise_name)
        first_free[:] = first_free.max()
        for gate in layer.gates:
            add_gate(gate)
        if is_noise_after[layer_type]:
            add_band(noise_name)
        first_free[:] = first_free.max()

    layer_types = iter(circuit.layer_types)
    for index, step in enumerate(circuit.steps):
        if first_free.max() >= _MOST_COLUMNS:
            return _Diagram(gates, bands, first_free.max(), is_cut=True)
        if preparation_steps and index == preparation_steps:
            add_band("")
        if isinstance(step, Layer):
            add_layer(step, next(layer_types))
        elif not step.unit:  # a gate with a unit of time is a delay, which is not drawn
            add_gate(step)
    return _Diagram(gates, bands, max(first_free.max(), 1), is_cut=False)


def _draw_diagram(axes: Axes, diagram: _Diagram, wires: dict[int, int]) -> None:
    axes.set_axis_off()
    write_centred = partial(axes.text, ha="center", va="center", linespacing=1.0)
    lines = [((-0.7, wire), (diagram.columns - 0.3, wire)) for wire in wires.values()]
    boxes, box_colours, controls, targets = [], [], [], []
    for qubit, wire in wires.items():
        axes.text(-0.85, wire, f"q{qubit}", ha="right", va="center", size=8)
    for column, name in diagram.bands:
        half_width = 0.28 if name else 0.02
        boxes.append(_box(column, (len(wires) - 1) / 2, half_width, len(wires) / 2 - 0.05))
        box_colours.append("0.85")
        write_centred(column, -0.75, name, size=8)
    for column, gate in diagram.gates:
        gate_wires = [wires[qubit] for qubit in gate.qubits if qubit in wires]
        ends = [(column, wire) for wire in gate_wires]
        lines.append((ends[0], ends[-1]))
        if len(ends) == 2 and gate.name == "cz":
            controls += ends
        elif len(ends) == 2 and gate.name == "cx":
            controls.append(ends[0])
            targets.append(ends[1])
        else:
            for number, end in enumerate(ends):
                boxes.append(_box(*end, 0.45, 0.38))
                box_colours.append("w")
                write_centred(*end, _gate_label(gate, wires) if number == 0 else "2nd", size=6.5)
    axes.add_collection(LineCollection(lines, colors="k", lw=0.8, zorder=1), autolim=False)
    axes.add_collection(PolyCollection(boxes, fc=box_colours, ec="k", lw=0.7, zorder=2), autolim=False)
    for points, marker, size, face in (
        (controls, "o", 5, "k"),
        (targets, "o", 11, "w"),
        (targets, "+", 11, "k"),
    ):
        x, y = np.reshape(points, (-1, 2)).T
        axes.plot(x, y, marker, color="k", mfc=face, ms=size, mew=0.9)


def _gate_label(gate: Gate, wires: dict[int, int]) -> str:
    """Return a gate's name, above its qubits that are not shown, or else above its angle."""
    details = [f"q{qubit}" for qubit in gate.qubits if qubit not in wires]
    if not details and gate.angles:
        details = [f"{gate.angles[0]:.3g}" if len(gate.angles) == 1 else "…"]
    return "\n".join([short(gate.name.upper(), 5), *details])


def _box(x: float, y: float, dx: float, dy: float) -> list[tuple[float, float]]:
    """Return the corners of the rectangle that reaches dx and dy from its centre (x, y)."""
    return [(x - dx, y - dy), (x + dx, y - dy), (x + dx, y + dy), (x - dx, y + dy)]


def _draw_layers(figure: Sheet, lattice: Lattice, circuit: LayeredCircuit, shown: list[int]) -> None:
    """Draw the map: each coupling in the colour of the first layer that uses it, the shown qubits dark."""
    left = (figure.get_figwidth() - MAP_WIDTH) / 2
    figure.mark_panel(left, HEADING_HEIGHT, MAP_WIDTH, lattice.height + 0.2)
    axes = lattice.add_axes(figure, left, HEADING_HEIGHT + 0.1)
    layers = [step for step in circuit.steps if isinstance(step, Layer)]
    type_by_edge: dict[Edge, int] = {}
    for layer, layer_type in reversed(list(zip(layers, circuit.layer_types, strict=True))):
        type_by_edge |= dict.fromkeys(edges_of(layer), layer_type)
    colours = [_LAYER_COLOURS[n] if n < len(_LAYER_COLOURS) else "0.7" for n in type_by_edge.values()]
    lattice.draw_edges(axes, list(type_by_edge), colours, bold=True)
    faces = [(0.2, 0.2, 0.2, 1) if qubit in shown else (1, 1, 1, 1) for qubit in lattice.neighbours]
    lattice.draw_qubits(axes, np.array(faces))
