"""How the time of `cv4q estimate` grows with the rows of its table."""

import subprocess
import sys
import tempfile
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from cases import ROOT, timed
from tabulate import tabulate

from cv4q.files.samples.qpd import read_qpd

QPD_TABLE = ROOT / "resources/samples/qpd.csv"


def write_samples(path, rows):
    """Six sites with labelled terms, and two observables with all their digits."""
    source = read_qpd(QPD_TABLE)
    k = source.qpd.sample(rows, seed=1)
    noise = np.random.default_rng(2).normal(0, 0.03, (2, rows))
    columns = {site: np.array(terms)[k[:, m]] for m, (site, terms) in enumerate(source.terms.items())}
    columns |= {"a": 0.8 ** k.sum(axis=1) + noise[0], "b": np.cos(k[:, 0] + k[:, 1]) + noise[1]}
    pd.DataFrame(columns).to_csv(path, index=False)


def main(sizes=(10**4, 10**5, 10**6)):
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "samples.csv"
        command = [sys.executable, "-m", "cv4q", "estimate", path, "--qpd", QPD_TABLE, "--json"]
        for rows in sizes:
            write_samples(path, rows)
            seconds.append(timed(partial(subprocess.check_output, command), repeats=3)[0])
    ratios = [None, *(later / earlier for earlier, later in pairwise(seconds))]
    table = zip(sizes, seconds, ratios, strict=True)
    print(tabulate(table, ["rows", "seconds", "× the row above"], "github", floatfmt=".2f", intfmt=","))
