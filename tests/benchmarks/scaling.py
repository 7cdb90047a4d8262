"""How time and memory grow: with threads, instances, shots and depth, and in `estimate`."""

import tracemalloc

import numpy as np
from cases import INSTANCES, SHOTS, paper_pec, study, timed
from engines import distinct
from tabulate import tabulate

import cv4q
from cv4q.quantum.native.engine import Simulator


def peak_megabytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def in_turns(functions, rounds):
    """Each one's shortest time. Taking turns lets a slow spell of the machine hit all alike."""
    return np.min([[timed(function)[0] for function in functions] for _ in range(rounds)], axis=0)


def simulation(pec, basis="y", instances=INSTANCES, shots=SHOTS, threads=1):
    k = pec.qpd.sample(instances, seed=1)
    return lambda: pec.simulate(k, basis, shots, seed=2, threads=threads)


def threads():
    pairs = [[simulation(pec, basis, threads=count) for count in (1, 2)] for pec, basis in study(10)]
    if not all(np.array_equal(one(), two()) for one, two in pairs):
        raise RuntimeError("The outcomes depend on the number of threads.")
    one, two = sum(in_turns(pair, 7) for pair in pairs)
    return "speed on two threads, 10-qubit circuits", f"{one / two:.2f}", "same outcomes"


def size():
    pec = paper_pec(10, 7)
    for name, larger in (("instances", 10 * INSTANCES), ("shots", 10 * SHOTS)):
        large = simulation(pec, **{name: larger})
        base, longer = in_turns([simulation(pec), large], 4)
        yield (
            f"time for 10 × the {name}, 10 qubits, 7 steps",
            f"{longer / base:.1f}",
            f"{peak_megabytes(large):.0f} MB",
        )


def depth(qubits, n_trot):
    pecs, counts = [paper_pec(qubits, n) for n in (n_trot, 10 * n_trot)], []
    for pec in pecs:
        simulator = Simulator(pec._program, pec._sites, pec._sites, "Y" * qubits)
        counts.append(distinct(simulator, pec.qpd.sample(50, seed=1), SHOTS))
    base, longer = in_turns([simulation(pec, instances=50) for pec in pecs], 3)
    explained = f"gates × distinct trajectories: {10 * counts[1] / counts[0]:.1f}"
    return f"time for {10 * n_trot} steps over {n_trot}, {qubits} qubits", f"{longer / base:.1f}", explained


def estimation():
    qpd = paper_pec(10, 7).qpd
    k, x = qpd.sample(100_000, seed=1), np.random.default_rng(1).normal(size=(100_000, 20))
    own, plain = in_turns([lambda: cv4q.estimate(qpd, k, x), lambda: k.sum(axis=1)], 3)
    memory = peak_megabytes(lambda: cv4q.estimate(qpd, k, x)) * 1e6 / k.nbytes
    return (
        "`estimate` over `k.sum(axis=1)`, 100,000 × 3,108 × 20",
        f"{own / plain:.1f}",
        f"{memory:.2f} × k's memory",
    )


def main():
    rows = [threads(), *size(), depth(4, 15), depth(10, 7), depth(10, 20), estimation()]
    print(tabulate(rows, ["what", "ratio", "note"], "github", disable_numparse=True))
