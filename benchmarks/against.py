"""This checkout against the one at $CV4Q_OTHER, in turns: the default study, and where users wait."""

import compileall
import os
import subprocess
import sys
from pathlib import Path

from benchmarks import release_worker
from benchmarks.measuring import print_table
from benchmarks.workflow_runs import run_study, tiny_run
from support import ROOT

CASES = {
    "deep_estimate": "30 qubits' Z with 16,384 terms, CPU s",
    "price": "the price of a wide sweep, CPU s",
    "batch_and_pubs": "a wide batch and its PUBs, CPU s",
    "large_batch": "300,000 instances, MB",
    "saved_large_batch": "the same, saved, MB",
}


def measure(case, root):
    """Run one of the worker's cases with the cv4q of the checkout at `root`."""
    path = os.pathsep.join(map(str, [root / "workflow", ROOT, ROOT / "tests"]))
    environment = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1", "TQDM_DISABLE": "1"}
    return float(subprocess.check_output([sys.executable, release_worker.__file__, case], env=environment))


def rows_in_turns(other_root):
    # A whole run comes first, so that both checkouts have their bytecode, their kernels and the fonts.
    for root in (other_root, ROOT):
        compileall.compile_dir(root / "workflow", quiet=1)
        run_study({}, root=root)
    yield row(
        "the default study, CPU s", run_study({}, root=other_root).cpu_seconds, run_study({}).cpu_seconds
    )
    for case, name in CASES.items():
        yield row(name, measure(case, other_root), measure(case, ROOT))


def row(name, other, this):
    return {"case": name, "other": f"{other:.1f}", "this": f"{this:.1f}", "share": f"{this / other:.0%}"}


def main(tiny):
    if tiny:
        figures = {name: getattr(release_worker, case)(tiny) for case, name in CASES.items()}
        figures["the least study, CPU s"] = tiny_run().cpu_seconds
        print_table(row(name, figure, figure) for name, figure in figures.items())
    elif "CV4Q_OTHER" in os.environ:
        print_table(rows_in_turns(Path(os.environ["CV4Q_OTHER"]).resolve()))
    else:
        print("Skipped: set CV4Q_OTHER to the path of another checkout.")
