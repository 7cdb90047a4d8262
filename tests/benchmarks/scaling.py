"""How time and memory grow: with threads, instances, shots and depth, and in `estimate`."""

import multiprocessing
import tracemalloc

import numpy as np
from cases import INSTANCES, SHOTS, paper_pec, study, timed
from engines import distinct
from tabulate import tabulate

import cv4q
from cv4q.public import inner
from cv4q.quantum.engines.native.engine import Engine


def peak_megabytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def in_turns(functions, rounds):
    """Each one's median time, taking turns.

    On a shared machine a core's speed varies. Shortest times would favour short runs and single threads,
    which more easily find a quiet moment.
    """
    return np.median([[timed(function)[0] for function in functions] for _ in range(rounds)], axis=0)


def simulation(pec, basis="y", instances=INSTANCES, shots=SHOTS, threads=1):
    k = pec.qpd.sample(instances, seed=1)
    return lambda: pec.simulate(k, basis, shots, seed=2, threads=threads)


def threads():
    pairs = [[simulation(pec, basis, threads=count) for count in (1, 2)] for pec, basis in study(10)]
    if not all(np.array_equal(one(), two()) for one, two in pairs):
        raise RuntimeError("The outcomes depend on the number of threads.")
    one, two = sum(in_turns(pair, 11) for pair in pairs)
    return "speed on two threads, 10-qubit circuits", f"{one / two:.2f}", "same outcomes"


def processes():
    """What this machine's second core is worth at best: two copies of the work, which share nothing."""
    runs = [simulation(pec, basis) for pec, basis in study(10)]

    def copies(count):
        workers = [
            multiprocessing.get_context("fork").Process(target=lambda: [run() for run in runs])
            for _ in range(count)
        ]
        [worker.start() for worker in workers]
        [worker.join() for worker in workers]

    one, two = in_turns([lambda: copies(1), lambda: copies(2)], 7)
    return "the same for two separate processes", f"{2 * one / two:.2f}", "the machine's own limit"


def size():
    pec = paper_pec(10, 7)
    for name, larger in (("instances", 10 * INSTANCES), ("shots", 10 * SHOTS)):
        small, large = simulation(pec), simulation(pec, **{name: larger})
        base, longer = in_turns([lambda: [small() for _ in range(10)], large], 5)  # noqa: B023
        yield (
            f"time for 10 × the {name}, 10 qubits, 7 steps",
            f"{10 * longer / base:.1f}",
            f"{peak_megabytes(large):.0f} MB",
        )


def depth(qubits, n_trot):
    pecs, counts = [paper_pec(qubits, n) for n in (n_trot, 10 * n_trot)], []
    for pec in pecs:
        simulator = Engine(inner(pec).program, inner(pec).sites, inner(pec).sites, "Y" * qubits)
        counts.append(distinct(simulator, pec.qpd.sample(50, seed=1), SHOTS))
    base, longer = in_turns([simulation(pec, instances=50) for pec in pecs], 3)
    explained = f"gates × distinct trajectories: {10 * counts[1] / counts[0]:.1f}"
    return f"time for {10 * n_trot} steps over {n_trot}, {qubits} qubits", f"{longer / base:.1f}", explained


def estimation():
    qpd = paper_pec(10, 7).qpd
    k, x = qpd.sample(100_000, seed=1), np.random.default_rng(1).normal(size=(100_000, 20))
    estimating, plain = in_turns([lambda: cv4q.estimate(qpd, k, x), lambda: k.sum(axis=1)], 3)
    memory = peak_megabytes(lambda: cv4q.estimate(qpd, k, x)) * 1e6 / k.nbytes
    return (
        "`estimate` over `k.sum(axis=1)`, 100,000 × 3,108 × 20",
        f"{estimating / plain:.1f}",
        f"{memory:.2f} × k's memory",
    )


def main():
    rows = [threads(), processes(), *size(), depth(4, 15), depth(10, 7), depth(10, 20), estimation()]
    print(tabulate(rows, ["what", "ratio", "note"], "github", disable_numparse=True))
