"""Maps of the device with each term's γ and its share of the variance, on which a bad qubit shows."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize

from cv4q.arrays import Floats
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.paulis.labels import parse_pauli
from cv4q.study.figures.lattice import WIDTH, Lattice
from cv4q.study.figures.style import HEADING, Sheet, notice, plain
from cv4q.study.tables.headline import Deepest, deepest_terms, experiment_name, short

Place = tuple[int, ...]  # a qubit, or a coupling

_NAMED = 3  # terms
_ABOVE, _BELOW = 0.35, 0.85  # inches


def map_figure(experiment: xr.Dataset, terms: xr.Dataset, circuit: LayeredCircuit) -> Sheet:
    if not (shown := deepest_terms(experiment, terms)):
        return notice("There is no map: only lightcone and the surrogate give each term a γ of its own.")
    paulis = (pauli for deepest in shown for pauli in deepest.terms.pauli.values)
    lattice = Lattice(circuit, (qubit for pauli in paulis for qubit in _qubits(pauli)))
    down = _ABOVE + lattice.height + _BELOW
    figure = Sheet(
        2 * WIDTH + 0.4,
        HEADING + len(shown) * down,
        f"{experiment_name(experiment)}: the terms on the device",
    )
    for row, deepest in enumerate(shown):
        for column, draw in enumerate((_draw_gammas, _draw_shares)):
            left, top = column * (WIDTH + 0.2), HEADING + row * down
            figure.tile(left, top, WIDTH + 0.2, down)
            draw(figure, left + 0.1, top, lattice, deepest)
    return figure


def _draw_gammas(figure: Sheet, left: float, top: float, lattice: Lattice, deepest: Deepest) -> None:
    gammas, paulis = deepest.terms.gamma.values, deepest.terms.pauli.values
    painted = _painted(lattice, paulis, gammas, lambda old, new, _: max(old, new))
    largest = max(gammas.max(), 1.1)
    ticks = np.geomspace(1, largest, 4)
    labels = [f"{tick:.3g}" if tick < 1e3 else plain(float(f"{tick:.2g}")) for tick in ticks]
    scale = LogNorm(1, largest), dict(zip(ticks, labels, strict=True)), "γ of the term's light cone"
    _draw(figure, (left, top), lattice, painted, scale, deepest.title, _largest(paulis, gammas, "{:.3g}"))


def _draw_shares(figure: Sheet, left: float, top: float, lattice: Lattice, deepest: Deepest) -> None:
    """A share is a covariance with the sum, and so may be a little below 0."""
    shares, paulis = np.nan_to_num(deepest.terms.share.values), deepest.terms.pauli.values
    painted = _painted(lattice, paulis, shares, lambda old, new, places: old + new / places)
    largest = max(*painted.values(), 1e-3)
    ticks = {tick: f"{100 * tick:.3g}%" for tick in np.linspace(0, largest, 3)}
    scale = Normalize(0, largest), ticks, f"share of the variance, with {deepest.method}"
    _draw(figure, (left, top), lattice, painted, scale, deepest.title, _largest(paulis, shares, "{:.1%}"))


def _qubits(pauli: str) -> Place:
    return tuple(qubit for qubit, _ in parse_pauli(pauli)[0])


def _painted(
    lattice: Lattice, paulis: np.ndarray, numbers: Floats, add: Callable[[float, float, int], float]
) -> dict[Place, float]:
    """A term on two coupled qubits lies on their coupling, and any other on each of its qubits."""
    painted, edges = defaultdict[Place, float](float), set(lattice.edges)
    for qubits, number in zip(map(_qubits, paulis), numbers, strict=True):
        places = [qubits] if qubits in edges else [(qubit,) for qubit in qubits]
        for place in places:
            painted[place] = add(painted[place], number, len(places))
    return dict(painted)


def _largest(paulis: np.ndarray, numbers: Floats, form: str) -> dict[str, str]:
    return {paulis[row]: form.format(numbers[row]) for row in np.argsort(-numbers, kind="stable")[:_NAMED]}


def _draw(
    figure: Sheet,
    corner: tuple[float, float],
    lattice: Lattice,
    painted: dict[Place, float],
    scale: tuple[Normalize, dict[float, str], str],
    title: str,
    largest: dict[str, str],
) -> None:
    (left, top), (norm, ticks, meaning) = corner, scale
    paint = ScalarMappable(norm, colormaps["YlOrRd"].with_extremes(bad="w"))
    axes = lattice.axes(figure, left, top + _ABOVE)
    axes.set_title(title)
    lattice.draw_edges(axes, lattice.edges, "0.6", bold=False)
    edges = [edge for edge in lattice.edges if edge in painted]
    lattice.draw_edges(axes, edges, paint.to_rgba(np.array([painted[edge] for edge in edges])), bold=True)
    on_qubits = np.array([painted.get((qubit,), np.nan) for qubit in lattice.neighbours])
    lattice.draw_qubits(axes, paint.to_rgba(on_qubits))

    below = top + _ABOVE + lattice.height
    bar = figure.axes_at(left + 0.6, below + 0.08, WIDTH - 1.2, 0.09)
    figure.colorbar(paint, bar, orientation="horizontal").minorticks_off()
    bar.set_xticks(list(ticks), list(ticks.values()), size=8)
    named = ", ".join(f"{short(pauli, 10)}: {number}" for pauli, number in largest.items())
    bar.set_xlabel(f"{meaning}\nlargest: {named}", size=8, linespacing=1.4)
