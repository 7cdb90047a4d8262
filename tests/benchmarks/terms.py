"""True errors and coverage of the cone methods on the kicked Ising circuit of over 100 qubits.

The environment variable CV4Q_LEARNED_NOISE may name a NoiseLearner file, whose layers and noise are then
used. Otherwise the noise is made up.
"""

import os
from dataclasses import replace
from itertools import repeat

import numpy as np
from tabulate import tabulate

import cv4q
from cv4q.public import inner
from cv4q.quantum.engines.native.exact import exact_values
from cv4q.quantum.engines.simulator import Simulator
from cv4q.quantum.paulis.labels import basis_letters
from cv4q.quantum.paulis.observables import pauli_sum
from support.wide_cases import (
    eagle_layers,
    kicked_ising,
    learned_layers,
    learned_noise,
    region_probabilities,
    uneven_noise,
    used_qubits,
)

PATH = os.environ.get("CV4Q_LEARNED_NOISE")
INSTANCES, SHOTS, TERMS = 1000, 64, 32
METHODS = ("lightcone", "surrogate")


def scaled_simulator(pec, basis, scale):
    noisy_circuit = inner(pec)
    errors = [replace(c, rates=tuple(scale * rate for rate in c.rates)) for c in noisy_circuit.channels]
    return Simulator(noisy_circuit, errors, basis_letters(basis, noisy_circuit.circuit.qubits), "native")


def exact(pec, observable):
    terms = pauli_sum(observable, None).coefficients
    return exact_values(inner(pec).program, list(terms)) @ list(terms.values())


def left_over(layers, steps, share):
    """The mean Z under this share of the noise, from a density matrix of each qubit's neighbourhood."""
    noise = learned_noise(PATH) if PATH else uneven_noise(layers)
    left = {gates: {label: share * rate for label, rate in rates.items()} for gates, rates in noise.items()}
    regions = (region_probabilities(layers, steps, left, repeat(0), [qubit]) for qubit in used_qubits(layers))
    return np.mean([up - down for up, down in regions])


def rows(name, pec, observable, replicates, scale=1.0, target=None):
    """The device has `scale` times the noise. `target` is what PEC then converges to."""
    simulators = {basis: scaled_simulator(pec, basis, scale) for basis in pec.bases(observable)}
    found = {method: [] for method in METHODS}
    for replicate in range(replicates):
        rng = np.random.default_rng([len(name), replicate])
        k = pec.qpd.sample(INSTANCES, rng)
        results = {
            basis: simulator.run(k, SHOTS, int(rng.integers(2**62)), 2)
            for basis, simulator in simulators.items()
        }
        for method in METHODS:
            found[method].append(pec.estimate(k, results, observable, method, TERMS))
    noiseless = exact(pec, observable)
    target = noiseless if target is None else target
    for method, estimates in found.items():
        errors, bars = np.array([(e.value - target, e.stderr) for e in estimates]).T
        bar = np.sqrt(np.mean(bars**2))
        yield {
            "case": name,
            "method": method,
            "replicates": replicates,
            "exact": f"{noiseless:.5f}",
            "expected bias": f"{target - noiseless:+.5f}",
            "bias": f"{errors.mean() + target - noiseless:+.5f} ± {bar / replicates**0.5:.5f}",
            "true error": f"{np.sqrt(np.mean(errors**2)):.3g}",
            "error bar": f"{bar:.3g}",
            "coverage": f"{np.mean(abs(errors) < 1.96 * bars):.3f}",
            "fully simulated": f"{np.mean([t.fully_simulated for t in estimates[0].terms]):.0%}",
        }


def wide_case():
    """The layers, their noise, the mean Z and an energy per qubit."""
    layers = learned_layers(PATH) if PATH else eagle_layers()
    noise, qubits = cv4q.read_noise(PATH) if PATH else uneven_noise(layers), used_qubits(layers)
    mean_z = {f"Z{qubit}": 1 / len(qubits) for qubit in qubits}
    energy = {f"Z{a} Z{b}": -1 / len(qubits) for layer in layers for a, b in layer}
    energy |= {f"X{qubit}": 1 / len(qubits) for qubit in qubits}
    return layers, noise, mean_z, energy


def main():
    layers, noise, mean_z, energy = wide_case()
    for name, steps, *rest in (
        ("mean Z, 3 steps", 3, mean_z, 500),
        ("mean Z, 3 steps, noise × 1.2", 3, mean_z, 100, 1.2, left_over(layers, 3, 0.2)),
        ("energy per qubit, 2 steps", 2, energy, 1000),
        ("mean Z, four steps", 4, mean_z, 1),
    ):
        table = list(rows(name, cv4q.PEC(kicked_ising(layers, steps), noise), *rest))
        print(tabulate(table, "keys", "github", disable_numparse=True), end="\n\n", flush=True)
