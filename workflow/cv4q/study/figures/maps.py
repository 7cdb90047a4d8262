"""Maps of the device, on which numbers are colours of its qubits and couplings, so that a bad qubit shows.

One figure has each Pauli term's γ and its share of the variance. The other has what the checks found: how
far each qubit's noise departs from its model, and each term's signal, the share of it that the device left.
An extrapolation has no weights, so there each term's standard error takes the place of its γ.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize

from cv4q.arrays import Floats
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.paulis.labels import parse_pauli
from cv4q.statistics.methods import EXTRAPOLATE
from cv4q.study.figures.lattice import MAP_WIDTH, Lattice
from cv4q.study.figures.style import HEADING_HEIGHT, Sheet, placeholder, tick_label
from cv4q.study.tables.headline import (
    SIGNIFICANT,
    TaskDepartures,
    TaskTerms,
    deepest_departures,
    deepest_terms,
    experiment_name,
    is_significant,
)
from cv4q.study.tables.text import short

_Place = tuple[int, ...]  # a qubit, or a coupling

_MOST_NAMED = 3  # in the remark below a map
_ROOM_ABOVE, _ROOM_BELOW = 0.35, 1.0  # inches
_OUTLIER = 2.5  # times the 90th percentile


class _ColourScale(NamedTuple):
    norm: Normalize
    ticks: Mapping[float, str]
    meaning: str
    colours: str = "YlOrRd"


class _MapPanel(NamedTuple):
    """The room for one map, from its top left corner in inches."""

    figure: Sheet
    left: float
    top: float
    lattice: Lattice

    def draw(self, title: str, numbers: Mapping[_Place, float], scale: _ColourScale, remark: str) -> Axes:
        """Draw the map with its colour bar. A qubit without a number stays white."""
        figure, left, top, lattice = self
        paint = ScalarMappable(scale.norm, colormaps[scale.colours].with_extremes(bad="w"))
        axes = lattice.add_axes(figure, left, top + _ROOM_ABOVE)
        axes.set_title(title)
        lattice.draw_edges(axes, lattice.edges, "0.6", bold=False)
        edges = [edge for edge in lattice.edges if edge in numbers]
        lattice.draw_edges(axes, edges, paint.to_rgba(np.array([numbers[edge] for edge in edges])), bold=True)
        qubit_numbers = np.array([numbers.get((qubit,), np.nan) for qubit in lattice.neighbours])
        lattice.draw_qubits(axes, paint.to_rgba(qubit_numbers))

        bar = figure.axes_at(left + 0.6, top + _ROOM_ABOVE + lattice.height + 0.08, MAP_WIDTH - 1.2, 0.09)
        figure.colorbar(paint, bar, orientation="horizontal").minorticks_off()
        bar.set_xticks(list(scale.ticks), list(scale.ticks.values()), size=8)
        bar.set_xlabel(f"{scale.meaning}\n{remark}", size=8, linespacing=1.4)
        return axes


def map_figure(experiment: xr.Dataset, terms: xr.Dataset, circuit: LayeredCircuit) -> Sheet:
    """Map each term's γ and its share of the variance, at each observable's greatest depth."""
    tasks = deepest_terms(experiment, terms)
    if not tasks:
        return placeholder("There is no map: only lightcone and the surrogate give each term a γ of its own.")
    lattice = Lattice(circuit, _qubits_of(pauli for task in tasks for pauli in task.terms.pauli.values))
    figure, rows = _map_grid(
        f"{experiment_name(experiment)}: the terms on the device", lattice, len(tasks), 2
    )
    for (left, right), task in zip(rows, tasks, strict=True):
        if task.method == EXTRAPOLATE.name:
            _draw_errors(left, task)
        else:
            _draw_gammas(left, task)
        _draw_shares(right, task)
    return figure


def departures_figure(
    experiment: xr.Dataset, terms: xr.Dataset, departures: xr.Dataset, circuit: LayeredCircuit
) -> Sheet:
    """Map where the device left its noise model, and the terms' signals if any method estimated terms."""
    tasks = deepest_departures(experiment, terms, departures)
    if not tasks:
        return placeholder(
            "There is no map: without checks nothing measures how the device differs from its model."
        )
    paulis = [pauli for task in tasks for pauli in task.terms.pauli.values]
    qubits = [qubit for task in tasks for qubit in task.departures.qubit.values.tolist()]
    heading = f"{experiment_name(experiment)}: where the device left its noise model"
    lattice = Lattice(circuit, qubits + _qubits_of(paulis))
    figure, rows = _map_grid(heading, lattice, len(tasks), 2 if paulis else 1)
    for panels, task in zip(rows, tasks, strict=True):
        _draw_changes(panels[0], task)
        if task.terms.sizes["term"]:
            _draw_signals(panels[1], task)
    return figure


