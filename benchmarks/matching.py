"""How often `Batch.add` refuses a job's true results, and how often it takes results that are not the job's.

The results have no tags, so the batch can only test their bits against the flips of the job's twirl. Every
qubit of the instances has the mean 0, so only the readout calibration tells anything.
"""

import copy
import itertools
import warnings
from collections import Counter

import numpy as np

import cv4q
from benchmarks.measuring import print_table
from support.matching_cases import MISTAKES, READOUTS, batch_of, read

JOBS = 10
NEED_TWO_QUBITS = {"one dead", "one stuck", "reversed"}


def verdict(batch, bits):
    with warnings.catch_warnings(action="error"):
        try:
            copy.copy(batch).add(bits, 0)
        except ValueError:
            return "refused"
        except cv4q.ReliabilityWarning:
            return "warned"
    return "silent"


def row(width, calibration, shots, trials, rng):
    readouts = [name for name in READOUTS if width > 1 or name not in NEED_TWO_QUBITS]
    mistakes = [name for name in MISTAKES if width > 1 or name not in NEED_TWO_QUBITS]
    verdicts = {name: Counter() for name in readouts + mistakes}
    for seed in range(trials):
        batch = batch_of(width, JOBS, calibration, shots, seed)
        for name in readouts:
            true_bits = read(batch, 0, READOUTS[name](width), rng, drift=0.5)
            verdicts[name][verdict(batch, true_bits)] += 1
        true_bits = read(batch, 0, READOUTS["good"](width), rng)
        for name in mistakes:
            verdicts[name][verdict(batch, MISTAKES[name](batch, true_bits, rng))] += 1

    cells = {"qubits": width, "calibration": calibration, "shots": shots}
    cells["good, warned"] = verdicts["good"]["warned"]
    cells |= dict.fromkeys([*READOUTS, *MISTAKES], "")
    cells |= {name: verdicts[name]["refused"] for name in readouts}
    cells |= {name: f"{verdicts[name]['warned']} + {verdicts[name]['silent']}" for name in mistakes}
    return cells


def main(tiny):
    # Each size is the qubits, the calibration circuits of a job, and the shots.
    if tiny:
        sizes, trials = [(1, 2, 1), (2, 6, 32)], 1
    else:
        sizes, trials = itertools.product((1, 2, 5, 30), (2, 6, 64), (1, 32)), 200
    rng = np.random.default_rng(0)
    print(f"Of {trials} each: true results refused, and wrong ones taken with a warning + without.\n")
    print_table(row(*size, trials, rng) for size in sizes)
