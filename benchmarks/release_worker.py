"""Measures one case with whichever cv4q is on the path, through the public names that release 1.2 has too.

`against.py` runs this script once for each checkout. It prints the case's CPU seconds, or its megabytes.
"""

import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp

import cv4q
from benchmarks.cases import EAGLE_QUBITS, wide_lattice
from support.wide_cases import kicked_ising


def cpu_seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def deep_estimate(tiny):
    """The time does not depend on the shots, so these are random bits."""
    lattice = wide_lattice(tiny)
    pec = cv4q.PEC(kicked_ising(lattice.layers, 2 if tiny else 9, 0.6), lattice.noise)
    k, bits = pec.qpd.sample(200, 1), np.random.default_rng(1).random((200, 32, EAGLE_QUBITS)) < 0.3
    observables = [f"Z{qubit}" for qubit in lattice.qubits[::4][:30]]
    pec.estimate(k, {"z": bits}, observables[0], terms=4)  # loads the kernels
    return cpu_seconds(lambda: pec.estimate(k, {"z": bits}, observables, terms=16_384))


def price(tiny):
    """Release 1.2 tells a price only by refusing the call."""
    lattice = wide_lattice(tiny)
    circuit = kicked_ising(lattice.layers, 1 if tiny else 6, Parameter("theta"))
    each_z = [[SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], EAGLE_QUBITS)] for qubit in lattice.qubits]
    pubs = [(circuit, each_z, np.linspace(0.2, 1.2, 1 if tiny else 6)[:, None])]
    estimator = cv4q.Estimator(StatevectorSampler(), lattice.noise, seed=1)

    def learn_the_price():
        if hasattr(estimator, "plan"):
            return estimator.plan(pubs, precision=0.02)
        try:
            estimator.run(pubs, precision=0.02)
        except ValueError as refusal:
            return refusal
        raise RuntimeError("The call was not refused.")

    return cpu_seconds(learn_the_price)


def batch_and_pubs(tiny):
    lattice = wide_lattice(tiny)

    def make(pec):
        sizes = {"instances": 40, "checks": 8} if tiny else {"instances": 2000, "checks": 400}
        cv4q.Batch(pec, lattice.mean_z, shots=32, seed=1, calibration=100, **sizes).sampler_pubs()

    make(lattice.pec(1))  # loads the kernels
    pec = lattice.pec(1 if tiny else 12)
    return cpu_seconds(lambda: make(pec))


def large_batch(tiny, save=False):
    """Return the process's peak memory, which includes about 130 MB of libraries."""
    pec = cv4q.PEC(cv4q.ising(20, 1 if tiny else 10), cv4q.Noise.uniform(1e-4, 5e-4))
    batch = cv4q.Batch(pec, "X6 Z13", 300 if tiny else 300_000, 1, seed=1, checks=250, job_shots=2000)
    batch.sampler_pubs(0)
    if save:
        with tempfile.TemporaryDirectory() as folder:
            batch.save(Path(folder, "batch.nc"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def saved_large_batch(tiny):
    return large_batch(tiny, save=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(globals()[sys.argv[1]](tiny="--tiny" in sys.argv))
