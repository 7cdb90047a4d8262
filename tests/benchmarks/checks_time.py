"""The time and memory that the correction adds to a first estimate, as the circuit widens."""

import multiprocessing
import resource

from cases import timed, uniform_pec
from checks_wide import model_and_device
from tabulate import tabulate

import cv4q
from cv4q.public import inner
from support.departing_devices import scaled, with_warnings


def measure(qubits):
    """A chain, or without a number the case of `checks_wide`. Each estimate has a new PEC."""
    seconds = []
    for checks in (0, 0, 250):  # the first loads the kernels
        pec, device = model_and_device(3) if not qubits else (uniform_pec(cv4q.ising(qubits, 3)), None)
        observable = {f"Z{qubit}": 1.0 for qubit in inner(pec).circuit.used}
        batch = cv4q.Batch(pec, observable, 1000, 64, seed=1, checks=checks)
        rehearsal = batch.simulate(device or scaled(pec, 1.5), seed=2)
        seconds.append(timed(lambda b=batch, r=rehearsal: with_warnings(b.estimate, r))[0])
    return *seconds[1:], seconds[2] - seconds[1], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main(widths=(None, 100, 1000)):
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        rows = [(qubits or "lattice", *pool.apply(measure, [qubits])) for qubits in widths]
    headers = ["qubits", "s without checks", "s with them", "s added", "GiB, with the rehearsal"]
    print(tabulate(rows, headers, "github", floatfmt=".2f"))
