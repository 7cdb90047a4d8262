"""The benchmarks use inner names and take too long for CI, so it imports them and tries their stand-in."""

import subprocess
import sys

import numpy as np
from benchmarks.coverage_cases import Counted

from cv4q.quantum.paulis.observables import pauli_sum
from cv4q.quantum.shots.means import term_means
from cv4q.quantum.shots.measurements import Measurements, Shots
from support import ROOT

FOLDER = ROOT / "tests/benchmarks"
# The peers cannot be imported here, so the result is the same whether they are installed or not.
IMPORT_ALL = """
import importlib, sys, traceback

tests, folder, *names = sys.argv[1:]
sys.path[:0] = [folder, tests]
sys.modules.update(dict.fromkeys(["cirq", "mitiq", "monoprop", "qsimcirq", "qulacs"]))
for name in names:
    try:
        importlib.import_module(name)
        print(name)
    except Exception:
        traceback.print_exc()
"""


def test_every_benchmark_can_be_imported_without_its_peers():
    names = sorted(path.stem for path in FOLDER.glob("*.py"))
    assert "engines" in names
    command = [sys.executable, "-c", IMPORT_ALL, ROOT / "tests", FOLDER, *names]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert finished.stdout.split() == names, finished.stderr


def test_the_coverage_grids_counts_read_as_the_shots_do():
    rng, observable = np.random.default_rng(0), pauli_sum({"Z0": 1, "Z0 Z2": 0.5, "Z1": -2}, 3)
    outcomes = rng.integers(8, size=(40, 16))
    calibration = rng.choice(8, size=(30, 16), p=[0.86] + [0.02] * 7)

    def terms(read):
        return term_means(observable, Measurements({"ZZZ": read(outcomes)}, read(calibration))).terms

    counted = terms(lambda table: Counted(np.eye(8)[table].sum(axis=1)))
    np.testing.assert_allclose(counted, terms(lambda table: Shots.of(table, range(3))), atol=1e-12)
