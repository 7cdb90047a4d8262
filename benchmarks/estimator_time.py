"""The time of `cv4q.Estimator` itself: in each call of a VQE on Aer, and to plan and build a wide sweep."""

import tempfile
import time
from types import SimpleNamespace

import numpy as np
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2

import cv4q
from benchmarks.measuring import print_table, timed
from support.batch_cases import noisy_device
from support.estimator_cases import ISING, for_device, learner, noisy_sampler, rotation, vqe, vqe_ansatz
from support.sweep_case import sweep


def record_job_seconds(sampler):
    """Make a sampler finish each job at once. Return the list to which it will add each job's time."""
    start_job, job_seconds = sampler.run, []

    def run(pubs):
        start = time.perf_counter()
        job = start_job(pubs)
        job.result()
        job_seconds.append(time.perf_counter() - start)
        return job

    sampler.run = run
    return job_seconds


def vqe_row(name, estimator, ansatz, calls, precision, job_seconds=None):
    angles, energy, call_seconds = vqe(estimator, ansatz, calls, precision)
    exact = StatevectorEstimator().run([(ansatz, ISING, angles)]).result()[0].data.evs
    return {
        "estimator": name,
        "calls": len(call_seconds),
        "its energy": f"{energy:.3f}",
        "exact at its angles": f"{exact:.3f}",
        "own s per call": f"{np.median(np.subtract(call_seconds, job_seconds)):.3f}" if job_seconds else "",
        "s with Aer": f"{np.median(call_seconds):.3f}",
    }


def vqe_rows(ansatz, calls, precision):
    sampler = noisy_sampler(ansatz, 1)
    job_seconds = record_job_seconds(sampler)
    mitigating = cv4q.Estimator(sampler, learner(ansatz, 0.7), seed=1, readout=(0.02, 0.07))
    yield vqe_row("cv4q", mitigating, ansatz, calls, precision, job_seconds)
    backend, _ = noisy_device(ansatz, [])
    unmitigated = BackendEstimatorV2(backend=backend, options={"seed_simulator": 1})
    yield vqe_row("unmitigated", unmitigated, ansatz, calls, precision)


def sweep_row(name, pub, noise, backend, precision):
    """Time one call with a sampler that only keeps what it is sent."""
    jobs = []

    def keep_job(pubs):
        jobs.append(pubs)
        return SimpleNamespace(job_id=lambda: "id")

    with tempfile.TemporaryDirectory() as folder:
        sampler = SimpleNamespace(backend=backend, run=keep_job)
        estimator = cv4q.Estimator(sampler, noise, max_seconds=np.inf, folder=folder, seed=1)
        seconds, _ = timed(lambda: estimator.run([pub], precision=precision))
    _, _, shots = jobs[0][0]
    return {
        "noise": name,
        "s to plan, build and save": f"{seconds:.1f}",
        "jobs": len(jobs),
        "circuits": sum(len(values) for pubs in jobs for _, values, _ in pubs),
        "shots of each": shots,
    }


def sweep_rows(pub, strong_noise, backend, precision):
    yield sweep_row("as the backend reports it", pub, cv4q.Noise.from_backend(backend), backend, precision)
    yield sweep_row("as strong as ibm_strasbourg's", pub, strong_noise, backend, precision)


def tiny_sweep(circuit):
    """Return a PUB, its noise and a backend, as `sweep` does, for three qubits and one angle."""
    backend = GenericBackendV2(3, ["rz", "sx", "x", "cz"], seed=1)
    return (circuit, [["IIZ"]], [[0.4]]), cv4q.Noise.uniform(0.01), backend


def main(tiny):
    if tiny:
        ansatz, calls, precision = for_device(rotation()), 3, 0.5
        pub, strong_noise, backend = tiny_sweep(ansatz)
    else:
        ansatz, calls, precision = vqe_ansatz(), 40, 0.02
        pub, strong_noise, backend = sweep()
    print(f"The ground state has {np.linalg.eigvalsh(ISING.to_matrix())[0]:.3f}.\n")
    print_table(vqe_rows(ansatz, calls, precision))
    print_table(sweep_rows(pub, strong_noise, backend, precision))
