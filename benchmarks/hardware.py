"""`cv4q.extrapolate` on the values that IBM measured on 127 qubits and published, beside IBM's own results.

They are those of Kim, Eddins, Anand and others, Nature 618 (2023). CV4Q_HARDWARE names a folder with:

- `kim_2023.csv`: a row for each value, with `figure`, `steps`, `theta`, `pauli`, `gain_n`, `value_n` and
  `error_n` for n from 1 to 3, the authors' extrapolation `ibm`, and the noiseless `reference`.
- `kim_2023_layers.json`: the edges of the circuit's three layers.

No noise model was published. Each figure's *Clifford point*, the angle where its value is ±1, gives one:

- The noise depolarises single qubits, at one rate in all layers. Such terms hold most of a learned model's
  rates, and a single value says nothing of their kind.
- The rate is that which explains the Clifford point at the lowest gain. A figure that has each qubit's Z
  gives each qubit its own rate, and any other gives all the same.
- An observable's true gains are the logarithms of its Clifford point's values, over that of the first.
- The Clifford point's relative error is added to that of each value, since the gains have it.
"""

import itertools
import json
import os
import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from qiskit import QuantumCircuit

import cv4q
from benchmarks.measuring import coverage, print_table, rms
from cv4q.public import inner
from cv4q.quantum.cones import LightCones
from cv4q.quantum.extrapolation.curves import PauliModels
from cv4q.quantum.paulis.labels import parse_pauli

CLIFFORD_ANGLES = {"3a": 0, "3b": np.pi / 2, "3c": np.pi / 2, "4a": np.pi / 2, "4b": 0}
TERMS, LARGE_TERMS = 256, 8192  # the surrogate's budgets
UNPUBLISHED_ERROR = 0.0065  # figure 3a has no errors, and those of figure 2 are about this
GAINS, VALUES, ERRORS = ([f"{name}_{n}" for n in (1, 2, 3)] for name in ("gain", "value", "error"))


@dataclass(frozen=True, eq=False)
class Figure:
    """One figure's circuit and values."""

    name: str
    layers: list  # each layer's edges
    clifford: pd.DataFrame  # the rows of the Clifford point, by their Pauli
    scored: pd.DataFrame  # all other rows
    is_noise_on_gates: bool = False  # whether it depolarises each gate's pair, and not each qubit
    dephasing: float = 1  # multiplies the rates of Z, which the Clifford point θ = 0 does not see

    @property
    def qubits(self):
        return 1 + max(qubit for layer in self.layers for edge in layer for qubit in edge)

    def circuit(self, theta):
        """Each step is RX(θ) on all qubits, then RZZ(−π/2) on each edge, which is CZ and two S†."""
        circuit = QuantumCircuit(self.qubits)
        for _ in range(self.clifford.steps.iloc[0]):
            circuit.rx(theta, circuit.qubits)
            for layer in self.layers:
                circuit.sdg([qubit for edge in layer for qubit in edge])
                circuit.cz(*zip(*layer, strict=True))
                circuit.barrier()
        if self.name == "4a":
            circuit.rx(theta, circuit.qubits)
        return circuit

    def noisy_groups(self, layer):
        """Return the groups of qubits that the layer's noise depolarises."""
        return layer if self.is_noise_on_gates else [[qubit] for qubit in range(self.qubits)]

    def exposure(self, label):
        """Return how many noisy groups a Pauli meets on its way back through the Clifford circuit."""
        x, z = np.zeros((2, self.qubits), bool)
        for factor in label.split():
            x[int(factor[1:])], z[int(factor[1:])] = factor[0] in "XY", factor[0] in "YZ"
        is_kicked, count = CLIFFORD_ANGLES[self.name] != 0, 0
        if self.name == "4a":
            x ^= z
        for _ in range(self.clifford.steps.iloc[0]):
            for layer in reversed(self.layers):
                a, b = np.transpose(layer)
                z[a] ^= x[a] ^ x[b]
                z[b] ^= x[a] ^ x[b]
                count += (x | z)[self.noisy_groups(layer)].any(axis=1).sum()
            if is_kicked:
                x ^= z
        return count

    def noise(self):
        """Return the noise model that gives the Clifford point's values at the lowest gain."""
        # [Pauli] −log of what one noisy group leaves
        dampings = -np.log(self.clifford.value_1.abs()) / [self.exposure(p) for p in self.clifford.index]
        if len(dampings) == 1:
            by_qubit = np.full(self.qubits, dampings.item())
        else:
            by_qubit = dampings[[f"Z{qubit}" for qubit in range(self.qubits)]].to_numpy()
        layers = [{} for _ in self.layers]
        for rates, layer in zip(layers, self.layers, strict=True):
            for group in self.noisy_groups(layer):
                for letters in list(itertools.product("IXYZ", repeat=len(group)))[1:]:
                    label = " ".join(f"{p}{q}" for p, q in zip(letters, group, strict=True) if p != "I")
                    rates[label] = by_qubit[group].mean() / 4 ** len(group)
                    if letters == ("Z",):
                        rates[label] *= self.dephasing
        return cv4q.Noise(layers)

    def calibrated(self):
        """Return the scored rows with the true gains, and with errors that include those of the gains."""
        rows, clifford = self.scored.copy(), self.clifford.loc[self.scored.pauli]
        signals = np.abs(clifford[VALUES].to_numpy())
        rows[GAINS] = np.log(signals) / np.log(signals[:, :1])
        rows[ERRORS] = np.hypot(rows[ERRORS], rows[VALUES].to_numpy() * clifford[ERRORS].to_numpy() / signals)
        return rows


