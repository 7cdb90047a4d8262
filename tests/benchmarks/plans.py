"""Follows `cv4q.plan` many times, and compares the true error with the precision that was asked for.

The last column is the least cost with 2.5 or 6 times more or fewer shots, at the same error, over the plan's.
Plans with checks are rehearsed, each time with a new batch on a new device, with random factors on its gates.
For the wide cases, the environment variable CV4Q_LEARNED_NOISE may name a NoiseLearner file.
"""

import time
from unittest import mock

import numpy as np
from tabulate import tabulate
from terms import exact, wide_case

import cv4q
from cv4q.public import inner
from cv4q.quantum.engines.simulator import Simulator
from cv4q.quantum.estimation.combined_fit import combine_rounds
from cv4q.quantum.estimation.round_data import RoundData
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.paulis.labels import basis_letters
from cv4q.quantum.paulis.observables import pauli_sum
from cv4q.quantum.planning import pilots
from cv4q.quantum.shots.measurements import Measurements, Shots
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import CONE_METHODS, sample_weights
from support import ROOT
from support.plan_cases import rehearsed_plan
from support.wide_cases import kicked_ising

REPLICATES, TRIALS = 150, 12
CHAIN = {f"Z{q} Z{q + 1}": -0.1 for q in range(9)} | {f"Y{q}": 0.1 for q in range(10)}


def paper(qubits, steps):
    noise = cv4q.read_noise(ROOT / f"resources/noise/ibm_hanoi_{qubits}q.csv")
    return cv4q.PEC(cv4q.ising(qubits, steps, J=0.15 if qubits == 4 else -0.5236), noise)


def cases():
    layers, noise, mean_z, energy = wide_case()
    two, three = (cv4q.PEC(kicked_ising(layers, steps), noise) for steps in (2, 3))
    yield "4 qubits, 6 steps, Z0 Z1", paper(4, 6), {"Z0 Z1": 1}, {"precision": 0.03, "method": "basic"}
    yield "4 qubits, 6 steps, Z0 Z1", paper(4, 6), {"Z0 Z1": 1}, {"precision": 0.05, "method": "cv2"}
    yield "4 qubits, 12 steps, Y1", paper(4, 12), {"Y1": 1}, {"precision": 0.1, "method": "auto"}
    yield "4 qubits, 12 steps, Y1", paper(4, 12), {"Y1": 1}, {"precision": 0.02, "terms": 32}
    yield (
        "4 qubits, 12 steps, Y1",
        paper(4, 12),
        {"Y1": 1},
        {"precision": 0.02, "terms": 8, "instance_cost": 700},
    )
    yield "4 qubits, 1 step, Z0", paper(4, 1), {"Z0": 1}, {"precision": 0.05}
    yield "10 qubits, 4 steps, energy", paper(10, 4), CHAIN, {"precision": 0.03, "method": "lightcone"}
    yield "10 qubits, 4 steps, energy", paper(10, 4), CHAIN, {"precision": 0.01, "terms": 64}
    yield "10 qubits, 4 steps, energy", paper(10, 4), CHAIN, {"precision": 0.01, "readout": (0.02, 0.07)}
    yield "10 qubits, 4 steps, energy", paper(10, 4), CHAIN, {"precision": 0.01, "terms": 64, "models": True}
    yield "wide, 3 steps, mean Z", three, mean_z, {"precision": 0.002, "terms": 32}
    yield "wide, 3 steps, mean Z", three, mean_z, {"precision": 0.008, "method": "lightcone"}
    yield "wide, 3 steps, mean Z", three, mean_z, {"precision": 0.002, "terms": 32, "models": True}
    yield "wide, 2 steps, energy", two, energy, {"precision": 0.003, "terms": 32, "models": True}


def follow(pec, observable, plan, options, count, rng, shots=None):
    """With other `shots`, as many instances as cost the same."""
    noisy_circuit, cost, qubits = inner(pec), options.get("instance_cost", 14), inner(pec).circuit.qubits
    scale, shots = (cost + plan.shots) / (cost + (shots or plan.shots)), shots or plan.shots
    readout = ReadoutErrors.checked(options["readout"], qubits) if "readout" in options else None
    bases = [basis_letters(basis, qubits) for basis in plan.bases]
    simulators = [Simulator(noisy_circuit, noisy_circuit.channels, letters, "native") for letters in bases]
    for _ in range(count):
        k, taken, calibration = pec.qpd.sample(round(plan.instances * scale), rng), {}, None
        for letters, simulator in zip(bases, simulators, strict=True):
            outcomes = simulator.run(k, shots, int(rng.integers(2**62)), 1)
            if readout:
                readout.misread(outcomes, letters, rng, twirled=True)
            taken[letters] = Shots.of(outcomes, range(qubits))
        if readout:
            bits = readout.calibration(round(plan.calibration * scale), shots, "Z" * qubits, rng)
            calibration = Shots.of(bits, range(qubits))
        sums, measurements = [pauli_sum(observable, qubits)], Measurements(taken, calibration)
        evidence = RoundData.from_shots(noisy_circuit, Sample(pec.qpd, k), sums, measurements)
        result = combine_rounds(evidence, plan.method, options.get("terms", 256)).estimate
        yield result.value[0], result.variance[0]


