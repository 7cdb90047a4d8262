"""The time and memory that the correction by checks adds to a first estimate, as the circuit widens."""

import multiprocessing
import resource
from functools import partial

import cv4q
from benchmarks.cases import uniform_pec
from benchmarks.checks_wide import model_and_device
from benchmarks.measuring import print_table, timed
from support.departing_devices import scaled

STEPS, SHOTS = 3, 64


def chain_and_device(qubits):
    """Return a chain's qubits, its PEC, and a device with 1.5 times the model's noise."""
    pec = uniform_pec(cv4q.ising(qubits, STEPS))
    return range(qubits), pec, scaled(pec, 1.5)


def time_estimate(build_case, instances, checks):
    """Time an estimate with a new PEC, which has nothing cached."""
    qubits, pec, device = build_case()
    batch = cv4q.Batch(pec, {f"Z{qubit}": 1.0 for qubit in qubits}, instances, SHOTS, seed=1, checks=checks)
    seconds, _ = timed(partial(batch.estimate, batch.simulate(device, seed=2)))
    return seconds


def row(name, build_case, instances, checks):
    time_estimate(build_case, instances, 0)  # loads the kernels
    without_checks = time_estimate(build_case, instances, 0)
    with_checks = time_estimate(build_case, instances, checks)
    return {
        "qubits": name,
        "s without checks": f"{without_checks:.2f}",
        "s with them": f"{with_checks:.2f}",
        "s added": f"{with_checks - without_checks:.2f}",
        "GiB, with the rehearsal": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f}",
    }


def main(tiny):
    if tiny:
        cases = {2: partial(chain_and_device, 2)}
    else:
        cases = {"lattice": partial(model_and_device, STEPS)}
        cases |= {qubits: partial(chain_and_device, qubits) for qubits in (100, 1000)}
    sizes = (60, 40) if tiny else (1000, 250)
    # Each case has a new process, so that the peak of memory is its own.
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        print_table(pool.apply(row, [name, build_case, *sizes]) for name, build_case in cases.items())