def _map_grid(heading: str, lattice: Lattice, rows: int, columns: int) -> tuple[Sheet, list[list[_MapPanel]]]:
    """Return a sheet and its panels by row. The sheet is always two maps wide, and one column is centred."""
    width, height = MAP_WIDTH + 0.2, _ROOM_ABOVE + lattice.height + _ROOM_BELOW
    figure = Sheet(2 * width, HEADING_HEIGHT + rows * height, heading)
    grid: list[list[_MapPanel]] = [[] for _ in range(rows)]
    for row in range(rows):
        for column in range(columns):
            left, top = (column + 1 - columns / 2) * width, HEADING_HEIGHT + row * height
            figure.mark_panel(left, top, width, height)
            grid[row].append(_MapPanel(figure, left + 0.1, top, lattice))
    return figure, grid


def _draw_gammas(panel: _MapPanel, task: TaskTerms) -> None:
    """Colour each place by the largest γ of a term on it."""
    gammas, paulis = task.terms.gamma.values, task.terms.pauli.values
    by_place = {place: max(values) for place, values in _by_place(panel.lattice, paulis, gammas).items()}
    largest = max(gammas.max(), 1.1)
    ticks = {}
    for tick in np.geomspace(1, largest, 4):
        ticks[tick] = f"{tick:.3g}" if tick < 1e3 else tick_label(float(f"{tick:.2g}"))
    scale = _ColourScale(LogNorm(1, largest), ticks, "γ of the term's light cone")
    panel.draw(task.title, by_place, scale, f"largest: {_name_foremost(paulis, gammas, '.3g', gammas)}")


def _draw_errors(panel: _MapPanel, task: TaskTerms) -> None:
    """Colour each place by the largest standard error of a term on it."""
    errors, paulis = task.terms.stderr.values, task.terms.pauli.values
    by_place = {place: max(values) for place, values in _by_place(panel.lattice, paulis, errors).items()}
    largest = max(errors.max(), 1e-6)
    ticks = {tick: f"{tick:.2g}" for tick in np.linspace(0, largest, 3)}
    scale = _ColourScale(Normalize(0, largest), ticks, "standard error of the term")
    panel.draw(task.title, by_place, scale, f"largest: {_name_foremost(paulis, errors, '.2g', errors)}")


def _draw_shares(panel: _MapPanel, task: TaskTerms) -> None:
    """Colour each place by its terms' share of the variance. A term on several places is split among them.

    A share is a covariance with the sum, and so may be a little below 0.
    """
    shares, paulis = np.nan_to_num(task.terms.share.values), task.terms.pauli.values
    split_shares = shares / [len(places) for places in _places_of(panel.lattice, paulis)]
    by_place = {
        place: sum(values) for place, values in _by_place(panel.lattice, paulis, split_shares).items()
    }
    largest = max(*by_place.values(), 1e-3)
    ticks = {tick: f"{100 * tick:.3g}%" for tick in np.linspace(0, largest, 3)}
    scale = _ColourScale(Normalize(0, largest), ticks, f"share of the variance, with {task.method}")
    panel.draw(task.title, by_place, scale, f"largest: {_name_foremost(paulis, shares, '.1%', shares)}")


