"""The Estimator's own time: for each call of a VQE on Aer, and for planning and building a wide sweep."""

import tempfile
import time
from types import SimpleNamespace

import numpy as np
from cases import timed
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from tabulate import tabulate

import cv4q
from support import estimator_cases as cases
from support.batch_cases import noisy_device
from support.sweep_case import sweep


def clocked(sampler):
    """Make a simulator run each job at once, and list their times as its `seconds`."""
    start_job, sampler.seconds = sampler.run, []

    def run(pubs):
        start, job = time.perf_counter(), start_job(pubs)
        job.result()
        sampler.seconds.append(time.perf_counter() - start)
        return job

    sampler.run = run
    return sampler


def vqe(calls, precision=0.02):
    ansatz, ground = cases.vqe_ansatz(), np.linalg.eigvalsh(cases.ISING.to_matrix())[0]
    sampler = clocked(cases.noisy_sampler(ansatz, 1))
    estimators = {
        "cv4q": cv4q.Estimator(sampler, cases.learner(ansatz, 0.7), seed=1, readout=(0.02, 0.07)),
        "unmitigated": BackendEstimatorV2(backend=noisy_device(ansatz, [])[0], options={"seed_simulator": 1}),
    }
    rows = []
    for name, estimator in estimators.items():
        angles, energy, seconds = cases.vqe(estimator, ansatz, calls, precision)
        exact = StatevectorEstimator().run([(ansatz, cases.ISING, angles)]).result()[0].data.evs
        own = np.median(np.subtract(seconds, sampler.seconds)) if name == "cv4q" else np.nan
        rows.append((name, len(seconds), energy, exact, own, np.median(seconds)))
    headers = ["estimator", "calls", "its energy", "exact at its angles", "own s per call", "s with Aer"]
    print(f"The ground state has {ground:.3f}.\n{tabulate(rows, headers, 'github', floatfmt='.3f')}\n")


def wide_sweep(angles, is_reported):
    """The sampler keeps what it is sent, and runs nothing."""
    (pub, strong, backend), jobs = sweep(angles=angles), []

    def run(pubs):
        jobs.append((sum(len(values) for _, values, _ in pubs), pubs[0][2]))
        return SimpleNamespace(job_id=lambda: "id")

    noise = cv4q.Noise.from_backend(backend) if is_reported else strong
    with tempfile.TemporaryDirectory() as folder:
        sampler = SimpleNamespace(backend=backend, run=run)
        estimator = cv4q.Estimator(sampler, noise, max_seconds=np.inf, folder=folder, seed=1)
        seconds, _ = timed(lambda: estimator.run([pub], precision=0.02))
    name = "as the backend reports it" if is_reported else "as strong as ibm_strasbourg's"
    return name, seconds, len(jobs), sum(circuits for circuits, _ in jobs), jobs[0][1]


def main(calls=40, angles=12):
    vqe(calls)
    rows = [wide_sweep(angles, is_reported) for is_reported in (True, False)]
    headers = ["noise", "s to plan, build and save", "jobs", "circuits", "shots of each"]
    print(tabulate(rows, headers, "github", floatfmt=".1f"))
