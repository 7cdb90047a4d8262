"""Maps of the device with each term's γ and its share of the variance, on which a bad qubit shows."""

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm, Normalize

from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.study.figures.lattice import Lattice
from cv4q.study.figures.maps import ColourScale, MapPanel, foremost, map_panels, painted_terms, qubits_of
from cv4q.study.figures.style import Sheet, notice, plain
from cv4q.study.tables.headline import Deepest, deepest_terms, experiment_name


def map_figure(experiment: xr.Dataset, terms: xr.Dataset, circuit: LayeredCircuit) -> Sheet:
    if not (shown := deepest_terms(experiment, terms)):
        return notice("There is no map: only lightcone and the surrogate give each term a γ of its own.")
    lattice = Lattice(circuit, qubits_of(pauli for deepest in shown for pauli in deepest.terms.pauli.values))
    figure, rows = map_panels(
        f"{experiment_name(experiment)}: the terms on the device", lattice, len(shown), 2
    )
    for (left, right), deepest in zip(rows, shown, strict=True):
        _draw_gammas(left, deepest)
        _draw_shares(right, deepest)
    return figure


def _draw_gammas(panel: MapPanel, deepest: Deepest) -> None:
    gammas, paulis = deepest.terms.gamma.values, deepest.terms.pauli.values
    painted = painted_terms(panel.lattice, paulis, gammas, lambda old, new, _: max(old, new))
    largest = max(gammas.max(), 1.1)
    ticks = np.geomspace(1, largest, 4)
    labels = [f"{tick:.3g}" if tick < 1e3 else plain(float(f"{tick:.2g}")) for tick in ticks]
    scale = ColourScale(
        LogNorm(1, largest), dict(zip(ticks, labels, strict=True)), "γ of the term's light cone"
    )
    panel.draw(deepest.title, painted, scale, f"largest: {foremost(paulis, gammas, '{:.3g}', gammas)}")


def _draw_shares(panel: MapPanel, deepest: Deepest) -> None:
    """A share is a covariance with the sum, and so may be a little below 0."""
    shares, paulis = np.nan_to_num(deepest.terms.share.values), deepest.terms.pauli.values
    painted = painted_terms(panel.lattice, paulis, shares, lambda old, new, places: old + new / places)
    largest = max(*painted.values(), 1e-3)
    ticks = {tick: f"{100 * tick:.3g}%" for tick in np.linspace(0, largest, 3)}
    scale = ColourScale(Normalize(0, largest), ticks, f"share of the variance, with {deepest.method}")
    panel.draw(deepest.title, painted, scale, f"largest: {foremost(paulis, shares, '{:.1%}', shares)}")
