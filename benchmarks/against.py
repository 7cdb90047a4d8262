"""The CPU time of the default study and of `calibrate`, against that of the checkout at $CV4Q_OTHER."""

import compileall
import os
from pathlib import Path

from benchmarks.measuring import print_table
from benchmarks.workflow_runs import run_study, tiny_run
from support import ROOT


def runs_in_turns(other_root):
    """Yield each target with the other checkout's run of it, and this one's."""
    # A whole run comes first, so that both checkouts have their bytecode, their kernels and the fonts.
    for root in (other_root, ROOT):
        compileall.compile_dir(root / "workflow", quiet=1)
        run_study({}, root=root)
    for target in ("all", "all", "all", "calibrate"):
        yield target, run_study({}, target, root=other_root), run_study({}, target)


def row(target, other, this):
    return {
        "target": target,
        "other, CPU s": f"{other.cpu_seconds:.1f}",
        "this, CPU s": f"{this.cpu_seconds:.1f}",
        "share": f"{this.cpu_seconds / other.cpu_seconds:.0%}",
    }


def main(tiny):
    if tiny:
        pairs = [("tiny", tiny_run(), tiny_run())]
    elif "CV4Q_OTHER" in os.environ:
        pairs = list(runs_in_turns(Path(os.environ["CV4Q_OTHER"]).resolve()))
    else:
        print("Skipped: set CV4Q_OTHER to the path of another checkout.")
        return
    print_table(row(*pair) for pair in pairs)
    _, other, this = pairs[-1]
    print(f"The other's calibration:\n\n{other.summaries['calibration_summary.md']}")
    print(f"This one's:\n\n{this.summaries['calibration_summary.md']}")