def _draw_changes(panel: _MapPanel, task: TaskDepartures) -> None:
    """Colour each qubit by the rate that the device added, and ring those where that is beyond chance."""
    qubits, changes = task.departures.qubit.values, task.departures.change.values
    is_ringed = is_significant(task.departures).values
    # The errors set the least range, so that chance alone does not look like a finding.
    least_reach = 2 * SIGNIFICANT * task.departures.stderr.median().item()
    norm, ticks = _diverging_range(changes, 0, least_reach, "+.2g")
    scale = _ColourScale(norm, ticks, "rate that the device added to the model's", "RdBu_r")
    remark = f"ringed: {is_ringed.sum():,} of {len(qubits):,} beyond {SIGNIFICANT} standard errors"
    if is_ringed.any():
        ringed_changes = changes[is_ringed]
        remark += (
            f"\nlargest {_name_foremost(qubits[is_ringed], ringed_changes, '+.2g', abs(ringed_changes))}"
        )
    by_place: dict[_Place, float] = {
        (qubit,): change for qubit, change in zip(qubits.tolist(), changes.tolist(), strict=True)
    }
    axes = panel.draw(task.title, by_place, scale, remark)
    panel.lattice.mark(axes, [(qubit,) for qubit in qubits[is_ringed].tolist()], "o")


def _draw_signals(panel: _MapPanel, task: TaskDepartures) -> None:
    """Colour each place by the weakest signal of a term on it, and box the terms that are lost."""
    from cv4q.quantum.checks.device import LEAST_SIGNAL  # only a study with checks needs this import

    paulis, signals = task.terms.pauli.values, np.nan_to_num(task.terms.signal.values)
    by_place = {place: min(values) for place, values in _by_place(panel.lattice, paulis, signals).items()}
    norm, ticks = _diverging_range(signals, 1, 0.05, ".2f")
    scale = _ColourScale(norm, ticks, "signal that it left of each term", "RdBu")
    weakest = f"weakest {_name_foremost(paulis, signals, '.2f', -signals)}"
    if EXTRAPOLATE.name in task.terms["method"].values:  # its signals do not decide which terms are lost
        panel.draw(task.title, by_place, scale, weakest)
        return
    lost = paulis[signals < LEAST_SIGNAL]
    remark = f"boxed: {len(lost):,} of {len(paulis):,} are lost" if len(lost) else "no term is lost"
    axes = panel.draw(task.title, by_place, scale, f"{remark}\n{weakest}")
    panel.lattice.mark(axes, [place for places in _places_of(panel.lattice, lost) for place in places], "s")


def _diverging_range(
    numbers: Floats, middle: float, least_reach: float, number_format: str
) -> tuple[Normalize, dict[float, str]]:
    """Return a range around `middle`, and its ticks.

    An outlier, such as a dead qubit, gets the last colour and leaves the range to the others.
    """
    distances = np.abs(np.r_[numbers, middle] - middle)
    reach = max(min(distances.max(), _OUTLIER * np.percentile(distances, 90)), least_reach, 1e-6)
    if middle > 0:  # the range then stops at 0
        reach = min(reach, middle)
    low, high = middle - reach, middle + reach
    low_label, high_label = format(low, number_format), format(high, number_format)
    if (middle - numbers > reach).any():
        low_label = f"≤ {low_label}"
    if (numbers - middle > reach).any():
        high_label = f"≥ {high_label}"
    return Normalize(low, high), {low: low_label, middle: f"{middle:g}", high: high_label}


def _qubits_of(paulis: Iterable[str]) -> list[int]:
    return [qubit for pauli in paulis for qubit, _ in parse_pauli(pauli)[0]]


def _places_of(lattice: Lattice, paulis: Iterable[str]) -> list[list[_Place]]:
    """Return where each term lies: on the coupling of its two qubits if there is one, or on each qubit."""
    edges = set(lattice.edges)
    supports = [tuple(_qubits_of([pauli])) for pauli in paulis]
    return [[qubits] if qubits in edges else [(qubit,) for qubit in qubits] for qubits in supports]


def _by_place(lattice: Lattice, paulis: Iterable[str], numbers: Floats) -> dict[_Place, list[float]]:
    """Return, for each place, the numbers of the terms that lie on it."""
    numbers_by_place = defaultdict(list)
    for places, number in zip(_places_of(lattice, paulis), numbers, strict=True):
        for place in places:
            numbers_by_place[place].append(number)
    return numbers_by_place


def _name_foremost(names: np.ndarray, numbers: Floats, number_format: str, ranks: Floats) -> str:
    """List the few names whose ranks are the largest, with their numbers."""
    rows = np.argsort(-ranks, kind="stable")[:_MOST_NAMED]
    return ", ".join(f"{short(str(names[row]), 10)}: {numbers[row]:{number_format}}" for row in rows)
