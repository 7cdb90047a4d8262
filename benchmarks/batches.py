"""The cost of each step of a wide batch, and the coverage of a batch's error bars under readout errors."""

import tempfile
import time
from pathlib import Path

import numpy as np
from qiskit.quantum_info import SparsePauliOp, Statevector

import cv4q
from benchmarks.cases import wide_lattice
from benchmarks.measuring import coverage, errors_and_bars, print_table, rms
from support.batch_cases import measure

READOUT = (0.02, 0.07)
METHODS = ("cv2", "lightcone", "surrogate")
SIZES = {  # the length of a case's name is its seed
    "default": {"instances": 200, "shots": 16},
    "small calibration": {"instances": 1000, "shots": 8, "calibration": 40},
    "post-selection": {"instances": 200, "shots": 16},
}


def report_cpu_time(step, function):
    """Call a function, print its time, and return its result."""
    start = time.process_time()
    result = function()
    print(f"{step}: {time.process_time() - start:.1f} CPU seconds", flush=True)
    return result


def sample_angles(item):
    """Return the angles [instance, parameter] that IBM's Executor would draw for an item of its program."""
    outputs = [item.samplex.sample(item.samplex_arguments[run], rng=run) for run in range(item.size())]
    return np.concatenate([output["parameter_values"] for output in outputs])


def time_wide_batch(lattice, steps, instances):
    pec = lattice.pec(steps)
    batch = report_cpu_time("Batch", lambda: cv4q.Batch(pec, lattice.mean_z, instances, seed=1, checks=0))
    item = report_cpu_time("executor_program", batch.executor_program).items[0]
    angles = report_cpu_time("samplomatic's sampling", lambda: sample_angles(item))
    assert angles.shape == (instances, item.circuit.num_parameters) and np.isfinite(angles).all()
    report_cpu_time("sampler_pubs", batch.sampler_pubs)
    batch.add(measure(pec, batch, READOUT, np.random.default_rng(2)))
    print("mean Z:", report_cpu_time("estimate", lambda: batch.estimate(terms=32)))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "batch.nc"
        report_cpu_time("save", lambda: batch.save(path))
        print(f"{batch!r} takes {path.stat().st_size / 1e6:.1f} MB\n")


def post_select(results, rng):
    """Return each PUB's bits and its mask of kept shots. A third of the circuits keep none."""
    masked, masks = [], []
    for bits in results:
        mask = rng.random(bits.shape[:2]) < rng.uniform(-0.5, 1, (len(bits), 1))
        masked.append(bits & mask[..., None])  # a dropped shot reads 0
        masks.append(mask)
    return masked, masks


def coverage_rows(case, replicates):
    circuit = cv4q.ising(3, 1, h=0.4, J=0.5)
    pec = cv4q.PEC(circuit, cv4q.Noise.uniform(0.004, 0.002))
    energy = SparsePauliOp(["IZZ", "ZZI", "IIZ", "YII", "III"], [1, 1, 0.5, -1, 4])
    exact = Statevector(circuit).expectation_value(energy).real
    rng, estimates = np.random.default_rng(len(case)), {method: [] for method in METHODS}
    for _ in range(replicates):
        batch = cv4q.Batch(pec, energy, **SIZES[case], seed=rng, checks=0)
        results, keep = measure(pec, batch, READOUT, rng), None
        if case == "post-selection":
            results, keep = post_select(results, rng)
        batch.add(results, keep=keep)
        for method in METHODS:
            estimates[method].append(batch.estimate(method=method, terms=16))
    for method in METHODS:
        errors, bars = errors_and_bars(estimates[method], exact)
        yield {
            "case": case,
            "method": method,
            "bias": f"{errors.mean():+.4f} ± {errors.std() / replicates**0.5:.4f}",
            "true error": f"{rms(errors):.4f}",
            "error bar": f"{rms(bars):.4f}",
            "coverage": f"{coverage(errors, bars):.3f}",
        }


def main(tiny):
    steps, instances, replicates = (1, 30, 1) if tiny else (3, 1000, 1000)
    time_wide_batch(wide_lattice(tiny), steps, instances)
    print_table(row for case in SIZES for row in coverage_rows(case, replicates))
