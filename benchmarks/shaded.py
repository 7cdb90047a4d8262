"""Full PEC, the cone methods and qiskit-addon-slc's shaded light cones, side by side at equal shots.

The add-on chooses scales, the shares of each site's rate that are cancelled. Each figure is a root mean
square error. Its variance is measured on several samples, and its bias by simulating the noise that is left.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

import cv4q
from benchmarks.internals import exact_value, native_engine
from benchmarks.measuring import print_table
from cv4q.adapters.slc import ShadedCones

SHOTS = 64
LOG_GAMMA = math.log(128.6) / (12 * 20)  # per qubit and layer


class Case(NamedTuple):
    name: str
    circuit: QuantumCircuit
    observable: str | dict
    terms: int  # the surrogate's budget
    bias_bounds: list  # to ask the add-on for


class Size(NamedTuple):
    samples: int
    instances: int  # of each sample
    bias_shots: int


def chain_circuit(qubits, steps, angle):
    """Return steps of RX(angle) and RZ(0.3) on every qubit, then RZZ(−π/2) as CZs in two layers."""
    circuit = QuantumCircuit(qubits)
    for _ in range(steps):
        circuit.rx(angle, range(qubits))
        circuit.rz(0.3, range(qubits))
        for first in (0, 1):
            left, right = list(range(first, qubits - 1, 2)), list(range(first + 1, qubits, 2))
            circuit.sdg(left + right)
            circuit.barrier()
            circuit.cz(left, right)
            circuit.barrier()
    return circuit


def chain_noise(qubits):
    """Return two layers' rates. Half are 0 and the rest exponential, three times as large on one qubit."""
    singles = [f"{letter}{q}" for q in range(qubits) for letter in "XYZ"]
    pairs = [f"{a}{q} {b}{q + 1}" for q in range(qubits - 1) for a, b in itertools.product("XYZ", repeat=2)]
    rng, shape = np.random.default_rng(0), (2, len(singles) + len(pairs))
    rates = rng.exponential(size=shape)
    rates[rng.random(shape) >= 0.5] = 0
    rates[:, : len(singles)] *= 3
    rates *= LOG_GAMMA * qubits / rates.sum()
    return [dict(zip(singles + pairs, layer_rates.tolist(), strict=True)) for layer_rates in rates]


def full_cases():
    forwards = chain_circuit(12, 5, math.pi / 4)
    mean_z = {f"Z{qubit}": 1 / 40 for qubit in range(40)}
    return [
        Case("Z4 Z7, 5 steps and back", forwards.compose(forwards.inverse()), "Z4 Z7", 2048, [0.1]),
        Case("Z4 Z7, 10 steps", chain_circuit(12, 10, 0.45), "Z4 Z7", 2048, [0.1]),
        Case("mean Z of 40, 4 steps", chain_circuit(40, 4, 0.45), mean_z, 32, [0.1, 0.01]),
    ]


def measure_variances(pec, case, methods, size, rng):
    """Return the squared error bars, [sample, method]."""
    variances = []
    for _ in range(size.samples):
        k = pec.qpd.sample(size.instances, rng)
        results = {"z": pec.simulate(k, "z", SHOTS, rng)}
        estimates = [pec.estimate(k, results, case.observable, method, case.terms) for method in methods]
        variances.append([estimate.variance for estimate in estimates])
    return np.array(variances)


def measure_bias(pec, observable, scales, shots):
    """Simulate the circuit under the noise that the scales leave, and compare with the exact value."""
    no_insertions = np.zeros((1, pec.qpd.num_sites), np.int8)
    outcomes = np.zeros((1, shots), np.int64)  # a bit per qubit, which holds 63
    native_engine(pec, "z", 1 - np.asarray(scales)).run(no_insertions, outcomes, 1, 1, int)
    return cv4q.expectation_values(outcomes, observable)[0] - exact_value(pec, observable)


def rows(case, size):
    noise, rng = chain_noise(case.circuit.num_qubits), np.random.default_rng(1)
    pec = cv4q.PEC(case.circuit, noise)
    variances = measure_variances(pec, case, ("basic", "lightcone", "surrogate"), size, rng)
    basic_error, lightcone_error, surrogate_error = np.sqrt(variances.mean(axis=0))
    shaded = ShadedCones(pec, case.observable)
    for bound in case.bias_bounds:
        scales = shaded.scales(bound)
        partial_pec = cv4q.PEC(case.circuit, noise, scales)
        alone, both = measure_variances(partial_pec, case, ("basic", "surrogate"), size, rng).T
        bias = measure_bias(partial_pec, case.observable, scales, size.bias_shots)
        ratio_error = np.std(alone / both, ddof=1) / math.sqrt(size.samples)
        yield {
            "case": case.name,
            "γ": f"{pec.qpd.gamma:.3g} → {partial_pec.qpd.gamma:.3g}",
            "bound": f"{bound:g}",
            "bias": f"{bias:+.4f}",
            "full PEC": f"{basic_error:.3g}",
            "lightcone": f"{lightcone_error:.3g}",
            "surrogate": f"{surrogate_error:.3g}",
            "add-on": f"{math.sqrt(alone.mean() + bias**2):.3g}",
            "both": f"{math.sqrt(both.mean() + bias**2):.3g}",
            "variance, add-on / both": f"{alone.mean() / both.mean():.2f} ± {ratio_error:.2f}",
        }


def main(tiny):
    if tiny:
        cases = [Case("Z1 of 3, 2 steps", chain_circuit(3, 2, 0.45), "Z1", 8, [0.01])]
        size = Size(samples=2, instances=100, bias_shots=1000)
    else:
        cases, size = full_cases(), Size(samples=4, instances=4096, bias_shots=400_000)
    print_table(row for case in cases for row in rows(case, size))
