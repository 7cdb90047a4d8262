"""Follows `cv4q.plan` with gains, and compares the error bars that result with the planned precision.

Each family of deep circuits gives one case, which no constant of the plan was tuned on. Its middle Pauli and
its mean are each planned twice: from a simulated pilot, and from the surrogate alone, as for a wide circuit.
Each plan is rehearsed on a device that keeps to its model, and on one that has drifted. A plan of over two
million shots would take minutes to rehearse, and is left out.
"""

import itertools
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pandas as pd

import cv4q
from benchmarks import deep_circuits
from benchmarks.cases import made_up_lattice
from benchmarks.measuring import print_table, rms, timed
from cv4q.public import inner
from cv4q.quantum.planning import pilots

SEED = 100  # the plan's constants were tuned on seeds under 100
GAINS, TERMS, READOUT = (1, 2), 512, (0.01, 0.03)
PRECISIONS = {"one Pauli": 0.04, "the mean": 0.015}
MOST_SHOTS = 2_000_000


def planned(pec, observable, precision, source):
    no_simulation = mock.patch.object(pilots, "_MAX_SIMULATION_COST", 0)
    with no_simulation if source == "models" else nullcontext():
        return cv4q.plan(pec, observable, precision, terms=TERMS, readout=READOUT, gains=GAINS)


def rehearsed(pec, observable, plan, channels, rng):
    sizes = {"calibration": plan.calibration, "checks": plan.checks, "gains": plan.gains}
    batch = cv4q.Batch(pec, observable, plan.instances, plan.shots, rng, **sizes)
    return batch.estimate(batch.simulate(deep_circuits.as_noise(channels), READOUT, seed=rng), terms=TERMS)


def runs_of_case(case, precisions, rng):
    count = len(case.labels)
    observables = {
        "one Pauli": (case.labels[count // 2], case.truth[count // 2]),
        "the mean": (dict.fromkeys(case.labels, 1 / count), case.truth.mean()),
    }
    devices = {"as modelled": inner(case.pec).channels, "drifted": case.drifted_channels}
    for name, source in itertools.product(observables, ("simulation", "models")):
        observable, truth = observables[name]
        plan = planned(case.pec, observable, precisions[name], source)
        if (plan.instances + plan.checks + plan.calibration) * plan.shots > MOST_SHOTS:
            continue
        for device, channels in devices.items():
            estimate = rehearsed(case.pec, observable, plan, channels, rng)
            yield {
                "observable": name,
                "source": plan.source,
                "device": device,
                "is_coarser": plan.precision > precisions[name],
                "bar": estimate.stderr / plan.precision,
                "error": (estimate.value - truth) / plan.precision,
                "lasting": (estimate.extrapolation_stderr + 1e-4) / (plan.extrapolation_stderr + 1e-4),
            }


def summary(runs):
    for (observable, source, device), part in runs.groupby(["observable", "source", "device"], sort=False):
        yield {
            "observable": observable,
            "source": source,
            "device": device,
            "plans": len(part),
            "for a larger error": part.is_coarser.sum(),
            "error bar / precision: median": f"{part.bar.median():.2f}",
            "range": f"{part.bar.min():.2f} to {part.bar.max():.2f}",
            "true error / precision": f"{rms(part.error):.2f}",
            "extrapolation_stderr / planned: median": f"{part.lasting.median():.2f}",
        }


def main(tiny):
    if tiny:
        families, qubits, steps = [deep_circuits.qaoa], 4, 1
        precisions = dict.fromkeys(PRECISIONS, 0.2)
    else:
        families, qubits, steps = deep_circuits.TUNED + deep_circuits.HELD_OUT, deep_circuits.QUBITS, 10
        precisions = PRECISIONS
    runs = []
    for number, family in enumerate(families):
        case = deep_circuits.make_case(family, SEED, qubits)
        runs += runs_of_case(case, precisions, np.random.default_rng(number))
    print_table(summary(pd.DataFrame(runs)))

    lattice = made_up_lattice(tiny)
    pec, each_z = lattice.pec(steps), list(lattice.mean_z)
    seconds, plan = timed(lambda: cv4q.plan(pec, each_z, 0.1, readout=READOUT, gains=GAINS))
    print(f"Each Z of {len(each_z)} qubits after {steps} steps takes {seconds:.0f} s to plan:\n{plan}")
