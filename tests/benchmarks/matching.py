"""How often a batch refuses true results, and how often it takes wrong ones."""

import copy
import itertools
import warnings

import numpy as np
from tabulate import tabulate

import cv4q
from support.matching_cases import MISTAKES, READOUTS, batch_of, read


def outcome(batch, bits):
    with warnings.catch_warnings(action="error"):
        try:
            copy.copy(batch).add(bits, 0)
        except ValueError:
            return "refused"
        except cv4q.ReliabilityWarning:
            return "warned"
    return "silent"


def main(repeats=200, jobs=10):
    """Every qubit of the instances has the mean 0, so only the calibration tells. Error rates drift."""
    rows, rng = [], np.random.default_rng(0)
    for width, calibration, shots in itertools.product((1, 2, 5, 30), (2, 6, 64), (1, 32)):
        found = {name: [] for name in (*READOUTS, *MISTAKES)}
        for seed in range(repeats):
            batch = batch_of(width, jobs, calibration, shots, seed)
            for name, readout in READOUTS.items():
                if width > 1 or not name.startswith("one"):
                    found[name].append(outcome(batch, read(batch, 0, readout(width), rng, drift=0.5)))
            bits = read(batch, 0, READOUTS["good"](width), rng)
            for name, mistake in MISTAKES.items():
                if width > 1 or name != "reversed":
                    found[name].append(outcome(batch, mistake(batch, bits, rng)))
        true = [found[name].count("refused") if found[name] else "" for name in READOUTS]
        wrong = [
            f"{found[name].count('warned')} + {found[name].count('silent')}" if found[name] else ""
            for name in MISTAKES
        ]
        rows.append((width, calibration, shots, found["good"].count("warned"), *true, *wrong))
    print(f"Of {repeats} each: true results refused, and wrong ones taken with a warning + without.\n")
    print(tabulate(rows, ["qubits", "calibration", "shots", "good, warned", *READOUTS, *MISTAKES], "github"))
