"""The coverage of a batch's error bars under readout errors, and the cost of building a wide batch.

The wide case takes CV4Q_LEARNED_NOISE, as in `terms`.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from qiskit.quantum_info import SparsePauliOp, Statevector
from tabulate import tabulate
from terms import wide_case

import cv4q
from support.batch_cases import measure
from support.wide_cases import kicked_ising

REPLICATES, READOUT = 1000, (0.02, 0.07)
METHODS = ("cv2", "lightcone", "surrogate")
CASES = {
    "default": {"instances": 200, "shots": 16},
    "small calibration": {"instances": 1000, "shots": 8, "calibration": 40},
    "post-selection": {"instances": 200, "shots": 16},
}


def coverage(case):
    circuit = cv4q.ising(3, 1, h=0.4, J=0.5)
    pec = cv4q.PEC(circuit, cv4q.Noise.uniform(0.004, 0.002))
    energy = SparsePauliOp(["IZZ", "ZZI", "IIZ", "YII", "III"], [1, 1, 0.5, -1, 4])
    exact = Statevector(circuit).expectation_value(energy).real
    rng, found = np.random.default_rng(len(case)), {method: [] for method in METHODS}
    for _ in range(REPLICATES):
        batch = cv4q.Batch(pec, energy, **CASES[case], seed=rng, checks=0)
        bits, keep = measure(pec, batch, READOUT, rng), None
        if case == "post-selection":  # a third of the runs keep nothing, and a dropped shot reads 0
            keep = [
                rng.random(item_bits.shape[:2]) < rng.uniform(-0.5, 1, (len(item_bits), 1))
                for item_bits in bits
            ]
            bits = [item_bits & mask[..., None] for item_bits, mask in zip(bits, keep, strict=True)]
        batch.add(bits, keep=keep)
        for method in METHODS:
            found[method].append(batch.estimate(method=method, terms=16))
    for method, estimates in found.items():
        errors, bars = np.array([(estimate.value - exact, estimate.stderr) for estimate in estimates]).T
        yield {
            "case": case,
            "method": method,
            "bias": f"{errors.mean():+.4f} ± {errors.std() / REPLICATES**0.5:.4f}",
            "true error": f"{np.sqrt(np.mean(errors**2)):.4f}",
            "error bar": f"{np.sqrt(np.mean(bars**2)):.4f}",
            "coverage": f"{np.mean(abs(errors) < 1.96 * bars):.3f}",
        }


def wide():
    """1,000 instances of three steps."""

    def timed(name, function):
        start, result = time.process_time(), function()
        print(f"{name}: {time.process_time() - start:.1f} CPU seconds", flush=True)
        return result

    def sampled():
        return [item.samplex.sample(item.samplex_arguments[run], rng=run) for run in range(item.size())]

    layers, noise, mean_z, _ = wide_case()
    pec = cv4q.PEC(kicked_ising(layers, 3), noise)
    batch = timed("Batch", lambda: cv4q.Batch(pec, mean_z, seed=1, checks=0))
    item = timed("executor_program", batch.executor_program).items[0]
    angles = np.concatenate(
        [outputs["parameter_values"] for outputs in timed("samplomatic's sampling", sampled)]
    )
    assert angles.shape == (len(batch.k), item.circuit.num_parameters) and np.isfinite(angles).all()
    timed("sampler_pubs", batch.sampler_pubs)
    batch.add(measure(pec, batch, READOUT, np.random.default_rng(2)))
    print("mean Z:", timed("estimate", lambda: batch.estimate(terms=32)))
    with tempfile.TemporaryDirectory() as folder:
        timed("save", lambda: batch.save(Path(folder) / "batch.nc"))
        print(f"{batch!r} takes {(Path(folder) / 'batch.nc').stat().st_size / 1e6:.1f} MB\n")


def main():
    wide()
    print(
        tabulate([row for case in CASES for row in coverage(case)], "keys", "github", disable_numparse=True)
    )
