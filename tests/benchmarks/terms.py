"""True errors and coverage of the cone methods on the kicked Ising circuit of over 100 qubits.

The environment variable CV4Q_LEARNED_NOISE may name a NoiseLearner file, whose layers and noise are then
used. Otherwise the noise is made up.
"""

import os
from dataclasses import replace

import numpy as np
from tabulate import tabulate
from wide_cases import eagle_layers, kicked_ising, learned_layers, uneven_noise, used_qubits

import cv4q
from cv4q.quantum.device import Device
from cv4q.quantum.native.exact import exact_values
from cv4q.quantum.observables import pauli_sum
from cv4q.quantum.paulis import basis_letters
from cv4q.statistics.public import inner

INSTANCES, SHOTS, TERMS = 1000, 64, 32
METHODS = ("lightcone", "surrogate")


def device(pec, basis, scale):
    core = inner(pec)
    errors = [replace(c, rates=tuple(scale * rate for rate in c.rates)) for c in core.channels]
    return Device(core, errors, basis_letters(basis, core.circuit.qubits), "native")


def exact(pec, observable):
    terms = pauli_sum(observable, None).coefficients
    return exact_values(inner(pec).program, list(terms)) @ list(terms.values())


def left_over(pec, observable, scale):
    """What PEC converges to, and its error: the circuit under the noise that stays uncancelled."""
    (basis,) = pec.bases(observable)
    own, k = device(pec, basis, scale - 1), np.zeros((500, pec.qpd.num_sites), np.int8)
    x = np.ravel([cv4q.expectation_values(own.run(k, 1000, seed, 2), observable, basis) for seed in range(4)])
    return x.mean(), x.std() / len(x) ** 0.5


def rows(name, pec, observable, replicates, scale=1.0):
    devices = {basis: device(pec, basis, scale) for basis in pec.bases(observable)}
    found = {method: [] for method in METHODS}
    for replicate in range(replicates):
        rng = np.random.default_rng([len(name), replicate])
        k = pec.qpd.sample(INSTANCES, rng)
        results = {basis: own.run(k, SHOTS, int(rng.integers(2**62)), 2) for basis, own in devices.items()}
        for method in METHODS:
            found[method].append(pec.estimate(k, results, observable, method, TERMS))
    noiseless = exact(pec, observable)
    target, target_error = (noiseless, 0) if scale == 1 else left_over(pec, observable, scale)
    for method, estimates in found.items():
        errors, bars = np.array([(e.value - target, e.stderr) for e in estimates]).T
        bar = np.sqrt(np.mean(bars**2))
        yield {
            "case": name,
            "method": method,
            "replicates": replicates,
            "exact": f"{noiseless:.5f}",
            "expected bias": f"{target - noiseless:+.5f} ± {target_error:.5f}",
            "bias": f"{errors.mean() + target - noiseless:+.5f} ± {bar / replicates**0.5:.5f}",
            "true error": f"{np.sqrt(np.mean(errors**2)):.3g}",
            "error bar": f"{bar:.3g}",
            "coverage": f"{np.mean(abs(errors) < 1.96 * bars):.3f}",
            "fully simulated": f"{np.mean([t.fully_simulated for t in estimates[0].terms]):.0%}",
        }


def wide_case():
    """The layers, their noise, the mean Z and an energy per qubit."""
    path = os.environ.get("CV4Q_LEARNED_NOISE")
    layers = learned_layers(path) if path else eagle_layers()
    noise, qubits = cv4q.read_noise(path) if path else uneven_noise(layers), used_qubits(layers)
    mean_z = {f"Z{qubit}": 1 / len(qubits) for qubit in qubits}
    energy = {f"Z{a} Z{b}": -1 / len(qubits) for layer in layers for a, b in layer}
    energy |= {f"X{qubit}": 1 / len(qubits) for qubit in qubits}
    return layers, noise, mean_z, energy


def main():
    layers, noise, mean_z, energy = wide_case()
    for name, steps, *rest in (
        ("mean Z, 3 steps", 3, mean_z, 500),
        ("mean Z, 3 steps, noise × 1.2", 3, mean_z, 100, 1.2),
        ("energy per qubit, 2 steps", 2, energy, 1000),
        ("mean Z, four steps", 4, mean_z, 1),
    ):
        table = list(rows(name, cv4q.PEC(kicked_ising(layers, steps), noise), *rest))
        print(tabulate(table, "keys", "github", disable_numparse=True), end="\n\n", flush=True)
