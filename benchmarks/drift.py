"""The warning about results that change along their order: its false alarms, and the changes it finds."""

from typing import NamedTuple

import numpy as np

import cv4q
from benchmarks.measuring import print_table
from cv4q.quantum.shots.drift import drift_diagnostics
from cv4q.statistics.sample import Sample
from cv4q.statistics.term_means import TermMeans

SITES = 30


class Experiment(NamedTuple):
    instances: int
    shots: int
    value: float  # of each term, in an instance without insertions
    gamma: float
    terms: int = 1
    has_uneven_weights: bool = False


SOUND = {
    "200 × 1,024": Experiment(200, 1024, 0.5, 3),
    "30 × 64": Experiment(30, 64, 0.9, 1.5),
    "1,000 × 64, value 0": Experiment(1000, 64, 0, 1.5),
    "1,000 × 1, value 0": Experiment(1000, 1, 0, 1.5),
    "1,000 × 1, value 0.99": Experiment(1000, 1, 0.99, 1.05),
    "300 × 8, value 0.999": Experiment(300, 8, 0.999, 1.05),
    "300 × 64, uneven weights": Experiment(300, 64, 0.9, 3, has_uneven_weights=True),
    "200 × 4, 200 terms": Experiment(200, 4, 0.95, 1.5, terms=200),
}
# A sorted k is sound too, though its results do change along their order.
ORDERS = {
    "k sorted": lambda k: np.lexsort(k.T),
    "k sorted by insertions": lambda k: np.argsort(k.sum(axis=1)),
    "k sorted by one site": lambda k: np.argsort(k[:, 0]),
}
# Each change gives the factor on the terms' means, from the instances' times t in [0, 1).
CHANGES = {
    "a tenth is noise": lambda t, _: (t < 0.45) | (t >= 0.55),
    "the last 3% are noise": lambda t, _: t < 0.97,
    "a step of 5%": lambda t, _: 1 - 0.05 * (t > 0.5),
    "a drift of 10%": lambda t, _: 1 - 0.1 * t,
    "a step of 30%": lambda t, _: 1 - 0.3 * (t > 0.5),
    "a step of 10% in one term": lambda t, terms: 1 - 0.1 * np.outer(np.arange(terms) == 0, t > 0.5),
}
CHANGING = {
    "400 × 64": Experiment(400, 64, 0.9, 2),
    "1,000 × 1": Experiment(1000, 1, 0.9, 2),
    "400 × 64, 100 terms": Experiment(400, 64, 0.9, 2, terms=100),
}


def is_warned_of(experiment, rng, *, change=None, order=None):
    """Draw one sample and its results, and test them. A third of the sites negate each term."""
    excess = np.expm1(np.log(experiment.gamma) / SITES) / 2
    p = [[0.8, 0.2]] * SITES if experiment.has_uneven_weights else None
    qpd = cv4q.QPD([[1 + excess, -excess]] * SITES, p)
    k = qpd.sample(experiment.instances, rng)
    if order:
        k = k[order(k)]
    negates = rng.random((experiment.terms, SITES)) < 1 / 3
    means = experiment.value * (-1.0) ** (negates @ k.T.astype(float))  # [term, instance]
    if change:
        means = means * change(np.arange(experiment.instances) / experiment.instances, experiment.terms)
    x = 2 * rng.binomial(experiment.shots, (1 + means) / 2) / experiment.shots - 1
    return bool(drift_diagnostics(Sample(qpd, k), [TermMeans(x)], []))


def false_alarm_rows(trials, rng):
    cases = [(name, experiment, None) for name, experiment in SOUND.items()]
    cases += [(name, Experiment(400, 64, 0.9, 3), order) for name, order in ORDERS.items()]
    for name, experiment, order in cases:
        alarms = sum(is_warned_of(experiment, rng, order=order) for _ in range(trials))
        yield {"sound results": name, f"false alarms in {trials:,}": alarms}


def detection_rows(trials, rng):
    for name, change in CHANGES.items():
        cells = {"found, for a value of 0.9 and γ = 2": name}
        for column, experiment in CHANGING.items():
            alarms = sum(is_warned_of(experiment, rng, change=change) for _ in range(trials))
            cells[column] = f"{alarms / trials:.0%}"
        yield cells


def main(tiny):
    sound_trials, changing_trials = (1, 1) if tiny else (5000, 100)
    rng = np.random.default_rng(1)
    print_table(false_alarm_rows(sound_trials, rng))
    print_table(detection_rows(changing_trials, rng))