def read_figures(folder):
    table = pd.read_csv(folder / "kim_2023.csv", dtype={"figure": str})
    table[ERRORS] = table[ERRORS].fillna(UNPUBLISHED_ERROR)
    layers = json.loads((folder / "kim_2023_layers.json").read_text())
    figures = {}
    for name, rows in table[table.figure.isin(list(CLIFFORD_ANGLES))].groupby("figure"):
        is_clifford = np.isclose(rows.theta, CLIFFORD_ANGLES[name], rtol=0, atol=1e-3)
        figures[name] = Figure(name, layers, rows[is_clifford].set_index("pauli"), rows[~is_clifford])
    return figures


@cache
def pec_of(figure, theta):
    return cv4q.PEC(figure.circuit(theta), figure.noise())


def extrapolated(figure, rows, terms):
    """Return the rows with the columns `value`, `stderr` and `classical` of `cv4q.extrapolate`."""
    parts = []
    for theta, part in rows.groupby("theta"):
        pec = pec_of(figure, theta)
        tables = (part[columns].to_numpy() for columns in (GAINS, VALUES, ERRORS))
        estimate = cv4q.extrapolate(pec, list(part.pauli), *tables, terms=terms)
        parts.append(part.assign(value=estimate.value, stderr=estimate.stderr, classical=estimate.classical))
    return pd.concat(parts)


def scores(rows):
    errors = rows.value - rows.reference
    return {
        "surrogate alone": f"{rms(rows.classical - rows.reference):.3f}",
        "cv4q": f"{rms(errors):.3f}",
        "error bar": f"{rms(rows.stderr):.3f}",
        "coverage": f"{coverage(errors, rows.stderr):.2f}",
    }


def modelled(figure, rows, terms):
    """Return the rows with the values and the reference that a large surrogate gives under the model."""
    parts = []
    for theta, part in rows.groupby("theta"):
        noisy_circuit = inner(pec_of(figure, theta))
        cones, table = LightCones(noisy_circuit.program, noisy_circuit.sites), []
        for label, gains in zip(part.pauli, part[GAINS].to_numpy(), strict=True):
            model = PauliModels(cones, noisy_circuit.sites.rates, parse_pauli(label)[0], terms).model(terms)
            table.append([model.at_level(0, gain).mean().item() for gain in (0, *gains)])
        parts.append(part.assign(**dict(zip(["reference", *VALUES], np.transpose(table), strict=True))))
    return pd.concat(parts)


