"""Maps of where the checks found the device to differ from its model, and of what it left of each term."""

import math

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize

from cv4q.arrays import Floats
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.study.figures.lattice import Lattice
from cv4q.study.figures.maps import (
    ColourScale,
    MapPanel,
    Place,
    foremost,
    map_panels,
    painted_terms,
    places_of,
    qubits_of,
)
from cv4q.study.figures.style import Sheet, notice
from cv4q.study.tables.headline import SIGNIFICANT, Checked, deepest_checked, experiment_name, is_significant

_OUTLIER = 2.5  # times the 90th percentile


def departures_figure(
    experiment: xr.Dataset, terms: xr.Dataset, departures: xr.Dataset, circuit: LayeredCircuit
) -> Sheet:
    if not (shown := deepest_checked(experiment, terms, departures)):
        return notice(
            "There is no map: without checks nothing measures how the device differs from its model."
        )
    paulis = [pauli for checked in shown for pauli in checked.terms.pauli.values]
    qubits = [qubit for checked in shown for qubit in checked.departures.qubit.values.tolist()]
    heading = f"{experiment_name(experiment)}: where the device left its noise model"
    figure, rows = map_panels(
        heading, Lattice(circuit, qubits + qubits_of(paulis)), len(shown), 1 + bool(paulis)
    )
    for panels, checked in zip(rows, shown, strict=True):
        _draw_changes(panels[0], checked)
        if checked.terms.sizes["term"]:
            _draw_signals(panels[1], checked)
    return figure


def _draw_changes(panel: MapPanel, checked: Checked) -> None:
    qubits, changes = checked.departures.qubit.values, checked.departures.change.values
    ringed = is_significant(checked.departures).values
    # The errors set the least range, so that chance alone does not look like a finding.
    scale = _diverging(changes, 0, 2 * SIGNIFICANT * checked.departures.stderr.median().item(), "{:+.2g}")
    scale = scale._replace(meaning="rate that the device added to the model's", colours="RdBu_r")
    remark = f"ringed: {ringed.sum():,} of {len(qubits):,} beyond {SIGNIFICANT} standard errors"
    if ringed.any():
        remark += f"; largest {foremost(qubits[ringed], changes[ringed], '{:+.2g}', abs(changes[ringed]))}"
    painted: dict[Place, float] = {
        (qubit,): change for qubit, change in zip(qubits.tolist(), changes.tolist(), strict=True)
    }
    axes = panel.draw(checked.title, painted, scale, remark.replace("; ", "\n"))
    panel.lattice.mark(axes, [(qubit,) for qubit in qubits[ringed].tolist()], "o")


def _draw_signals(panel: MapPanel, checked: Checked) -> None:
    from cv4q.quantum.checks.device import LEAST_SIGNAL

    paulis, signals = checked.terms.pauli.values, np.nan_to_num(checked.terms.signal.values)
    painted = painted_terms(panel.lattice, paulis, signals, lambda old, new, _: min(old, new), math.inf)
    scale = _diverging(signals, 1, 0.05, "{:.2f}")._replace(meaning="signal that it left of each term")
    lost = paulis[signals < LEAST_SIGNAL]
    remark = f"boxed: {len(lost):,} of {len(paulis):,} are lost" if len(lost) else "no term is lost"
    remark += f"\nweakest {foremost(paulis, signals, '{:.2f}', -signals)}"
    axes = panel.draw(checked.title, painted, scale, remark)
    panel.lattice.mark(axes, [place for places in places_of(panel.lattice, lost) for place in places], "s")


def _diverging(numbers: Floats, middle: float, least: float, form: str) -> ColourScale:
    """A dead qubit gets the last colour, and leaves the scale to the others."""
    sizes = np.abs(np.r_[numbers, middle] - middle)
    reach = max(min(sizes.max(), _OUTLIER * np.percentile(sizes, 90)), least, 1e-6)
    reach = min(reach, middle or math.inf)
    low, high = middle - reach, middle + reach
    beyond = np.sign(numbers - middle)[sizes[:-1] > reach]
    ticks = {
        low: "≤ " * (-1 in beyond) + form.format(low),
        middle: f"{middle:g}",
        high: "≥ " * (1 in beyond) + form.format(high),
    }
    return ColourScale(Normalize(low, high), ticks, "", "RdBu")
