"""Wide circuits on one core: how a chain's cost grows with its length, and the kicked Ising circuit.

If CV4Q_LEARNED_NOISE names a NoiseLearner file, its layers and noise take the place of the Eagle lattice's.
"""

import os
import sys

from cases import ROOT, timed, uniform_pec
from scaling import in_turns, peak_megabytes
from tabulate import tabulate

import cv4q
from cv4q.quantum.lowering import lower
from cv4q.quantum.native.exact import exact_values
from cv4q.quantum.native.plan import make_plan
from cv4q.statistics.public import inner

sys.path.append(str(ROOT / "tests"))
from wide_cases import eagle_layers, kicked_ising, learned_layers, uneven_noise, used_qubits

INSTANCES, SHOTS = 1000, 64


def chain(qubits, instances):
    """The calls to time. The whole starts from Qiskit's circuit and ends with the outcomes."""
    circuit = cv4q.ising(qubits, 3)
    pec = uniform_pec(circuit)
    core, k = inner(pec), pec.qpd.sample(instances, seed=1)
    return {
        "whole simulation": lambda: uniform_pec(circuit).simulate(k, "y", SHOTS, seed=2),
        "lowering": lambda: lower(core.circuit),
        "sites": lambda: core.program.sites(core.channels),
        "planning": lambda: make_plan(core.program, "Y" * qubits, measure_early=True),
    }


def chains(instances=INSTANCES):
    short, long = chain(100, instances), chain(1000, instances)
    rows = []
    for name in short:
        seconds = in_turns([short[name], long[name]], 5)
        megabytes = [peak_megabytes(calls[name]) for calls in (short, long)]
        rows.append((name, *seconds, seconds[1] / seconds[0], *megabytes))
    headers = ["chain of 3 steps", "100 qubits, s", "1,000, s", "ratio", "100, MB", "1,000, MB"]
    return tabulate(rows, headers, "github", floatfmt=".3g")


def lattice(layers, noise, steps, instances=INSTANCES):
    pec, used = cv4q.PEC(kicked_ising(layers, steps), noise), used_qubits(layers)
    k, program = pec.qpd.sample(instances, seed=1), inner(pec).program
    letters = "".join("Z" if qubit in used else "I" for qubit in range(program.qubits))
    planning, plan = timed(lambda: make_plan(program, letters, measure_early=True), repeats=3)
    seconds = timed(lambda: pec.simulate(k, letters, SHOTS, seed=2), repeats=3 if steps < 4 else 1)[0]
    exact, values = timed(lambda: exact_values(program, [((qubit, "Z"),) for qubit in used]), repeats=3)
    return steps, plan.width, f"{planning:.2g}", f"{seconds:.3g}", f"{values.mean():.7f}", f"{exact:.2g}"


def main():
    print(chains())
    path = os.environ.get("CV4Q_LEARNED_NOISE")
    layers = learned_layers(path) if path else eagle_layers()
    noise = cv4q.read_noise(path) if path else uneven_noise(layers)
    rows = [lattice(layers, noise, steps) for steps in (2, 3, 4)]
    headers = ["steps", "live qubits", "planning s", "simulation s", "exact mean Z", "exact s"]
    print(f"\n{len(used_qubits(layers))} qubits, all measured, {INSTANCES:,} instances × {SHOTS} shots\n")
    print(tabulate(rows, headers, "github", disable_numparse=True))
