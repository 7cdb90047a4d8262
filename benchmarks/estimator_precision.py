"""The true error of `cv4q.Estimator` against the precision that it was asked for, on Aer's sampler."""

import numpy as np
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import StatevectorEstimator
from qiskit_aer.primitives import SamplerV2

import cv4q
from benchmarks.measuring import coverage, print_table, rms
from support.estimator_cases import ISING, for_device, mitigating


def full_pubs():
    ansatz = for_device(efficient_su2(3, reps=2, entanglement="linear"))
    angles = np.random.default_rng(1).uniform(-1, 1, ansatz.num_parameters)
    chain = for_device(cv4q.ising(4, 3, h=0.3, J=0.5))
    return {
        "ansatz, an energy in two bases": (ansatz, [ISING], angles, 0.02),
        "ansatz, four Paulis": (ansatz, ["IIZ", "IZZ", "ZZZ", "IXI"], angles, 0.015),
        "three Ising steps, each qubit's Z": (chain, ["IIIZ", "IIZI", "IZII", "ZIII"], None, 0.02),
    }


def noiseless_estimator(_, seed):
    return cv4q.Estimator(SamplerV2(seed=seed << 20), cv4q.Noise.uniform(), seed=seed)


def noisy_estimator(circuit, seed):
    return mitigating(circuit, seed << 20)


def row(name, pub, sampler, build_estimator, replicates):
    circuit, observables, angles, precision = pub
    exact = StatevectorEstimator().run([(circuit, observables, angles)]).result()[0].data.evs
    errors, bars = [], []  # [replicate, observable]
    for seed in range(replicates):
        (result,) = build_estimator(circuit, seed).run([pub]).result()
        errors.append(result.data.evs - exact)
        bars.append(result.data.stds)
    (batch,) = result.metadata["batches"]
    return {
        "case": name,
        "sampler": sampler,
        "instances + checks": f"{len(batch.k)} + {batch.checks}",
        "worst true error / precision": f"{rms(errors, axis=0).max() / precision:.2f}",
        "bar": f"{rms(bars, axis=0).max() / precision:.2f}",
        "covered": f"{coverage(errors, bars):.2f}",
    }


def main(tiny):
    if tiny:
        pubs, replicates = {"one Ising step": (for_device(cv4q.ising(2, 1)), ["IZ"], None, 0.2)}, 1
    else:
        pubs, replicates = full_pubs(), 100
    samplers = {"noiseless": noiseless_estimator, "noisy": noisy_estimator}
    print_table(
        row(name, pub, sampler, build_estimator, replicates)
        for name, pub in pubs.items()
        for sampler, build_estimator in samplers.items()
    )
