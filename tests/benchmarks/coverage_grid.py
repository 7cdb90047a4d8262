"""Whether error bars without a warning cover, and how often good runs warn, over a grid of experiments."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from coverage_cases import CIRCUITS, FURTHER_CIRCUITS, Case, Counted, balanced, measure
from scipy.stats import binom
from tabulate import tabulate

from cv4q.batch.batch_data import default_calibration
from cv4q.public import inner
from cv4q.quantum.estimation.combined_fit import combine_rounds
from cv4q.quantum.estimation.round_data import METHODS, RoundData
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.controls import CONTROL_SETS, control_set
from cv4q.statistics.sample import Sample


class Levels(NamedTuple):
    values: tuple = (0, 0.5, 0.9, 0.99, 0.999, 1)
    gammas: tuple = (1.03, 1.2, 1.6, 3, 8)
    instances: tuple = (30, 100, 300, 1000)
    few_shots: tuple = (1, 8)
    many_shots: tuple = (64, 1024)
    readouts: tuple = ("none", "ordinary", "strong")


GOOD = Levels((0, 0.5, 0.9), (1.03, 1.2, 1.6, 3), (300, 1000), (64,), (1024,), ("none", "ordinary"))
READOUTS = {"none": None, "ordinary": (0.01, 0.025), "strong": (0.1, 0.2)}
REPLICATES = 400


def replicates(case, instances, variants, rng):
    """[variant, method, replicate, (error, stderr, warned)]. The variants share their instances."""
    noisy_circuit, k = inner(case.pec), case.pec.qpd.sample(REPLICATES * instances, rng)
    distributions, measured = case.distributions(k), []
    for shots, readout in variants:
        counts = {b: measure(d, shots, READOUTS[readout], rng) for b, d in distributions.items()}
        zeros = np.eye(2**case.qubits)[[0] * REPLICATES * default_calibration(instances)]
        calibration = READOUTS[readout] and np.split(
            measure(zeros, shots, READOUTS[readout], rng), REPLICATES
        )
        measured.append((counts, calibration))
    controls = {name: control_set(inner(noisy_circuit.qpd), name) for name in CONTROL_SETS}
    found = np.full((len(variants), len(METHODS), REPLICATES, 3), [np.nan, np.nan, 1])
    for replicate in range(REPLICATES):
        rows = slice(replicate * instances, (replicate + 1) * instances)
        sample = Sample(noisy_circuit.qpd, k[rows])
        sample.control_sets.update({name: made.whitened(sample.draws) for name, made in controls.items()})
        for by_method, (counts, calibration) in zip(found, measured, strict=True):
            by_basis = {letters: Counted(table[rows]) for letters, table in counts.items()}
            measurements = Measurements(by_basis, calibration and Counted(calibration[replicate]))
            try:
                evidence = RoundData.from_shots(noisy_circuit, sample, [case.observable], measurements)
            except ValueError:  # a refusal counts as a warning
                continue
            for table, method in zip(by_method, METHODS, strict=True):
                combined_fit = combine_rounds(evidence, method, 256)
                estimate = combined_fit.estimate
                table[replicate] = (
                    estimate.value[0] - case.exact,
                    estimate.stderr[0],
                    bool(combined_fit.diagnostics),
                )
    return found


def cells(circuits, levels, experiments, seed):
    """A row for each method in each cell. Each experiment is run with two numbers of shots."""
    rng = np.random.default_rng(seed)
    settings = balanced((circuits, levels.values, levels.gammas, levels.instances), experiments, rng)
    few, many = (
        balanced((shots, levels.readouts), experiments, rng)
        for shots in (levels.few_shots, levels.many_shots)
    )
    for (build, value, gamma, instances), *variants in zip(settings, few, many, strict=True):
        found = replicates(Case(build, value, gamma), instances, variants, rng)
        for (shots, readout), by_method in zip(variants, found, strict=True):
            cell = {"circuit": build.__name__, "value": value, "gamma": gamma, "instances": instances}
            for method, table in zip(METHODS, by_method, strict=True):
                yield cell | {"shots": shots, "readout": readout, "method": method} | judged(*table.T)


def judged(errors, stderrs, warned):
    errors, stderrs = errors[warned == 0], stderrs[warned == 0]
    covered = int((np.abs(errors) <= 1.96 * stderrs + 1e-12).sum())
    spread = np.sqrt(np.mean(errors**2)) if len(errors) else 0
    return {
        "unwarned": len(errors),
        "covered": covered,
        "p": binom.cdf(covered, len(errors), 0.9),
        "width": np.sqrt(np.mean(stderrs**2)) / spread if spread > 1e-12 else np.nan,
    }


def report(table):
    is_good = table.eval(
        "instances >= 300 and shots >= 64 and gamma <= 3 and value <= 0.9 and readout != 'strong'"
    )
    rows = []
    for method, found in table.groupby("method", sort=False):
        good, full = found[is_good[found.index]], found[found.unwarned >= REPLICATES / 2]
        rows.append(
            {
                "method": method,
                "cells that fail": (found.p < 0.001).sum(),
                "lowest coverage": (full.covered / full.unwarned).min(),
                "coverage": found.covered.sum() / found.unwarned.sum(),
                "unwarned": found.unwarned.mean() / REPLICATES,
                "most warned, good cells": 1 - good.unwarned.min() / REPLICATES,
                "median bar / error, good cells": good.width.median(),
                "largest": good.width.max(),
            }
        )
    print(f"{len(table) // len(METHODS)} cells, of which {is_good.sum() // len(METHODS)} are good ones.\n")
    print(tabulate(rows, "keys", "github", floatfmt=".3f"))
    if len(failed := table[table.p < 0.001]):
        print("\n" + tabulate(failed, "keys", "github", floatfmt=".3g", showindex=False))


def main():
    parts = [
        (CIRCUITS, Levels(), 60),
        (FURTHER_CIRCUITS, Levels(), 60),
        (CIRCUITS + FURTHER_CIRCUITS, GOOD, 16),
    ]
    report(pd.DataFrame([row for seed, part in enumerate(parts, 1) for row in cells(*part, seed)]))
