"""What several test modules share."""

import itertools
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"


def all_rows(qpd):
    """Every k that can be drawn, [row, site], and its probability."""
    rows = np.array(list(itertools.product(*(np.flatnonzero(p) for p in qpd.p))))
    return rows, qpd.p[np.arange(qpd.num_sites), rows].prod(axis=1)


def all_samples(probabilities, instances):
    """Every ordered sample of `instances` rows, as row numbers, and its probability."""
    for rows in itertools.product(range(len(probabilities)), repeat=instances):
        yield list(rows), probabilities[list(rows)].prod()
