"""The native engine against Aer and Qulacs, on one core."""

import ctypes

import numba
import numpy as np
from cases import INSTANCES, SHOTS, random_circuit, study, timed, uniform_pec
from peers import aer_settings, qulacs_settings
from tabulate import tabulate

import cv4q
from cv4q.public import inner
from cv4q.quantum.engines.native.engine import Engine
from cv4q.quantum.engines.native.lanes import LANES, fetch, fma, spread, store
from cv4q.quantum.engines.native.steps import KIND, WIDTH, StepKind
from cv4q.quantum.engines.native.trajectories import group_equal


def peak():
    """Single-precision multiply-adds per second, in 12 independent chains."""

    @numba.cfunc(numba.void(numba.types.CPointer(numba.float32), numba.int64))
    def multiply_add(pointer, rounds):
        t = fetch(pointer, 0)
        a, b, c, d, e, f = spread(1), spread(2), spread(3), spread(4), spread(5), spread(6)
        g, h, i, j, k, m = spread(7), spread(8), spread(9), spread(10), spread(11), spread(12)
        for _ in range(rounds):
            a, b, c = fma(t, t, a), fma(t, t, b), fma(t, t, c)
            d, e, f = fma(t, t, d), fma(t, t, e), fma(t, t, f)
            g, h, i = fma(t, t, g), fma(t, t, h), fma(t, t, i)
            j, k, m = fma(t, t, j), fma(t, t, k), fma(t, t, m)
        store(pointer, 1, a + b + c + d + e + f + g + h + i + j + k + m)

    numbers, rounds = (ctypes.c_float * (2 * LANES))(1.0), 2 * 10**7
    return 12 * LANES * rounds / timed(lambda: multiply_add.ctypes(numbers, rounds), repeats=5)[0]


def distinct(engine, k, shots):
    """The number of different trajectories in a run."""
    signs = engine._trajectories.draw(k, shots, slice(0, len(k) * shots), np.random.default_rng(0))
    return len(group_equal(signs[:, 2:])[1]) - 1


def multiply_adds(schedule):
    """Per trajectory, in rotations alone."""
    rotates = schedule.steps[:, KIND] <= StepKind.DIAGONAL
    numbers = 2.0 ** (schedule.steps[rotates, WIDTH] + 1)
    return float(numbers @ (schedule.tangents[rotates] != 0).sum(axis=1))


def native(runs, instances, shots):
    """Seconds, with scheduling, and the multiply-adds that the rotations take."""
    seconds = work = 0
    for pec, basis in runs:
        k = pec.qpd.sample(instances, seed=1)
        seconds += timed(lambda: pec.simulate(k, basis, shots, seed=2), repeats=3)[0]  # noqa: B023
        engine = Engine(
            inner(pec).program, inner(pec).sites, inner(pec).sites, basis.upper() * inner(pec).circuit.qubits
        )
        schedule, _ = engine.choose(instances, shots)
        work += multiply_adds(schedule) * (
            k.shape[0] * shots if schedule is engine._early else distinct(engine, k, shots)
        )
    return seconds, work


def peer(settings, runs, instances, shots, repeats=None):
    """Seconds for all instances from one of each run, at the setting that is fastest on the middle run.

    Building the peer's circuit is not counted. Its outcomes must agree with the native engine's.
    """

    def calls(pec, basis, shots):
        row = pec.qpd.sample(1, seed=1)[0]
        return row, settings(pec, row, basis, shots)

    # On wide circuits a few shots suffice to rank the settings.
    middle = runs[len(runs) // 2]
    trials = calls(*middle, shots if inner(middle[0]).circuit.qubits <= 10 else 4)[1]
    fastest, total = min(trials, key=lambda name: timed(trials[name])[0]), 0
    for pec, basis in runs:
        row, options = calls(pec, basis, shots)
        seconds, outcomes = timed(options[fastest], repeats=repeats or (2 if len(runs) > 1 else 1))
        total += seconds * instances
        theirs, ours = (
            np.bitwise_count(outcomes),
            np.bitwise_count(pec.simulate([row], basis, shots, seed=3)[0]),
        )
        if abs(theirs.mean() - ours.mean()) > 5 * np.sqrt((theirs.var() + ours.var()) / shots):
            raise RuntimeError(f"{fastest} disagrees with the native engine.")
    return total, fastest


def main():
    cases = {
        "study, 4 qubits": (study(4), INSTANCES, SHOTS),
        "study, 10 qubits": (study(10), INSTANCES, SHOTS),
        "random, 10 qubits, 10 layers": ([(uniform_pec(random_circuit(10, 10)), "z")], 20, SHOTS),
        "Ising, 14 qubits, 7 steps": ([(uniform_pec(cv4q.ising(14, 7, J=-0.5236)), "y")], 20, 256),
        "random, 14 qubits, 10 layers": ([(uniform_pec(random_circuit(14, 10)), "z")], 4, 256),
        "Ising, 18 qubits, 7 steps": ([(uniform_pec(cv4q.ising(18, 7, J=-0.5236)), "y")], 20, 64),
        "random, 18 qubits, 10 layers": ([(uniform_pec(random_circuit(18, 10)), "z")], 2, 64),
    }
    limit, rows, settings = peak(), {}, []
    for name, case in cases.items():
        (qulacs, by_qulacs), (aer, by_aer) = peer(qulacs_settings, *case), peer(aer_settings, *case)
        rows[name] = np.array([*native(*case), qulacs, aer])
        settings.append((name, f"{case[1]} × {case[2]}", by_qulacs, by_aer))
    rows = {"whole study": rows["study, 4 qubits"] + rows["study, 10 qubits"], **rows}
    table = [
        (
            name,
            f"{ours:.3g}",
            f"{qulacs:.4g}",
            f"{aer:.4g}",
            f"{qulacs / ours:.1f}",
            f"{aer / ours:.1f}",
            f"{work / ours / limit:.0%}",
        )
        for name, (ours, work, qulacs, aer) in rows.items()
    ]
    print(
        tabulate(table, ["case", "native s", "Qulacs s", "Aer s", "× Qulacs", "× Aer", "of peak"], "github")
    )
    print(f"\nPeak: {limit / 1e9:.1f} G multiply-adds per second\n")
    print(tabulate(settings, ["case", "instances × shots", "Qulacs's fastest", "Aer's fastest"], "github"))
