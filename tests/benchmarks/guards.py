"""The evidence for the guards: coverage near their thresholds, false alarms, and mistakes caught."""

import numpy as np
from cases import INSTANCES, paper_pec
from tabulate import tabulate

import cv4q
from cv4q.statistics.methods import apply_method
from cv4q.statistics.plausibility import implausibility
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import sample_diagnostics

METHODS = ("basic", "centered", "cv1", "cv2")
CUTS = cv4q.QPD([[0.5, 0.5, 0.5, -0.5, 0.5, -0.5]] * 3)


def pec_like(gamma, sites=40):
    rates = np.random.default_rng(0).exponential(size=sites)
    excess = np.expm1(rates * np.log(gamma) / rates.sum()) / 2
    return cv4q.QPD(np.c_[1 + excess, -excess])


def coverage(qpd, instances, repeats):
    """The worst coverage of 95% intervals over methods and observables, and how often a guard warned.

    The observables are products over sites, so their exact values are known. Every third site flips the
    sign of the first (1,024 shots) and the last (one shot); all sites damp the second (1,024 shots).
    """
    rng = np.random.default_rng(1)
    factors = np.ones((3, *qpd.q.shape))
    factors[[0, 2], ::3, 1:] = -1
    factors[1, :, 1:] = rng.uniform(0.3, 1, factors[1, :, 1:].shape)
    exact, shots = 0.8 * (factors * qpd.q).sum(axis=2).prod(axis=1), np.array([1024, 1024, 1])
    covered, warned = np.zeros((len(METHODS), 3)), 0
    for _ in range(repeats):
        sample = Sample(qpd, qpd.sample(instances, rng))
        mean = 0.8 * factors[:, np.arange(qpd.num_sites), sample.k].prod(axis=2).T
        x = 2 * rng.binomial(shots, (1 + mean) / 2) / shots - 1
        for row, method in enumerate(METHODS):
            value, variance, *_ = apply_method(method, sample, x)
            covered[row] += np.abs(value - exact) <= 1.96 * np.sqrt(variance)
        warned += bool(sample_diagnostics(sample, "cv2"))
    return f"{covered.min() / repeats:.0%}", f"{warned / repeats:.0%}"


def is_caught(qpd, k):
    try:
        sample = Sample(qpd, k)
    except ValueError:  # a term with p = 0
        return True
    return implausibility(sample) is not None


def alarms(qpd, repeats, mistake=lambda k: k):
    rng = np.random.default_rng(2)
    return sum(is_caught(qpd, mistake(qpd.sample(INSTANCES, rng))) for _ in range(repeats))


def main(repeats=2000, clean_repeats=10_000):
    cases = {f"{n} instances, γ = 3": (pec_like(3), n) for n in (10, 20, 30, 100)}
    cases |= {
        f"{m} negative of 300, on average": (pec_like(300 / (300 - 2 * m)), 300) for m in (2, 5, 10, 20)
    }
    for sites in (2, 4, 8):
        cases[f"200 instances, uniform p on {sites} sites"] = (
            cv4q.QPD([[1.1, -0.1]] * sites, [[0.5, 0.5]] * sites),
            200,
        )
    rows = [(name, *coverage(*case, repeats)) for name, case in cases.items()]
    print(tabulate(rows, ["case", "worst coverage", "runs with a warning"], "github"), end="\n\n")

    qpds = {
        "PEC, 312 sites": paper_pec(4, 2).qpd,
        "PEC, 3,108 sites": paper_pec(10, 7).qpd,
        "3 gate cuts": CUTS,
    }
    mistakes = {
        "sites reversed": lambda k: k[:, ::-1],
        "duplicates merged": lambda k: np.unique(k, axis=0),
        "each row 4 times": lambda k: np.repeat(k, 4, axis=0),
    }
    rows = [
        (
            name,
            alarms(qpd, clean_repeats),
            *(f"{alarms(qpd, 100, mistake)}%" for mistake in mistakes.values()),
        )
        for name, qpd in qpds.items()
    ]
    print(
        tabulate(
            rows, [f"QPD, {INSTANCES} instances", f"false alarms in {clean_repeats:,}", *mistakes], "github"
        )
    )
