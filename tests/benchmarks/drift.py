"""The doubt about results that change along their order: its false alarms, and what it finds."""

import numpy as np
from tabulate import tabulate

import cv4q
from cv4q.quantum.shots.drift import drift_diagnostics
from cv4q.statistics.sample import Sample
from cv4q.statistics.term_means import TermMeans


def decomposition(gamma, sites=30, uneven=False):
    excess = np.expm1(np.log(gamma) / sites) / 2
    return cv4q.QPD([[1 + excess, -excess]] * sites, [[0.8, 0.2]] * sites if uneven else None)


def is_doubted(rng, instances, shots, value, gamma, terms=1, uneven=False, change=None, order=None):
    """A third of the sites negate each term. `change` scales its mean, by the place from 0 to 1."""
    qpd = decomposition(gamma, uneven=uneven)
    k = qpd.sample(instances, rng)
    k = k if order is None else k[order(k)]
    means = value * (-1.0) ** ((rng.random((terms, qpd.num_sites)) < 1 / 3) @ k.T.astype(float))
    if change:
        means = means * change(np.arange(instances) / instances, terms)
    x = 2 * rng.binomial(shots, (1 + means) / 2) / shots - 1
    return bool(drift_diagnostics(Sample(qpd, k), [TermMeans(x)], []))


SOUND = {
    "200 × 1,024": (200, 1024, 0.5, 3),
    "30 × 64": (30, 64, 0.9, 1.5),
    "1,000 × 64, value 0": (1000, 64, 0, 1.5),
    "1,000 × 1, value 0": (1000, 1, 0, 1.5),
    "1,000 × 1, value 0.99": (1000, 1, 0.99, 1.05),
    "300 × 8, value 0.999": (300, 8, 0.999, 1.05),
    "300 × 64, uneven weights": (300, 64, 0.9, 3, 1, True),
    "200 × 4, 200 terms": (200, 4, 0.95, 1.5, 200),
}
ORDERS = {
    "k sorted": lambda k: np.lexsort(k.T),
    "k sorted by insertions": lambda k: np.argsort(k.sum(axis=1)),
    "k sorted by one site": lambda k: np.argsort(k[:, 0]),
}
CHANGES = {
    "a tenth is noise": lambda t, _: (t < 0.45) | (t >= 0.55),
    "the last 3% are noise": lambda t, _: t < 0.97,
    "a step of 5%": lambda t, _: 1 - 0.05 * (t > 0.5),
    "a drift of 10%": lambda t, _: 1 - 0.1 * t,
    "a step of 30%": lambda t, _: 1 - 0.3 * (t > 0.5),
    "a step of 10% in one term": lambda t, terms: 1 - 0.1 * np.outer(np.arange(terms) == 0, t > 0.5),
}
SIZES = {
    "400 × 64": (400, 64, 0.9, 2),
    "1,000 × 1": (1000, 1, 0.9, 2),
    "400 × 64, 100 terms": (400, 64, 0.9, 2, 100),
}


def main(repeats=5000, trials=100):
    rng = np.random.default_rng(1)
    rows = [(name, sum(is_doubted(rng, *case) for _ in range(repeats))) for name, case in SOUND.items()]
    rows += [
        (name, sum(is_doubted(rng, 400, 64, 0.9, 3, order=order) for _ in range(repeats)))
        for name, order in ORDERS.items()
    ]
    print(tabulate(rows, ["sound results", f"false alarms in {repeats:,}"], "github"), end="\n\n")
    rows = [
        (
            name,
            *(
                np.mean([is_doubted(rng, *size, change=change) for _ in range(trials)])
                for size in SIZES.values()
            ),
        )
        for name, change in CHANGES.items()
    ]
    print(tabulate(rows, ["found, for a value of 0.9 and γ = 2", *SIZES], "github", floatfmt=".0%"))
