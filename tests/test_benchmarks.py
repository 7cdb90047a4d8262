"""The benchmarks use inner names and take too long for CI, so it imports them."""

import subprocess
import sys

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
