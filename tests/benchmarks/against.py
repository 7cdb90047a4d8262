"""CPU times of the default run and `calibrate` against those of the checkout at $CV4Q_OTHER, in turns."""

import compileall
import os
from pathlib import Path

from cases import ROOT
from runs import finished_run
from tabulate import tabulate


def main():
    if "CV4Q_OTHER" not in os.environ:
        print("Skipped: set CV4Q_OTHER to the path of another checkout.")
        return
    roots, rows = (Path(os.environ["CV4Q_OTHER"]).resolve(), ROOT), []
    for root in roots:  # a whole run first, so that both have their bytecode, their kernels and the fonts
        compileall.compile_dir(root / "workflow", quiet=1)
        with finished_run({}, root=root):
            pass
    for target in ("all", "all", "all", "calibrate"):
        seconds, summaries = [], []
        for root in roots:
            with finished_run({}, target, root=root) as (results, cpu, _):
                seconds.append(cpu)
                summaries += [path.read_text() for path in results.glob("calibration_summary.md")]
        rows.append([target, *(f"{cpu:.1f}" for cpu in seconds), f"{seconds[1] / seconds[0]:.0%}"])
    print(tabulate(rows, ["target", "other, CPU s", "this, CPU s", "share"], "github"))
    print("\nThe other's calibration:\n\n{}\nThis one's:\n\n{}".format(*summaries))
