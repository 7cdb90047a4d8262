"""Whether error bars without a warning cover, and how often good runs warn, over a grid of experiments.

A cell of the grid is a circuit, its value, γ, the numbers of instances and shots, and the readout errors.
Every method is applied to the same shots. To be quick enough, the shots are drawn as counts from each
instance's exact distribution.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.stats import binom

import cv4q
from benchmarks.internals import letters_of_basis
from benchmarks.measuring import print_table, rms
from cv4q.batch.batch_data import default_calibration
from cv4q.public import inner
from cv4q.quantum.by_cones.patches import Insertions
from cv4q.quantum.estimation.combined_fit import combine_rounds
from cv4q.quantum.estimation.round_data import RoundData
from cv4q.quantum.paulis.observables import PauliSum, pauli_sum
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.controls import CONTROL_SETS, control_set
from cv4q.statistics.methods import METHODS
from cv4q.statistics.sample import Sample
from support.small_circuits import ghz, pair, tilted_ghz

# The chances that 0 reads as 1 and that 1 reads as 0.
READOUTS = {"none": None, "ordinary": (0.01, 0.025), "strong": (0.1, 0.2)}
IS_GOOD = "instances >= 300 and shots >= 64 and gamma <= 3 and value <= 0.9 and readout != 'strong'"
SIGNIFICANCE = 0.001  # of the test that a cell covers less than 90%


def uniform_noise(scale):
    return cv4q.Noise.uniform(scale, scale / 2)


# Each of the next eight functions takes an angle whose cosine is about the value. It returns a circuit, a
# function from a scale to its noise, and an observable.


def flipped_pair(angle):
    return pair(angle), lambda scale: [{"X0": scale, "Y0 Z1": scale}], {"Z0": 1}


def seldom_flipped_pair(angle):
    return pair(angle), lambda scale: [{"Z0": scale, "Z0 Z1": scale, "X0": scale / 12}], {"Z0": 1}


def ghz_ends(angle):
    circuit = ghz(4)
    circuit.rx(angle, 3)
    return circuit, uniform_noise, {"Z0 Z3": 1}


def ising_mean(angle):
    return cv4q.ising(4, 1, h=angle, J=0.5, dt=0.5), uniform_noise, {f"Z{qubit}": 0.25 for qubit in range(4)}


def ghz_parity(angle):
    circuit = ghz(4)
    circuit.rz(angle, 0)
    return circuit, uniform_noise, {"X0 X1 X2 X3": 1}


def tilted_ghz_mean(angle):
    return tilted_ghz(angle), uniform_noise, {f"Z{qubit}": 1 / 3 for qubit in range(3)}


def echo(angle):
    """Return a case in which an insertion turns a value of 0 into 1."""
    circuit = QuantumCircuit(3)
    circuit.rx(angle / 2, 0)
    circuit.cz(1, 2)
    circuit.rx(angle / 2, 0)
    return circuit, uniform_noise, {"Z0": 1}


def ising_energy(angle):
    """Return a case whose observable has a constant and takes two bases."""
    terms = {"Z0 Z1": 0.5, "Z1 Z2": 0.5, "Y1": 0.3, "I": 2}
    return cv4q.ising(3, 2, h=angle / 2, J=0.3, dt=0.5), uniform_noise, terms


class Grid(NamedTuple):
    """The levels of each factor. An experiment's instances are run with few shots and with many."""

    experiments: int
    circuits: tuple
    values: tuple = (0, 0.5, 0.9, 0.99, 0.999, 1)
    gammas: tuple = (1.03, 1.2, 1.6, 3, 8)
    instances: tuple = (30, 100, 300, 1000)
    few_shots: tuple = (1, 8)
    many_shots: tuple = (64, 1024)
    readouts: tuple = tuple(READOUTS)


FIRST = Grid(60, (flipped_pair, seldom_flipped_pair, ghz_ends, ising_mean))
SECOND = Grid(60, (ghz_parity, tilted_ghz_mean, echo, ising_energy))
GOOD = Grid(
    16,
    FIRST.circuits + SECOND.circuits,
    values=(0, 0.5, 0.9),
    gammas=(1.03, 1.2, 1.6, 3),
    instances=(300, 1000),
    few_shots=(64,),
    many_shots=(1024,),
    readouts=("none", "ordinary"),
)
TINY = GOOD._replace(experiments=1, circuits=(ising_energy,), gammas=(1.6,), readouts=("ordinary",))