def planned(pec, observable, options, *, checks=False):
    with mock.patch.object(pilots, "_SIMULATION", 0 if options.pop("models", False) else pilots._SIMULATION):
        return cv4q.plan(pec, observable, **options, checks=checks)


def row(name, pec, observable, options, rng):
    plan = planned(pec, observable, options)
    values, variances = np.array(list(follow(pec, observable, plan, options, REPLICATES, rng))).T
    error = np.sqrt(np.mean((values - exact(pec, observable)) ** 2))
    cones = inner(pec).cone_sum(pauli_sum(observable, None), None)
    fewest = (
        cones.weights if plan.method in CONE_METHODS else sample_weights(inner(pec.qpd))
    ).fewest_instances
    cost, others = options.get("instance_cost", 14), []
    for shots in {max(1, round(plan.shots * factor)) for factor in (1 / 6, 1 / 2.5, 2.5, 6)} - {plan.shots}:
        others.append(fewest * (cost + shots) / (plan.instances * (cost + plan.shots)))
        if others[-1] < 1:  # otherwise the guards' minimum alone costs more
            variance = np.mean([v for _, v in follow(pec, observable, plan, options, TRIALS, rng, shots)])
            others[-1] = max(others[-1], variance / max(variances.mean(), plan.precision**2))
    return {
        "case": name,
        "options": ", ".join(f"{key}={value}" for key, value in options.items()),
        "from": plan.source,
        "instances × shots": f"{plan.instances:,} × {plan.shots:,}"
        + " (fewest)" * (plan.instances == fewest),
        "true error / precision": f"{error / plan.precision:.2f}",
        "other shots": f"{min(others):.2f}",
    }


def checked_cases():
    """Each with its number of replicates."""
    layers, noise, mean_z, _ = wide_case()
    three, readout = cv4q.PEC(kicked_ising(layers, 3), noise), {"readout": (0.02, 0.05)}
    deep = cv4q.PEC(cv4q.ising(10, 8, h=0.6, J=1, dt=0.25), cv4q.Noise.uniform(0.0003, 0.0002))
    yield "4 qubits, 6 steps, Z0 Z1", paper(4, 6), {"Z0 Z1": 1}, {"precision": 0.01, **readout}, 100
    yield "4 qubits, 6 steps, Z0 Z1", paper(4, 6), {"Z0 Z1": 1}, {"precision": 0.04, "method": "cv2"}, 100
    yield "4 qubits, 1 step, Z0", paper(4, 1), {"Z0": 1}, {"precision": 0.003, "instance_cost": 700}, 100
    yield "10 qubits, 3 steps, energy", paper(10, 3), CHAIN, {"precision": 0.005, **readout}, 100
    yield "10 qubits, 3 steps, energy", paper(10, 3), CHAIN, {"precision": 0.02, "method": "lightcone"}, 100
    yield "10 qubits, 8 steps, Z4", deep, {"Z4": 1}, {"precision": 0.025, "terms": 32, **readout}, 100
    yield "wide, 3 steps, mean Z", three, mean_z, {"precision": 0.002, "terms": 32, **readout}, 30
    yield "wide, 3 steps, mean Z", three, mean_z, {"precision": 0.003, "terms": 32, "models": True}, 30


def checked_row(name, pec, observable, options, count, rng):
    start = time.perf_counter()
    plan = planned(pec, observable, options, checks=True)
    seconds = time.perf_counter() - start
    values, errors = rehearsed_plan(pec, observable, plan, options, count, rng)
    error = np.sqrt(np.mean((values - exact(pec, observable)) ** 2))
    return {
        "case": name,
        "options": ", ".join(f"{key}={value}" for key, value in options.items()),
        "from": plan.source,
        "instances + checks × shots": f"{plan.instances:,} + {plan.checks:,} × {plan.shots:,}",
        "calibration": plan.calibration,
        "seconds to plan": f"{seconds:.0f}",
        "error bar / precision": f"{np.sqrt(np.mean(errors**2)) / plan.precision:.2f}",
        "true error / precision": f"{error / plan.precision:.2f}",
    }


def main():
    rows = [row(*case, np.random.default_rng(number)) for number, case in enumerate(cases())]
    print(tabulate(rows, "keys", "github", disable_numparse=True))
    rows = [checked_row(*case, np.random.default_rng(number)) for number, case in enumerate(checked_cases())]
    print("\nWith checks:\n\n" + tabulate(rows, "keys", "github", disable_numparse=True))
    layers, noise, mean_z, _ = wide_case()
    start = time.perf_counter()
    plan = cv4q.plan(cv4q.PEC(kicked_ising(layers, 6), noise), mean_z, checks=False)
    print(f"\nSix steps take {time.perf_counter() - start:.0f} s to plan:\n{plan}")
