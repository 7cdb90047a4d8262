"""The paper's table from five seeds, against the mean and sd of a separate implementation over sixty."""

import numpy as np
import pandas as pd
from cases import ROOT
from runs import finished_run
from tabulate import tabulate

from cv4q.study.methods import PAPER_METHODS


def main():
    summaries = []
    for seed in range(1, 6):
        with finished_run({"seed": seed, "methods": PAPER_METHODS}, "results/summary.csv") as (results, _, _):
            summaries.append(pd.read_csv(results / "summary.csv"))
    medians = pd.concat(summaries).groupby(["method", "percentile"], as_index=False).daf.median()
    table = pd.read_csv(ROOT / "tests/data/percentiles.csv").merge(medians)
    table["share of tolerance"] = (table.daf - table["mean"]).abs() / np.maximum(2 * table.sd, 0.02)
    print(tabulate(table, "keys", "github", floatfmt=".2f", showindex=False))
    print(f"\nWithin 2 sd (or 0.02): {(table['share of tolerance'] <= 1).sum()} of {len(table)}")