class Case:
    """A circuit whose rotations leave about this value, under noise of this γ."""

    def __init__(self, build, value, gamma):
        circuit, noise_at_scale, self.terms = build(np.arccos(value))
        scale = 1e-3 * np.log(gamma) / np.log(cv4q.PEC(circuit, noise_at_scale(1e-3)).qpd.gamma)
        self.pec, self.qubits = cv4q.PEC(circuit, noise_at_scale(scale)), circuit.num_qubits
        self.observable = pauli_sum(self.terms, self.qubits)
        sparse = [
            ("".join(letter for _, letter in pauli), [qubit for qubit, _ in pauli], coefficient)
            for pauli, coefficient in self.observable.coefficients.items()
        ]
        operator = SparsePauliOp.from_sparse_list(sparse, self.qubits)
        self.exact = Statevector(circuit).expectation_value(operator).real

    def distributions(self, k):
        """Return each basis's probabilities [instance, outcome], from a complete model of every parity."""
        qubits, insertions, distributions = self.qubits, Insertions(k), {}
        subsets = np.arange(2**qubits)
        signs = 1 - 2.0 * (np.bitwise_count(subsets[:, None] & subsets) % 2)  # [subset, outcome]
        for basis in self.pec.bases(self.terms):
            letters = letters_of_basis(self.pec, basis).replace("I", "Z")
            paulis = [
                tuple((qubit, letters[qubit]) for qubit in range(qubits) if subset >> qubit & 1)
                for subset in range(1, 2**qubits)
            ]
            cones = inner(self.pec).cone_sum(PauliSum(dict.fromkeys(paulis, 1.0)), 4**qubits)
            assert cones.is_complete.all()
            means = np.ones((2**qubits, len(k)))  # [subset, instance]
            for part in cones.parts:
                means[1 + part.patch.terms] = part.evaluate(insertions).model
            distributions[letters] = means.T @ signs / 2**qubits
        return distributions


@dataclass(frozen=True, eq=False)
class CountedShots:
    """A stand-in for cv4q's `Shots`, whose cost does not grow with the number of shots."""

    counts: np.ndarray  # [instance, outcome]
    kept = None

    @cached_property
    def totals(self):
        return self.counts.sum(axis=1).astype(float)

    def mean(self, pauli):
        mask = sum(1 << qubit for qubit, _ in pauli)
        is_odd = np.bitwise_count(np.arange(self.counts.shape[1]) & mask) % 2
        return 1 - 2 * (self.counts @ is_odd) / self.totals

    def means(self, paulis):
        return np.reshape([self.mean(pauli) for pauli in paulis], (len(paulis), len(self.totals)))


def draw_counts(chances, shots, readout, rng):
    """Return counts from `chances[instance, outcome]`. Each instance's readout has a twirl of its own."""
    instances, outcomes = len(chances), np.arange(chances.shape[1])
    if readout:
        for qubit in range(len(outcomes).bit_length() - 1):
            twirled_bits = (outcomes >> qubit & 1) ^ rng.integers(2, size=(instances, 1))
            misread = chances * np.array(readout)[twirled_bits]
            chances = chances - misread + misread[:, outcomes ^ (1 << qubit)]
    chances = np.maximum(chances, 0)
    return rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))


def draw_measurements(case, distributions, instances, shots, readout, replicates, rng):
    """Return each replicate's measurements. `distributions` has the instances of all replicates."""
    counts = {
        letters: np.split(draw_counts(chances, shots, readout, rng), replicates)
        for letters, chances in distributions.items()
    }
    calibrations = [None] * replicates
    if readout:
        all_zeros = np.zeros((replicates * default_calibration(instances), 2**case.qubits))
        all_zeros[:, 0] = 1
        tables = np.split(draw_counts(all_zeros, shots, readout, rng), replicates)
        calibrations = [CountedShots(table) for table in tables]
    return [
        Measurements({letters: CountedShots(counts[letters][number]) for letters in counts}, calibration)
        for number, calibration in enumerate(calibrations)
    ]


