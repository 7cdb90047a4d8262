"""The Estimator's true error against the precision that it was asked for, through Aer's sampler."""

import numpy as np
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import StatevectorEstimator
from qiskit_aer.primitives import SamplerV2
from tabulate import tabulate

import cv4q
from support import estimator_cases as cases


def pubs():
    ansatz = cases.for_device(efficient_su2(3, reps=2, entanglement="linear"))
    angles = np.random.default_rng(1).uniform(-1, 1, ansatz.num_parameters)
    yield "ansatz, an energy in two bases", (ansatz, [cases.ISING], angles, 0.02)
    yield "ansatz, four Paulis", (ansatz, ["IIZ", "IZZ", "ZZZ", "IXI"], angles, 0.015)
    chain = cases.for_device(cv4q.ising(4, 3, h=0.3, J=0.5))
    yield "three Ising steps, each qubit's Z", (chain, ["IIIZ", "IIZI", "IZII", "ZIII"], None, 0.02)


def row(pub, is_noisy, replicates):
    exact, found = StatevectorEstimator().run([pub[:3]]).result()[0].data.evs, []
    for seed in range(replicates):
        noiseless = cv4q.Estimator(SamplerV2(seed=seed << 20), cv4q.Noise.uniform(), seed=seed)
        estimator = cases.mitigating(pub[0], seed << 20) if is_noisy else noiseless
        (result,) = estimator.run([pub]).result()
        found.append((result.data.evs - exact, result.data.stds))
    misses, bars = np.transpose(found, (1, 0, 2))
    errors, (batch,) = np.sqrt(np.mean(misses**2, axis=0)) / pub[3], result.metadata["batches"]
    worst_bar = np.sqrt(np.mean(bars**2, axis=0)).max() / pub[3]
    return f"{len(batch.k)} + {batch.checks}", errors.max(), worst_bar, np.mean(np.abs(misses) < 1.96 * bars)


def main(replicates=100):
    rows = [
        (name, "noisy" if is_noisy else "noiseless", *row(pub, is_noisy, replicates))
        for name, pub in pubs()
        for is_noisy in (False, True)
    ]
    headers = ["case", "sampler", "instances + checks", "worst true error / precision", "bar", "covered"]
    print(tabulate(rows, headers, "github", floatfmt=".2f"))
