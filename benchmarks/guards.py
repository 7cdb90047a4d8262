"""The evidence for the guards, which warn of a sample that is too small or was not drawn from its QPD.

The first table has the coverage near the guards' thresholds. The second has the false alarms of the test for
an implausible sample, and how often that test catches a user's mistake.
"""

import numpy as np

import cv4q
from benchmarks.cases import PAPER_INSTANCES, paper_pec
from benchmarks.measuring import print_table
from cv4q.statistics.methods import BASIC, CENTERED, CV1, CV2
from cv4q.statistics.plausibility import implausibility
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import sample_diagnostics

METHODS = (BASIC, CENTERED, CV1, CV2)
MISTAKES = {
    "sites reversed": lambda k: k[:, ::-1],
    "duplicates merged": lambda k: np.unique(k, axis=0),
    "each row 4 times": lambda k: np.repeat(k, 4, axis=0),
}


def pec_like_qpd(gamma, sites=40):
    rates = np.random.default_rng(0).exponential(size=sites)
    excess = np.expm1(rates * np.log(gamma) / rates.sum()) / 2
    return cv4q.QPD(np.c_[1 + excess, -excess])


def cases_near_thresholds():
    """Yield each case's name, QPD and number of instances."""
    for instances in (10, 20, 30, 100):
        yield f"{instances} instances, γ = 3", pec_like_qpd(3), instances
    for negative in (2, 5, 10, 20):
        yield f"{negative} negative of 300, on average", pec_like_qpd(300 / (300 - 2 * negative)), 300
    for sites in (2, 4, 8):
        qpd = cv4q.QPD([[1.1, -0.1]] * sites, [[0.5, 0.5]] * sites)
        yield f"200 instances, uniform p on {sites} sites", qpd, 200


def coverage_row(name, qpd, instances, replicates):
    """Find the worst coverage over the methods and three observables, and how often a guard warns.

    The observables are products over sites, so their exact values are known. Every third site flips the sign
    of the first (1,024 shots) and of the last (one shot), and all sites damp the second (1,024 shots).
    """
    rng, shots = np.random.default_rng(1), np.array([1024, 1024, 1])
    factors = np.ones((3, *qpd.q.shape))  # [observable, site, term]
    factors[[0, 2], ::3, 1:] = -1
    factors[1, :, 1:] = rng.uniform(0.3, 1, factors[1, :, 1:].shape)
    exact = 0.8 * (factors * qpd.q).sum(axis=2).prod(axis=1)
    covered, warned = np.zeros((len(METHODS), 3)), 0
    for _ in range(replicates):
        sample = Sample(qpd, qpd.sample(instances, rng))
        means = 0.8 * factors[:, np.arange(qpd.num_sites), sample.k].prod(axis=2).T
        x = 2 * rng.binomial(shots, (1 + means) / 2) / shots - 1
        for number, method in enumerate(METHODS):
            fit = method.apply(sample, x)
            covered[number] += np.abs(fit.values - exact) <= 1.96 * np.sqrt(fit.variances)
        if sample_diagnostics(sample, CV2):
            warned += 1
    return {
        "case": name,
        "worst coverage": f"{covered.min() / replicates:.0%}",
        "runs with a warning": f"{warned / replicates:.0%}",
    }


def is_implausible(qpd, k):
    try:
        sample = Sample(qpd, k)
    except ValueError:  # k has a term with p = 0
        return True
    return implausibility(sample) is not None


def count_alarms(qpd, trials, mistake=lambda k: k):
    rng = np.random.default_rng(2)
    return sum(is_implausible(qpd, mistake(qpd.sample(PAPER_INSTANCES, rng))) for _ in range(trials))


def alarm_row(name, qpd, sound_trials, mistaken_trials):
    cells = {
        f"QPD, {PAPER_INSTANCES} instances": name,
        f"false alarms in {sound_trials:,}": count_alarms(qpd, sound_trials),
    }
    for column, mistake in MISTAKES.items():
        cells[column] = f"{count_alarms(qpd, mistaken_trials, mistake) / mistaken_trials:.0%}"
    return cells


def main(tiny):
    replicates, sound_trials, mistaken_trials = (2, 2, 1) if tiny else (2000, 10_000, 100)
    print_table(coverage_row(*case, replicates) for case in cases_near_thresholds())
    qpds = {
        "PEC, 312 sites": paper_pec(4, 2).qpd,
        "PEC, 3,108 sites": paper_pec(10, 7).qpd,
        "3 gate cuts": cv4q.QPD([[0.5, 0.5, 0.5, -0.5, 0.5, -0.5]] * 3),
    }
    print_table(alarm_row(name, qpd, sound_trials, mistaken_trials) for name, qpd in qpds.items())
