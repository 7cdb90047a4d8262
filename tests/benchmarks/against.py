"""The default run's CPU time against that of the checkout at $CV4Q_OTHER, in turns."""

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
    for root in roots:  # both start with their bytecode and their kernels
        compileall.compile_dir(root / "workflow", quiet=1)
        with finished_run({}, "results/estimates/ising4/z_weight_1.nc", root=root):
            pass
    for _ in range(2):
        seconds = []
        for root in roots:
            with finished_run({}, root=root) as (_, cpu, _):
                seconds.append(cpu)
        rows.append([*(f"{cpu:.1f}" for cpu in seconds), f"{seconds[1] / seconds[0]:.0%}"])
    print(tabulate(rows, ["other, CPU s", "this, CPU s", "share"], "github"))
