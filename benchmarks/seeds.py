"""The paper's table of percentiles from five seeds, against a separate implementation's sixty seeds."""

import io

import numpy as np
import pandas as pd

from benchmarks.measuring import print_table
from benchmarks.workflow_runs import run_study, tiny_run
from cv4q.statistics.methods import METHODS
from support import DATA


def main(tiny):
    methods = [name for name, method in METHODS.items() if method.is_from_paper]
    if tiny:
        runs = [tiny_run()]
    else:
        runs = [run_study({"seed": seed, "methods": methods}, "results/summary.csv") for seed in range(1, 6)]
    summaries = pd.concat(pd.read_csv(io.StringIO(run.summaries["summary.csv"])) for run in runs)
    medians = summaries.groupby(["method", "percentile"], as_index=False).daf.median()
    table = pd.read_csv(DATA / "percentiles.csv").merge(medians)
    shares = (table.daf - table["mean"]).abs() / np.maximum(2 * table.sd, 0.02)
    table["share of tolerance"] = shares
    print_table(table.round(2).to_dict("records"))
    print(f"Within 2 sd (or 0.02): {(shares <= 1).sum()} of {len(table)}")
