"""Wide circuits on one core: how a chain's cost grows with its length, and the kicked Ising circuit.

If CV4Q_LEARNED_NOISE names a NoiseLearner file, its layers and noise take the place of the Eagle lattice's.
"""

import os
import sys

import numpy as np
from cases import ROOT, timed, uniform_pec
from scaling import in_turns, peak_megabytes
from tabulate import tabulate

import cv4q
from cv4q.public import inner
from cv4q.quantum.engines.native.exact import exact_values
from cv4q.quantum.engines.native.schedule import make_schedule
from cv4q.quantum.rotations import lower

sys.path.append(str(ROOT / "tests"))
from support.wide_cases import eagle_layers, kicked_ising, learned_layers, uneven_noise, used_qubits

INSTANCES, SHOTS = 1000, 64


def chain(qubits, instances):
    """The calls to time. A whole one starts from Qiskit's circuit."""
    circuit = cv4q.ising(qubits, 3)
    pec = uniform_pec(circuit)
    noisy_circuit, k = inner(pec), pec.qpd.sample(instances, seed=1)
    shots, mean = {"y": pec.simulate(k, "y", SHOTS, seed=2)}, {f"Y{q}": 1 / qubits for q in range(qubits)}
    return {
        "whole simulation": lambda: uniform_pec(circuit).simulate(k, "y", SHOTS, seed=2),
        "whole lightcone": lambda: uniform_pec(circuit).estimate(k, shots, mean, "lightcone"),
        "whole surrogate": lambda: uniform_pec(circuit).estimate(k, shots, mean, terms=32),
        "lowering": lambda: lower(noisy_circuit.circuit),
        "sites": lambda: noisy_circuit.program.sites(noisy_circuit.channels),
        "planning": lambda: make_schedule(noisy_circuit.program, "Y" * qubits, measure_early=True),
    }


def chains(instances=INSTANCES):
    short, long = chain(100, instances), chain(1000, instances)
    rows = []
    for name in short:
        seconds = in_turns([short[name], long[name]], 3)
        megabytes = [peak_megabytes(calls[name]) for calls in (short, long)]
        rows.append((name, *seconds, seconds[1] / seconds[0], *megabytes))
    headers = ["chain of 3 steps", "100 qubits, s", "1,000, s", "ratio", "100, MB", "1,000, MB"]
    return tabulate(rows, headers, "github", floatfmt=".3g")


def lattice_and_noise():
    path = os.environ.get("CV4Q_LEARNED_NOISE")
    layers = learned_layers(path) if path else eagle_layers()
    return layers, cv4q.read_noise(path) if path else uneven_noise(layers)


def lattice(layers, noise, steps, instances=INSTANCES):
    pec, used = cv4q.PEC(kicked_ising(layers, steps), noise), used_qubits(layers)
    k, program = pec.qpd.sample(instances, seed=1), inner(pec).program
    letters = inner(pec).circuit.in_use("Z" * program.qubits)
    scheduling, schedule = timed(lambda: make_schedule(program, letters, measure_early=True), repeats=3)
    seconds = timed(lambda: pec.simulate(k, letters, SHOTS, seed=2), repeats=3 if steps < 4 else 1)[0]
    exact, values = timed(lambda: exact_values(program, [((qubit, "Z"),) for qubit in used]), repeats=3)
    return (
        steps,
        schedule.width,
        f"{scheduling:.2g}",
        f"{seconds:.3g}",
        f"{values.mean():.7f}",
        f"{exact:.2g}",
    )


def whole_weight(layers, noise):
    """The paper's controls on two steps, with a new QPD each time."""
    pec = cv4q.PEC(kicked_ising(layers, 2), noise)
    k, x = pec.qpd.sample(INSTANCES, seed=1), np.random.default_rng(1).normal(size=INSTANCES)
    q, groups = pec.qpd.q, inner(pec.qpd).groups
    calls = [lambda m=m: cv4q.estimate(cv4q.QPD(q, groups=groups), k, x, m) for m in ("cv2", "auto")]
    cv2, auto = in_turns(calls, 5)
    return f"On {pec.qpd.num_sites:,} sites cv2 takes {cv2:.2g} s, and auto {auto / cv2:.1f} times as long."


def main():
    print(chains())
    layers, noise = lattice_and_noise()
    rows = [lattice(layers, noise, steps) for steps in (2, 3, 4)]
    headers = ["steps", "live qubits", "planning s", "simulation s", "exact mean Z", "exact s"]
    print(f"\n{len(used_qubits(layers))} qubits, all measured, {INSTANCES:,} instances × {SHOTS} shots\n")
    print(tabulate(rows, headers, "github", disable_numparse=True))
    print(f"\n{whole_weight(layers, noise)}")
