"""How the native engine's time grows with threads, instances, shots and depth, and what `estimate` costs."""

import multiprocessing
from functools import partial

import numpy as np

import cv4q
from benchmarks.cases import PAPER_INSTANCES, PAPER_SHOTS, paper_pec, paper_simulations
from benchmarks.internals import count_distinct_trajectories, native_engine
from benchmarks.measuring import median_seconds, peak_megabytes, print_table


def simulation(pec, basis, instances, shots, threads=1):
    """Return the call to time."""
    return partial(pec.simulate, pec.qpd.sample(instances, seed=1), basis, shots, seed=2, threads=threads)


def row(what, ratio, note):
    return {"what": what, "ratio": f"{ratio:.2f}", "note": note}


def threads_row(simulations, instances, shots):
    seconds = np.zeros(2)
    for pec, basis in simulations:
        one, two = (simulation(pec, basis, instances, shots, threads) for threads in (1, 2))
        if not np.array_equal(one(), two()):
            raise RuntimeError("The outcomes depend on the number of threads.")
        seconds += median_seconds([one, two], repeats=11)
    return row("speed on two threads, 10-qubit circuits", seconds[0] / seconds[1], "same outcomes")


def processes_row(simulations, instances, shots, repeats):
    """Measure what this machine's second core is worth at best, on two copies that share nothing."""
    calls = [simulation(pec, basis, instances, shots) for pec, basis in simulations]

    def simulate_all():
        for call in calls:
            call()

    def run_copies(count):
        workers = [multiprocessing.get_context("fork").Process(target=simulate_all) for _ in range(count)]
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()

    one, two = median_seconds([partial(run_copies, 1), partial(run_copies, 2)], repeats)
    return row("the same for two separate processes", 2 * one / two, "the machine's own limit")


def size_rows(steps, instances, shots):
    pec = paper_pec(10, steps)
    small = simulation(pec, "y", instances, shots)

    def ten_small():
        return [small() for _ in range(10)]

    for name, sizes in (("instances", (10 * instances, shots)), ("shots", (instances, 10 * shots))):
        large = simulation(pec, "y", *sizes)
        ten_small_seconds, large_seconds = median_seconds([ten_small, large], repeats=5)
        what = f"time for 10 × the {name}, 10 qubits, {steps} steps"
        yield row(what, 10 * large_seconds / ten_small_seconds, f"{peak_megabytes(large):.0f} MB")


def depth_row(qubits, steps, shots, instances=50):
    pecs = [paper_pec(qubits, steps), paper_pec(qubits, 10 * steps)]
    shallow_count, deep_count = (
        count_distinct_trajectories(native_engine(pec, "y"), pec.qpd.sample(instances, seed=1), shots)
        for pec in pecs
    )
    shallow, deep = median_seconds([simulation(pec, "y", instances, shots) for pec in pecs], repeats=3)
    note = f"gates × distinct trajectories: {10 * deep_count / shallow_count:.1f}"
    return row(f"time for {10 * steps} steps over {steps}, {qubits} qubits", deep / shallow, note)


def estimate_row(steps, instances):
    qpd = paper_pec(10, steps).qpd
    k, x = qpd.sample(instances, seed=1), np.random.default_rng(1).normal(size=(instances, 20))
    estimate = partial(cv4q.estimate, qpd, k, x)
    estimating, summing = median_seconds([estimate, partial(k.sum, axis=1)], repeats=3)
    what = f"`estimate` over `k.sum(axis=1)`, {instances:,} × {qpd.num_sites:,} × 20"
    return row(what, estimating / summing, f"{peak_megabytes(estimate) * 1e6 / k.nbytes:.2f} × k's memory")


def main(tiny):
    if tiny:
        simulations, steps, instances, shots = [(paper_pec(10, 1), "y")], 1, 2, 8
        depths = [(4, 1)]
    else:
        simulations, steps, instances, shots = paper_simulations(10), 7, PAPER_INSTANCES, PAPER_SHOTS
        depths = [(4, 15), (10, 7), (10, 20)]
    print_table(
        [
            threads_row(simulations, instances, shots),
            processes_row(simulations, instances, shots, repeats=1 if tiny else 7),
            *size_rows(steps, instances, shots),
            *(depth_row(*qubits_and_steps, shots) for qubits_and_steps in depths),
            estimate_row(steps, instances=100 if tiny else 100_000),
        ]
    )
