"""The benchmark `deep` with the noise learned within the same shots. The peer is given the true noise."""

import importlib.util
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import cv4q
from benchmarks import deep, deep_circuits
from benchmarks.measuring import print_missing_peer, print_table
from cv4q.public import inner

PRECISION = 0.025  # about what 500,000 shots reach, and so what a user would ask the learning for


def learn(case, rng):
    """Return the learned noise, and the shots that it took."""
    device = cv4q.Simulator(deep_circuits.as_noise(inner(case.pec).channels), deep.READOUT, seed=rng)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "noise.nc")
        noise = cv4q.learn_noise(device, case.circuit, path, seed=rng, precision=PRECISION)
        learning = inner(cv4q.Batch.load(path))
    return noise, len(learning.run_flips) * learning.shots


def measure(families, count, all_shots, qubits, has_peer):
    ours, peers = [], []
    for family in families:
        for case, terms, seed in deep.cases(family, count, qubits):
            rng, channels = np.random.default_rng([seed, len(family.__name__), 2]), inner(case.pec).channels
            noise, learning_shots = learn(case, rng)
            run = {"family": family.__name__, "drift": False, "learning": learning_shots}
            ours.append(
                deep.our_rows(case, terms, channels, all_shots - learning_shots, rng, noise).assign(**run)
            )
            if has_peer:
                peers += [rows.assign(**run) for rows in deep.peer_rows(case, channels, all_shots, rng)]
    return pd.concat(ours), pd.concat(peers) if peers else None


def report(ours, peers):
    print(f"The learning took {ours.learning.min():,} to {ours.learning.max():,} shots.\n")
    groups = [*ours.groupby("family", sort=False), ("all", ours)]
    print_table({"family": family} | deep.coverage_row(runs) for family, runs in groups)
    if peers is None:
        print_missing_peer("qiskit-mitigation")
    else:
        print_table(deep.peer_table(ours, peers))


def main(tiny):
    has_peer = importlib.util.find_spec("qiskit_mitigation") is not None
    if tiny:
        report(*measure([deep_circuits.echo], 1, 60_000, 4, has_peer))
    else:
        families = deep_circuits.TUNED + deep_circuits.HELD_OUT
        report(*measure(families, 3, 500_000, deep_circuits.QUBITS, has_peer))
