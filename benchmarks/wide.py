"""Wide circuits on one core: how a chain's cost grows with its length, and what the lattice costs."""

from functools import partial

import numpy as np

import cv4q
from benchmarks.cases import uniform_pec, wide_lattice
from benchmarks.internals import exact_z_values
from benchmarks.measuring import median_seconds, peak_megabytes, print_table, timed
from cv4q.public import inner
from cv4q.quantum.engines.native.schedule import make_schedule
from cv4q.quantum.rotations import to_rotation_program

SHOTS = 64


def chain_calls(qubits, instances):
    """Return the calls to time on a chain of three steps. The whole ones start from Qiskit's circuit."""
    circuit = cv4q.ising(qubits, 3)
    pec = uniform_pec(circuit)
    noisy_circuit, k = inner(pec), pec.qpd.sample(instances, seed=1)
    results = {"y": pec.simulate(k, "y", SHOTS, seed=2)}
    mean_y = {f"Y{qubit}": 1 / qubits for qubit in range(qubits)}
    return {
        "whole simulation": lambda: uniform_pec(circuit).simulate(k, "y", SHOTS, seed=2),
        "whole lightcone": lambda: uniform_pec(circuit).estimate(k, results, mean_y, "lightcone"),
        "whole surrogate": lambda: uniform_pec(circuit).estimate(k, results, mean_y, terms=32),
        "finding the rotations": lambda: to_rotation_program(noisy_circuit.circuit),
        "sites": lambda: noisy_circuit.program.sites(noisy_circuit.channels),
        "scheduling": lambda: make_schedule(noisy_circuit.program, "Y" * qubits, measure_early=True),
    }


def chain_rows(short, long, instances, repeats):
    """Compare two chains, of `short` and of `long` qubits."""
    short_calls, long_calls = chain_calls(short, instances), chain_calls(long, instances)
    for name in short_calls:
        short_seconds, long_seconds = median_seconds([short_calls[name], long_calls[name]], repeats)
        yield {
            "chain of 3 steps": name,
            f"{short:,} qubits, s": f"{short_seconds:.3g}",
            f"{long:,}, s": f"{long_seconds:.3g}",
            "ratio": f"{long_seconds / short_seconds:.3g}",
            f"{short:,}, MB": f"{peak_megabytes(short_calls[name]):.3g}",
            f"{long:,}, MB": f"{peak_megabytes(long_calls[name]):.3g}",
        }


def lattice_row(lattice, steps, instances):
    pec, letters = lattice.pec(steps), lattice.z_basis
    k = pec.qpd.sample(instances, seed=1)
    scheduling, schedule = timed(partial(make_schedule, inner(pec).program, letters, measure_early=True), 3)
    simulating, _ = timed(partial(pec.simulate, k, letters, SHOTS, seed=2), repeats=3 if steps < 4 else 1)
    exact_seconds, values = timed(partial(exact_z_values, pec, lattice.qubits), repeats=3)
    return {
        "steps": steps,
        "live qubits": schedule.width,
        "scheduling s": f"{scheduling:.2g}",
        "simulation s": f"{simulating:.3g}",
        "exact mean Z": f"{values.mean():.7f}",
        "exact s": f"{exact_seconds:.2g}",
    }


def time_whole_weight_methods(lattice, instances):
    """Time cv2 and auto on two steps. Each call has a new QPD, so that it builds its controls anew."""
    qpd = lattice.pec(2).qpd
    k, x = qpd.sample(instances, seed=1), np.random.default_rng(1).normal(size=instances)
    q, groups = qpd.q, inner(qpd).groups

    def estimate(method):
        return cv4q.estimate(cv4q.QPD(q, groups=groups), k, x, method)

    cv2, auto = median_seconds([partial(estimate, "cv2"), partial(estimate, "auto")], repeats=5)
    print(f"On {qpd.num_sites:,} sites cv2 takes {cv2:.2g} s, and auto {auto / cv2:.1f} times as long.")


def main(tiny):
    if tiny:
        lengths, instances, repeats, depths = (2, 3), 40, 1, [1]
    else:
        lengths, instances, repeats, depths = (100, 1000), 1000, 3, [2, 3, 4]
    print_table(chain_rows(*lengths, instances, repeats))
    lattice = wide_lattice(tiny)
    print(f"{len(lattice.qubits)} qubits, all measured, {instances:,} instances × {SHOTS} shots\n")
    print_table(lattice_row(lattice, steps, instances) for steps in depths)
    time_whole_weight_methods(lattice, instances)