def unwarned_results(case, instances, variants, replicates, rng):
    """Return {method: [(true error, error bar)]} for each variant, without the runs that warn or are refused.

    A variant is a number of shots and a key of `READOUTS`. The variants share their instances.
    """
    noisy_circuit, qpd = inner(case.pec), case.pec.qpd
    all_k = qpd.sample(replicates * instances, rng)
    distributions = case.distributions(all_k)
    measurements = [
        draw_measurements(case, distributions, instances, shots, READOUTS[readout], replicates, rng)
        for shots, readout in variants
    ]
    controls = {name: control_set(inner(qpd), name) for name in CONTROL_SETS}  # built once for all replicates
    results = [{name: [] for name in METHODS} for _ in variants]
    for replicate, k in enumerate(np.split(all_k, replicates)):
        sample = Sample(qpd, k)
        sample.control_sets.update({name: controls[name].whitened(sample.draws) for name in controls})
        for by_method, measured in zip(results, measurements, strict=True):
            try:
                data = RoundData.from_shots(noisy_circuit, sample, [case.observable], measured[replicate])
            except ValueError:
                continue
            for name in METHODS:
                fit = combine_rounds(data, name, 256)
                if not fit.diagnostics:
                    by_method[name].append((fit.estimate.value[0] - case.exact, fit.estimate.stderr[0]))
    return results


def balanced_combinations(factors, count, rng):
    """Return so many combinations of levels, in which each factor takes each of its levels equally often."""
    columns = []
    for levels in factors:
        order = rng.permutation(np.arange(count) % len(levels))
        columns.append([levels[number] for number in order])
    return list(zip(*columns, strict=True))


def cell_scores(results):
    """Score one method in one cell. `p` tests whether it covers less than 90%."""
    errors, bars = np.reshape(results, (-1, 2)).T
    covered = int((np.abs(errors) <= 1.96 * bars + 1e-12).sum())
    true_error = rms(errors) if results else 0
    return {
        "unwarned": len(results),
        "covered": covered,
        "p": binom.cdf(covered, len(results), 0.9),
        "bar / error": rms(bars) / true_error if true_error > 1e-12 else np.nan,
    }


def cell_rows(grid, replicates, seed):
    """Yield a row for each method in each cell."""
    rng, count = np.random.default_rng(seed), grid.experiments
    experiments = balanced_combinations((grid.circuits, grid.values, grid.gammas, grid.instances), count, rng)
    few = balanced_combinations((grid.few_shots, grid.readouts), count, rng)
    many = balanced_combinations((grid.many_shots, grid.readouts), count, rng)
    for (build, value, gamma, instances), *variants in zip(experiments, few, many, strict=True):
        experiment = {"circuit": build.__name__, "value": value, "gamma": gamma, "instances": instances}
        results = unwarned_results(Case(build, value, gamma), instances, variants, replicates, rng)
        for (shots, readout), by_method in zip(variants, results, strict=True):
            for name in METHODS:
                cell = experiment | {"shots": shots, "readout": readout, "method": name}
                yield cell | cell_scores(by_method[name])


def method_row(name, cells, replicates):
    good, mostly_unwarned = cells.query(IS_GOOD), cells[cells.unwarned >= replicates / 2]
    return {
        "method": name,
        "cells that fail": (cells.p < SIGNIFICANCE).sum(),
        "lowest coverage": f"{(mostly_unwarned.covered / mostly_unwarned.unwarned).min():.3f}",
        "coverage": f"{cells.covered.sum() / cells.unwarned.sum():.3f}",
        "unwarned": f"{cells.unwarned.mean() / replicates:.3f}",
        "most warned, good cells": f"{1 - good.unwarned.min() / replicates:.3f}",
        "median bar / error, good cells": f"{good['bar / error'].median():.3f}",
        "largest": f"{good['bar / error'].max():.3f}",
    }


def main(tiny):
    grids, replicates = ([TINY], 2) if tiny else ([FIRST, SECOND, GOOD], 400)
    table = pd.DataFrame(
        row for seed, grid in enumerate(grids, 1) for row in cell_rows(grid, replicates, seed)
    )
    cell_count, good_count = len(table) // len(METHODS), len(table.query(IS_GOOD)) // len(METHODS)
    print(f"{cell_count} cells, of which {good_count} are good ones.\n")
    print_table(method_row(name, cells, replicates) for name, cells in table.groupby("method", sort=False))
    failures = table[table.p < SIGNIFICANCE]
    if len(failures):
        print_table(failures.to_dict("records"))
