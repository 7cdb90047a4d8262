"""Full PEC, the cone methods and qiskit-addon-slc's shaded light cones, side by side at equal shots.

Each figure is a root mean square error. Its variance is measured on several samples' instances, and its bias
by simulating the noise that the scales leave.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit
from tabulate import tabulate
from terms import exact

import cv4q
from cv4q.adapters.slc import ShadedCones
from cv4q.public import inner
from cv4q.quantum.engines.native.engine import Engine
from cv4q.quantum.shots.outcomes import empty_outcomes

INSTANCES, SHOTS, SAMPLES, BIAS_SHOTS = 4096, 64, 4, 400_000
LOG_GAMMA = math.log(128.6) / (12 * 20)  # per qubit and layer


def steps(qubits, count, angle):
    """RX(angle) and RZ(0.3) on every qubit, then RZZ(−π/2) on a chain's edges as CZs in two layers."""
    circuit = QuantumCircuit(qubits)
    for _ in range(count):
        circuit.rx(angle, range(qubits))
        circuit.rz(0.3, range(qubits))
        for first in (0, 1):
            starts = list(range(first, qubits - 1, 2))
            circuit.sdg(starts + [a + 1 for a in starts])
            circuit.barrier()
            circuit.cz(starts, [a + 1 for a in starts])
            circuit.barrier()
    return circuit


def chain_noise(qubits):
    """Half the rates are 0 and the rest exponential, those on one qubit three times as large."""
    singles = [f"{letter}{q}" for q in range(qubits) for letter in "XYZ"]
    pairs = [f"{a}{q} {b}{q + 1}" for q in range(qubits - 1) for a, b in itertools.product("XYZ", repeat=2)]
    rng, shape = np.random.default_rng(0), (2, len(singles) + len(pairs))
    rates = rng.exponential(size=shape) * (rng.random(shape) < 0.5)
    rates[:, : len(singles)] *= 3
    rates *= LOG_GAMMA * qubits / rates.sum()
    return [dict(zip(singles + pairs, layer_rates.tolist(), strict=True)) for layer_rates in rates]


def cases():
    """Each with its observable, the surrogate's budget and the bias bounds to try."""
    there = steps(12, 5, math.pi / 4)
    yield "Z4 Z7, 5 steps and back", there.compose(there.inverse()), "Z4 Z7", 2048, [0.1]
    yield "Z4 Z7, 10 steps", steps(12, 10, 0.45), "Z4 Z7", 2048, [0.1]
    yield "mean Z of 40, 4 steps", steps(40, 4, 0.45), {f"Z{q}": 1 / 40 for q in range(40)}, 32, [0.1, 0.01]


def variances(pec, observable, methods, terms, rng):
    found = []
    for _ in range(SAMPLES):
        k = pec.qpd.sample(INSTANCES, rng)
        results = {"z": pec.simulate(k, "z", SHOTS, rng)}
        found.append([pec.estimate(k, results, observable, method, terms).variance for method in methods])
    return np.array(found)


def true_bias(pec, observable):
    noisy_circuit = inner(pec)
    left = replace(noisy_circuit.sites, rates=(1 - noisy_circuit.scales.values) * noisy_circuit.sites.rates)
    outcomes = empty_outcomes(1, BIAS_SHOTS, noisy_circuit.circuit.qubits)
    simulator = Engine(noisy_circuit.program, noisy_circuit.sites, left, "Z" * noisy_circuit.circuit.qubits)
    simulator.run(np.zeros((1, pec.qpd.num_sites), np.int8), outcomes, 1, 1, int)
    return cv4q.expectation_values(outcomes, observable)[0] - exact(pec, observable)


def rows(name, circuit, observable, terms, bounds):
    noise, rng = chain_noise(circuit.num_qubits), np.random.default_rng(1)
    pec, methods = cv4q.PEC(circuit, noise), ("basic", "lightcone", "surrogate")
    unbiased = np.sqrt(variances(pec, observable, methods, terms, rng).mean(axis=0))
    shaded = ShadedCones(pec, observable)
    for bound in bounds:
        partial = cv4q.PEC(circuit, noise, shaded.scales(bound))
        found = variances(partial, observable, ("basic", "surrogate"), terms, rng)
        (alone, both), bias = found.mean(axis=0), true_bias(partial, observable)
        errors = [*unbiased, math.sqrt(alone + bias**2), math.sqrt(both + bias**2)]
        names = "full PEC", "lightcone", "surrogate", "add-on", "both"
        spread = np.std(found[:, 0] / found[:, 1], ddof=1) / math.sqrt(SAMPLES)
        yield {
            "case": name,
            "γ": f"{pec.qpd.gamma:.3g} → {partial.qpd.gamma:.3g}",
            "bound": f"{bound:g}",
            "bias": f"{bias:+.4f}",
            **{key: f"{error:.3g}" for key, error in zip(names, errors, strict=True)},
            "variance, add-on / both": f"{alone / both:.2f} ± {spread:.2f}",
        }


def main():
    table = [row for case in cases() for row in rows(*case)]
    print(tabulate(table, "keys", "github", disable_numparse=True))