def with_clifford_moved(figure, errors):
    """Return the figure with its Clifford point at the lowest gain larger by so many standard errors."""
    clifford = figure.clifford
    moved = clifford.value_1 + np.sign(clifford.value_1) * errors * clifford.error_1
    return replace(figure, clifford=clifford.assign(value_1=moved))


def experiments(figure, terms, large_terms):
    """Yield a name and the extrapolated rows for the recipe, and for each single change to it."""
    rows = figure.calibrated()
    yield "none", extrapolated(figure, rows, terms)
    yield f"{large_terms:,} terms", extrapolated(figure, rows, large_terms)
    exact = modelled(figure, rows, large_terms)
    yield "the model's own values, exact", extrapolated(figure, exact, terms)
    exact[VALUES] += np.random.default_rng(0).normal(0, figure.scored.loc[exact.index, ERRORS])
    yield "the model's own values, with random errors", extrapolated(figure, exact, terms)
    yield "the stated gains and errors", extrapolated(figure, figure.scored, terms)
    changes = {
        "Clifford point one error larger": with_clifford_moved(figure, 1),
        "layers in reverse order": replace(figure, layers=figure.layers[::-1]),
        "noise on the gates' pairs": replace(figure, is_noise_on_gates=True),
    }
    if CLIFFORD_ANGLES[figure.name] == 0:
        changes["three times the dephasing"] = replace(figure, dephasing=3)
    for name, changed in changes.items():
        yield name, extrapolated(changed, changed.calibrated(), terms)


def experiment_rows(figures, terms, large_terms):
    """Return a row for each experiment, with a column for each of the figures, which are given by title."""
    table = {}
    for title, figure in figures.items():
        for name, rows in experiments(figure, terms, large_terms):
            cell = "{cv4q}, {coverage}".format(**scores(rows))
            table.setdefault(name, {"change": name})[title] = cell
    return table.values()


def figure_row(figure, terms):
    rows = extrapolated(figure, figure.calibrated(), terms)
    ibm = f"{rms(rows.ibm - rows.reference):.3f}"
    return {
        "figure": figure.name,
        "values": f"{len(rows):,}",
        "terms": f"{terms:,}",
        "IBM": ibm,
        **scores(rows),
    }


def write_made_up(folder):
    """Write files of the same form, for one step on two qubits, where Z0 is cos θ."""
    (folder / "kim_2023_layers.json").write_text("[[[0, 1]]]")
    gains, rows = np.array([1, 1.2, 1.6]), []
    for theta in (0, 0.7):
        exact = np.cos(theta)
        row = {"figure": "4b", "steps": 1, "theta": theta, "pauli": "Z0", "ibm": exact, "reference": exact}
        numbers = [*gains, *(exact * 0.8**gains), *[UNPUBLISHED_ERROR] * len(gains)]
        rows.append(row | dict(zip(GAINS + VALUES + ERRORS, numbers, strict=True)))
    pd.DataFrame(rows).to_csv(folder / "kim_2023.csv", index=False)


def main(tiny):
    if tiny:
        with tempfile.TemporaryDirectory() as folder:
            write_made_up(Path(folder))
            figures = read_figures(Path(folder))
    elif folder := os.environ.get("CV4Q_HARDWARE"):
        figures = read_figures(Path(folder))
    else:
        print("This part is skipped, since CV4Q_HARDWARE does not name a folder with IBM's values.\n")
        return
    print_table(figure_row(figure, TERMS) for figure in figures.values())
    if tiny:
        return
    print("The error and the coverage after one change to the recipe or to the data:\n")
    each_z = figures["3a"]
    hardest = replace(each_z, scored=each_z.scored[np.isclose(each_z.scored.theta, 0.7)])
    studied = {"3a at θ = 0.7": hardest, "4a": figures["4a"], "4b": figures["4b"]}
    print_table(experiment_rows(studied, TERMS, LARGE_TERMS))
