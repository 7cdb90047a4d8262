"""How the time of the command `cv4q estimate` grows with the rows of its table."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cv4q
from benchmarks.measuring import print_table, timed
from support import ROOT

QPD_FILE = ROOT / "resources/samples/qpd.csv"


def write_samples(path, instances):
    """Write six sites with labelled terms, and two observables with all their digits."""
    sites = dict(list(pd.read_csv(QPD_FILE).groupby("site", sort=False)))
    k = cv4q.QPD([terms.q.tolist() for terms in sites.values()]).sample(instances, seed=1)
    noise = np.random.default_rng(2).normal(0, 0.03, (2, instances))
    columns = {site: sites[site].term.to_numpy()[drawn] for site, drawn in zip(sites, k.T, strict=True)}
    columns["a"] = 0.8 ** k.sum(axis=1) + noise[0]
    columns["b"] = np.cos(k[:, 0] + k[:, 1]) + noise[1]
    pd.DataFrame(columns).to_csv(path, index=False)


def rows(sizes, repeats):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "samples.csv"
        command = [sys.executable, "-m", "cv4q", "estimate", path, "--qpd", QPD_FILE, "--json"]
        earlier_seconds = None
        for size in sizes:
            write_samples(path, size)
            seconds, _ = timed(partial(subprocess.check_output, command), repeats)
            ratio = f"{seconds / earlier_seconds:.2f}" if earlier_seconds else ""
            yield {"rows": f"{size:,}", "seconds": f"{seconds:.2f}", "× the row above": ratio}
            earlier_seconds = seconds


def main(tiny):
    sizes, repeats = ([300], 1) if tiny else ([10**4, 10**5, 10**6], 3)
    print_table(rows(sizes, repeats))
